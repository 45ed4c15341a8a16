"""The figures of a run's report, which compare the solvers over time and over n.

They take ``solves``, with a row for each solve, and ``steps``, with a row for each better matching
that a solve reported; `report.solves` makes both. A primal gap is a matching's distance from the
best known Z, on a scale from 0 to 1.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter, PercentFormatter

from robustz.helpers.text import file_stem
from robustz.report.solves import PROBLEM, comparable
from robustz.report.style import (
    GREY,
    Picture,
    Style,
    add_legend,
    gap_axis,
    literal,
    panels,
    solver_styles,
)
from robustz.store.manifest import SolverEntry

_CLOCK_RESOLUTION_S = 1e-7
_CONVERGENCE_POINTS = 300
_LEAST_GAP_ON_A_LINEAR_AXIS = 0.05
_LARGEST_Z_ON_A_LINEAR_AXIS = 50
_FACTOR_FOR_A_LOG_AXIS = 16
_MOST_VALUES_AS_TICKS = 10
_POINT_OF_A_GRID = re.compile(r"(.+?)\[[^=\]]+=.*\]")
_TARGET_GAPS = (0.1, 0.01)
_MARKERS_ON_A_PROFILE = 8
_MARKERS_ON_A_CURVE = 30
# More points than this in one series would not show, and would only swell the page.
_MOST_POINTS = 500
_LINE_STYLES = {"max": "-", "min": "--"}


def convergence(solves: pd.DataFrame, steps: pd.DataFrame, styles: dict[str, Style]) -> Picture:
    """Draw each solver's mean primal gap against time."""
    solves, scope = comparable(solves)
    figure, (axes,) = panels(1, height=4.4)
    end = float(solves.time_limit.max())
    start = max(min(steps.seconds.min() / 2, end / 100), 1e-6)
    times = np.geomspace(start, end, _CONVERGENCE_POINTS)
    line: Style = {"markevery": _CONVERGENCE_POINTS // 10, "markersize": 4, "linewidth": 1.4}
    least_gap = 1.0
    for solver, style in styles.items():
        labels = solves.index[solves.solver == solver]
        gaps = _mean_gaps(steps[steps.solve.isin(labels)], len(labels), times)
        least_gap = min(least_gap, gaps[-1])
        axes.plot(times, gaps, **line, **style)
    axes.set(xscale="log", xlabel="time (s)", ylabel="mean primal gap")
    if least_gap < _LEAST_GAP_ON_A_LINEAR_AXIS:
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


def _mean_gaps(steps: pd.DataFrame, solve_count: int, times: np.ndarray) -> np.ndarray:
    """Return the mean primal gap at each time, of so many solves that each start at 1."""
    changes = steps.gap - steps.groupby("solve").gap.shift(fill_value=1.0)
    change_by_time = np.bincount(times.searchsorted(steps.seconds), changes, len(times) + 1)
    total_change = change_by_time.cumsum()[:-1]
    return np.asarray((1 + total_change / solve_count).clip(0))


def times_to_target(solves: pd.DataFrame, steps: pd.DataFrame, gap: float) -> "pd.Series[float]":
    """Return when each solve first had a primal gap of at most ``gap``; ∞ if it never had."""
    first = steps[steps.gap <= gap].groupby("solve").seconds.min().reindex(solves.index)
    # A matching that came within the grace counts as if it had come at the limit.
    times = first.fillna(solves.time_limit).clip(lower=_CLOCK_RESOLUTION_S)
    return times.where(solves.solved & (solves.primal_gap <= gap), np.inf)


def performance_ratios(solves: pd.DataFrame, times: "pd.Series[float]") -> "pd.Series[float]":
    """Return each time over the best on its problem; ∞ for a failure (Dolan and Moré, 2002)."""
    best = times.groupby([solves[column] for column in (*PROBLEM, "repeat")]).transform("min")
    return (times / best).fillna(np.inf)


def profiles(
    solves: pd.DataFrame, steps: pd.DataFrame, styles: dict[str, Style]
) -> Iterator[Picture]:
    """Draw the share of the solves that have reached each of four targets, in two figures.

    One is against seconds (Aiex, Resende and Ribeiro, 2007), and one against the fastest solver.
    """
    solves, scope = comparable(solves)
    best = "the optimum" if solves.optimum.notna().all() else "the best known Z"
    near = {f"Within {gap:.0%} of {best}": gap for gap in _TARGET_GAPS}
    targets = {"Any matching": 1.0, **near, f"At {best}": 0.0}
    by_target = {target: times_to_target(solves, steps, gap) for target, gap in targets.items()}
    caption = (
        f"{scope}The share of the solves that had reported such a matching, however long they "
        "went on. Higher is better, and a curve ends below 100% if some never had."
    )
    if (solves.shared_by > 1).any():
        caption += " Some times are shared: one call's time, divided among many n."

    reached = pd.concat(by_target.values()).replace(np.inf, np.nan).dropna().to_numpy()
    limit = float(solves.time_limit.max())
    first = float(np.min(reached, initial=limit / 10))
    last = float(np.max(reached, initial=0))
    span = (first / 2, min(limit, 3 * last) if last else limit)
    figure, all_axes = panels(len(targets), height=5.6, rows=2)
    for axes, (target, times) in zip(all_axes, by_target.items(), strict=True):
        _draw_shares(axes, times, solves.solver, span, styles)
        axes.set(title=target, xlabel="time (s)")
    add_legend(figure, styles)
    yield Picture("time-to-target", "Time to target", caption, figure)

    figure, all_axes = panels(len(targets), height=5.6, rows=2)
    for axes, (target, times) in zip(all_axes, by_target.items(), strict=True):
        ratios = performance_ratios(solves, times)
        largest = float(np.max(ratios[np.isfinite(ratios)].to_numpy(), initial=5))
        _draw_shares(axes, ratios, solves.solver, (1, 2 * largest), styles)
        axes.set(title=target, xlabel="within this factor of the fastest")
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
    """Draw the empirical distribution of each solver's values, on a logarithmic axis."""
    # The solvers take turns with their markers, so that all show where curves coincide.
    turns = np.geomspace(*span, _MARKERS_ON_A_PROFILE * len(styles))
    marked = {solver: turns[place :: len(styles)] for place, solver in enumerate(styles)}
    for solver, sample in values.groupby(solvers):
        points = np.unique(np.concatenate([span, sample[np.isfinite(sample)]]))
        if len(points) > _MOST_POINTS:
            points = np.geomspace(*span, _MOST_POINTS)
        points = np.union1d(points, marked[str(solver)])
        shares = np.searchsorted(np.sort(sample), points, "right") / len(sample)
        markers = np.searchsorted(points, marked[str(solver)]).tolist()
        style = styles[str(solver)]
        axes.step(points, shares, where="post", markevery=markers, markersize=4, **style)
    axes.set(xscale="log", xlim=(0.9 * span[0], span[1]), ylim=(-0.03, 1.03))
    axes.set_ylabel("share of the solves")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def gap_against_time(solves: pd.DataFrame, styles: dict[str, Style]) -> Picture:
    """Draw a mark for each solve. Infinite gaps and failures get a row each, above the rest."""
    figure, (axes,) = panels(1, height=4.4)
    finite = solves.relative_gap[np.isfinite(solves.relative_gap)]
    top = 10 ** np.ceil(np.log10(np.max(finite.to_numpy(), initial=1.0)))
    infinite_row = top * 10**0.6
    failed_row = top * 10**1.2
    heights = solves.relative_gap.clip(upper=infinite_row).where(solves.solved, failed_row)
    times = solves.time_s.where(solves.time_s > 0, solves.time_limit)
    times = times.clip(lower=_CLOCK_RESOLUTION_S)
    marks: dict[str, Style] = {
        solver: style | {"linestyle": ""} for solver, style in styles.items()
    }
    for solver, style in marks.items():
        rows = solves.solver == solver
        is_crowded = rows.sum() > _MOST_POINTS
        axes.plot(
            times[rows], heights[rows], markersize=4, alpha=0.6, rasterized=is_crowded, **style
        )
    axes.set_xscale("log")
    bottom = gap_axis(axes, top, [(infinite_row, "∞"), (failed_row, "no result")])
    axes.set(xlabel="time (s)", ylabel="relative gap", ylim=(bottom, 2 * failed_row))
    add_legend(figure, marks)
    caption = (
        "One mark for each solve, against the optimum or the best known Z. Lower left is better."
    )
    return Picture("gap-against-time", "Gap against time", caption, figure)


def tuning(solves: pd.DataFrame, solvers: Mapping[str, SolverEntry]) -> Iterator[Picture]:
    """Draw the mean primal gap against each number that a solver's grid varies."""
    grids = defaultdict[str, dict[str, dict[str, Any]]](dict)
    for label in set(solves.solver) & set(solvers):
        if point := _POINT_OF_A_GRID.fullmatch(label):
            grids[point[1]][label] = solvers[label].options
    for name, grid in sorted(grids.items()):
        common, scope = comparable(solves[solves.solver.isin(list(grid))])
        by_problem = common.groupby(["solver", *PROBLEM]).primal_gap.mean()
        gaps = by_problem.groupby("solver").mean()
        keys = sorted({key for options in grid.values() for key in options})
        varied = [key for key in keys if len({repr(each.get(key)) for each in grid.values()}) > 1]
        for key in varied:
            # There is a curve for each setting of the other options that vary.
            lines = defaultdict[str, dict[float, float]](dict)
            for label, options in grid.items():
                if type(options.get(key)) in (int, float):
                    others = (other for other in varied if other != key and other in options)
                    setting = ",".join(f"{other}={options[other]}" for other in others)
                    lines[f"{name}[{setting}]" if setting else name][options[key]] = gaps[label]
            if any(len(line) > 1 for line in lines.values()):
                yield Picture(
                    f"tuning-{file_stem(f'{name}-{key}')}",
                    f"{name}: the gap against {key}",
                    f"{scope}The primal gap, averaged over seeds and then over problems.",
                    _gap_against(key, lines),
                )


def _gap_against(option: str, lines: Mapping[str, Mapping[float, float]]) -> Figure:
    """Draw a curve for each named line, which gives the gap at each value of the option."""
    figure, (axes,) = panels(1)
    styles = solver_styles(lines)
    for name, style in styles.items():
        axes.plot(*zip(*sorted(lines[name].items()), strict=True), clip_on=False, **style)
    values = sorted({value for line in lines.values() for value in line})
    if 0 < _FACTOR_FOR_A_LOG_AXIS * values[0] <= values[-1]:
        axes.set_xscale("log")
    if len(values) <= _MOST_VALUES_AS_TICKS:
        axes.set_xticks(values, [f"{value:g}" for value in values])
        axes.minorticks_off()
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel=literal(option), ylabel="mean primal gap")
    axes.set_ylim(bottom=0)
    add_legend(figure, styles)
    return figure


def curves(solves: pd.DataFrame, dataset: str, styles: dict[str, Style], alpha: float) -> Picture:
    """Draw each solver's Z, p and time against n, on one dataset."""
    solves = solves[solves.dataset == dataset]
    figure, (z_axes, p_axes, time_axes) = panels(3)
    figure.suptitle(literal(dataset))
    for (solver, sense), rows in solves.groupby(["solver", "sense"]):
        style = styles[str(solver)]
        values = rows[["z", "p_value", "time_s"]].where(rows.solved)
        # The lower median is one of the values, even between −∞ and ∞.
        medians = values.groupby(rows.n).quantile(0.5, interpolation="lower")
        line: Style = style | {
            "linestyle": _LINE_STYLES[str(sense)],
            "linewidth": 1.2,
            "markersize": 4,
            "markevery": max(1, len(medians) // _MARKERS_ON_A_CURVE),
        }
        z_axes.plot(medians.z.where(np.isfinite(medians.z)), **line)
        p_axes.plot(medians.p_value, **line)
        time_axes.plot(medians.time_s, **line)
        _mark_frame(z_axes, medians.index[medians.z == np.inf], 1.0, "^", style)
        _mark_frame(z_axes, medians.index[medians.z == -np.inf], 0.0, "v", style)
        _mark_frame(time_axes, pd.Index(rows.n[~rows.solved].unique()), 1.0, "x", style)

    if solves.z[np.isfinite(solves.z)].abs().max() > _LARGEST_Z_ON_A_LINEAR_AXIS:
        z_axes.set_yscale("symlog", linthresh=10)
        z_axes.yaxis.set_major_formatter("{x:g}")
    p_axes.axhline(alpha, color=GREY, linestyle=":", linewidth=1)
    p_axes.set_ylim(-0.04, 1.04)
    if solves.solved.any():
        time_axes.set_yscale("log")
    margin = max(1, 0.03 * (solves.n.max() - solves.n.min()))
    span = (solves.n.min() - margin, solves.n.max() + margin)
    for axes, label in ((z_axes, "Z"), (p_axes, "p-value"), (time_axes, "time (s)")):
        axes.set(xlabel="pairs, n", ylabel=label, xlim=span)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))

    shared = set(solves.solver[solves.shared_by > 1])
    present = {
        name + (" (shared time)" if name in shared else ""): style
        for name, style in styles.items()
        if name in set(solves.solver)
    }
    add_legend(figure, present, _curve_keys(solves, alpha))
    caption = (
        "Medians over repeats. Infinite Z, and solves without a result, are marked on the frame."
    )
    title = f"{dataset}: Z, p and time against n"
    return Picture(f"curves-{file_stem(dataset)}", title, caption, figure)


def _curve_keys(solves: pd.DataFrame, alpha: float) -> list[tuple[str, Style]]:
    """Return the legend's entries for the lines and marks that all solvers share."""
    keys = [(f"{sense} Z", {"linestyle": line}) for sense, line in _LINE_STYLES.items()]
    keys.append((f"α = {alpha:g}", {"linestyle": ":"}))
    if np.isinf(solves.z).any():
        keys.append(("infinite Z", {"marker": "^", "linestyle": "", "markerfacecolor": "none"}))
    if not solves.solved.all():
        keys.append(("no result", {"marker": "x", "linestyle": ""}))
    return keys


def _mark_frame(
    axes: Axes, sizes: "pd.Index[int]", height: float, marker: str, style: Style
) -> None:
    """Mark these n on the frame's top (height 1) or bottom (height 0)."""
    shown = sizes[:: max(1, len(sizes) // _MARKERS_ON_A_CURVE)]
    if len(shown):
        mark: Style = {"color": style["color"], "markerfacecolor": "none", "markersize": 6}
        on_frame: Style = {"transform": axes.get_xaxis_transform(), "clip_on": False}
        axes.plot(shown, np.full(len(shown), height), marker, **mark, **on_frame)
