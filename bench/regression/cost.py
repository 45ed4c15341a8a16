"""What a solve costs: its samples of time, and its memory."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robustz.core.primal import primal_gap
from robustz.helpers.arrays import Floats
from robustz.regression.evidence import (
    Caution,
    Finding,
    Key,
    Thresholds,
    Value,
    cautions_about,
)
from robustz.regression.significance import FEWEST_SAMPLES
from robustz.store.results import Row

ENOUGH_SAMPLES = 5
_SHORTEST_MEASURABLE_S = 1e-4
_ANYTIME_SHARE = 0.5
# A yardstick that took so many times its usual time was interrupted, and says nothing of speed.
_INTERRUPTED = 4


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
    logs = np.log(np.array(measured, float)).reshape(len(seeds), len(by_seed), 2)
    if seeds:
        loads, usual = logs[..., 0], np.median(logs[..., 0], axis=0)
        logs[..., 0] = np.where(loads > usual + np.log(_INTERRUPTED), usual, loads)
    means = logs.mean(axis=1)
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
        weak, "time", f"too few samples to see any but a gross slowdown ({advice})", True
    )
    brief = (value.key for value in values if not is_measurable(value))
    yield from cautions_about(brief, "time", "too short to time, so not judged (use --min-time)")


def integrals(values: list[Value]) -> list[Value]:
    """With the primal integral for the time, where it says what the time does not."""

    def is_anytime(rows: list[Row]) -> bool:
        area, seconds = np.median([[r.primal_integral or 0, r.time_s or 0] for r in rows], axis=0)
        return bool(0 < area < _ANYTIME_SHARE * seconds)

    return [
        Value(key, by_integral(old), by_integral(new))
        for key, old, new in values
        if (is_anytime(old) or is_anytime(new))
        and primal_gap(old[0].best_known, new[0].best_known) == 0
    ]


def by_integral(rows: list[Row]) -> list[Row]:
    return [row._replace(time_s=row.primal_integral) for row in rows]


def judge_memory(values: list[Value], thresholds: Thresholds) -> Iterator[Finding]:
    for value in values:
        old, new = ([row.peak_memory_mb or 0.0 for row in rows] for rows in (value.old, value.new))
        before, after = float(np.median(old)), float(np.median(new))
        if before and after - before > max(thresholds.memory_mb, thresholds.memory_growth * before):
            what = f"the peak went from {before:,.0f} MB to {after:,.0f} MB"
            yield Finding("memory", value.key.solver, place_of(value), what, after / before)


def is_measurable(value: Value) -> bool:
    """On one side at least: a solve that has become long enough to time has become slower."""
    return any(
        np.median([(row.time_s or 0.0) * row.loops * row.shared_by for row in rows])
        >= _SHORTEST_MEASURABLE_S
        for rows in (value.old, value.new)
    )


def place_of(value: Value, *others: Value) -> str:
    if others:
        return f"all {1 + len(others)} values together"
    key, shared_by = value.key, value.new[0].shared_by
    return f"{key.dataset} {key.sense}, {shared_by:,} n at once" if shared_by > 1 else key.place
