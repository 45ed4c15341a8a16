"""Boiling a night down to the few numbers that the history page plots."""

import math
from collections.abc import Container
from contextlib import suppress
from functools import partial

import numpy as np

from robustz.helpers.errors import InputError
from robustz.regression import cost
from robustz.regression.comparison import Side, compare
from robustz.regression.contention import without_contention
from robustz.regression.evidence import Comparison, Thresholds, Value, by_key, by_solver
from robustz.regression.history import History, Level, Night, Part
from robustz.regression.significance import load_slope


def summarise_night(
    history: History, tonight: Side, result: Comparison, thresholds: Thresholds
) -> Night:
    nights = history.index.nights
    changes = []
    if nights:
        step = compare(history.side(nights[-1]), tonight, thresholds)
        changes = step.regressions + step.improvements
    yardsticks = [row.yardstick_s for row in tonight.rows if row.yardstick_s]
    yardstick = float(np.median(yardsticks)) if yardsticks else None
    anytime = {name for night in nights for name, level in night.levels.items() if level.integral_s}
    levels = _levels(tonight, _first_yardstick(history) or yardstick or 1.0, anytime)
    for solver, level in levels.items():
        level.steps = sorted({finding.kind for finding in changes if finding.solver == solver})
    return Night(
        name=history.next_name(),
        environment=tonight.manifest.environment,
        verdict=result.verdict if nights or result.compared else "first",
        yardstick_s=yardstick,
        alarms=sorted({(finding.kind, finding.solver) for finding in result.regressions}),
        levels=levels,
    )


def add_missing_datasets(history: History) -> None:
    """An older robustz kept a night's levels by solver alone."""
    for night in history.index.nights:
        if not all(level.datasets for level in night.levels.values()):
            with suppress(InputError):
                levels = _levels(history.side(night), _first_yardstick(history) or 1.0)
                for solver in levels.keys() & night.levels.keys():
                    night.levels[solver].datasets = levels[solver].datasets


def _first_yardstick(history: History) -> float | None:
    return next((night.yardstick_s for night in history.index.nights if night.yardstick_s), None)


def _levels(side: Side, yardstick: float, anytime: Container[str] = ()) -> dict[str, Level]:
    """The solvers that were ``anytime`` before keep their integral, however bad it has become."""
    values = (Value(key, rows, rows).solved() for key, rows in by_key(side.rows).items())
    levels = {}
    for solver, own in by_solver(without_contention([v for v in values if v.new])[0]).items():
        names = sorted({value.key.dataset for value in own})
        has_integral = solver in anytime or bool(cost.integrals(own))
        part = partial(_part, yardstick=yardstick, has_integral=has_integral)
        parts = {name: part([v for v in own if v.key.dataset == name]) for name in names}
        levels[solver] = Level(**part(own).model_dump(), datasets=parts)
    return levels


def _part(values: list[Value], yardstick: float, has_integral: bool) -> Part:
    gaps = [row.gap_rel for value in values for row in value.new]
    finite = [gap for gap in gaps if gap is not None and math.isfinite(gap)]
    calls = cost.one_per_call(values)
    areas = [value._replace(new=cost.by_integral(value.new)) for value in calls if has_integral]
    return Part(
        time_s=_usual_time(calls, yardstick),
        integral_s=_usual_time(areas, yardstick),
        memory_mb=max(
            float(np.median([row.peak_memory_mb or 0.0 for row in value.new])) for value in values
        ),
        gap=float(np.mean(finite)) if finite else None,
    )


def _usual_time(values: list[Value], usual_yardstick: float) -> float | None:
    """The geometric mean time, as it would have been at the machine's speed on the first night."""
    each = [own for value in values if (own := cost.timings([value.new])).seeds]
    if not each:
        return None
    slope = load_slope([cost.timings([value.new for value in values])[1:]]).value
    adjusted = [
        np.median(own.times - slope * (own.loads - math.log(usual_yardstick))) for own in each
    ]
    return math.exp(np.mean(adjusted))
