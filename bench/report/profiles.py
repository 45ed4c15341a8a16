"""Comparing solvers over time: convergence, profiles of the time to a target, gap against time."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, PercentFormatter

from robustz.report.solves import PROBLEM, comparable
from robustz.report.style import Picture, Style, add_legend, gap_axis, panels

_POINTS = 300
_CLOCK_RESOLUTION_S = 1e-7
_NEAR = 0.1, 0.01
_LEAST_GAP_ON_A_LINEAR_AXIS = 0.05
_MARKS = 8
_MOST_STEPS = 500
"""Of a curve. More would not show, and would only swell the page."""


def mean_gaps(steps: pd.DataFrame, solves: int, times: np.ndarray) -> np.ndarray:
    """At each time, over so many solves, each of which starts at 1."""
    changes = steps.gap - steps.groupby("solve").gap.shift(fill_value=1.0)
    sums = np.bincount(times.searchsorted(steps.seconds), changes, len(times) + 1).cumsum()
    return np.asarray((1 + sums[:-1] / solves).clip(0))


def convergence(solves: pd.DataFrame, steps: pd.DataFrame, styles: dict[str, Style]) -> Picture:
    solves, scope = comparable(solves)
    figure, (axes,) = panels(1, height=4.4)
    end = float(solves.time_limit.max())
    times = np.geomspace(max(min(steps.seconds.min() / 2, end / 100), 1e-6), end, _POINTS)
    least = 1.0
    for solver, style in styles.items():
        own = solves.index[solves.solver == solver]
        gaps = mean_gaps(steps[steps.solve.isin(own)], len(own), times)
        least = min(least, gaps[-1])
        axes.plot(times, gaps, markevery=_POINTS // 10, markersize=4, linewidth=1.4, **style)
    axes.set(xscale="log", xlabel="time (s)", ylabel="mean primal gap")
    if least < _LEAST_GAP_ON_A_LINEAR_AXIS:
        axes.set_ylim(gap_axis(axes, 1.0), 1.5)
    else:
        axes.set_ylim(0, 1.03)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    add_legend(figure, styles)
    caption = (
        f"{scope}The gap to the optimum or the best known Z, averaged over each solver's solves. "
        "It is 100% until a solve has a matching. Lower left is better."
    )
    return Picture("convergence", "Convergence", caption, figure)


def times_to_target(solves: pd.DataFrame, steps: pd.DataFrame, gap: float) -> "pd.Series[float]":
    """When each solve first had a primal gap of no more; ∞ if it never had."""
    first = steps[steps.gap <= gap].groupby("solve").seconds.min().reindex(solves.index)
    # A matching that came within the grace counts as if it had come at the limit.
    times = first.fillna(solves.time_limit).clip(lower=_CLOCK_RESOLUTION_S)
    return times.where(solves.solved & (solves.primal_gap <= gap), np.inf)


def performance_ratios(solves: pd.DataFrame, times: "pd.Series[float]") -> "pd.Series[float]":
    """Each time over the best on its problem; ∞ for a failure (Dolan and Moré, 2002)."""
    best = times.groupby([solves[column] for column in (*PROBLEM, "repeat")]).transform("min")
    return (times / best).fillna(np.inf)


def profiles(
    solves: pd.DataFrame, steps: pd.DataFrame, styles: dict[str, Style]
) -> Iterator[Picture]:
    """In seconds (Aiex, Resende and Ribeiro, 2007), and against the fastest."""
    solves, scope = comparable(solves)
    best = "the optimum" if solves.optimum.notna().all() else "the best known Z"
    near = {f"Within {gap:.0%} of {best}": gap for gap in _NEAR}
    targets = {"Any matching": 1.0, **near, f"At {best}": 0.0}
    times = {target: times_to_target(solves, steps, gap) for target, gap in targets.items()}
    caption = (
        f"{scope}The share of the solves that had reported such a matching, however long they "
        "went on. Higher is better, and a curve ends below 100% if some never had."
    )
    if (solves.shared_by > 1).any():
        caption += " Some times are shared: one call's time, divided among many n."

    reached = pd.concat(times.values()).replace(np.inf, np.nan).dropna().to_numpy()
    end = float(solves.time_limit.max())
    first, last = float(np.min(reached, initial=end / 10)), float(np.max(reached, initial=0))
    span = first / 2, min(end, 3 * last or end)
    figure, axes = panels(len(times), height=5.6, rows=2)
    for each, (target, own) in zip(axes, times.items(), strict=True):
        _draw_shares(each, own, solves.solver, span, styles)
        each.set(title=target, xlabel="time (s)")
    add_legend(figure, styles)
    yield Picture("time-to-target", "Time to target", caption, figure)

    figure, axes = panels(len(times), height=5.6, rows=2)
    for each, (target, own) in zip(axes, times.items(), strict=True):
        ratios = performance_ratios(solves, own)
        end = 2 * float(np.max(ratios[np.isfinite(ratios)].to_numpy(), initial=5))
        _draw_shares(each, ratios, solves.solver, (1, end), styles)
        each.set(title=target, xlabel="within this factor of the fastest")
    add_legend(figure, styles)
    caption += " These are Dolan and Moré's profiles of that time."
    yield Picture("profiles", "Performance profiles", caption, figure)


def _draw_shares(
    axes: Axes,
    values: "pd.Series[float]",
    solvers: "pd.Series[str]",
    span: tuple[float, float],
    styles: dict[str, Style],
) -> None:
    # Each solver has its marks at places of its own, so that they show where curves coincide.
    places = np.geomspace(*span, _MARKS * len(styles)).reshape(_MARKS, -1).T
    marked = dict(zip(styles, places, strict=True))
    for solver, own in values.groupby(solvers):
        steps = np.unique(np.concatenate([span, own[np.isfinite(own)]]))
        steps = steps if len(steps) <= _MOST_STEPS else np.geomspace(*span, _MOST_STEPS)
        steps = np.union1d(steps, marked[str(solver)])
        shares = np.searchsorted(np.sort(own), steps, "right") / len(own)
        marks = np.searchsorted(steps, marked[str(solver)]).tolist()
        axes.step(steps, shares, where="post", markevery=marks, markersize=4, **styles[str(solver)])
    axes.set(xscale="log", xlim=(0.9 * span[0], span[1]), ylim=(-0.03, 1.03))
    axes.set_ylabel("share of the solves")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def gap_against_time(solves: pd.DataFrame, styles: dict[str, Style]) -> Picture:
    figure, (axes,) = panels(1, height=4.4)
    finite = solves.relative_gap[np.isfinite(solves.relative_gap)]
    top = 10 ** np.ceil(np.log10(np.max(finite.to_numpy(), initial=1.0)))
    infinite, failed = top * 10**0.6, top * 10**1.2
    heights = solves.relative_gap.clip(upper=infinite).where(solves.solved, failed)
    times = solves.time_s.where(solves.time_s > 0, solves.time_limit).clip(
        lower=_CLOCK_RESOLUTION_S
    )
    for solver, style in styles.items():
        own = solves.solver == solver
        axes.plot(
            times[own],
            heights[own],
            linestyle="",
            markersize=4,
            alpha=0.6,
            rasterized=own.sum() > 500,
            **style,
        )
    axes.set_xscale("log")
    bottom = gap_axis(axes, top, [(infinite, "∞"), (failed, "no result")])
    axes.set(xlabel="time (s)", ylabel="relative gap", ylim=(bottom, 2 * failed))
    add_legend(figure, {name: style | {"linestyle": ""} for name, style in styles.items()})
    return Picture(
        "gap-against-time",
        "Gap against time",
        "One mark for each solve, against the optimum or the best known Z. Lower left is better.",
        figure,
    )
