"""Telling which differences of outcomes are equal but for floating-point rounding.

Equal differences have no spread, so their Z is infinite, whereas a last wrong digit makes it 1e16.
`clean_differences` allows for the rounding of a double. An outcome that was computed, as by
after − before or a change of units, carries more noise, which `settle` reads from the outcomes:

1. Outcomes with few significant digits are taken as written.
2. If all lie too close to decimals for chance, they become those decimals.
3. Otherwise, if differences crowd together and stand apart from the rest, that is their noise.

Outcomes that show no noise are left as they are. docs/explanation/problem.md states the rule.
"""

import math
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Bools, Floats

# Two rounded outcomes and one subtraction, relative to the larger outcome.
OWN_ROUNDING = 2 * np.finfo(float).eps
# With no more significant digits, a double or a float32 is taken as written.
_WRITTEN_DIGITS = 12
_WRITTEN_SINGLE_DIGITS = 6
# The significant digits to which programs print them.
_PRINTED_DIGITS = 15
_PRINTED_SINGLE_DIGITS = 7
# The relative error that a printed double, and a float32, may have after a little arithmetic.
_PRINTED_ROUNDING = 2.0**-43
_SINGLE_ROUNDING = 2.0**-22
# The *reach* is how far noise may have moved an outcome. It lies within these shares of the spread.
_LEAST_REACH = 2.0**-36
_MOST_REACH = 2.0**-12
# Noise stands apart if the next real gap between differences is so many times as wide.
_ISOLATION = 100
# The chances below which it is no accident that all values, and the noisy ones, lie by decimals.
_MOST_CHANCE = 1e-6
_MOST_CHANCE_OF_THE_NOISY = 1e-2
# Once errors cover so much of the step between two decimals, lying by one shows nothing.
_MOST_SHARE_OF_A_STEP = 0.2
_SAMPLE = 400
# It takes so many long values to show that text was printed from float32.
_TELLING_SINGLES = 16


def clean_differences(treated: Floats, control: Floats, carried: float = 0.0) -> Floats:
    """Return ``treated − control``, with values that are equal but for rounding exactly equal.

    0.3 − 0.1 and 0.4 − 0.2 differ in binary. Left so, their Z would be 1e16 and not ∞.
    No value moves by more than the rounding error of its own outcomes and its peer's, or by
    more than the noise that the outcomes ``carried`` with them.
    """
    differences = treated - control
    noise = (OWN_ROUNDING * np.maximum(np.abs(treated), np.abs(control))).clip(carried / 2)
    differences[np.abs(differences) <= noise] = 0.0
    gaps = np.diff(np.sort(differences))
    if not ((gaps > 0) & (gaps <= 2 * noise.max(initial=0.0))).any():
        return differences

    # Neighbours whose errors overlap form a cluster, and move to its value of least noise.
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
    """Each unit's outcome, once its rounding is settled."""

    treated: Floats
    control: Floats
    noise: float = 0.0
    """Differences this close are equal, as are those within `OWN_ROUNDING`."""
    moved: float = 0.0
    """The most that an outcome was changed by."""

    @property
    def of_all(self) -> Floats:
        """The treated units' outcomes, and then the controls'."""
        return np.concatenate([self.treated, self.control])


def settle(treated: Floats, control: Floats, single: bool = False) -> Outcomes:
    """Return the outcomes with their noise removed, or else measured.

    ``single`` says that they were float32. Text that was printed from float32 is recognised too.
    """
    as_given = Outcomes(treated, control)
    if not (len(treated) and len(control)):
        return as_given
    values = np.unique(np.concatenate([treated, control]))
    is_long = ~_is_written(values, _WRITTEN_SINGLE_DIGITS if single else _WRITTEN_DIGITS)
    may_be_single = not single and not is_long.any() and _are_printed_singles(values)
    if may_be_single:
        is_long = ~_is_written(values, _WRITTEN_SINGLE_DIGITS)
    if not is_long.any():
        return as_given

    sides = np.unique(treated), np.unique(control)
    spread = spread_of(*sides)
    most_reach = _MOST_REACH * spread
    grain = np.where(is_long, _grain(values, single or may_be_single), 0.0)
    reach = min(max(8 * float(np.median(grain[is_long])), _LEAST_REACH * spread), most_reach)
    errors = np.maximum(4 * grain, np.maximum(_PRINTED_ROUNDING * np.abs(values), reach))

    noise = 0.0
    restored = _as_decimals(values, errors, most_reach, may_be_single)
    if restored is None:
        if may_be_single:
            too_long = np.count_nonzero(~_is_written(values, _PRINTED_SINGLE_DIGITS))
            if too_long < _TELLING_SINGLES:
                return as_given
        noise = _isolated_noise(*sides, reach)
        restored = merged(values, noise)
    treated, control = (restored[values.searchsorted(side)] for side in (treated, control))
    return Outcomes(treated, control, noise, moved=float(np.abs(restored - values).max()))


def spread_of(treated: Floats, control: Floats) -> float:
    """Return a scale that neither a shift nor an outlier moves: the median absolute deviation.

    Each side's outcomes are distinct and ascending. Deviations that are mere rounding are left out.
    """
    sides = [(side, side[len(side) // 2]) for side in (treated, control)]
    size = max(abs(middle) for _, middle in sides)
    deviations = np.concatenate([np.abs(side - middle) for side, middle in sides])
    real = deviations[deviations > _PRINTED_ROUNDING * size]
    return float(np.quantile(real, 0.5, method="lower") if len(real) else size)


def merged(values: Floats, noise: float) -> Floats:
    """Return ascending values, with each run that spans at most ``noise`` set to one value.

    That is the point of the run's span which is nearest 0.
    """
    firsts = np.flatnonzero(np.diff(values, prepend=-np.inf) > noise)
    sizes = np.diff(firsts, append=len(values))
    low, high = values[firsts], values[firsts + sizes - 1]
    shared = np.repeat(np.clip(0.0, low, high), sizes)
    return np.where(np.repeat(high - low <= noise, sizes), shared, values)


def _is_written(values: Floats, digits: int) -> Bools:
    """Return which values are whole, or decimals of so few significant digits."""
    written: Bools = np.abs(_to_digits(values, digits) - values) <= OWN_ROUNDING * np.abs(values)
    written |= values == values.round()
    return written


def _to_digits(values: Floats, digits: int) -> Floats:
    """Round to so many significant digits."""
    magnitude = np.floor(np.log10(np.abs(values).clip(1e-280, None)))
    scale = 10.0 ** (digits - 1 - magnitude)
    rounded: Floats = (values * scale).round() / scale
    return rounded


def _are_printed_singles(values: Floats) -> bool:
    """Return whether each value could be a float32 as a program prints it."""
    # A sample rules out most long columns at once.
    if len(values) > 2 * _SAMPLE and not _are_printed_singles(values[:: len(values) // _SAMPLE]):
        return False
    if np.abs(values).max() > np.finfo(np.float32).max:
        return False
    singles = values.astype(np.float32).astype(float)
    misses = [np.abs(_to_digits(singles, digits) - values) for digits in (6, 7, 8, 9)]
    return bool((np.min(misses, axis=0) <= OWN_ROUNDING * np.abs(values)).all())


def _grain(values: Floats, are_single: bool) -> Floats:
    """Return the size of each value's last non-zero binary digit, as it was before any printing.

    A difference of two larger floats is a multiple of their spacing, so this betrays their noise.
    """
    stored = values.astype(np.float32).astype(float) if are_single else values
    digits = _PRINTED_SINGLE_DIGITS if are_single else _PRINTED_DIGITS
    return np.maximum(_lowest_bit(stored), _lowest_bit_if_printed(values, digits))


def _lowest_bit(values: Floats) -> Floats:
    fractions, exponents = np.frexp(values)
    bits = np.ldexp(np.abs(fractions), 53).astype(np.int64)
    lowest: Floats = np.ldexp((bits & -bits).astype(float), exponents - 53)
    return lowest


def _lowest_bit_if_printed(values: Floats, digits: int) -> Floats:
    """Return the lowest bit of the coarsest float that prints as each value.

    It is 0 unless that float is far coarser than the print, since else it may be there by chance.
    """
    size = np.abs(values).clip(1e-280, None)
    half_digit = 0.5 * 10.0 ** (np.floor(np.log10(size)) + 1 - digits)
    # The coarsest float in an interval ends at the highest bit in which the interval's ends differ.
    low = (size - half_digit).view(np.int64)
    high = (size + half_digit).view(np.int64)
    bits = np.frexp((low ^ high).astype(float))[1] - 1
    lowest = np.ldexp(np.spacing(size), np.minimum(bits, 52))
    is_telling = _is_written(values, digits) & (lowest >= 8 * half_digit)
    return np.where(is_telling, lowest, 0.0)


def _as_decimals(
    values: Floats, errors: Floats, most_reach: float, are_short: bool
) -> Floats | None:
    """Return the decimals that all values miss by at most their errors, if that is beyond chance.

    Short values may well be meant as they stand, so for them it takes more evidence.
    """
    least_witnesses = 3 if are_short else 1
    most_chance_of_the_noisy = _MOST_CHANCE if are_short else _MOST_CHANCE_OF_THE_NOISY
    single_rounding = _SINGLE_ROUNDING * np.abs(values) * (most_reach > 0)
    allowed = np.minimum(errors, np.maximum(most_reach, single_rounding))
    coarsest = -math.floor(math.log10(np.abs(values).max()))
    # From one significant digit to fourteen. Powers of ten beyond 1e22 are not exact.
    for places in range(max(coarsest, 0), min(coarsest + 14, 23)):
        rounded = values.round(places) + 0.0
        misses = np.abs(values - rounded)
        if (misses > allowed).any() or np.median(misses) > most_reach:
            continue
        is_noisy = misses > OWN_ROUNDING * np.abs(values)
        if not is_noisy.any():
            return values
        # The chance that a value drawn at random would lie as close to such a decimal.
        share_used = max(0.25, (misses[is_noisy] / allowed[is_noisy]).max())
        chances = np.minimum(2 * share_used * allowed * 10.0**places, 1.0)
        if np.median(chances) > _MOST_SHARE_OF_A_STEP:
            break
        may_be_chance = (
            chances.prod() > _MOST_CHANCE or chances[is_noisy].prod() > most_chance_of_the_noisy
        )
        if len(np.unique(rounded[is_noisy])) >= least_witnesses and not may_be_chance:
            return rounded
    return None


def _isolated_noise(treated: Floats, control: Floats, reach: float) -> float:
    """Return the noise, if differences crowd within ``reach`` of each other and not just beyond.

    Chance would spread their gaps evenly, but noise piles up far below the next real difference.
    Without that sign it is 0. Each side's outcomes are distinct and ascending.
    """
    middles = [side[max(0, (len(side) - _SAMPLE) // 2) :][:_SAMPLE] for side in (treated, control)]
    first, second = np.meshgrid(*middles)
    differences = clean_differences(first.ravel(), second.ravel())
    distinct = np.unique(np.append(differences, 0.0))
    gaps = np.diff(distinct)

    # A run is of differences that each lie within reach of the last.
    breaks = np.flatnonzero(gaps > reach)
    run_lows = distinct[np.append(0, breaks + 1)]
    run_highs = distinct[np.append(breaks, -1)]
    width = float((run_highs - run_lows).max())
    # Long runs come from values that fill all the floats in their range.
    if not 0 < width <= 2 * reach:
        return 0.0

    within_reach = np.count_nonzero(gaps <= reach)
    just_beyond = np.count_nonzero((gaps > reach) & (gaps <= _ISOLATION * reach))
    is_crowded = within_reach > 1 + just_beyond
    stands_apart = not ((gaps > width) & (gaps <= _ISOLATION * width)).any()
    if stands_apart and (is_crowded or len(gaps) < _SAMPLE):
        return min(2 * reach, 8 * width)
    return 2 * reach if is_crowded else 0.0
