"""Judging times that were measured in pairs, by a test that may be repeated as the pairs grow.

An old and a new solve that run one after the other meet the same machine, so their ratio needs no
yardstick. Only its sign against a threshold counts, so no tail is too heavy.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from statistics import fmean
from typing import Literal, NamedTuple

import numpy as np

from robustz.helpers.arrays import Floats
from robustz.regression import cost
from robustz.regression.comparison import Side, as_saving, common_values
from robustz.regression.contention import unqueued
from robustz.regression.correctness import has_mishap
from robustz.regression.evidence import Estimate, Finding, Thresholds, Value, by_solver
from robustz.regression.significance import median_bounds
from robustz.regression.slowdown import INTEGRAL, TIME, as_a_rise

# A rise between one and so many thresholds may be decided either way, or no test would ever end.
_RULED_OUT = 2
_MISSED_SHARE = 0.05


class Series(NamedTuple):
    """The logarithm of new over old, for each seed."""

    solver: str
    measure: str
    where: str
    is_mean: bool
    """Of all the solver's values, and not one value alone."""
    threshold: float
    rises: Floats

    @property
    def estimate(self) -> Estimate:
        ends = float(np.median(self.rises)), *median_bounds(self.rises, _MISSED_SHARE / 2)
        ratio, low, high = map(math.exp, ends)
        return Estimate(self.solver, self.measure, ratio, low, high, pairs=len(self.rises))

    @property
    def is_cleared(self) -> bool:
        return self.estimate.high < 1 + _RULED_OUT * self.threshold


class Judgement(NamedTuple):
    """Of one solver."""

    slowdowns: list[Finding]
    gains: list[Finding]
    estimates: list[Estimate]
    doubtful: list[Series]

    @property
    def verdict(self) -> Literal["slower", "open", "cleared"]:
        return "slower" if self.slowdowns else "open" if self.doubtful else "cleared"


def timed_values(old: Side, new: Side) -> list[Value]:
    """Those whose times can be set against each other, one for each call."""
    solved = [value.solved() for value in common_values(old, new)[0]]
    alike = [v for v in solved if v.old and v.new and v.old[0].shared_by == v.new[0].shared_by]
    return [v for v in cost.one_per_call(alike) if cost.is_measurable(v) and not has_mishap(v)]


def judge_pairs(values: list[Value], thresholds: Thresholds) -> dict[str, Judgement]:
    every = [
        *_series(
            list(map(_without_queueing, values)), TIME, thresholds.solver_slowdown, thresholds
        ),
        *_series(cost.integrals(values), INTEGRAL, thresholds.value_slowdown, thresholds),
    ]
    # Bonferroni's correction, within the means and within the single values.
    family_sizes = Counter(series.is_mean for series in every)
    judgements = defaultdict[str, Judgement](lambda: Judgement([], [], [], []))
    for series in every:
        own, estimate = judgements[series.solver], series.estimate
        low, _ = median_bounds(series.rises, thresholds.significance / family_sizes[series.is_mean])
        found = Finding(
            "time", series.solver, series.where, "", estimate.ratio, measure=series.measure
        )
        if low > math.log1p(series.threshold):
            what = (
                f"{as_a_rise(estimate.ratio, series.measure)}, in {estimate.pairs} pairs of solves"
            )
            own.slowdowns.append(replace(found, what=what))
        elif not series.is_cleared:
            own.doubtful.append(series)
        elif estimate.high < 1 / (1 + series.threshold):
            own.gains.append(as_saving(replace(found, ratio=1 / estimate.ratio)))
        if series.is_mean:
            own.estimates.append(estimate)
    return dict(judgements)


def _without_queueing(value: Value) -> Value:
    """Both sides keep their wait for a core, unless both know it."""
    if any(row.queued_s is None for row in (*value.old, *value.new)):
        return value
    return Value(value.key, [*map(unqueued, value.old)], [*map(unqueued, value.new)])


def _series(
    values: list[Value], measure: str, of_a_mean: float, thresholds: Thresholds
) -> Iterator[Series]:
    """Each solver's mean over its values, and each value alone."""
    for solver, own in by_solver(value for value in values if _rises(value)).items():
        rises = list(map(_rises, own))
        seeds = set[int]().union(*rises)
        means = [fmean(each[seed] for each in rises if seed in each) for seed in seeds]
        yield Series(solver, measure, cost.place_of(*own), True, of_a_mean, np.array(means))
        for value, each in zip(own, rises, strict=True) if len(own) > 1 else ():
            place, single = cost.place_of(value), np.array(list(each.values()))
            yield Series(solver, measure, place, False, thresholds.value_slowdown, single)


def _rises(value: Value) -> dict[int, float]:
    old, new = ({r.seed: r.time_s for r in rows if r.time_s} for rows in (value.old, value.new))
    return {seed: math.log(new[seed] / old[seed]) for seed in old.keys() & new.keys()}
