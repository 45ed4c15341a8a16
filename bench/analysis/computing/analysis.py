"""What a robust test has found, as numbers and matchings, and the grade that follows from them.

A finding is whether the test rejects. It is *proved* if every matching agrees. It is *stable* if
nearly all matchings made by chance agree, so that only someone who chose by the outcomes could
change it. It is *fragile* if chance alone changes it. Every output is made from one `Analysis`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from numbers import Integral
from statistics import median_low
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from robustz.analysis.computing.answer import (
    Answer,
    Inference,
    ReferenceSet,
    crude_difference,
    pool,
)
from robustz.analysis.computing.chance import ByChance, Chance, Draws, PairedTests, paired_tests
from robustz.analysis.computing.digits import Digits
from robustz.analysis.computing.ranges import Interval, MeanRange, Span
from robustz.analysis.computing.request import Request
from robustz.analysis.computing.searches import Extreme, Extremes
from robustz.analysis.computing.single_matching import Closest, Yours, paired_test
from robustz.analysis.computing.slack import Breakdown, RangeAtSlack
from robustz.analysis.computing.verdict import Verdict, critical_z, fewest_differing_pairs
from robustz.api import solve
from robustz.core.checker import Result
from robustz.core.problem import SMALLEST_N, Sense
from robustz.datasets.balance import centred_on_median, standard_deviation
from robustz.datasets.covariates import Term
from robustz.datasets.sample import Sample
from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.errors import InputError

MatchingName = Literal["max", "min", "closest", "yours"]
Grade = Literal["proved", "stable", "fragile"]

MOST_DISSENT = 0.05
"""The share of the matchings made by chance that may disagree with a stable finding."""


class Obstacle(Enum):
    """Why a finding gets no grade, however well the matchings agree on it."""

    NOTHING_MATCHED_ON = auto()
    TOO_FEW_PAIRS_DIFFER = auto()
    TEST_LOOKS_AWAY = auto()
    ONLY_ONE_MATCHING = auto()


@dataclass
class Estimates:
    """The figures beside the range of Z. Each is None until it is known, or if there is none."""

    closest: Closest | None = None
    closest_pairs: Ints | None = field(default=None, repr=False)
    yours: Yours | None = None
    draws: ByChance[Draws] | None = None
    reruns: ByChance[Chance] | None = None
    mean: Span | None = None
    """The range of the mean difference."""
    interval: Span | None = None
    """The robust interval."""
    breakdown: Breakdown | None = None
    slack_curve: list[RangeAtSlack] | None = None
    is_the_only_matching: bool = False
    """Whether the conditions and limits were shown to admit no other."""

    @property
    def primary(self) -> Closest | None:
        """The matching whose finding is graded: the analyst's own, or else the closest."""
        return self.yours or self.closest

    @property
    def mean_difference(self) -> MeanRange | None:
        """`mean`, under its public names."""
        return MeanRange(*self.mean) if self.mean else None

    @property
    def robust_interval(self) -> Interval | None:
        """`interval`, likewise."""
        return Interval(*self.interval) if self.interval else None

    @property
    def by_chance(self) -> dict[str, ByChance[Chance]]:
        """The "draws" and the "reruns", as far as there are any."""
        both: dict[str, ByChance[Chance] | None] = {"draws": self.draws, "reruns": self.reruns}
        return {name: made for name, made in both.items() if made}


class Grading(NamedTuple):
    """A grade, with what it rests on."""

    grade: Grade | None
    """None if there is an obstacle, or neither a proof nor a reference set to go by."""
    rejects: bool | None
    """The finding: that of the primary matching, or without one, that of most."""
    dissent: float | None = None
    """The share of the reference set that has another finding."""


@dataclass(frozen=True)
class Analysis:
    """What a test has found. All but the verdicts is about the largest n tested."""

    sample: Sample
    request: Request
    verdicts: list[Verdict]
    """By ascending n."""
    results: dict[tuple[Sense, int], Result]
    """The extreme matchings that were kept, by sense and n."""
    estimates: Estimates
    notes: tuple[str, ...] = ()

    @property
    def last(self) -> Verdict:
        """The verdict at the largest n tested."""
        return self.verdicts[-1]

    @property
    def extremes(self) -> Extremes:
        """The last verdict's extremes, in the form that further searches start from."""
        last, slack = self.last, self.sample.slack
        ends = {
            1: Extreme(last.z_max, last.z_max_bound, self.pairs("max")),
            -1: Extreme(-last.z_min, -last.z_min_bound, self.pairs("min")),
        }
        return Extremes(math.inf if slack is None else slack, ends)

    @property
    def matchings(self) -> dict[MatchingName, Ints]:
        """The pairs of every named matching that the study has, the primary one first."""
        names: list[MatchingName] = ["yours"] if self.estimates.yours else []
        names += ["closest", "min", "max"] if self.estimates.closest else ["min", "max"]
        return {name: self.pairs(name) for name in names}

    def pairs(self, name: MatchingName, n: int | None = None) -> Ints:
        """Return a matching's (treated unit, control unit) rows. One not kept is found again."""
        n = self.last.n if n is None else n
        if name == "yours":
            if self.sample.own_pairs is None or n != len(self.sample.own_pairs):
                raise InputError(f"you gave no matching of your own with {n} pairs")
            return self.sample.own_pairs
        if name == "closest":
            return self._closest_pairs(n)
        instance = self.sample.instance
        time_limit = self.request.time_limit if instance.limits else None
        result = self.results.get((name, n)) or solve(instance, n, name, time_limit=time_limit)
        if result.pairs is None:
            raise InputError(f"no matching has {n} pairs; {result.message}")
        return result.pairs

    def _closest_pairs(self, n: int) -> Ints:
        closeness, largest = self.sample.closeness, self.sample.instance.max_pairs
        if closeness is None:
            raise InputError("the closest matching needs a distance; give covariates")
        if not (isinstance(n, Integral) and SMALLEST_N <= n <= largest):
            raise InputError(f"no matching has {n} pairs; the largest n is {largest}")
        kept = self.estimates.closest_pairs
        return kept if n == self.last.n and kept is not None else closeness.closest(int(n))

    @property
    def grading(self) -> Grading:
        """The grade, which any obstacle takes away."""
        earned = self._earned_grading
        return earned._replace(grade=None) if self.obstacles else earned

    @cached_property
    def obstacles(self) -> list[Obstacle]:
        """Every reason why the finding can have no grade."""
        obstacles = []
        if self.sample.is_unadjusted:
            obstacles.append(Obstacle.NOTHING_MATCHED_ON)
        if not self.has_reliable_p:
            obstacles.append(Obstacle.TOO_FEW_PAIRS_DIFFER)
        by_chance = [self.reference_set.tests] if self.reference_set else []
        if any(_looks_away(tests, self.request) for tests in (self.graded_tests, *by_chance)):
            obstacles.append(Obstacle.TEST_LOOKS_AWAY)
        # That all matchings agree says nothing where there is only one.
        if self.estimates.is_the_only_matching and self._earned_grading.grade == "proved":
            obstacles.append(Obstacle.ONLY_ONE_MATCHING)
        return obstacles

    @cached_property
    def reference_set(self) -> ReferenceSet | None:
        """The draws or the reruns, whichever stand for chance in this study."""
        sample, draws, reruns = self.sample, self.estimates.draws, self.estimates.reruns
        if sample.is_unadjusted:
            return None
        if sample.wants_draws and draws and draws.can_be_trusted:
            return ReferenceSet("draws", draws)
        if sample.has_distance and reruns:
            return ReferenceSet("reruns", reruns, stands_in=sample.wants_draws)
        return None

    @cached_property
    def answer(self) -> Answer | None:
        """The average over the reference set, if there is one."""
        reference = self.reference_set
        return pool(reference, self.sample.design.null, self.request) if reference else None

    @cached_property
    def headline(self) -> Inference | None:
        """What the outputs lead with: the answer, or else one matching's or the crude estimate."""
        if best := self.answer or self.estimates.primary:
            return Inference(best.estimate, best.ci_low, best.ci_high, best.p)
        return crude_difference(self.sample, self.request) if self.sample.is_unadjusted else None

    @cached_property
    def digits(self) -> Digits:
        """The rounding of figures in the outcome's units."""
        known = self.headline or paired_test(self.sample, self.pairs("max"), self.request)
        return Digits.for_interval(known.ci_low, known.ci_high)

    @cached_property
    def graded_tests(self) -> PairedTests:
        """The tests that the finding is read from: the primary matching's, or else the draws'.

        With neither, only the two extremes are known.
        """
        if self._primary_test:
            return self._primary_test
        draws = self.estimates.draws
        return draws.tests if draws and draws.can_be_trusted else self._tests_of("min", "max")

    @property
    def has_reliable_p(self) -> bool:
        """Whether enough pairs differ for a p-value or an interval to mean anything."""
        needed = fewest_differing_pairs(self.request.alpha, self.request.alternative)
        return int(median_low(self.graded_tests.differing)) >= needed

    @property
    def is_alone_in_its_finding(self) -> bool:
        """Whether every matching that meets the limits disagrees with the primary one."""
        return grade(self._primary_test, self.last, None, self.request).grade == "fragile"

    @property
    def has_opposite_extremes(self) -> bool:
        """Whether one extreme is significantly above the null, and the other below it."""
        nearer = min(self.last.z_max, -self.last.z_min)
        return nearer > 0 and nearer >= max(self.request.critical_values(self.last.n).values())

    @cached_property
    def _earned_grading(self) -> Grading:
        return grade(self._primary_test, self.last, self.reference_set, self.request)

    @cached_property
    def _primary_test(self) -> PairedTests | None:
        return self._tests_of(self._primary_name) if self.estimates.primary else None

    @property
    def _primary_name(self) -> MatchingName:
        return "yours" if self.estimates.yours else "closest"

    def _tests_of(self, *names: MatchingName) -> PairedTests:
        return paired_tests(map(self.pairs, names), self.sample, self.request)

    @property
    def balance(self) -> pd.DataFrame:
        """How alike the groups are before matching, and in each of the `matchings`."""
        return _balance_table(self.sample, self.matchings)

    @cached_property
    def worst_imbalance(self) -> tuple[Term, float] | None:
        """The term in which the primary matching's groups differ most, and by how many SDs."""
        if not (self.estimates.primary and self.sample.balance_terms):
            return None
        name = self._primary_name
        table = _balance_table(self.sample, {name: self.pairs(name)})
        sizes = table[name].abs().fillna(0.0).to_numpy()
        return self.sample.balance_terms[sizes.argmax()].term, float(sizes.max())

    @cached_property
    def worst_average_imbalance(self) -> tuple[Term, float] | None:
        """The same as `worst_imbalance`, of the differences averaged over the reference set."""
        if not (self.reference_set and self.sample.balance_terms):
            return None
        weights, treated_count = self.reference_set.made.mean_weights, len(self.sample.treated_rows)

        def imbalance(term: Term) -> float:
            difference = math.fsum((weights * centred_on_median(term.values)).tolist())
            return abs(difference) / (standard_deviation(term.values, treated_count) or 1.0)

        sizes = [(term, imbalance(term)) for term, _ in self.sample.balance_terms]
        return max(sizes, key=lambda each: each[1])


def _balance_table(sample: Sample, matchings: Mapping[MatchingName, Ints]) -> pd.DataFrame:
    """Return a row for each term: the groups' means, standardised differences, and their limit."""
    treated_count = len(sample.treated_rows)
    rows = []
    for term, width in sample.balance_terms:
        treated, control = term.values[:treated_count], term.values[treated_count:]
        treated_mean, control_mean = mean_of_known(treated), mean_of_known(control)
        differences = [treated_mean - control_mean]
        for pairs in matchings.values():
            differences.append(mean_of_known(treated[pairs[:, 0]] - control[pairs[:, 1]]))
        deviation = standard_deviation(term.values, treated_count) or 1.0
        standardised = [difference / deviation for difference in differences]
        limit = math.nan if width is None else width / deviation
        rows.append([term.name, treated_mean, control_mean, *standardised, limit])
    columns = ["covariate", "treated_mean", "control_mean", "before", *matchings, "limit"]
    return pd.DataFrame(rows, columns=columns)


def mean_of_known(values: Floats) -> float:
    """Return the mean of the values that are not NaN, as the logit of a propensity of 0 or 1 is.

    The sum is exact, so row order cannot move it.
    """
    known = values[~np.isnan(values)]
    return math.fsum(known) / len(known) if len(known) else math.nan


def grade(
    primary: PairedTests | None,
    worst_case: Verdict,
    reference: ReferenceSet | None,
    request: Request,
) -> Grading:
    """Grade the finding of the ``primary`` matching, the analyst's own or else the closest.

    ``worst_case`` is over all matchings that meet the conditions and limits.
    """
    by_chance = _findings(reference.tests, request) if reference else None
    unanimous = _unanimous_finding(worst_case, request)
    if primary:
        [finding] = _findings(primary, request)
    elif unanimous is not None:
        finding = unanimous
    elif by_chance is not None:
        values, counts = np.unique(by_chance, return_counts=True)
        finding = values[counts.argmax()]
    else:
        return Grading(None, None)

    rejects = bool(finding)
    dissent = None if by_chance is None else float((by_chance != finding).mean())
    chance_agrees = dissent is None or dissent <= MOST_DISSENT
    if finding == unanimous:
        # Draws are among the matchings that all agree, so nothing need stand in for them.
        if reference and reference.stands_in:
            return Grading("proved", rejects)
        return Grading("proved" if chance_agrees else "fragile", rejects, dissent)
    if unanimous is not None:  # the primary matching breaks the limits
        return Grading("fragile", rejects, dissent)
    if dissent is None:
        return Grading(None, rejects)
    return Grading("stable" if chance_agrees else "fragile", rejects, dissent)


def _findings(tests: PairedTests, request: Request) -> Floats:
    """Return 1 for each test that rejects, and else 0. Two-sided, rejecting downwards is −1."""
    if request.alternative == "two-sided":
        return tests.rejects * np.sign(tests.z)
    return tests.rejects


def _unanimous_finding(worst_case: Verdict, request: Request) -> float | None:
    """Return the finding that all matchings are proved to share, coded as in `_findings`."""
    if worst_case.rejects == "every":
        return float(np.sign(worst_case.z_max)) if request.alternative == "two-sided" else 1.0
    return 0.0 if worst_case.rejects == "none" else None


def z_towards_alternative(tests: PairedTests, request: Request) -> float:
    """Return the middle Z, negative on the side that a one-sided test does not look at."""
    if request.alternative == "two-sided":
        return float(median_low(np.abs(tests.z)))
    return float(median_low(tests.z if request.alternative == "greater" else -tests.z))


def _looks_away(tests: PairedTests, request: Request) -> bool:
    """Return whether the middle matching would reject, were the one-sided test turned round."""
    z = z_towards_alternative(tests, request)
    n = int(median_low(tests.n))
    return z < 0 and -z >= critical_z(request.alpha, n, request.reference)
