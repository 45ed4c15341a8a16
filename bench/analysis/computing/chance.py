"""What chance alone does to a finding: the test over many matchings made without the outcomes.

The extremes of Z are what someone could reach on purpose. These are what an honest analyst might
have got instead. *Draws* are uniform over the matchings that meet the conditions and limits, and
*reruns* are a greedy program's matchings for random orders of the rows.

The draws come from Markov chains. Whether those have mixed is judged by the split R-hat and the
effective sample size of Vehtari, Gelman, Simpson, Carpenter and Bürkner (Bayesian Analysis 16,
2021).
"""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from robustz.analysis.computing.estimators import (
    CorrectedDifference,
    Estimator,
    MatchedSets,
    MeanDifference,
)
from robustz.analysis.computing.request import Request
from robustz.analysis.computing.single_matching import gamma_of
from robustz.core.problem import SMALLEST_N
from robustz.core.statistic import z_statistic
from robustz.datasets.sample import Sample
from robustz.helpers.arrays import Floats, Ints
from robustz.solvers.budget import Budget

# By default a large study has fewer draws, so that their pairs stay within a total.
_USUAL_DRAWS = 500
_FEWEST_DRAWS = 100
_MOST_PAIRS_DRAWN = 10_000_000
# Chains have mixed if R-hat is small, and the effective count reaches this share or this number.
_MOST_R_HAT = 1.1
_SHARE_EFFECTIVE = 0.2
_ENOUGH_EFFECTIVE = 100
_SHORTEST_CHAIN = 8


@dataclass(frozen=True)
class Quantiles:
    """The middle of a figure's values over many matchings. Each belongs to a real matching.

    Attributes:
        low: The quantile at 2.5%.
        median: That at 50%.
        high: That at 97.5%.

    Example:
        With ``test`` as in the example of `robust_test`:

        >>> test.reruns.n
        Quantiles(low=6.0, median=6.0, high=6.0)
    """

    low: float
    median: float
    high: float


@dataclass(frozen=True)
class Chance:
    """The test over many matchings that were made without the outcomes, as in `RobustTest.reruns`.

    Attributes:
        count: How many there are. One counts if it has the two pairs that a test needs.
        share_rejecting: The share whose test rejects.
        estimate: Their estimates of the effect, which the `Answer` averages. They are the mean
            differences, but in draws that only a balance limits, they are corrected for the
            imbalance that is left.
        z: Their Z.
        mean_difference: Their mean differences.
        gamma: Their Γ.
        n: Their numbers of pairs, which can vary among reruns.

    Example:
        With ``test`` as in the example of `robust_test`:

        >>> test.reruns.count, test.reruns.share_rejecting
        (500, 1.0)
    """

    count: int
    share_rejecting: float
    estimate: Quantiles
    z: Quantiles
    mean_difference: Quantiles
    gamma: Quantiles
    n: Quantiles


@dataclass(frozen=True)
class Draws(Chance):
    """The test over uniform draws, as in `RobustTest.draws`. It has all that `Chance` has.

    Attributes:
        effective_count: How many independent draws would tell as much about Z and the mean
            difference.
        mixed: Whether the chains agree. If not, the figures may be far from those of all matchings.

    Example:
        With ``test`` as in the example of `robust_test`:

        >>> test.draws.count, test.draws.mixed
        (500, True)
    """

    effective_count: float
    mixed: bool


class PairedTests(NamedTuple):
    """The test on each of many matchings. Each array has an entry for each matching."""

    rejects: Floats
    """1 or 0."""
    estimate: Floats
    standard_error: Floats
    z: Floats
    mean_difference: Floats
    gamma: Floats
    n: Floats
    differing: Floats
    """How many of its pairs differ."""

    @property
    def summary(self) -> Chance:
        """The share that rejects, and each figure's quantiles."""
        figures = self.estimate, self.z, self.mean_difference, self.gamma, self.n
        return Chance(len(self.z), float(self.rejects.mean()), *map(_quantiles, figures))


def _quantiles(values: Floats) -> Quantiles:
    return Quantiles(*np.quantile(values, [0.025, 0.5, 0.975], method="inverted_cdf").tolist())


class Tally:
    """Tests matchings as they come, so that those so far still count if the time runs out."""

    def __init__(
        self, sample: Sample, request: Request, estimator: Estimator | None = None
    ) -> None:
        self._sample = sample
        self._request = request
        self._estimator = estimator or MeanDifference(sample.design.null)
        self._rows: list[list[float]] = []
        self._treated_weights = np.zeros(len(sample.treated_rows))
        self._control_weights = np.zeros(len(sample.control_rows))

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, pairs: Ints) -> None:
        """Test one more matching."""
        sample, request = self._sample, self._request
        sets = MatchedSets(pairs, sample.outcomes)
        differences = sets.differences
        n = len(differences)
        z = z_statistic(differences, np.ones(n, np.int64))
        rejects = request.p_of(z, n) <= request.alpha
        gamma = gamma_of(differences, request.alpha, request.alternative) if rejects else 1.0
        mean = sample.design.null + sets.mean_difference
        differing = int(np.count_nonzero(differences))
        self._rows.append([rejects, *self._estimator(sets), z, mean, gamma, n, differing])
        np.add.at(self._treated_weights, pairs[:, 0], sets.weights / n)
        np.add.at(self._control_weights, pairs[:, 1], sets.weights / n)

    @property
    def tests(self) -> PairedTests:
        """Those of the matchings so far, of which there must be one."""
        return PairedTests(*np.array(self._rows, float).T)

    @property
    def mean_weights(self) -> Floats:
        """Each treated unit's weight, and minus each control's, in the average matching."""
        return np.concatenate([self._treated_weights, -self._control_weights]) / len(self)


def paired_tests(matchings: Iterable[Ints], sample: Sample, request: Request) -> PairedTests:
    """Test each of one or more matchings."""
    tally = Tally(sample, request)
    for pairs in matchings:
        tally.add(pairs)
    return tally.tests


Summary_co = TypeVar("Summary_co", bound=Chance, covariant=True)


@dataclass(frozen=True)
class ByChance(Generic[Summary_co]):
    """A study's draws or its reruns."""

    tests: PairedTests
    summary: Summary_co
    mean_weights: Floats
    """As in `Tally`."""
    wanted: int
    is_cut_short: bool
    """Whether the time ran out. Those that were made are then the first of that seed's."""
    first_draw: Ints | None = None
    is_one_matching: bool = False
    """Whether the draws are all the same."""

    @property
    def can_be_trusted(self) -> bool:
        """Whether they are reruns, or else draws that have mixed."""
        return not isinstance(self.summary, Draws) or self.summary.mixed

    @property
    def effective_count(self) -> float:
        """How many independent matchings would tell as much."""
        summary = self.summary
        return summary.effective_count if isinstance(summary, Draws) else summary.count


def rerun(sample: Sample, request: Request, budget: Budget) -> ByChance[Chance] | None:
    """Test the reruns. Return None if none was asked for, or none has enough pairs for a test."""
    closeness = sample.closeness_of_all_treated
    if not (closeness and request.reruns):
        return None
    tally = Tally(sample, request)
    made = 0
    for pairs in closeness.greedy_matchings(request.reruns, request.seed, budget.threads):
        made += 1
        if len(pairs) >= SMALLEST_N:
            tally.add(pairs)
        if budget.is_spent:
            break
    if not tally:
        return None
    tests = tally.tests
    return ByChance(tests, tests.summary, tally.mean_weights, request.reruns, made < request.reruns)


def draw(sample: Sample, n: int, request: Request, budget: Budget) -> ByChance[Draws] | None:
    """Test uniform draws of n pairs, and judge their mixing. Return None if there are none."""
    if request.draws == 0:
        return None
    usual = min(max(_MOST_PAIRS_DRAWN // n, _FEWEST_DRAWS), _USUAL_DRAWS)
    wanted = usual if request.draws is None else request.draws
    tally = Tally(sample, request, CorrectedDifference(sample) if corrects_draws(sample) else None)
    chain_of_draw: list[int] = []
    distinct: list[Ints] = []  # the first two

    def draw_from(start: Ints | None) -> None:
        with suppress(TimeoutError):
            budget.check()
            for chain, pairs in sample.uniform_matchings(n, wanted, request.seed, budget, start):
                chain_of_draw.append(chain)
                tally.add(pairs)
                if not distinct or (len(distinct) == 1 and not np.array_equal(pairs, distinct[0])):
                    distinct.append(pairs)

    draw_from(None)
    # If no chain came upon a matching within the limits, all start from the analyst's.
    yours = sample.own_pairs
    share_a_start = not tally and yours is not None and not sample.unmet_limit(yours)
    if share_a_start:
        draw_from(yours)
    if not tally:
        return None

    tests = tally.tests
    masks = [np.equal(chain_of_draw, chain) for chain in np.unique(chain_of_draw)]
    z_r_hat, z_count = mixing_of([tests.z[mask] for mask in masks])
    mean_r_hat, mean_count = mixing_of([tests.mean_difference[mask] for mask in masks])
    effective = min(z_count, mean_count)
    enough = max(min(_SHARE_EFFECTIVE * wanted, _ENOUGH_EFFECTIVE), 2)
    is_cut_short = len(tally) < wanted and budget.is_spent
    kept_going = len(tally) == wanted or is_cut_short
    chains_agree = kept_going and max(z_r_hat, mean_r_hat) <= _MOST_R_HAT and effective >= enough
    # Chains that set out from one matching can agree without having mixed.
    mixed = chains_agree and not share_a_start
    summary = Draws(**vars(tests.summary), effective_count=round(effective, 1), mixed=mixed)
    return ByChance(
        tests, summary, tally.mean_weights, wanted, is_cut_short, distinct[0], len(distinct) == 1
    )


def corrects_draws(sample: Sample) -> bool:
    """Return whether the draws' estimates are corrected for the imbalance that is left.

    If nothing keeps a pair close, nearly all draws lie at the very edge of the balance, on the side
    to which the groups leant before matching. That is a bias, which no averaging removes.
    """
    return bool(sample.design.balance) and sample.slack is None


def mixing_of(chains: Sequence[Floats]) -> tuple[float, float]:
    """Return the split R-hat, which is near 1 if the chains agree, and the effective count."""
    half = min(map(len, chains)) // 2
    count = sum(map(len, chains))
    if 2 * half < _SHORTEST_CHAIN:
        return math.inf, 0.0
    halves = _normal_scores(np.array([part for c in chains for part in (c[:half], c[-half:])]))
    if not np.ptp(halves):  # values that never vary need no mixing
        return 1.0, count
    centred = halves - halves.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(centred, 2 * half)) ** 2
    autocovariances = np.fft.irfft(power)[:, :half].mean(axis=0) / half
    within = autocovariances[0] * half / (half - 1)
    pooled = autocovariances[0] + halves.mean(axis=1).var(ddof=1)
    autocorrelations = np.append(1.0, 1 - (within - autocovariances[1:]) / pooled)
    # Geyer's initial monotone sequence: later terms are only noise.
    sums_of_two = autocorrelations[: half // 2 * 2].reshape(-1, 2).sum(axis=1)
    correlation_time = 2 * np.minimum.accumulate(sums_of_two).clip(0).sum() - 1
    r_hat = math.sqrt(pooled / within) if within else math.inf
    return r_hat, count / max(float(correlation_time), 1)


def _normal_scores(values: Floats) -> Floats:
    """Replace each value by the normal quantile of its rank. Ties share their mean rank."""
    from scipy.special import ndtri

    ordered = np.sort(values, axis=None)
    ranks = (ordered.searchsorted(values) + ordered.searchsorted(values, "right") + 1) / 2
    scores: Floats = ndtri((ranks - 3 / 8) / (values.size + 1 / 4))
    return scores
