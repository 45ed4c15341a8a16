"""Boiling a night down to the few numbers that the history page plots."""

import math
from collections.abc import Callable, Container
from contextlib import suppress
from statistics import fmean, geometric_mean, median

from robustz.helpers.errors import InputError
from robustz.regression.comparison import compare
from robustz.regression.evidence import Comparison, Side, Thresholds, Value, by_key, by_solver
from robustz.regression.history import History, Level, Night, Part
from robustz.regression.series import is_anytime
from robustz.store.results import Row


def summarise_night(
    history: History, tonight: Side, result: Comparison, thresholds: Thresholds
) -> Night:
    nights, changes = history.index.nights, []
    if nights:
        step = compare(history.side(nights[-1]), tonight, thresholds)
        cleared = {estimate.solver for estimate in result.estimates if estimate.pairs}
        cleared -= {finding.solver for finding in result.regressions + result.improvements}
        changes = [
            finding
            for finding in step.regressions + step.improvements
            if not (finding.is_timed and finding.solver in cleared)
        ]
    anytime = {name for night in nights for name, level in night.levels.items() if level.integral_s}
    levels = _levels(tonight, anytime)
    for solver, level in levels.items():
        level.steps = sorted({finding.kind for finding in changes if finding.solver == solver})
    return Night(
        name=history.next_name(),
        environment=tonight.manifest.environment,
        verdict=result.verdict if result.compared or result.regressions or nights else "first",
        alarms=sorted({(finding.kind, finding.solver) for finding in result.regressions}),
        levels=levels,
    )


def add_missing_datasets(history: History) -> None:
    """Fill in the levels by dataset, which the first histories did not keep."""
    for night in history.index.nights:
        if not all(level.datasets for level in night.levels.values()):
            with suppress(InputError):
                levels = _levels(history.side(night))
                for solver in levels.keys() & night.levels.keys():
                    night.levels[solver].datasets = levels[solver].datasets


def _levels(side: Side, anytime: Container[str] = ()) -> dict[str, Level]:
    """Return each solver's. One that was ``anytime`` keeps its integral, however bad that is."""
    values = (Value(key, rows, rows).solved() for key, rows in by_key(side.rows).items())
    levels = {}
    for solver, own in by_solver(value for value in values if value.new).items():
        has_integral = solver in anytime or any(map(is_anytime, own))
        parts = {
            name: _part([value for value in own if value.key.dataset == name], has_integral)
            for name in sorted({value.key.dataset for value in own})
        }
        levels[solver] = Level(**_part(own, has_integral).model_dump(), datasets=parts)
    return levels


def _part(values: list[Value], has_integral: bool) -> Part:
    def medians(figure: Callable[[Row], float | None]) -> list[float]:
        return list(filter(None, (median(figure(row) or 0.0 for row in v.new) for v in values)))

    times, areas = medians(lambda row: row.time_s), medians(lambda row: row.primal_integral)
    gaps = [row.gap_rel for value in values for row in value.new]
    finite = [gap for gap in gaps if gap is not None and math.isfinite(gap)]
    return Part(
        time_s=geometric_mean(times) if times else None,
        integral_s=geometric_mean(areas) if areas and has_integral else None,
        memory_mb=max(medians(lambda row: row.peak_memory_mb), default=0.0),
        gap=fmean(finite) if finite else None,
    )
