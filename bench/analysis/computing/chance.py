"""What chance alone does to the finding: the test over many matchings made without the outcomes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robustz.analysis.computing.hidden_bias import gamma_of
from robustz.analysis.computing.mixing import mixing_of
from robustz.analysis.computing.request import Request
from robustz.core.problem import SMALLEST_N
from robustz.core.rounding import clean_differences
from robustz.core.statistic import z_statistic
from robustz.datasets.sample import Sample
from robustz.helpers.arrays import Floats, Ints
from robustz.solvers.budget import Budget

_USUAL_DRAWS, _FEWEST_DRAWS, _MOST_PAIRS_DRAWN = 500, 100, 10_000_000
_MOST_R_HAT, _SHARE_EFFECTIVE, _ENOUGH_EFFECTIVE = 1.1, 0.2, 100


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


def _quantiles(values: Floats) -> Quantiles:
    return Quantiles(*np.quantile(values, [0.025, 0.5, 0.975], method="inverted_cdf").tolist())


@dataclass(frozen=True)
class Chance:
    """The test over many matchings that were made without the outcomes, as in `RobustTest.reruns`.

    Attributes:
        count: How many there are. One counts if it has the two pairs that a test needs.
        share_rejecting: The share whose test rejects.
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


class Tests(NamedTuple):
    """The paired test on each of many matchings."""

    rejects: Floats
    z: Floats
    mean_difference: Floats
    gamma: Floats
    n: Floats
    differing: Floats
    """How many of its pairs differ."""

    @property
    def summary(self) -> Chance:
        figures = self.z, self.mean_difference, self.gamma, self.n
        return Chance(len(self.z), float(self.rejects.mean()), *map(_quantiles, figures))


def rerun(sample: Sample, request: Request) -> Tests | None:
    """None if no rerun has enough pairs for a test, or none was asked for."""
    if not (sample.among_all and request.reruns):
        return None
    matchings = sample.among_all.greedy_matchings(request.reruns, request.seed)
    return paired_tests((each for each in matchings if len(each) >= SMALLEST_N), sample, request)


def draw(sample: Sample, n: int, request: Request, may_vary: bool) -> tuple[Tests, Draws] | None:
    """None if no chain met the limits. ``may_vary`` is false if all matchings have one Z."""
    usual = min(max(_MOST_PAIRS_DRAWN // n, _FEWEST_DRAWS), _USUAL_DRAWS)
    wanted, numbers, seen = usual if request.draws is None else request.draws, [], set()

    def matchings(start: Ints | None) -> Iterator[Ints]:
        budget = Budget(threads=request.cores, stop=request.stop)
        for number, pairs in sample.uniform_matchings(n, wanted, request.seed, budget, start):
            numbers.append(number)
            seen.add(hash(pairs.tobytes()))
            yield pairs

    tests = paired_tests(matchings(None), sample, request)
    # Chains that set out from one matching can agree without having mixed.
    had_one_start = tests is None and sample.own_meets_limits
    if had_one_start:
        tests = paired_tests(matchings(sample.own), sample, request)
    if tests is None:
        return None
    chains = [np.equal(numbers, number) for number in np.unique(numbers)]
    r_hats, counts = zip(
        *(
            mixing_of([values[own] for own in chains])
            for values in (tests.z, tests.mean_difference)
        ),
        strict=True,
    )
    effective = 1.0 if may_vary and len(seen) == 1 else min(counts)
    enough = max(min(_SHARE_EFFECTIVE * wanted, _ENOUGH_EFFECTIVE), 2)
    agree = len(numbers) == wanted and max(r_hats) <= _MOST_R_HAT and effective >= enough
    mixed = agree and not had_one_start
    return tests, Draws(**vars(tests.summary), effective_count=round(effective, 1), mixed=mixed)


def paired_tests(matchings: Iterable[Ints], sample: Sample, request: Request) -> Tests | None:
    """Test each matching. None if there is none."""
    outcomes, null, rows = sample.outcomes, sample.design.null, []
    for treated, control in (pairs.T for pairs in matchings):
        Budget(stop=request.stop).check()
        own = outcomes.treated[treated], outcomes.control[control]
        # Sorted, so that row order cannot move a last digit.
        differences, n = np.sort(clean_differences(*own, outcomes.noise)), len(treated)
        z = z_statistic(differences, np.ones(n, np.int64))
        rejects = request.judge(n, z, z).rejects == "every"
        gamma = gamma_of(differences, request.alpha, request.alternative) if rejects else 1.0
        estimate = null + (differences / n).sum()
        rows.append([rejects, z, estimate, gamma, n, np.count_nonzero(differences)])
    return Tests(*np.array(rows, float).T) if rows else None
