"""What a test has found."""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Literal, NamedTuple

import pandas as pd

from robustz.analysis.computing.appraisal import Appraisal
from robustz.analysis.computing.balance_table import balance_table
from robustz.analysis.computing.chance import Tests, paired_tests
from robustz.analysis.computing.grade import (
    Grading,
    Obstacle,
    ReferenceSet,
    grade,
    has_too_few_differing,
    looks_away,
    reference_set,
)
from robustz.analysis.computing.request import Request
from robustz.analysis.computing.searches import Extreme, Extremes
from robustz.analysis.computing.verdict import Verdict, critical_z
from robustz.api import solve
from robustz.core.checker import Result
from robustz.core.problem import SMALLEST_N, Sense
from robustz.datasets.covariates import Term
from robustz.datasets.sample import Sample
from robustz.helpers.arrays import Ints
from robustz.helpers.errors import InputError

Which = Literal["max", "min", "closest", "yours"]


class WorstImbalance(NamedTuple):
    """The term in which the one matching's groups differ most, and by how many SDs."""

    term: Term
    size: float


@dataclass(frozen=True)
class Analysis:
    sample: Sample
    request: Request
    verdicts: list[Verdict]
    """By ascending n."""
    results: dict[tuple[Sense, int], Result]
    appraisal: Appraisal
    notes: tuple[str, ...] = ()

    @property
    def last(self) -> Verdict:
        """At the largest n tested, which the appraisal is about."""
        return self.verdicts[-1]

    @cached_property
    def reference_set(self) -> ReferenceSet | None:
        return reference_set(self.sample, self.appraisal.by_chance)

    @cached_property
    def graded_tests(self) -> Tests:
        """The tests that the finding is read from: the one matching's, or else the draws'.

        With neither, only the two extremes are known.
        """
        if tests := self._one_test or self.appraisal.by_chance.get("draws"):
            return tests
        return self._tests_of("min", "max")

    @cached_property
    def obstacles(self) -> list[Obstacle]:
        """Every reason why the finding can have no grade."""
        judged = [self.graded_tests, *([self.reference_set.tests] if self.reference_set else [])]
        is_alone = self.appraisal.is_the_only_matching
        holds = {
            Obstacle.NOTHING_MATCHED_ON: self.sample.is_unadjusted,
            Obstacle.TOO_FEW_PAIRS_DIFFER: has_too_few_differing(self.graded_tests, self.request),
            Obstacle.TEST_LOOKS_AWAY: any(looks_away(each, self.request) for each in judged),
            # That all matchings agree says nothing where there is only one.
            Obstacle.ONLY_ONE_MATCHING: is_alone and self._earned.grade == "proved",
        }
        return [obstacle for obstacle, does in holds.items() if does]

    @property
    def grading(self) -> Grading:
        return self._earned._replace(grade=None) if self.obstacles else self._earned

    @property
    def is_alone_in_its_finding(self) -> bool:
        """Whether every matching that meets the limits disagrees with the one matching."""
        return grade(self._one_test, self.last, None, self.request).grade == "fragile"

    @property
    def has_opposite_extremes(self) -> bool:
        """Whether one extreme is significantly above the null, and the other below it."""
        request, last = self.request, self.last
        tail = request.alpha / 2 if request.alternative == "two-sided" else request.alpha
        nearer = min(last.z_max, -last.z_min)
        return nearer > 0 and nearer >= critical_z(tail, last.n, request.reference)

    @cached_property
    def _earned(self) -> Grading:
        return grade(self._one_test, self.last, self.reference_set, self.request)

    @cached_property
    def _one_test(self) -> Tests | None:
        return self._tests_of(self._one) if self.appraisal.one else None

    @property
    def _one(self) -> Which:
        return "yours" if self.appraisal.yours else "closest"

    def _tests_of(self, *names: Which) -> Tests:
        tests = paired_tests(map(self.pairs, names), self.sample, self.request)
        assert tests
        return tests

    @property
    def balance(self) -> pd.DataFrame:
        return balance_table(self.sample, self.matchings)

    @cached_property
    def worst_imbalance(self) -> WorstImbalance | None:
        if not (self.appraisal.one and self.sample.terms):
            return None
        table = balance_table(self.sample, {"one": self.pairs(self._one)})
        sizes = table["one"].abs().fillna(0.0).to_numpy()
        return WorstImbalance(self.sample.terms[sizes.argmax()].term, float(sizes.max()))

    @property
    def matchings(self) -> dict[Which, Ints]:
        """All that there are at the largest n tested."""
        names: list[Which] = ["closest", "min", "max"] if self.appraisal.closest else ["min", "max"]
        names[:0] = ["yours"] if self.appraisal.yours else []
        return {name: self.pairs(name) for name in names}

    @property
    def extremes(self) -> Extremes:
        last, slack = self.last, self.sample.slack
        ends = {
            1: Extreme(last.z_max, last.z_max_bound, self.pairs("max")),
            -1: Extreme(-last.z_min, -last.z_min_bound, self.pairs("min")),
        }
        return Extremes(math.inf if slack is None else slack, ends)

    def pairs(self, which: Which, n: int | None = None) -> Ints:
        """A matching that was not kept is found again."""
        instance, closeness = self.sample.instance, self.sample.closeness
        n = self.last.n if n is None else n
        if which == "yours":
            if self.sample.own is None or n != len(self.sample.own):
                raise InputError(f"you gave no matching of your own with {n} pairs")
            return self.sample.own
        if which != "closest":
            result = self.results.get((which, n))
            limit = self.request.time_limit if instance.limits else None
            result = result or solve(instance, n, which, time_limit=limit)
            if result.pairs is None:
                raise InputError(f"no matching has {n} pairs; {result.message}")
            return result.pairs
        if closeness is None:
            raise InputError("the closest matching needs a distance; give covariates")
        if not (isinstance(n, Integral) and SMALLEST_N <= n <= instance.max_pairs):
            raise InputError(f"no matching has {n} pairs; the largest n is {instance.max_pairs}")
        known = self.appraisal.closest_pairs
        return known if n == self.last.n and known is not None else closeness.closest(int(n))
