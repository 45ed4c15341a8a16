"""The Z statistic of a matching, its p-value, and how far one Z falls short of another.

For n pairs whose differences have the sum S and the sum of squares Q, Z = √n · S / √(nQ − S²), as
in section 2 of Islam, Morshed and Noor-E-Alam. Equal differences give ±∞, or 0 if they are all 0.
A heuristic's Z over time is scored by the primal gap and the primal integral (Berthold, "Measuring
the impact of primal heuristics", 2013).
"""

import math
from collections.abc import Sequence

import numpy as np

from robustz.helpers.arrays import Floats, Ints

DEFAULT_ALPHA = 0.05
OPTIMALITY_TOLERANCE = 1e-6


def z_statistic(differences: Floats, counts: Ints) -> float:
    """Return √n · mean / population SD, of differences that occur ``counts`` times each."""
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
    """Scale differences into [−1, 1] by a power of two, which changes no digit and no Z."""
    return np.ldexp(differences, -unit_exponent(differences))


def unit_exponent(differences: Floats) -> int:
    """Return the exponent of the power of two by which `unit_scaled` divides."""
    return math.frexp(np.abs(differences).max(initial=0.0))[1]


def mean_of(values: Floats) -> float:
    """Return the mean, from an exact sum."""
    return math.fsum((values / len(values)).tolist())


def deviation_of(values: Floats) -> float:
    """Return the population SD, of values of any size. That of equal values is exactly 0."""
    exponent = unit_exponent(values)  # scaled by this, no square overflows
    scaled = np.ldexp(values, -exponent)
    return math.ldexp((scaled - scaled[0]).std(), exponent)


def z_from_sums(n: int, total: float, squares: float) -> float:
    """Return Z at the point (S, Q), which is infinite where nQ ≤ S².

    It loses digits when Z is large, so it is for bounds, and `z_statistic` scores matchings.
    """
    spread = n * squares - total * total
    if spread <= 0:
        return math.copysign(math.inf, total) if total else 0.0
    return total * math.sqrt(n / spread)


def p_value(z: float) -> float:
    """Return the one-sided p-value 1 − Φ(Z), accurate far into the tail."""
    return 0.5 * math.erfc(z / math.sqrt(2))


def is_robust(p_min: float, p_max: float, alpha: float) -> bool:
    """Return whether the test is α-robust: the choice of matching moves p by at most α."""
    return p_max - p_min <= alpha


def exceeds(value: float, limit: float) -> bool:
    """Return whether one Z lies above another by more than the optimality tolerance."""
    if math.isinf(value) or math.isinf(limit):
        return value > limit
    return value - limit > OPTIMALITY_TOLERANCE * max(1.0, min(abs(value), abs(limit)))


def gaps(value: float, best: float) -> tuple[float, float]:
    """Return how far a maximised Z falls short of ``best``: absolutely, and over |best|."""
    if value >= best:
        return 0.0, 0.0
    gap = best - value
    relative = gap / abs(best) if best and math.isfinite(gap) else math.inf
    return gap, relative


Trace = Sequence[tuple[float, float]]
"""The seconds at which each better matching came, and its Z."""


def grace(time_limit: float) -> float:
    """Return how many seconds after its limit a solver may still hand in a matching."""
    return 0.4 + 0.05 * time_limit


def held_at(trace: Trace, seconds: float) -> float | None:
    """Return the best Z that had come by then, or None if none had."""
    return next((z for at, z in reversed(trace) if at <= seconds), None)


def primal_gap(z: float | None, reference: float | None) -> float:
    """Return how far Z is from the reference: from 0, if it is optimal, to 1, if there is none."""
    if z is None or reference is None:
        return 1.0
    if not (exceeds(z, reference) or exceeds(reference, z)):
        return 0.0
    if math.isinf(z) or math.isinf(reference) or z * reference < 0:
        return 1.0
    return abs(z - reference) / max(abs(z), abs(reference))


def primal_integral(trace: Trace, reference: float | None, time_limit: float) -> float:
    """Return the area under the primal gap, in seconds, from 0 to the time limit."""
    area = since = 0.0
    gap = 1.0
    for seconds, z in trace:
        if seconds < time_limit:
            area += gap * (seconds - since)
            since = seconds
            gap = primal_gap(z, reference)
    # A gap of 0 adds nothing, even where the time limit is infinite.
    return area + (gap * (time_limit - since) if gap else 0.0)
