"""Judging the times of two stored runs, which met the machine at different moments.

A shared machine's speed can change by more than the slowdowns that are worth catching. So only a
gross change that no load explains is an alarm, and any other doubt is left to solves in pairs.
"""

import math
from collections import Counter
from collections.abc import Iterable
from statistics import geometric_mean, median

from scipy.stats import mstats

from robustz.regression.evidence import Caution, Comparison, Estimate, Thresholds, Value
from robustz.regression.series import FEWEST_SAMPLES, Series

SETTLE_IT = "`robustz nightly --against REVISION` settles it, by running both in turns"
# The least ratio for an alarm, beyond what load explains.
_GROSS = 1.35
# Stored times pass unless they leave room for a rise of so many thresholds.
_WELL_PAST = 5
_NOTABLE_LOAD = 1.1
# Another process on the core also evicts the caches, which has been seen to cost 40%.
_EVICTION = 1.4
# Beyond this multiple of its CPU time, a solver waits for reasons of its own.
_MOST_SHARERS = 4


def judge_stored_times(result: Comparison, every: list[Series], thresholds: Thresholds) -> None:
    """Add to the result each solver's ratio, the gross changes, and one doubt for each solver."""
    every = [series for series in every if len(series.rises) >= FEWEST_SAMPLES]
    family_sizes = Counter(series.is_mean for series in every)  # for Bonferroni's correction
    doubts: dict[str, Caution] = {}
    for series in every:
        estimate = _estimate(series, 0.05)
        sure = _estimate(series, 2 * thresholds.significance / family_sizes[series.is_mean])
        slower = geometric_mean(map(most_by_load, series.values))
        faster = geometric_mean(most_by_load(value.swapped()) for value in series.values)
        least = 1 + series.margins.alarm
        result.estimates += [estimate] if series.is_mean else []
        if sure.ratio > _GROSS * slower and sure.low > least * slower:
            result.regressions.append(series.change(sure.ratio))
        elif 1 / sure.ratio > _GROSS * faster and 1 / sure.high > least * faster:
            result.improvements.append(series.change(sure.ratio))
        elif estimate.low > least or estimate.high * faster > 1 + _WELL_PAST * series.margins.alarm:
            why = "stored times cannot tell that from the machine's noise"
            if max(slower, faster) > _NOTABLE_LOAD:
                why = f"the machine was busier in the {'new run' if slower > faster else 'base'}"
            what = f"its {series.measure} on {series.where} is {estimate.span}, but {why}"
            caution = Caution("time", series.solver, f"{what}; {SETTLE_IT}", is_noise=True)
            doubts.setdefault(series.solver, caution)
    alarmed = {finding.solver for finding in result.regressions if finding.kind == "time"}
    result.cautions += (doubt for solver, doubt in doubts.items() if solver not in alarmed)


def most_by_load(value: Value) -> float:
    """Return the most by which the machine can have stretched the new times, against the old.

    The hardware's load shows in the yardstick. A core that is shared shows in the time for which a
    solve was queued or, where that is not known, in its wall time against its CPU time.
    """

    def rise(figures: Iterable[float | None], earlier: Iterable[float | None]) -> float:
        new, old = (list(filter(None, each)) for each in (figures, earlier))
        return max(median(new) / median(old), 1.0) if new and old else 1.0

    old, new = ([row for row in rows if row.time_s] for rows in (value.old, value.new))
    if not (old and new):
        return 1.0
    hardware = rise((row.yardstick_s for row in new), (row.yardstick_s for row in old))
    queueing = median((row.time_s or 0.0) / row.unqueued_s for row in new)
    unmetered = 1.0
    if any(row.queued_s is None for row in new):
        stretches = ([r.cpu_s and r.unqueued_s / r.cpu_s for r in rows] for rows in (new, old))
        unmetered = min(rise(*stretches), _MOST_SHARERS)
    eviction = _EVICTION if queueing * unmetered > _NOTABLE_LOAD else 1.0
    # The time that it sleeps, or waits for a file, is the same under any load.
    working = min(median((row.cpu_s or row.unqueued_s) / row.unqueued_s for row in old), 1.0)
    return queueing * (1 + working * (hardware * unmetered * eviction - 1))


def was_loaded(value: Value) -> bool:
    """Return whether the new solves got notably less of the machine than the old."""
    return most_by_load(value) > _NOTABLE_LOAD


def _estimate(series: Series, alpha: float) -> Estimate:
    """Return the ratio by the 20% trimmed mean, which a few wild solves do not move."""
    ends = mstats.trimmed_mean_ci(series.rises, (0.2, 0.2), alpha=alpha)
    ratio, low, high = (math.exp(min(rise, 100)) for rise in (ends.mean(), *ends))
    return Estimate(series.solver, series.measure, ratio, low, high)
