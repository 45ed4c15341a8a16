"""The mean primal gap against time."""

import numpy as np
import pandas as pd

from robustz.report.style import Picture, Style, add_legend, gap_axis, panels

_POINTS = 300


def mean_gaps(steps: pd.DataFrame, solves: int, times: np.ndarray) -> np.ndarray:
    """At each time, over so many solves, each of which starts at 1."""
    changes = steps.gap - steps.groupby("solve").gap.shift(fill_value=1.0)
    sums = np.bincount(times.searchsorted(steps.seconds), changes, len(times) + 1).cumsum()
    return np.asarray((1 + sums[:-1] / solves).clip(0))


def convergence(solves: pd.DataFrame, steps: pd.DataFrame, styles: dict[str, Style]) -> Picture:
    figure, (axes,) = panels(1, height=4.4)
    end = float(solves.time_limit.max())
    times = np.geomspace(max(min(steps.seconds.min() / 2, end / 100), 1e-6), end, _POINTS)
    for solver, style in styles.items():
        own = solves.index[solves.solver == solver]
        gaps = mean_gaps(steps[steps.solve.isin(own)], len(own), times)
        axes.plot(times, gaps, markevery=_POINTS // 10, markersize=4, linewidth=1.4, **style)
    axes.set_xscale("log")
    bottom = gap_axis(axes, 1.0)
    axes.set(xlabel="time (s)", ylabel="mean primal gap", ylim=(bottom, 1.5))
    add_legend(figure, styles)
    caption = (
        "The gap to the optimum or the best known Z, averaged over each solver's own solves. "
        "It is 100% until a solve has a matching. Lower left is better."
    )
    return Picture("convergence", "Convergence", caption, figure)
