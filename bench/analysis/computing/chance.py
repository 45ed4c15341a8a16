"""What chance alone does to a finding: the test over many matchings made without the outcomes.

The extremes of Z are what someone could reach on purpose. These are what an honest analyst might
have got instead. *Draws* are uniform over the matchings that meet the conditions and limits, and
*reruns* are a greedy program's matchings for random orders of the rows.

The draws come from Markov chains. Whether those have mixed is judged by the split R-hat and the
effective sample size of Vehtari, Gelman, Simpson, Carpenter and Bürkner (Bayesian Analysis 16,
2021).
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from robustz.analysis.computing.request import Request
from robustz.analysis.computing.single_matching import finding_of
from robustz.datasets.effect import as_matrix
from robustz.datasets.sample import Sample
from robustz.effects.estimators import CorrectedDifference, Estimator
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
# So many equal reruns are no accident: one tie would tell them apart all but once in a billion.
_ENOUGH_TO_SHOW_NO_TIES = 30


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
        estimate: Their estimates of the effect, which the `Answer` averages. In draws that only a
            balance limits, a difference is corrected for the imbalance that is left.
        z: Their Z, as in `Closest`.
        mean_difference: Their mean differences, whatever the effect.
        gamma: Their Γ. None for any but the paired difference.
        n: Their numbers of pairs or sets, which can vary among reruns.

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
    gamma: Quantiles | None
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
    """For a ratio, that of its logarithm."""
    z: Floats
    mean_difference: Floats
    gamma: Floats
    n: Floats
    differing: Floats
    """How many of its pairs differ."""

    @property
    def summary(self) -> Chance:
        """The share that rejects, and each figure's quantiles."""
        return Chance(
            count=len(self.z),
            share_rejecting=float(self.rejects.mean()),
            estimate=quantiles_of(self.estimate),
            z=quantiles_of(self.z),
            mean_difference=quantiles_of(self.mean_difference),
            gamma=None if np.isnan(self.gamma).all() else quantiles_of(self.gamma),
            n=quantiles_of(self.n),
        )


def quantiles_of(values: Floats) -> Quantiles:
    """Return the quantiles of those values that are known."""
    values = values if np.isnan(values).all() else values[~np.isnan(values)]
    return Quantiles(*np.quantile(values, [0.025, 0.5, 0.975], method="inverted_cdf").tolist())


class Tally:
    """Tests matchings as they come, so that those so far still count if the time runs out."""

    def __init__(
        self, sample: Sample, request: Request, correction: Estimator | None = None
    ) -> None:
        """A ``correction`` gives the estimates, and leaves each matching's test as it is."""
        self._sample = sample
        self._request = request
        self._correction = correction
        self._rows: list[list[float | None]] = []
        self._latest = np.empty((0, 2), np.int64)
        self.changes = 0
        """How many differed from the one before."""
        self._treated_weights = np.zeros(len(sample.treated_rows))
        self._control_weights = np.zeros(len(sample.control_rows))

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, pairs: Ints) -> None:
        """Test one more matching."""
        sample, request = self._sample, self._request
        sets = sample.sets(pairs)
        if np.array_equal(pairs, self._latest):  # as with replacement, if there are no ties
            self._rows.append(self._rows[-1])
        else:
            self.changes += bool(self._rows)
            estimate, z, p, gamma, mean, n, differing = finding_of(sets, sample, request)
            value, error = self._correction(sets) if self._correction else estimate
            shown = sample.effect.shown(value)
            self._rows.append([p <= request.alpha, shown, error, z, mean, gamma, n, differing])
            self._latest = pairs
        shares = sets.weights / len(sets.differences)
        np.add.at(self._treated_weights, pairs[:, 0], shares)
        np.add.at(self._control_weights, pairs[:, 1], shares)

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
    is_one_matching: bool
    """Whether they are all the same."""
    again: Callable[[Budget], Iterator[Ints]]
    """Makes the same matchings once more, since keeping them all would fill the memory."""
    first_draw: Ints | None = None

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
    made = 0

    def matchings(budget: Budget) -> Iterator[Ints]:
        nonlocal made
        made = 0
        for pairs in closeness.greedy_matchings(request.reruns, request.seed, budget.threads):
            made += 1
            if len(pairs) and pairs[0, 0] != pairs[-1, 0]:  # a test needs two sets
                yield pairs
            if budget.is_spent:
                return

    tally = Tally(sample, request)
    for pairs in matchings(budget):
        tally.add(pairs)
    if not tally:
        return None
    tests, count = tally.tests, len(tally)
    return ByChance(
        tests,
        tests.summary,
        tally.mean_weights,
        wanted=request.reruns,
        is_cut_short=made < request.reruns,
        is_one_matching=count >= _ENOUGH_TO_SHOW_NO_TIES and not tally.changes,
        again=lambda budget: islice(matchings(budget), count),
    )


def draw(sample: Sample, n: int, request: Request, budget: Budget) -> ByChance[Draws] | None:
    """Test uniform draws of n pairs, and judge their mixing. Return None if there are none."""
    if request.draws == 0:
        return None
    usual = min(max(_MOST_PAIRS_DRAWN // n, _FEWEST_DRAWS), _USUAL_DRAWS)
    wanted = usual if request.draws is None else request.draws
    tally = Tally(sample, request, _correction(sample) if corrects_draws(sample) else None)
    chain_of_draw: list[int] = []
    first_draw = None

    def draws_from(start: Ints | None, budget: Budget) -> Iterator[tuple[int, Ints]]:
        with suppress(TimeoutError):
            budget.check()
            yield from sample.uniform_matchings(n, wanted, request.seed, budget, start)

    # If no chain comes upon a matching within the limits, all start from the analyst's.
    yours = sample.own_pairs
    for start in [None] if yours is None or sample.unmet_limit(yours) else [None, yours]:
        for chain, pairs in draws_from(start, budget):
            first_draw = pairs if first_draw is None else first_draw
            chain_of_draw.append(chain)
            tally.add(pairs)
        if tally:
            break
    else:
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
    mixed = chains_agree and start is None
    summary = Draws(**vars(tests.summary), effective_count=round(effective, 1), mixed=mixed)
    count = len(tally)
    return ByChance(
        tests,
        summary,
        tally.mean_weights,
        wanted,
        is_cut_short,
        is_one_matching=not tally.changes,
        again=lambda budget: (pairs for _, pairs in islice(draws_from(start, budget), count)),
        first_draw=first_draw,
    )


def leans_to_the_edge(sample: Sample) -> bool:
    """Return whether only a balance limits the draws.

    If nothing keeps a pair close, nearly all draws lie at the very edge of the balance, on the side
    to which the groups leant before matching. That is a bias, which no averaging removes.
    """
    return bool(sample.design.balance) and sample.slack is None


def corrects_draws(sample: Sample) -> bool:
    """Return whether the draws' estimates are corrected for the imbalance that is left."""
    return leans_to_the_edge(sample) and sample.effect.kind == "difference"


def _correction(sample: Sample) -> Estimator:
    treated_order, control_order = sample.pairing.blind_order()
    order = np.concatenate([treated_order, len(treated_order) + control_order])
    covariates = as_matrix([each.term for each in sample.balance_terms])
    return CorrectedDifference(sample.outcomes, covariates, order, sample.design.null)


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
