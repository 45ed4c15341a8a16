"""A matching as an estimator sees it: sets of units, their weights, and errors that allow for them.

The weights and the errors are those that MatchIt's vignette on estimating effects advises. Errors
are clustered by set. With replacement a control belongs to several sets, so each unit is then its
own cluster.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustz.core.rounding import Outcomes, clean_differences
from robustz.core.statistic import mean_of, unit_exponent
from robustz.helpers.arrays import Bools, Floats, Ints, weighted_counts

# A unit whose leverage is this near to 1 is fitted exactly, whatever its outcome.
_FULL_LEVERAGE = 1e-8


@dataclass(frozen=True)
class WeightedUnits:
    """The units that an estimate is made from. The treated come first."""

    numbers: Ints
    """Among all the study's units, of which the treated come first too."""
    weights: Floats
    treated_count: int
    sets: Ints | None = None
    """Each one's set, if errors are clustered by those."""

    @classmethod
    def all_of(cls, outcomes: Outcomes) -> "WeightedUnits":
        """Return the two whole groups, without any matching."""
        count = len(outcomes.treated) + len(outcomes.control)
        return cls(np.arange(count), np.ones(count), len(outcomes.treated))

    @cached_property
    def is_treated(self) -> Bools:
        """Which of them are treated."""
        return np.arange(len(self.numbers)) < self.treated_count

    @cached_property
    def shares(self) -> Floats:
        """Each one's share of its group's weight, which is also its leverage on that mean."""
        groups = np.split(self.weights, [self.treated_count])
        return np.concatenate([weights / weights.sum() for weights in groups])

    def group_means(self, values: Floats) -> tuple[float, float]:
        """Return the weighted means of the treated and of the controls."""
        treated, control = (
            float(np.average(values[group], weights=self.weights[group]))
            for group in (slice(self.treated_count), slice(self.treated_count, None))
        )
        return treated, control

    def clustered_norm(self, influences: Floats) -> float:
        """Return the root of the sum of squares of the clusters' influences on an estimate."""
        totals = influences if self.sets is None else weighted_counts(self.sets, influences)
        exponent = unit_exponent(totals)  # scaled by this, no square overflows
        return math.ldexp(np.linalg.norm(np.ldexp(totals, -exponent)), exponent)

    def sandwich_error(self, loadings: Floats, residuals: Floats, leverages: Floats) -> float:
        """Return the standard error of an estimate that is linear in the outcomes.

        ``loadings`` are its derivatives by them. By set, the error is that of Liang and Zeger
        (Biometrika 73, 1986). By unit it is HC3 (MacKinnon and White, J. Econometrics 29, 1985).
        """
        if self.sets is not None:
            correction = math.sqrt(self.treated_count / (self.treated_count - 1))
            return correction * self.clustered_norm(loadings * residuals)
        room = 1 - leverages
        # HC3 is 0/0 for a unit that is fitted exactly, so that gets a residual of the usual size.
        usual = self.clustered_norm(residuals) / math.sqrt(len(residuals))
        left_out = np.where(room > _FULL_LEVERAGE, residuals / room.clip(_FULL_LEVERAGE), usual)
        return self.clustered_norm(loadings * left_out)


@dataclass(frozen=True)
class MatchedSets:
    """A matching of units that have these outcomes. The pairs of one treated unit are a set."""

    pairs: Ints
    outcomes: Outcomes
    is_with_replacement: bool = False

    @cached_property
    def weights(self) -> Floats:
        """Each pair's share of its set, which is its control's weight. A treated unit's is 1."""
        treated = self.pairs[:, 0]
        weights: Floats = 1 / self._sizes[treated]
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
        return np.sort(np.bincount(treated, self.weights * by_pair)[self._sizes > 0])

    @cached_property
    def mean_difference(self) -> float:
        """The mean of the `differences`."""
        return mean_of(self.differences)

    @cached_property
    def members(self) -> WeightedUnits:
        """The members of all the sets. A control that is in several sets comes once for each."""
        is_matched = self._sizes > 0
        treated = np.flatnonzero(is_matched)
        set_of_pair = (is_matched.cumsum() - 1)[self.pairs[:, 0]]
        return WeightedUnits(
            numbers=np.concatenate([treated, len(self.outcomes.treated) + self.pairs[:, 1]]),
            weights=np.concatenate([np.ones(len(treated)), self.weights]),
            treated_count=len(treated),
            sets=np.concatenate([np.arange(len(treated)), set_of_pair]),
        )

    @cached_property
    def units(self) -> WeightedUnits:
        """The matched units, each once and with its whole weight."""
        members = self.members
        if not self.is_with_replacement:
            return members
        weights = weighted_counts(members.numbers, members.weights)
        numbers = np.flatnonzero(weights)
        return WeightedUnits(numbers, weights[numbers], members.treated_count)

    @cached_property
    def _sizes(self) -> Ints:
        """Each treated unit's number of controls."""
        return np.bincount(self.pairs[:, 0])
