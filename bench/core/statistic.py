"""The Z statistic and what follows from it (Islam, Morshed and Noor-E-Alam, section 2)."""

import math

import numpy as np

from robustz.helpers.arrays import Floats, Ints

DEFAULT_ALPHA = 0.05
OPTIMALITY_TOLERANCE = 1e-6


def z_statistic(differences: Floats, counts: Ints) -> float:
    """Z = √n · mean / SD (the population SD) of differences that occur ``counts`` times each."""
    lowest, highest = differences.min(), differences.max()
    if lowest == highest:
        return math.copysign(math.inf, highest) if highest else 0.0
    scaled = unit_scaled(differences)
    n = int(counts.sum())
    mean = float((scaled * counts).sum()) / n
    # Centring twice keeps the variance exact when the mean dwarfs the spread.
    centred = scaled - mean
    centred -= (centred * counts).sum() / n
    return n * mean / math.sqrt((centred * centred * counts).sum())


def unit_scaled(differences: Floats) -> Floats:
    """Differences scaled into [−1, 1] by a power of two, which changes no digit and no Z."""
    return np.ldexp(differences, -unit_exponent(differences))


def unit_exponent(differences: Floats) -> int:
    return math.frexp(np.abs(differences).max(initial=0.0))[1]


def z_from_sums(n: int, total: float, squares: float) -> float:
    """Z at the point (S, Q), infinite where nQ ≤ S². For bounds, not for scoring matchings."""
    spread = n * squares - total * total
    if spread <= 0:
        return math.copysign(math.inf, total) if total else 0.0
    return total * math.sqrt(n / spread)


def p_value(z: float) -> float:
    """The one-sided p-value 1 − Φ(Z), accurate far into the tail."""
    return 0.5 * math.erfc(z / math.sqrt(2))


def is_robust(p_min: float, p_max: float, alpha: float) -> bool:
    return p_max - p_min <= alpha


def exceeds(value: float, limit: float) -> bool:
    """Whether one Z lies above another by more than the optimality tolerance."""
    if math.isinf(value) or math.isinf(limit):
        return value > limit
    return value - limit > OPTIMALITY_TOLERANCE * max(1.0, min(abs(value), abs(limit)))


def gaps(value: float, best: float) -> tuple[float, float]:
    """How far a maximised Z falls short of ``best``: absolutely, and over |best|."""
    if value >= best:
        return 0.0, 0.0
    gap = best - value
    return gap, gap / abs(best) if best and math.isfinite(gap) else math.inf
