"""More time or more memory."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Floats
from robustz.regression.evidence import (
    Caution,
    Finding,
    Key,
    Thresholds,
    Value,
    by_solver,
    cautions_about,
)
from robustz.regression.significance import FEWEST_SAMPLES, Shift, Slope, holm, load_slope, rise
from robustz.store.results import Row

ENOUGH_SAMPLES = 5
_SHORTEST_MEASURABLE_S = 1e-4


class Timings(NamedTuple):
    """Logarithms of the yardsticks and times, one of each for each repeat."""

    seeds: tuple[int, ...]
    loads: Floats
    times: Floats


def timings(values: list[list[Row]]) -> Timings:
    """The mean over values in each repeat. A repeat shares a moment, so it is one sample."""
    by_seed = [{row.seed: row for row in rows if row.time_s and row.yardstick_s} for rows in values]
    seeds = sorted(set.intersection(*map(set, by_seed)))
    measured = [[(own[seed].yardstick_s, own[seed].time_s) for own in by_seed] for seed in seeds]
    logs = np.log(np.array(measured, float))
    means = logs.reshape(len(seeds), len(by_seed), 2).mean(axis=1)
    return Timings(tuple(seeds), means[:, 0], means[:, 1])


def one_per_call(values: list[Value]) -> list[Value]:
    """The n that shared a call have one time and one peak among them."""
    calls: dict[Key, Value] = {}
    for value in values:
        calls.setdefault(
            value.key._replace(n=0) if value.new[0].shared_by > 1 else value.key, value
        )
    return list(calls.values())


def time_cautions(values: list[Value]) -> Iterator[Caution]:
    def fewest(value: Value) -> int:
        return min(len(value.old), len(value.new))

    advice = f"use at least {ENOUGH_SAMPLES} --repeats"
    unjudged = (value.key for value in values if fewest(value) < FEWEST_SAMPLES)
    yield from cautions_about(
        unjudged, "time", f"too few samples, so time was not judged ({advice})"
    )
    weak = (value.key for value in values if FEWEST_SAMPLES <= fewest(value) < ENOUGH_SAMPLES)
    yield from cautions_about(
        weak, "time", f"too few samples to see any but a gross slowdown ({advice})"
    )
    brief = (value.key for value in values if not _is_measurable(value))
    yield from cautions_about(brief, "time", "too short to time, so not judged (use --min-time)")


def judge_time(values: list[Value], limits: Thresholds) -> list[Finding]:
    """Test each solver as a whole, and each value alone, as two families."""
    wholes: list[tuple[str, str, Shift]] = []
    singles: list[tuple[str, str, Shift]] = []
    testable = [
        v for v in values if min(len(v.old), len(v.new)) >= FEWEST_SAMPLES and _is_measurable(v)
    ]
    for solver, own in by_solver(testable).items():
        # Values that lack some repeats would shrink the whole to those that all have.
        most = max((len(value.old), len(value.new)) for value in own)
        full = [value for value in own if (len(value.old), len(value.new)) == most]
        old, new = timings([value.old for value in full]), timings([value.new for value in full])
        slope = load_slope([old[1:], new[1:]])
        if min(len(old.seeds), len(new.seeds)) >= FEWEST_SAMPLES:
            where = f"all {len(full)} values together" if len(full) > 1 else _place(full[0])
            wholes.append((solver, where, _slowdown(old, new, slope, limits.solver_slowdown)))
        for value in own if len(own) > 1 else []:
            old, new = timings([value.old]), timings([value.new])
            singles.append(
                (solver, _place(value), _slowdown(old, new, slope, limits.value_slowdown))
            )

    findings = []
    for tests, threshold in ((wholes, limits.solver_slowdown), (singles, limits.value_slowdown)):
        p_values = holm([shift.p_value for _, _, shift in tests])
        for (solver, where, shift), p_value in zip(tests, p_values, strict=True):
            ratio = math.exp(shift.size)
            if ratio > 1 + threshold and p_value < limits.significance:
                what = f"{ratio - 1:.0%} slower (p = {p_value:.1g})"
                findings.append(Finding("time", solver, where, what, ratio, p_value))
    return findings


def judge_memory(values: list[Value], limits: Thresholds) -> Iterator[Finding]:
    for value in values:
        old, new = ([row.peak_memory_mb or 0.0 for row in rows] for rows in (value.old, value.new))
        before, after = float(np.median(old)), float(np.median(new))
        if before and after - before > max(limits.memory_mb, limits.memory_growth * before):
            what = f"the peak went from {before:,.0f} MB to {after:,.0f} MB"
            yield Finding("memory", value.key.solver, _place(value), what, after / before)


def _slowdown(old: Timings, new: Timings, slope: Slope, threshold: float) -> Shift:
    """The rise in log time, once the machine's own change of speed is taken out."""
    # Of the plausible slopes, take one that leans against an alarm.
    lean = math.copysign(slope.error, new.loads.mean() - old.loads.mean())
    factor = max(slope.value + lean, 0.0)
    adjusted_old, adjusted_new = (side.times - factor * side.loads for side in (old, new))
    # Half the threshold is allowed for what sets whole runs apart, which repeats cannot show.
    return rise(adjusted_old, adjusted_new, math.log1p(threshold) / 2, old.seeds == new.seeds)


def _is_measurable(value: Value) -> bool:
    """On one side at least: a solve that has become long enough to time has become slower."""
    return any(
        np.median([(row.time_s or 0.0) * row.loops * row.shared_by for row in rows])
        >= _SHORTEST_MEASURABLE_S
        for rows in (value.old, value.new)
    )


def _place(value: Value) -> str:
    key, shared_by = value.key, value.new[0].shared_by
    return f"{key.dataset} {key.sense}, {shared_by:,} n at once" if shared_by > 1 else key.place
