"""The estimators of a difference and of a risk ratio, and what every estimator has in common."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from robustz.core.rounding import Outcomes
from robustz.core.statistic import deviation_of
from robustz.effects.sets import MatchedSets, WeightedUnits
from robustz.helpers.arrays import Bools, Floats, Ints

# A logarithm that is 0 to so many decimals is rounding, which an error of 0 would make significant.
_DECIMALS_OF_A_LOGARITHM = 12
# A term is left out of a regression if the earlier ones explain all but this share of it.
_UNEXPLAINED = 1e-10


class Estimate(NamedTuple):
    """An estimate of the effect: in the outcome's units, or for a ratio its logarithm."""

    value: float
    standard_error: float
    """Infinite if the matching cannot tell the effect, as when a group has no event."""


Estimator = Callable[[MatchedSets], Estimate]


@dataclass(frozen=True)
class MeanDifference:
    """The mean of the sets' differences. Its error is clustered by set, as in the paired t-test."""

    null: float
    """What has been taken from the treated outcomes."""

    def __call__(self, sets: MatchedSets) -> Estimate:
        differences = sets.differences
        if sets.is_with_replacement:
            units = sets.units
            outcomes = _outcomes_of(units, sets.outcomes)
            residuals = outcomes - np.where(units.is_treated, *units.group_means(outcomes))
            error = units.sandwich_error(units.shares, residuals, units.shares)
        else:
            error = deviation_of(differences) / math.sqrt(len(differences) - 1)
        return Estimate(self.null + sets.mean_difference, error)


class CorrectedDifference:
    """The mean difference, less the part that the imbalance in the covariates explains.

    This is the bias correction of Rubin (Biometrics 29, 1973) and of Abadie and Imbens (J. Bus.
    Econ. Stat. 29, 2011). The slopes come from one regression on all the units.
    """

    def __init__(self, outcomes: Outcomes, covariates: Floats, order: Ints, null: float) -> None:
        """The units are summed in this ``order``, so that the rows' cannot move a last digit."""
        treated_count = len(outcomes.treated)
        is_treated = np.arange(len(order)) < treated_count
        terms = np.column_stack([covariates, is_treated, ~is_treated])
        observed = outcomes.of_all
        slopes, _, rank, _ = np.linalg.lstsq(terms[order], observed[order])

        explained = (covariates * slopes[:-2]).sum(axis=1)
        treated, control = np.split(observed - explained, [treated_count])
        self._residuals = Outcomes(treated, control)
        # Residuals are a little smaller than the errors that they stand for.
        self._inflation = math.sqrt((len(order) - 2) / max(len(order) - rank, 1))
        self._of_residuals = MeanDifference(null)

    def __call__(self, sets: MatchedSets) -> Estimate:
        value, error = self._of_residuals(replace(sets, outcomes=self._residuals))
        return Estimate(value, self._inflation * error)


@dataclass(frozen=True)
class AdjustedDifference:
    """Least squares on the treatment, the covariates and their products, in the matched units.

    The covariates are centred at the matched treated, so that the treatment's coefficient is the
    effect on those (Lin, Ann. Appl. Stat. 7, 2013).
    """

    covariates: Floats
    """A row for each unit, in columns that are about as large as 1."""
    null: float

    def __call__(self, sets: MatchedSets) -> Estimate:
        units = sets.units
        weights, is_treated = units.weights, units.is_treated
        covariates = self.covariates[units.numbers]
        covariates -= covariates[is_treated].mean(axis=0)
        products = is_treated[:, None] * covariates
        terms = np.column_stack([np.ones(len(weights)), is_treated, covariates, products])
        gram = terms.T @ (weights[:, None] * terms)
        kept = _independent_terms(gram)
        terms = terms[:, kept]
        projected = terms @ np.linalg.inv(gram[np.ix_(kept, kept)])

        outcomes = _outcomes_of(units, sets.outcomes)
        coefficients = (weights * outcomes) @ projected
        residuals = outcomes - terms @ coefficients
        leverages = weights * np.einsum("ij,ij->i", projected, terms)
        error = units.sandwich_error(weights * projected[:, 1], residuals, leverages)
        return Estimate(self.null + float(coefficients[1]), error)


def _independent_terms(gram: Floats) -> list[int]:
    """Return the terms that the earlier ones do not explain, which are those that R's lm keeps.

    This is Gaussian elimination on their products. The first term must be the constant.
    """
    left = gram.copy()
    kept = []
    for term, square in enumerate(gram.diagonal()):
        pivot = left[term, term]
        if pivot > _UNEXPLAINED * max(square, _UNEXPLAINED * gram[0, 0]):
            kept.append(term)
            left[term:, term:] -= np.outer(left[term:, term], left[term, term:] / pivot)
    return kept


def _outcomes_of(units: WeightedUnits, outcomes: Outcomes) -> Floats:
    """Return the units' outcomes, less one of them, so that a large offset costs no digits."""
    values: Floats = outcomes.of_all[units.numbers]
    values -= values[0]
    return values


@dataclass(frozen=True)
class Ratio:
    """An estimator of a ratio's logarithm. It needs the units' weights, but no outcome of a set."""

    is_for_controls: bool
    """Whether the groups have changed places. The ratio is still the real treated units'."""

    def __call__(self, sets: MatchedSets) -> Estimate:
        return self.among(sets.units)

    def among(self, units: WeightedUnits) -> Estimate:
        """Return the estimate from these units, which need not be matched."""
        value, error = self._first_against_second(units)
        value = round(-value if self.is_for_controls else value, _DECIMALS_OF_A_LOGARITHM)
        return Estimate(value + 0.0, error)

    def _first_against_second(self, units: WeightedUnits) -> Estimate:
        raise NotImplementedError

    @staticmethod
    def _without_a_limit(first_has_events: bool, second_has_events: bool) -> Estimate:
        """Return the estimate where a group has no event that counts."""
        value = math.inf if first_has_events else -math.inf if second_has_events else math.nan
        return Estimate(value, math.inf)


@dataclass(frozen=True)
class RiskRatio(Ratio):
    """The ratio of the weighted risks, with the error of Zou (Am. J. Epidemiol. 159, 2004)."""

    has_outcome: Bools

    def _first_against_second(self, units: WeightedUnits) -> Estimate:
        outcomes = self.has_outcome[units.numbers].astype(float)
        first, second = units.group_means(outcomes)
        if not (first and second):
            return self._without_a_limit(first > 0, second > 0)
        loadings = units.shares * np.where(units.is_treated, 1 / first, -1 / second)
        residuals = outcomes - np.where(units.is_treated, first, second)
        error = units.sandwich_error(loadings, residuals, units.shares)
        return Estimate(math.log(first / second), error)
