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

from robustz.analysis.computing.answer import Answer, ReferenceSet, crude_comparison, pool
from robustz.analysis.computing.chance import ByChance, Chance, Draws, PairedTests, paired_tests
from robustz.analysis.computing.digits import Digits
from robustz.analysis.computing.ranges import Interval, MeanRange, RangeScale, Span, as_risk_ratio
from robustz.analysis.computing.request import Request
from robustz.analysis.computing.searches import Extreme, Extremes
from robustz.analysis.computing.single_matching import (
    Closest,
    Inference,
    Yours,
    mean_plus,
    reach_of_interval,
)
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
    NO_FINITE_ESTIMATE = auto()
    TOO_FEW_PAIRS_DIFFER = auto()
    TEST_LOOKS_AWAY = auto()
    ONLY_ONE_MATCHING = auto()


@dataclass
class Estimates:
    """The figures beside the range of Z. Each is None until it is known, or if there is none."""

    closest: Closest | None = None
    closest_pairs: Ints | None = field(default=None, repr=False)
    yours: Yours | None = None
    extreme_sets: Mapping[str, Ints] = field(default_factory=dict, repr=False)
    """Where there is no Z, the matchings of the "min" and the "max" of the mean difference."""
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
    """By ascending n. Only plain pairs have any, and they are always of the mean difference."""
    results: dict[tuple[Sense, int], Result]
    """The extreme matchings that were kept, by sense and n."""
    estimates: Estimates
    notes: tuple[str, ...] = ()

    @property
    def last(self) -> Verdict:
        """The verdict at the largest n tested."""
        return self.verdicts[-1]

    @property
    def n(self) -> int:
        """The number of pairs or sets in the matchings that are compared."""
        return self.last.n if self.verdicts else self.sample.with_a_partner

    @property
    def worst_test(self) -> Verdict | None:
        """The last verdict, if its test is that of the study's effect."""
        return self.last if self.sample.is_plain else None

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
        names += ["closest"] if self.estimates.closest else []
        names += ["min", "max"] if self.verdicts or self.estimates.extreme_sets else []
        return {name: self.pairs(name) for name in names}

    @property
    def primary_pairs(self) -> Ints:
        """The pairs of the analyst's own matching, or else of the closest."""
        return self.pairs(self._primary_name)

    def pairs(self, name: MatchingName, n: int | None = None) -> Ints:
        """Return a matching's (treated unit, control unit) rows. One not kept is found again."""
        n = self.n if n is None else n
        if name == "yours":
            if self.sample.own_pairs is None or n != self.n:
                raise InputError(f"you gave no matching of your own with {n} pairs")
            return self.sample.own_pairs
        if not self.verdicts:
            kept = {"closest": self.estimates.closest_pairs, **self.estimates.extreme_sets}.get(
                name
            )
            if kept is None or n != self.n:
                raise InputError(f"this study has no matching {name!r} of {n:,} sets")
            return kept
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
        if not self.has_finite_estimates:
            obstacles.append(Obstacle.NO_FINITE_ESTIMATE)
        elif not self.has_reliable_p:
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
        if reruns and (sample.has_distance or not sample.structure.is_paired):
            return ReferenceSet("reruns", reruns, sample.wants_draws or sample.has_stated_limits)
        return None

    @property
    def order_cannot_matter(self) -> bool:
        """Whether controls are reused and no two tie, so that every rerun is the same."""
        reference, structure = self.reference_set, self.sample.structure
        return bool(reference and reference.made.is_one_matching and structure.is_with_replacement)

    @cached_property
    def answer(self) -> Answer | None:
        """The average over the reference set, if there is one."""
        reference = self.reference_set
        return pool(reference, self.sample, self.request) if reference else None

    @cached_property
    def headline(self) -> Inference | None:
        """What the outputs lead with: the answer, or else one matching's or the crude estimate."""
        found = None
        if best := self.answer or self.estimates.primary:
            found = Inference(best.estimate, best.ci_low, best.ci_high, best.p)
        elif self.sample.is_unadjusted:
            found = crude_comparison(self.sample, self.request)
        return found if found and found.ci_high < math.inf else None

    @cached_property
    def digits(self) -> Digits:
        """The rounding of the estimates."""
        best = self.headline
        if self.sample.effect.is_ratio:
            return Digits.for_ratio(best.ci_low, best.ci_high) if best else Digits.for_ratio(1, 1)
        return Digits.for_interval(best.ci_low, best.ci_high) if best else self._difference_digits

    @property
    def _difference_digits(self) -> Digits:
        """The rounding that suits the mean difference of the first of the `matchings`."""
        for pairs in self.matchings.values():
            differences, null = self.sample.sets(pairs).differences, self.sample.design.null
            reach = reach_of_interval(len(differences), self.request.alpha)
            return Digits.for_interval(*(null + mean_plus(differences, r) for r in (-reach, reach)))
        return Digits(0.0, 0)

    @cached_property
    def range_scale(self) -> RangeScale:
        """How the worst case is shown."""
        if self.sample.effect.kind == "difference":
            return RangeScale(self.digits, is_of_the_estimate=True)
        if convert := as_risk_ratio(self.sample, self.n):
            return RangeScale(self.digits, True, convert)
        return RangeScale(self._difference_digits, is_of_the_estimate=False)

    @property
    def worst_case(self) -> Span | None:
        """The range of the mean difference on that scale."""
        return self.range_scale.of(self.estimates.mean) if self.estimates.mean else None

    @property
    def risk_ratio(self) -> MeanRange | None:
        """The range of the risk ratio, if that is the effect and follows from the difference's."""
        is_known = self.sample.effect.is_ratio and self.range_scale.is_of_the_estimate
        return MeanRange(*self.worst_case) if is_known and self.worst_case else None

    @cached_property
    def graded_tests(self) -> PairedTests:
        """The tests that the finding is read from: the primary matching's, or else chance's.

        With neither, only the two extremes are known.
        """
        if self._primary_test:
            return self._primary_test
        made = self.estimates.draws or self.estimates.reruns
        return made.tests if made and made.can_be_trusted else self._tests_of("min", "max")

    @property
    def has_finite_estimates(self) -> bool:
        """Whether the matchings can tell the effect. A ratio needs an event in each group."""
        if self.reference_set and not self.answer:
            return False
        return bool(np.median(self.graded_tests.standard_error < math.inf))

    @property
    def has_reliable_p(self) -> bool:
        """Whether enough pairs differ for a p-value or an interval to mean anything."""
        needed = fewest_differing_pairs(self.request.alpha, self.request.alternative)
        has_an_interval = self.answer is not None or self.has_finite_estimates
        return has_an_interval and int(median_low(self.graded_tests.differing)) >= needed

    @property
    def is_alone_in_its_finding(self) -> bool:
        """Whether every matching that meets the limits disagrees with the primary one."""
        return grade(self._primary_test, self.worst_test, None, self.request).grade == "fragile"

    @property
    def has_opposite_extremes(self) -> bool:
        """Whether one extreme is significantly above the null, and the other below it."""
        if not self.worst_test:
            return False
        nearer = min(self.last.z_max, -self.last.z_min)
        return nearer > 0 and nearer >= max(self.request.critical_values(self.last.n).values())

    @cached_property
    def _earned_grading(self) -> Grading:
        return grade(self._primary_test, self.worst_test, self.reference_set, self.request)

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
        """How alike the groups are before matching, and in each of the `matchings`.

        Sets may have none of those, so they also get the average over the reference set.
        """
        sample = self.sample
        table = _balance_table(sample, self.matchings)
        if self.reference_set and not sample.structure.is_paired:
            table.insert(len(table.columns) - 1, "average", self._average_imbalances)
        return table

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
        sizes = np.abs(self._average_imbalances)
        return self.sample.balance_terms[sizes.argmax()].term, float(sizes.max())

    @property
    def _average_imbalances(self) -> Floats:
        """Each term's standardised difference in the average matching of the reference set."""
        assert self.reference_set
        weights, sample = self.reference_set.made.mean_weights, self.sample
        return np.array(
            [
                math.fsum((weights * centred_on_median(term.values)).tolist()) / _unit(term, sample)
                for term, _ in sample.balance_terms
            ]
        )


def _unit(term: Term, sample: Sample) -> float:
    """Return the SD that standardises a term's difference, with the sign of treated − control."""
    deviation = standard_deviation(term.values, len(sample.treated_rows)) or 1.0
    return -deviation if sample.design.is_for_controls else deviation


def _balance_table(sample: Sample, matchings: Mapping[MatchingName, Ints]) -> pd.DataFrame:
    """Return a row for each term: the groups' means, standardised differences, and their limit."""
    all_sets = [sample.sets(pairs) for pairs in matchings.values()]
    rows = []
    for term, width in sample.balance_terms:
        treated, control = np.split(term.values, [len(sample.treated_rows)])
        means = mean_of_known(treated), mean_of_known(control)
        differences = [means[0] - means[1]]
        for sets in all_sets:
            by_pair = treated[sets.pairs[:, 0]] - control[sets.pairs[:, 1]]
            differences.append(mean_of_known(by_pair, sets.weights))
        unit = _unit(term, sample)
        standardised = [difference / unit + 0.0 for difference in differences]
        limit = math.nan if width is None else width / abs(unit)
        rows.append([term.name, *sample.as_named(*means), *standardised, limit])
    columns = ["covariate", "treated_mean", "control_mean", "before", *matchings, "limit"]
    return pd.DataFrame(rows, columns=columns)


def mean_of_known(values: Floats, weights: Floats | None = None) -> float:
    """Return the mean of the values that are not NaN, as the logit of a propensity of 0 or 1 is.

    The sum is exact, so row order cannot move it.
    """
    is_known = ~np.isnan(values)
    weights = (np.ones(len(values)) if weights is None else weights)[is_known]
    return math.fsum(weights * values[is_known]) / math.fsum(weights) if len(weights) else math.nan


def grade(
    primary: PairedTests | None,
    worst_case: Verdict | None,
    reference: ReferenceSet | None,
    request: Request,
) -> Grading:
    """Grade the finding of the ``primary`` matching, the analyst's own or else the closest.

    ``worst_case`` is over all matchings that meet the conditions and limits, if their test is that
    of the effect. Without it, nothing is proved.
    """
    by_chance = _findings(reference.tests, request) if reference else None
    unanimous = _unanimous_finding(worst_case, request) if worst_case else None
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
