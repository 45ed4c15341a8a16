"""Comparing solvers over all problems: performance profiles, and gap against time."""

import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter

from robustz.report.solves import PROBLEM
from robustz.report.style import Picture, Style, add_legend, gap_axis, panels

_CLOCK_RESOLUTION_S = 1e-7


def performance_ratios(solves: pd.DataFrame, succeeded: "pd.Series[bool]") -> "pd.Series[float]":
    """Each solve's time over the best on its problem; ∞ for a failure (Dolan and Moré, 2002)."""
    times = solves.time_s.clip(lower=_CLOCK_RESOLUTION_S).where(succeeded)
    best = times.groupby([solves[column] for column in (*PROBLEM, "repeat")]).transform("min")
    return (times / best).fillna(np.inf)


def performance_profiles(solves: pd.DataFrame, styles: dict[str, Style]) -> Picture:
    figure, axes = panels(2)
    best = "an optimal" if solves.optimum.notna().all() else "the best known"
    goals = {"any matching": solves.solved, f"{best} matching": solves.at_best}
    for each, (goal, succeeded) in zip(axes, goals.items(), strict=True):
        ratios = performance_ratios(solves, succeeded)
        end = 2 * float(np.max(ratios[np.isfinite(ratios)].to_numpy(), initial=5))
        for solver, own in ratios.groupby(solves.solver):
            steps = np.unique(np.concatenate([[1, end], own[np.isfinite(own)]]))
            shares = np.searchsorted(np.sort(own), steps, "right") / len(own)
            marks = np.searchsorted(steps, np.geomspace(1, end, 10)).clip(max=len(steps) - 1)
            each.step(
                steps,
                shares,
                where="post",
                markevery=marks.tolist(),
                markersize=4,
                **styles[str(solver)],
            )
        each.set(xscale="log", xlim=(0.9, end), ylim=(-0.03, 1.03), title=f"Ending with {goal}")
        each.set(
            xlabel="within this factor of the fastest", ylabel="share of the solver's problems"
        )
        each.yaxis.set_major_formatter(PercentFormatter(1))
    add_legend(figure, styles)
    caption = "Dolan-Moré profiles. Higher is better; a curve that ends below 100% has failures."
    if (solves.shared_by > 1).any():
        caption += " Some times are shared: one call's time, divided among many n."
    return Picture("profiles", "Performance profiles", caption, figure)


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
