"""The statistics of a comparison, on plain samples. Nothing here reads a clock or a file."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from robustz.helpers.arrays import Floats

FEWEST_SAMPLES = 3
_TRIMMED_SHARE = 0.2
# Before any evidence, a solver is taken to slow down about as the yardstick does.
_PRIOR_SLOPE, _PRIOR_SLOPE_ERROR = 1.0, 0.3
_LEAST_ERROR = 1e-9
_MISSED_SHARE = 0.05
# An alarm needs a smaller p than the interval has, and is corrected for the number of tests.
_WIDER_FOR_AN_ALARM = 1.5


class Shift(NamedTuple):
    size: float
    p_value: float


class Interval(NamedTuple):
    size: float
    low: float
    high: float


class Slope(NamedTuple):
    value: float
    error: float


def trimmed_mean(sample: Floats) -> tuple[float, float, int]:
    """The 20% trimmed mean, its squared standard error and its degrees of freedom (Yuen, 1974)."""
    ordered, cut = np.sort(sample), int(_TRIMMED_SHARE * len(sample))
    kept = ordered[cut : len(ordered) - cut]
    winsorised = ordered.clip(kept[0], kept[-1])
    squares = float(((winsorised - winsorised.mean()) ** 2).sum())
    return float(kept.mean()), squares / (len(kept) * (len(kept) - 1)), len(kept) - 1


def rise(old: Floats, new: Floats, margin: float, paired: bool) -> Shift:
    """How far ``new`` lies above ``old``, and the p-value against its being at most ``margin``.

    Paired samples are tested both ways, at the cost of a factor 2: pairing cancels what a seed
    or a moment does to both, but where that is nothing it halves the degrees of freedom.
    """
    mean, error, freedom = _apart(old, new)
    apart = _t_test(mean, margin, error, freedom)
    if not paired:
        return apart
    mean, error, freedom = trimmed_mean(new - old)
    best = min(apart, _t_test(mean, margin, error, freedom), key=lambda shift: shift.p_value)
    return Shift(best.size, min(1.0, 2 * best.p_value))


def _apart(old: Floats, new: Floats) -> tuple[float, float, float]:
    """As `trimmed_mean`, for the difference of two independent samples."""
    (old_mean, old_error, old_freedom), (new_mean, new_error, new_freedom) = map(
        trimmed_mean, (old, new)
    )
    error = max(old_error + new_error, _LEAST_ERROR**2)
    spread = old_error**2 / old_freedom + new_error**2 / new_freedom
    return new_mean - old_mean, error, error**2 / spread if spread else old_freedom + new_freedom


def interval(old: Floats, new: Floats, paired: bool, other_error: float = 0.0) -> Interval:
    """A 95% interval for the rise. Paired samples take the narrower of two at 97.5%."""
    ways = [_apart(old, new), *([trimmed_mean(new - old)] if paired else [])]
    level = 1 - _MISSED_SHARE / 2 / len(ways)
    reach, size = min(
        (float(stats.t.ppf(level, freedom)) * math.sqrt(error), size)
        for size, error, freedom in ways
    )
    reach = math.hypot(reach, float(stats.norm.ppf(1 - _MISSED_SHARE / 2)) * other_error)
    return Interval(size, size - reach, size + reach)


def repeats_to_settle(found: Interval, repeats: int, harmless: float, serious: float) -> int:
    """When the interval, about the same centre, would clear one of the two rises."""
    room = max(serious - found.size, (found.size - harmless) / _WIDER_FOR_AN_ALARM)
    return max(repeats + 1, math.ceil(repeats * ((found.high - found.size) / room) ** 2))


def _t_test(size: float, margin: float, squared_error: float, freedom: float) -> Shift:
    score = (size - margin) / max(math.sqrt(squared_error), _LEAST_ERROR)
    return Shift(size, float(stats.t.sf(score, freedom)))


def holm(p_values: Sequence[float]) -> list[float]:
    """The p-values, corrected for their number (Holm, 1979)."""
    from statsmodels.stats.multitest import multipletests

    return list(map(float, multipletests(p_values, method="holm")[1])) if p_values else []


def load_slope(runs: Sequence[tuple[Floats, Floats]]) -> Slope:
    """How log time follows the log yardstick, from each run's (yardsticks, times) over its repeats.

    Only variation within a run counts, so a real change between the runs cannot be explained away.
    """
    runs = [run for run in runs if len(run[0])]
    if not runs:
        return Slope(_PRIOR_SLOPE, _PRIOR_SLOPE_ERROR)
    loads = np.concatenate([loads - loads.mean() for loads, _ in runs])
    times = np.concatenate([times - times.mean() for _, times in runs])
    freedom, spread = len(loads) - len(runs) - 1, float(loads @ loads)
    if freedom < 1 or spread < _LEAST_ERROR:
        return Slope(_PRIOR_SLOPE, _PRIOR_SLOPE_ERROR)
    fitted = float(loads @ times) / spread
    noise = max(float(((times - fitted * loads) ** 2).sum()) / freedom, _LEAST_ERROR**2)
    weight, prior_weight = spread / noise, _PRIOR_SLOPE_ERROR**-2
    value = (weight * fitted + prior_weight * _PRIOR_SLOPE) / (weight + prior_weight)
    return Slope(max(value, 0.0), (weight + prior_weight) ** -0.5)


def median_bounds(sample: Floats, alpha: float) -> tuple[float, float]:
    """Each is wrong with a chance of at most alpha, however often one looks as the sample grows.

    They invert a sequential sign test. Its evidence is the likelihood ratio against a fair coin,
    averaged over every bias on one side (Robbins, Ann. Math. Statist. 41, 1970; for quantiles,
    Howard and Ramdas, Bernoulli 28, 2022). They are infinite while the sample is too small.
    """
    heads = np.arange(len(sample) + 1)
    a, b = heads + 1, len(sample) - heads + 1
    evidence = 2.0 ** (len(sample) + 1) * special.beta(a, b) * special.betainc(b, a, 0.5)
    needed = int(np.append(heads[evidence >= 1 / alpha], len(sample) + 1)[0])
    ordered = np.concatenate([[-np.inf], np.sort(sample), [np.inf]])
    return float(ordered[-1 - needed]), float(ordered[needed])


def falls(old: Floats, new: Floats) -> float:
    """The p-value against ``new`` being no lower than ``old``, by ranks, which allow infinities."""
    return float(stats.mannwhitneyu(new, old, alternative="less").pvalue)


def least_rank_p_value(old_count: int, new_count: int) -> float:
    return 1 / math.comb(old_count + new_count, new_count)
