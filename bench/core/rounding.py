"""Finding the rounding noise that outcomes carry, as from after − before or a change of units.

docs/explanation/problem.md states the rule. Outcomes that show no noise are left as they are.
"""

import math
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Bools, Floats

# Two rounded outcomes and one subtraction, relative to the larger outcome.
OWN_ROUNDING = 2 * np.finfo(float).eps
_WRITTEN_DIGITS, _WRITTEN_SINGLE_DIGITS = 12, 6
_PRINTED_ROUNDING = 2.0**-43
_LEAST_REACH, _MOST_REACH = 2.0**-36, 2.0**-12
_ISOLATION = 100
_MOST_CHANCE, _MOST_OWN_CHANCE = 1e-6, 1e-2
_MOST_SHARE_OF_A_STEP = 0.2
_SAMPLE = 400
_TELLING_SINGLES = 16


def clean_differences(treated: Floats, control: Floats, carried: float = 0.0) -> Floats:
    """``treated − control``, where values that are equal but for rounding are exactly equal.

    0.3 − 0.1 and 0.4 − 0.2 differ in binary. Left so, their Z would be 1e16 and not ∞.
    No value moves by more than the rounding error of its own outcomes and its peer's, or by
    more than the noise that the outcomes ``carried`` with them.
    """
    differences = treated - control
    noise = (OWN_ROUNDING * np.maximum(np.abs(treated), np.abs(control))).clip(carried / 2)
    differences[np.abs(differences) <= noise] = 0.0
    if len(differences) < 2:
        return differences

    order = np.argsort(differences, kind="stable")
    values, noise = differences[order], noise[order]
    opens_cluster = np.append(True, np.diff(values) > noise[1:] + noise[:-1])
    cluster = np.cumsum(opens_cluster) - 1
    firsts = np.flatnonzero(opens_cluster)
    least_noise = np.minimum.reduceat(noise, firsts)[cluster]
    surest = np.minimum.reduceat(np.where(noise == least_noise, values, np.inf), firsts)[cluster]
    differences[order] = np.where(np.abs(values - surest) <= noise + least_noise, surest, values)
    return differences


class Outcomes(NamedTuple):
    treated: Floats
    control: Floats
    noise: float = 0.0
    """Differences this close are equal, as are those within `OWN_ROUNDING`."""
    moved: float = 0.0
    """The most that an outcome was changed by."""


def settle(treated: Floats, control: Floats, single: bool = False) -> Outcomes:
    """The outcomes with their noise removed, or else measured. ``single``: they were float32."""
    if not (len(treated) and len(control)):
        return Outcomes(treated, control)
    values = np.unique(np.concatenate([treated, control]))
    is_long = ~_is_written(values, _WRITTEN_SINGLE_DIGITS if single else _WRITTEN_DIGITS)
    may_be_single = not (single or is_long.any()) and _are_printed_singles(values)
    if may_be_single:
        is_long = ~_is_written(values, _WRITTEN_SINGLE_DIGITS)
    if not is_long.any():
        return Outcomes(treated, control)

    sides = np.unique(treated), np.unique(control)
    spread = spread_of(*sides)
    stored = values.astype(np.float32).astype(float) if single or may_be_single else values
    printed = _lowest_bit_if_printed(values, 7 if single or may_be_single else 15)
    grain = np.where(is_long, np.maximum(_lowest_bit(stored), printed), 0.0)
    least, most = _LEAST_REACH * spread, _MOST_REACH * spread
    reach = min(max(8 * float(np.median(grain[is_long])), least), most)

    errors = np.maximum(4 * grain, np.maximum(_PRINTED_ROUNDING * np.abs(values), reach))
    restored = _as_decimals(values, errors, most, may_be_single)
    noise = 0.0
    if restored is None:
        if may_be_single and (~_is_written(values, 7)).sum() < _TELLING_SINGLES:
            return Outcomes(treated, control)
        noise = _isolated_noise(*sides, reach)
        restored = merged(values, noise)
    treated, control = (restored[values.searchsorted(side)] for side in (treated, control))
    return Outcomes(treated, control, noise, float(np.abs(restored - values).max()))


def spread_of(treated: Floats, control: Floats) -> float:
    """A scale that neither a shift nor an outlier moves, from each group's distinct outcomes."""
    sides = [(side, side[len(side) // 2]) for side in (treated, control)]
    size = max(abs(middle) for _, middle in sides)
    deviations = np.concatenate([np.abs(side - middle) for side, middle in sides])
    real = deviations[deviations > _PRINTED_ROUNDING * size]
    return float(np.quantile(real, 0.5, method="lower") if len(real) else size)


def merged(values: Floats, noise: float) -> Floats:
    """Ascending values, with each run that spans at most ``noise`` set to its value nearest 0."""
    firsts = np.flatnonzero(np.diff(values, prepend=-np.inf) > noise)
    sizes = np.diff(firsts, append=len(values))
    low, high = values[firsts], values[firsts + sizes - 1]
    shared = np.repeat(np.clip(0.0, low, high), sizes)
    return np.where(np.repeat(high - low <= noise, sizes), shared, values)


def _is_written(values: Floats, digits: int) -> Bools:
    """Which values are whole, or decimals of so few significant digits."""
    written: Bools = np.abs(_to_digits(values, digits) - values) <= OWN_ROUNDING * np.abs(values)
    written |= values == values.round()
    return written


def _to_digits(values: Floats, digits: int) -> Floats:
    magnitude = np.floor(np.log10(np.abs(values).clip(1e-280, None)))
    scale = 10.0 ** (digits - 1 - magnitude)
    rounded: Floats = (values * scale).round() / scale
    return rounded


def _are_printed_singles(values: Floats) -> bool:
    """Whether each value could be a float32 as a program prints it."""
    if len(values) > 2 * _SAMPLE and not _are_printed_singles(values[:: len(values) // _SAMPLE]):
        return False
    if np.abs(values).max() > np.finfo(np.float32).max:
        return False
    singles = values.astype(np.float32).astype(float)
    misses = [np.abs(_to_digits(singles, digits) - values) for digits in (6, 7, 8, 9)]
    return bool((np.min(misses, axis=0) <= OWN_ROUNDING * np.abs(values)).all())


def _lowest_bit(values: Floats) -> Floats:
    """A difference of two larger floats is a multiple of their spacing, and so betrays it."""
    fractions, exponents = np.frexp(values)
    bits = np.ldexp(np.abs(fractions), 53).astype(np.int64)
    lowest: Floats = np.ldexp((bits & -bits).astype(float), exponents - 53)
    return lowest


def _lowest_bit_if_printed(values: Floats, digits: int) -> Floats:
    """That of a float which prints as the value, where it is far coarser than the print."""
    size = np.abs(values).clip(1e-280, None)
    half_digit = 0.5 * 10.0 ** (np.floor(np.log10(size)) + 1 - digits)
    low, high = (size - half_digit).view(np.int64), (size + half_digit).view(np.int64)
    bits = np.frexp((low ^ high).astype(float))[1] - 1
    lowest = np.ldexp(np.spacing(size), np.minimum(bits, 52))
    is_telling = _is_written(values, digits) & (lowest >= 8 * half_digit)
    return np.where(is_telling, lowest, 0.0)


def _as_decimals(values: Floats, errors: Floats, most: float, is_short: bool) -> Floats | None:
    """The decimals that all values miss by at most their errors, if that is beyond chance.

    Short values may well be meant as they stand, so for them it takes more.
    """
    witnesses, most_own_chance = (3, _MOST_CHANCE) if is_short else (1, _MOST_OWN_CHANCE)
    coarsest = -math.floor(math.log10(np.abs(values).max()))
    for places in range(max(coarsest, 0), min(coarsest + 14, 23)):
        rounded = values.round(places) + 0.0
        misses = np.abs(values - rounded)
        limits = np.minimum(errors, np.maximum(most, 2.0**-22 * np.abs(values) * (most > 0)))
        if (misses > limits).any() or np.median(misses) > most:
            continue
        noisy = misses > OWN_ROUNDING * np.abs(values)
        if not noisy.any():
            return values
        share_used = max(0.25, (misses[noisy] / limits[noisy]).max())
        chances = np.minimum(2 * share_used * limits * 10.0**places, 1.0)
        if np.median(chances) > _MOST_SHARE_OF_A_STEP:
            break
        is_chance = chances.prod() > _MOST_CHANCE or chances[noisy].prod() > most_own_chance
        if len(np.unique(rounded[noisy])) >= witnesses and not is_chance:
            return rounded
    return None


def _isolated_noise(treated: Floats, control: Floats, reach: float) -> float:
    """The noise, if differences crowd within ``reach`` and not beyond it, as chance would have."""
    middles = [side[max(0, (len(side) - _SAMPLE) // 2) :][:_SAMPLE] for side in (treated, control)]
    first, second = np.meshgrid(*middles)
    differences = clean_differences(first.ravel(), second.ravel())
    distinct = np.unique(np.append(differences, 0.0))
    gaps = np.diff(distinct)
    near, breaks = gaps[gaps <= reach], np.flatnonzero(gaps > reach)
    width = float((distinct[np.append(breaks, -1)] - distinct[np.append(0, breaks + 1)]).max())
    # Long runs come from values that fill all the floats in their range.
    if not 0 < width <= 2 * reach:
        return 0.0
    beyond = (gaps > reach) & (gaps <= _ISOLATION * reach)
    # Chance gaps are spread evenly, but noise piles up far below the next real difference.
    stands_apart = not ((gaps > width) & (gaps <= _ISOLATION * width)).any()
    if len(near) > 1 + beyond.sum() or (stands_apart and len(gaps) < _SAMPLE):
        return min(2 * reach, 8 * width) if stands_apart else 2 * reach
    return 0.0
