"""Which covariates add nothing to the earlier ones, at the precision that they were stored in.

The Mahalanobis distance gives each dimension the same weight. If an age is there in days and in
rounded years, the rounding error would count for as much as the age.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from robustz.datasets.covariates import Term
from robustz.helpers.arrays import Floats
from robustz.helpers.errors import InputError
from robustz.helpers.wording import abridged

# Shares of a column's spread that the earlier columns leave unexplained: that of arithmetic
# alone, that which no real curvature is as small as, and the most that rounding can be blamed for.
_ARITHMETIC, _NO_CURVE, _MOST_FROM_ROUNDING = 1e-7, 1e-5, 0.1
_OF_A_DOUBLE = 1e-14
# A spread counts for no more than so many median deviations, so that no outlier sets it.
_MOST_DEVIATIONS = 10
# Rounding errors may be this much larger than expected, since the fit has errors of its own.
_LEEWAY = 1.5
_LEFT_BY_A_CURVE = 0.25
_SAMPLE, _DIGITS, _DIGITS_OF_A_SINGLE = 2000, 15, 9


def standardised(terms: Sequence[Term]) -> Floats:
    """From the median, which no outlier moves; and at most 1, so that no square overflows."""
    return np.column_stack([(term.values - _median(term.values)) / _reach(term) for term in terms])


def independent_columns(
    terms: Sequence[Term], centred: Floats, use: str, notes: list[str]
) -> list[int]:
    """The columns that are neither constant nor made of earlier ones, with a note on the others.

    ``centred`` is `standardised`, less some means.
    """
    triangle, kept = np.asarray(np.linalg.qr(centred, mode="r")), list[int]()
    last_of = {term.covariate: place for place, term in enumerate(terms)}
    for place, term in enumerate(terms):
        column = triangle[:, place]
        size = float(np.linalg.norm(column))
        if not np.ptp(term.values):
            notes.append(f"the covariate {term.covariate!r} is constant, and is left out")
            continue
        spread = _MOST_DEVIATIONS * _median_deviation(term) * np.sqrt(len(centred))
        if size <= _ARITHMETIC * min(1.0, spread):
            notes.append(
                f"{term.name!r} is constant within each group, and is left out of {use}; the "
                "groups have no value of it in common, so no matching can tell its effect from the "
                "treatment's"
            )
            continue
        # What all earlier columns leave. This spares a fit for each of hundreds of levels.
        if np.linalg.norm(column[place:]) > _MOST_FROM_ROUNDING * size:
            kept.append(place)
            continue
        earlier = triangle[:, kept]
        weights = np.linalg.lstsq(earlier, column)[0]
        residual = float(np.linalg.norm(column - earlier @ weights))
        shares = np.abs(weights) * np.linalg.norm(earlier, axis=0) / size
        left = residual / min(size, spread)
        is_exact = left <= _ARITHMETIC or residual <= _OF_A_DOUBLE * size
        involved = [
            k for k, share in zip(kept, shares, strict=True) if share > max(1e-6, residual / size)
        ]
        if not (is_exact or _is_rounding(terms, centred, involved, place, left)):
            kept.append(place)
        # A category's last level always follows from its others.
        elif last_of[term.covariate] != place or term.covariate != terms[place - 1].covariate:
            names = abridged(map(repr, dict.fromkeys(terms[k].covariate for k in involved)))
            names += "" if is_exact else ", but for rounding"
            notes.append(
                f"{term.name!r} is collinear with {names}; it adds nothing, and is left out"
            )
    if not kept:
        names = abridged(map(repr, dict.fromkeys(term.covariate for term in terms)))
        raise InputError(
            f"every covariate ({names}) is constant within each group, so {use} cannot be computed"
        )
    return kept


def _is_rounding(
    terms: Sequence[Term], centred: Floats, others: list[int], place: int, left: float
) -> bool:
    """Whether all that the ``others`` leave of a column is the rounding of them all."""
    if left > _MOST_FROM_ROUNDING or not others:
        return False
    given = centred[:, others]
    weights = np.linalg.lstsq(given, centred[:, place])[0].astype(float)
    residuals = centred[:, place] - given @ weights
    steps = np.column_stack([_steps(terms[k].values) / _reach(terms[k]) for k in (*others, place)])
    steps *= np.abs(np.append(weights, 1.0))
    # An error is uniform within half a step either way.
    if np.abs(residuals).max() > _LEEWAY * steps.sum(axis=1).max() / 2 or np.linalg.norm(
        residuals
    ) > _LEEWAY * np.linalg.norm(steps) / np.sqrt(12):
        return False
    return left <= _NO_CURVE or not _is_a_curve(
        [terms[k] for k in (*others, place)], weights, residuals
    )


def _is_a_curve(terms: Sequence[Term], weights: Floats, residuals: Floats) -> bool:
    """An age's square is nearly a line in the age, but what is left is smooth, unlike rounding."""
    columns = standardised(terms)
    given, fitted = columns[:, :-1], columns[:, :-1] @ weights
    varied = [each for each in given.T if len(np.unique(each)) > 2]
    products = [first * second for first, second in combinations_with_replacement(varied, 2)]
    curves = np.column_stack([np.ones(len(given)), given, *products, fitted**2, fitted**3])
    rest = residuals - curves @ np.linalg.lstsq(curves, residuals)[0]
    return bool(rest @ rest <= _LEFT_BY_A_CURVE * (residuals @ residuals))


def _steps(values: Floats) -> Floats:
    """Each value's last place: by the column's decimals, its significant digits, or float32."""
    distinct = np.unique(values)
    if len(distinct) <= 2:
        return np.zeros(len(values))
    sample = distinct[:: len(distinct) // _SAMPLE + 1]
    written = [np.format_float_scientific(value, _DIGITS - 1) for value in sample[sample != 0]]
    digits = np.array(
        [len(text.partition("e")[0].strip("-0").replace(".", "")) for text in written]
    )
    exponents = np.array([int(text.partition("e")[2]) for text in written])
    own = np.floor(np.log10(np.abs(values).clip(1e-300)))
    steps: Floats = 10.0 ** np.maximum((exponents - digits).min() + 1, own - digits.max() + 1)
    with np.errstate(over="ignore"):
        singles = values.astype(np.float32)
    # A float32 is widened, or printed with up to nine digits. Its arithmetic rounds again.
    is_single = (singles == values).all() or digits.max() <= _DIGITS_OF_A_SINGLE
    if is_single and np.isfinite(singles).all() and (values % 1).any():
        steps = np.maximum(steps, 2 * np.spacing(np.abs(singles)))
    return steps


def _median(values: Floats) -> float:
    return float(np.quantile(values, 0.5, method="lower"))


def _reach(term: Term) -> float:
    return float(np.abs(term.values - _median(term.values)).max()) or 1.0


def _median_deviation(term: Term) -> float:
    """Of the values that differ from the median, in `standardised` units."""
    deviations = np.abs(term.values - _median(term.values))
    return _median(deviations[deviations > 0]) / _reach(term)
