"""Matchings and estimators, which are kept apart so that any of one goes with any of the other.

A *matching* is a list of sets, each one treated unit with its controls, and so gives every unit a
weight. An *estimator* turns one matching into an estimate and its standard error. Reruns, draws and
the pooled answer know no more of either than that.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustz.core.rounding import Outcomes, clean_differences
from robustz.core.statistic import unit_exponent, unit_scaled
from robustz.datasets.balance import centred_on_median
from robustz.datasets.sample import Sample
from robustz.helpers.arrays import Floats, Ints


@dataclass(frozen=True)
class MatchedSets:
    """A matching of units that have these outcomes. The pairs of one treated unit are a set."""

    pairs: Ints
    outcomes: Outcomes

    @cached_property
    def weights(self) -> Floats:
        """Each pair's share of its set, which is its control's weight. A treated unit's is 1."""
        treated = self.pairs[:, 0]
        weights: Floats = 1 / np.bincount(treated)[treated]
        return weights

    @cached_property
    def differences(self) -> Floats:
        """Each treated outcome less its controls' mean.

        They are sorted, so that the order of the rows cannot move a sum's last digit.
        """
        treated, control = self.pairs.T
        outcomes = self.outcomes
        by_pair = clean_differences(
            outcomes.treated[treated], outcomes.control[control], outcomes.noise
        )
        by_unit = np.bincount(treated, self.weights * by_pair)
        return np.sort(by_unit[np.bincount(treated) > 0])

    @cached_property
    def mean_difference(self) -> float:
        """The mean of the `differences`."""
        return mean_of(self.differences)


class Estimate(NamedTuple):
    """An estimate of the effect, in the outcome's units."""

    value: float
    standard_error: float


Estimator = Callable[[MatchedSets], Estimate]


@dataclass(frozen=True)
class MeanDifference:
    """The mean of the sets' differences. Its error is clustered by set, as in the paired t-test."""

    null: float
    """What has been taken from the treated outcomes."""

    def __call__(self, sets: MatchedSets) -> Estimate:
        differences = sets.differences
        error = deviation_of(differences) / math.sqrt(len(differences) - 1)
        return Estimate(self.null + sets.mean_difference, error)


class CorrectedDifference:
    """The mean difference, less the part that the imbalance in the covariates explains.

    This is the bias correction of Rubin (Biometrics 29, 1973) and of Abadie and Imbens (J. Bus.
    Econ. Stat. 29, 2011). The slopes come from one regression on all the units.
    """

    def __init__(self, sample: Sample) -> None:
        treated_count = len(sample.treated_rows)
        treated_order, control_order = sample.pairing.blind_order()
        # In this order, that of the rows cannot move a last digit.
        order = np.concatenate([treated_order, treated_count + control_order])
        columns = (centred_on_median(each.term.values) for each in sample.balance_terms)
        covariates = np.column_stack([unit_scaled(column) for column in columns])
        is_treated = np.arange(len(order)) < treated_count
        terms = np.column_stack([covariates, is_treated, ~is_treated])
        observed = np.concatenate([sample.outcomes.treated, sample.outcomes.control])
        slopes, _, rank, _ = np.linalg.lstsq(terms[order], observed[order])

        explained = (covariates * slopes[:-2]).sum(axis=1)
        treated, control = np.split(observed - explained, [treated_count])
        self._residuals = Outcomes(treated, control)
        # Residuals are a little smaller than the errors that they stand for.
        self._inflation = math.sqrt((len(order) - 2) / max(len(order) - rank, 1))
        self._of_residuals = MeanDifference(sample.design.null)

    def __call__(self, sets: MatchedSets) -> Estimate:
        value, error = self._of_residuals(replace(sets, outcomes=self._residuals))
        return Estimate(value, self._inflation * error)


def mean_of(values: Floats) -> float:
    """Return the mean, from an exact sum."""
    return math.fsum((values / len(values)).tolist())


def deviation_of(values: Floats) -> float:
    """Return the population SD, of values of any size. That of equal values is exactly 0."""
    exponent = unit_exponent(values)  # scaled by this, no square overflows
    scaled = np.ldexp(values, -exponent)
    return math.ldexp((scaled - scaled[0]).std(), exponent)
