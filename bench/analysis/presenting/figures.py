"""The figures: the estimates, the range of Z against the slack, the Love plot, and p against n."""

import math
from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from robustz.analysis.computing.analysis import Analysis
from robustz.analysis.computing.breakdown import Breakdown
from robustz.analysis.computing.chance import Tests
from robustz.analysis.computing.slack_curve import Spread
from robustz.analysis.presenting.sentences import (
    chance_label,
    contrast,
    estimate_axis,
    estimate_name,
)
from robustz.datasets.balance import USUAL_BALANCE
from robustz.helpers.arrays import Floats
from robustz.report.style import GREY, Picture, Style, add_legend, literal, panels

_MOST_DOTS = 500
_DOTS: dict[str, Style] = {
    "rejects": {"color": "#0072B2", "marker": "o", "linestyle": ""},
    "does not reject": {"color": "#D55E00", "marker": "x", "linestyle": ""},
}
_RANGE: Style = {"color": "#56B4E9", "linewidth": 9, "solid_capstyle": "butt"}
_INTERVAL: Style = {"color": "black", "linewidth": 1.2}
_NULL: Style = {"color": GREY, "linestyle": ":"}
LABELS = {
    "before": "before matching",
    "yours": "yours",
    "closest": "closest",
    "min": "smallest Z",
    "max": "largest Z",
}
_MARKS: dict[str, Style] = {
    "before": {"color": GREY, "marker": "o", "markerfacecolor": "none"},
    "yours": {"color": "#CC79A7", "marker": "s"},
    "closest": {"color": "black", "marker": "o"},
    "min": {"color": "#D55E00", "marker": "v"},
    "max": {"color": "#0072B2", "marker": "^"},
}
_MOST_ROWS, _LONGEST_NAME = 60, 36


def estimates_picture(analysis: Analysis) -> Picture | None:
    """None without the range of the mean difference."""
    found, design = analysis.appraisal, analysis.sample.design
    if not (found.mean_difference and found.interval):
        return None
    mean, robust, labels = found.mean_difference, found.interval, list[str]()
    figure, (axes,) = panels(1, height=1.7 + 0.6 * (len(found.by_chance) + bool(found.one)))
    axes.axvspan(mean.min, mean.max, color=_RANGE["color"], alpha=0.12, linewidth=0)
    axes.axvline(design.null, **_NULL)
    if one := found.one:
        axes.plot([one.ci_low, one.ci_high], [0, 0], **_INTERVAL)
        dot = _DOTS["rejects" if one.rejects else "does not reject"]
        axes.plot([one.mean_difference], [0], markersize=9, markeredgewidth=2, **dot)
        labels.append("your matching" if found.yours else "closest matching")
    for name, tests in found.by_chance.items():
        _scatter(axes, tests, len(labels))
        labels.append(chance_label(name, tests))
    axes.plot([mean.min, mean.max], [len(labels)] * 2, **_RANGE)
    axes.plot([robust.low, robust.high], [len(labels)] * 2, **_INTERVAL)
    is_proved = mean.proved and robust.proved
    labels.append("all matchings\n" + ("(proved)" if is_proved else "that were found"))
    axes.set_yticks(range(len(labels)), labels)
    axes.grid(axis="y", visible=False)
    estimate = estimate_name(analysis.sample)
    axes.set_xlabel("\n".join(map(literal, estimate_axis(analysis.sample))))
    axes.set_ylim(len(labels) - 0.5, -0.5)
    level = f"{100 * (1 - analysis.request.alpha):g}% confidence interval"
    null = "the null effect" if design.null else "no effect"
    add_legend(figure, _DOTS | {level: _INTERVAL, null: _NULL})
    caption = [
        f"Each dot is one matching's {estimate}.",
        "The band runs from the least to the greatest that someone could get by choosing a "
        f"matching for its outcomes, and the line through it holds every matching's {level}.",
    ]
    if found.reruns:
        caption.append("Reruns are not held to the limits, so they can lie outside it.")
    return Picture("estimates", "The estimate in other matchings", " ".join(caption), figure)


def _scatter(axes: Axes, tests: Tests, row: int) -> None:
    every = -(-len(tests.z) // _MOST_DOTS)
    values, rejects = tests.mean_difference[::every], tests.rejects[::every] > 0
    heights = row + np.random.default_rng(0).uniform(-0.3, 0.3, len(values))
    for style, chosen in zip(_DOTS.values(), (rejects, ~rejects), strict=True):
        axes.plot(values[chosen], heights[chosen], markersize=3, alpha=0.45, **style)


def z_against_slack(
    curve: list[Spread],
    closest_z: float,
    critical: Iterable[float],
    breakdown: Breakdown | None,
    chosen: float | None,
) -> Picture:
    figure, (axes,) = panels(1, height=4.2)
    columns = np.array(curve).T
    slacks, low, high = np.where(np.isinf(columns), np.nan, columns)[:3]
    styles = {LABELS["max"]: _MARKS["max"], LABELS["min"]: _MARKS["min"]}
    for values, style in zip((high, low), styles.values(), strict=True):
        axes.plot(slacks, values, markersize=4, **style)
    styles["closest matching"] = _MARKS["closest"] | {"linestyle": ""}
    axes.plot([0], [closest_z], markersize=6, **styles["closest matching"])
    for level in filter(math.isfinite, critical):
        styles["where the verdict changes"] = {"color": GREY, "linestyle": ":"}
        axes.axhline(level, **styles["where the verdict changes"])
    if breakdown and breakdown.high < math.inf:
        styles["breakdown slack"] = {"color": "#009E73", "linestyle": "--"}
        axes.axvline(breakdown.high, **styles["breakdown slack"])
        axes.axvspan(breakdown.low, breakdown.high, color="#009E73", alpha=0.2, linewidth=0)
    if chosen is not None and chosen < math.inf:
        styles["this test's slack"] = {"color": GREY, "linestyle": "-", "linewidth": 0.8}
        axes.axvline(chosen, **styles["this test's slack"])
    _shade(axes, slacks, columns[3:])
    axes.xaxis.set_major_formatter(PercentFormatter(1.0))
    axes.set(xlabel="slack: total distance above that of the closest matching", ylabel="Z")
    add_legend(figure, styles)
    caption = (
        "Each marker is a real matching. At each marked slack, no matching that meets the limits "
        "has a Z outside the shaded band. An infinite Z is not drawn."
    )
    if any(spread.is_open for spread in curve):
        caption += (
            " Where the band reaches beyond the markers, the time ran out, and the true extreme "
            "lies between the two. Where it reaches the frame, no bound was proved."
        )
    if curve[0].slack:
        caption += " To the left of the first markers, no balanced matching was found."
    return Picture("slack", "The range of Z against the slack", caption, figure)


def _shade(axes: Axes, slacks: Floats, bounds: Floats) -> None:
    """Between the lower and the upper bounds, and up to the frame where one is infinite."""
    axes.update_datalim([(0.0, bound) for bound in bounds[np.isfinite(bounds)]])
    axes.autoscale_view()
    frame = axes.get_ylim()
    low, high = bounds.clip(*frame)
    axes.fill_between(slacks, low, high, color="#56B4E9", alpha=0.2, linewidth=0)
    axes.set_ylim(frame)


def love_plot(balance: pd.DataFrame) -> Picture:
    """Standardised differences, a row for each covariate (Love, 2002)."""
    kinds = [kind for kind in _MARKS if kind in balance]
    worst = balance[kinds].abs().max(axis=1).nlargest(_MOST_ROWS).index
    shown = balance.loc[worst.sort_values()]
    figure, (axes,) = panels(1, height=1.4 + 0.34 * len(shown))
    rows, styles = np.arange(len(shown)), dict[str, Style]()
    for offset, kind in zip(np.linspace(-0.18, 0.18, len(kinds)), kinds, strict=True):
        styles[LABELS[kind]] = _MARKS[kind] | {"linestyle": ""}
        axes.plot(shown[kind], rows + offset, markersize=5, **styles[LABELS[kind]])
    axes.axvline(0, color="black", linewidth=0.8)
    for side in (-1, 1):
        styles[f"±{USUAL_BALANCE} SD"] = {"color": GREY, "linestyle": ":", "linewidth": 1}
        axes.axvline(side * USUAL_BALANCE, **styles[f"±{USUAL_BALANCE} SD"])
        if shown.limit.notna().any():
            styles["limit"] = {
                "color": "#009E73",
                "linestyle": "",
                "marker": "|",
                "markeredgewidth": 2,
            }
            axes.plot(side * shown.limit, rows, markersize=14, **styles["limit"])
    names = [
        name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}…"
        for name in shown.covariate
    ]
    axes.set_yticks(rows, [literal(name) for name in names])
    axes.set(
        xlabel="standardised mean difference, treated − control", ylim=(len(shown) - 0.5, -0.5)
    )
    add_legend(figure, styles)
    caption = "The closer to 0, the more alike the groups. Within 0.1 SD is a common rule of thumb."
    if len(shown) < len(balance):
        caption += f" These are the {len(shown)} least balanced of {len(balance)} rows."
    return Picture("love-plot", "Love plot", caption, figure)


def p_range(analysis: Analysis) -> Picture:
    verdicts, alpha, sample = analysis.verdicts, analysis.request.alpha, analysis.sample
    figure, (axes,) = panels(1, height=4.2)
    sizes, lowest, highest = (
        [getattr(v, field) for v in verdicts] for field in ("n", "p_min", "p_max")
    )
    marker = "o" if len(verdicts) <= 60 else ""
    bounded = (
        " (an upper bound where it is 1)"
        if any(verdict.p_max_is_bound for verdict in verdicts)
        else ""
    )
    top: Style = {"color": "#D55E00", "linestyle": "--", "marker": marker}
    bottom: Style = {"color": "#0072B2", "marker": marker}
    level: Style = {"color": GREY, "linestyle": ":"}
    axes.fill_between(sizes, lowest, highest, color="#56B4E9", alpha=0.2, linewidth=0)
    axes.plot(sizes, highest, markersize=3, **top)
    axes.plot(sizes, lowest, markersize=3, **bottom)
    axes.axhline(alpha, **level)
    extra: dict[str, Style] = {}
    if unproved := [verdict for verdict in verdicts if not verdict.proved]:
        cross: Style = {"color": GREY, "linestyle": "", "marker": "x"}
        extra["not proved"] = cross
        for field in ("p_min", "p_max"):
            axes.plot([v.n for v in unproved], [getattr(v, field) for v in unproved], **cross)
    title = f"p-values over all matchings (alternative: {analysis.request.alternative})"
    heading = f"{title}\n" + literal(f"{sample.design.outcome}, by {contrast(sample)}")
    axes.set(xlabel="pairs, n", ylabel="p-value", ylim=(-0.03, 1.03), title=heading)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    add_legend(
        figure, extra | {f"largest p{bounded}": top, "smallest p": bottom, f"α = {alpha:g}": level}
    )
    return Picture("p-values", title, "", figure)
