"""Boiling a night down to the few numbers that the history page plots."""

import math

import numpy as np

from robustz.regression import cost
from robustz.regression.comparison import Side, compare
from robustz.regression.evidence import Comparison, Thresholds, Value, by_key, by_solver
from robustz.regression.history import History, Level, Night
from robustz.regression.significance import load_slope


def summarise_night(
    history: History, tonight: Side, result: Comparison, limits: Thresholds
) -> Night:
    nights = history.index.nights
    changes = []
    if nights:
        step = compare(history.side(nights[-1]), tonight, limits)
        changes = step.regressions + step.improvements
    yardsticks = [row.yardstick_s for row in tonight.rows if row.yardstick_s]
    yardstick = float(np.median(yardsticks)) if yardsticks else None
    usual = next((night.yardstick_s for night in nights if night.yardstick_s), yardstick)

    levels = {}
    values = (Value(key, rows, rows).solved() for key, rows in by_key(tonight.rows).items())
    for solver, own in by_solver(value for value in values if value.new).items():
        rows = [row for value in own for row in value.new]
        gaps = [
            row.gap_rel for row in rows if row.gap_rel is not None and math.isfinite(row.gap_rel)
        ]
        levels[solver] = Level(
            time_s=_usual_time(cost.one_per_call(own), usual or 1.0),
            memory_mb=max(
                float(np.median([row.peak_memory_mb or 0.0 for row in value.new])) for value in own
            ),
            gap=float(np.mean(gaps)) if gaps else None,
            steps=sorted({finding.kind for finding in changes if finding.solver == solver}),
        )
    return Night(
        name=history.next_name(),
        environment=tonight.manifest.environment,
        verdict=result.verdict if nights or result.compared else "first",
        yardstick_s=yardstick,
        alarms=sorted({(finding.kind, finding.solver) for finding in result.regressions}),
        levels=levels,
    )


def _usual_time(values: list[Value], usual_yardstick: float) -> float:
    """The geometric mean time, as it would have been at the machine's speed on the first night."""
    each = [cost.timings([value.new]) for value in values]
    whole = cost.timings([value.new for value in values])
    slope = load_slope([whole[1:]]).value
    adjusted = [
        np.median(own.times - slope * (own.loads - math.log(usual_yardstick))) for own in each
    ]
    return math.exp(np.mean(adjusted))
