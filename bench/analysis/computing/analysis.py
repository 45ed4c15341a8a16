"""What a test has found."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Literal

import pandas as pd

from robustz.analysis.computing.appraisal import Appraisal
from robustz.analysis.computing.balance_table import balance_table
from robustz.analysis.computing.grade import Grading, grade
from robustz.analysis.computing.request import Request
from robustz.analysis.computing.searches import Extreme, Extremes
from robustz.analysis.computing.verdict import Verdict
from robustz.api import solve
from robustz.core.checker import Result
from robustz.core.problem import SMALLEST_N, Sense
from robustz.datasets.sample import Sample
from robustz.helpers.arrays import Ints
from robustz.helpers.errors import InputError

Which = Literal["max", "min", "closest", "yours"]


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

    @property
    def grading(self) -> Grading:
        found = self.appraisal
        grading = grade(found.one, self.last, found.by_chance, self.request.alternative)
        # That all matchings agree says nothing where there is only one.
        is_empty = found.is_the_only_matching and grading.grade == "proved"
        return grading._replace(grade=None) if is_empty else grading

    @property
    def points_the_other_way(self) -> bool:
        """Whether the one matching's estimate has the sign to which the test is blind."""
        side = {"greater": 1, "less": -1, "two-sided": 0}[self.request.alternative]
        return (one := self.appraisal.one) is not None and side * one.z < 0

    @property
    def balance(self) -> pd.DataFrame:
        return balance_table(self.sample, self.matchings)

    @property
    def worst_imbalance(self) -> tuple[str, float] | None:
        """The one matching's least balanced covariate, and its standardised difference's size."""
        if not (self.appraisal.one and self.sample.terms):
            return None
        pairs = self.pairs("yours" if self.appraisal.yours else "closest")
        table = balance_table(self.sample, {"one": pairs})
        sizes = table["one"].abs().fillna(0.0).to_numpy()
        return str(table["covariate"].iloc[sizes.argmax()]), float(sizes.max())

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
