"""Section 5.4: the gap in Z that a heuristic may have before its p is off by more than α."""

import math
from collections.abc import Iterable, Iterator, Sequence
from statistics import NormalDist, fmean
from typing import NamedTuple

import numpy as np

from robustz.core.problem import SOLVED, Sense, sign_of
from robustz.core.statistic import p_value
from robustz.paper.claims import Claim
from robustz.paper.published import QIP_LIMIT_S, published
from robustz.plugins.registry import REFERENCE_SOLVER
from robustz.report.style import GREY, Picture, Style, add_legend, gap_axis, panels, solver_styles
from robustz.store.results import Row

_WHERE, LARGE_Z, _SHARE_IF_LARGE, SHARE_IF_SMALL = "Section 5.4", 4.0, 0.5, 0.18
_NEAR = 0.01


class Gap(NamedTuple):
    """A method's Z and the optimum, both signed to be maximised."""

    dataset: str
    method: str
    sense: Sense
    n: int
    z: float
    optimum: float

    @property
    def share(self) -> float:
        return max(self.optimum - self.z, 0.0) / abs(self.optimum)

    @property
    def error_in_p(self) -> float:
        return max(p_value(self.z) - p_value(self.optimum), 0.0)

    def changes_rejection(self, alpha: float) -> bool:
        own, true = (p_value(sign_of(self.sense) * z) for z in (self.z, self.optimum))
        return (own <= alpha) != (true <= alpha)


def allowed_gap(optimum: float, alpha: float) -> float:
    """How far below a maximum a Z can lie, with its p no more than α above the true one."""
    p = p_value(optimum) + alpha
    return optimum + NormalDist().inv_cdf(p) if p < 1 else math.inf


def gaps_of(rows: Sequence[Row]) -> list[Gap]:
    """At the values of Tables 3 and 4."""
    values = published().values.items()
    wanted = {(dataset, v.sense, v.n) for dataset, methods in values for v in methods["greedy"]}
    return [
        Gap(r.dataset, r.solver, r.sense, r.n, sign_of(r.sense) * r.z, sign_of(r.sense) * r.optimum)
        for r in rows
        if (r.dataset, r.sense, r.n) in wanted and r.solver != REFERENCE_SOLVER
        if r.status in SOLVED and r.z is not None and r.optimum
    ]


def on_gaps(gaps: Sequence[Gap], alpha: float) -> Iterator[Claim]:
    small, large = np.linspace(-LARGE_Z, LARGE_Z, 800), np.linspace(LARGE_Z, 10 * LARGE_Z, 100)
    if_small, if_large = (min(allowed_shares(z, alpha)) for z in (small, [*large, *-large]))
    yield Claim(
        _WHERE,
        f"A gap of about {SHARE_IF_SMALL:.0%} moves p by at most α, and where |Z| ≥ {LARGE_Z:g}, "
        f"so does one of {_SHARE_IF_LARGE:.0%}.",
        f"The least such gaps are {if_small:.1%} and {if_large:.1%}.",
        if_small >= SHARE_IF_SMALL - _NEAR and if_large >= _SHARE_IF_LARGE,
    )
    greedy = [gap for gap in gaps if gap.method == "greedy"]
    if greedy:
        beyond = [gap for gap in greedy if gap.error_in_p > alpha]
        hidden = sum(gap.changes_rejection(alpha) for gap in greedy if gap not in beyond)
        finding = (
            f"{len(beyond)} of its {len(greedy)} values in Tables 3 and 4 pass it, and p is off "
            f"by up to {max(gap.error_in_p for gap in greedy):.2f}. Of the others, {hidden} still "
            "fall on the wrong side of α."
        )
        yield Claim(_WHERE, "Greedy's gaps are well below the allowable gap.", finding, not beyond)
    yield from _on_the_known_optima([gap for gap in greedy if gap.dataset == "concrete"])


def _on_the_known_optima(gaps: Sequence[Gap]) -> Iterator[Claim]:
    taken = {
        (value.sense, value.n): sign_of(value.sense) * value.z
        for value in published().values["concrete"]["qip"]
        if value.z and value.time_s and value.time_s < QIP_LIMIT_S
    }
    if chosen := [gap for gap in gaps if (gap.sense, gap.n) in taken]:
        theirs = [gap._replace(optimum=taken[gap.sense, gap.n]) for gap in chosen]
        stated, true = (fmean(gap.share for gap in each) for each in (theirs, chosen))
        off = sum(abs(a.optimum - b.optimum) > _NEAR for a, b in zip(theirs, chosen, strict=True))
        yield Claim(
            _WHERE,
            "Greedy's mean gap is about 11% on the seven concrete values whose optimum is known.",
            f"It is {stated:.1%} against the paper's {len(chosen)} QIP values, but {off} of those "
            f"are more than {_NEAR} off the optimum. Against the true optima it is {true:.1%}.",
            abs(true - stated) <= _NEAR,
        )


def allowed_shares(optima: Iterable[float], alpha: float) -> list[float]:
    return [allowed_gap(z, alpha) / abs(z) for z in map(float, optima)]


def allowance_picture(gaps: Sequence[Gap], alpha: float) -> Picture:
    figure, (gap_axes, p_axes) = panels(2, height=4.2)
    styles = solver_styles(gap.method for gap in gaps)
    reach = np.geomspace(1e-3, 1.3 * max(abs(gap.optimum) for gap in gaps), 300)
    for optima in (reach, -reach):
        shares = np.minimum(allowed_shares(optima, alpha), 1e3)
        gap_axes.plot(optima, shares, color="black", linewidth=1.2)
        gap_axes.fill_between(optima, shares, 1e3, color="#D55E00", alpha=0.08, linewidth=0)
    p_axes.axhline(alpha, color="black", linewidth=1.2)
    p_axes.axhspan(alpha, 1, color="#D55E00", alpha=0.08, linewidth=0)
    for method, style in styles.items():
        own = [gap for gap in gaps if gap.method == method]
        points: Style = style | {"linestyle": "", "markersize": 5, "markerfacecolor": "none"}
        styles[method] = {key: value for key, value in points.items() if key != "markersize"}
        gap_axes.plot([gap.optimum for gap in own], [gap.share for gap in own], **points)
        p_axes.plot([gap.optimum for gap in own], [gap.error_in_p for gap in own], **points)
    gap_axes.axhline(SHARE_IF_SMALL, color=GREY, linestyle=":", linewidth=1)
    top = max(10.0, *(1.5 * gap.share for gap in gaps))
    gap_axes.set(ylabel="gap, as a share of the optimum", ylim=(gap_axis(gap_axes, top), top))
    p_axes.set(
        ylabel="error in p", ylim=(-0.02, max(2 * alpha, *(1.08 * g.error_in_p for g in gaps)))
    )
    for axes in (gap_axes, p_axes):
        axes.set_xscale("symlog", linthresh=LARGE_Z, linscale=2)
        axes.set_xticks([z for z in (-20, -4, -2, 0, 2, 4, 20) if abs(z) <= reach[-1]])
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(
            xlabel="the true Z_max, or −Z_min",
            xlim=(min(-LARGE_Z, *(1.3 * g.optimum for g in gaps)), reach[-1]),
        )
    keys: list[tuple[str, Style]] = [
        (f"p is off by α = {alpha:g}", {"color": "black"}),
        (f"the paper's {SHARE_IF_SMALL:.0%}", {"linestyle": ":"}),
    ]
    add_legend(figure, styles, keys)
    caption = (
        "Each point is a value of Tables 3 and 4. In the shaded part, the method's p is off by "
        "more than α, which is the paper's test of whether a gap can change the inference. "
        f"The horizontal axis is logarithmic beyond ±{LARGE_Z:g}."
    )
    return Picture(
        "allowable-gap", "True gaps and the allowable gap (Section 5.4)", caption, figure
    )
