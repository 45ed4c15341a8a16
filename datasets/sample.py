"""A study that is ready to be tested: its instance, and all that an analysis says about it.

An instance knows only outcomes, allowed pairs and limits. A sample adds what ties those to the
user's table: which rows the units are, how the columns were read, and the rules in words.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from robustz.core.classes import distinct_pairs
from robustz.core.instance import Instance
from robustz.core.limits import breach_by, is_slack
from robustz.core.rounding import Outcomes
from robustz.datasets.balance import USUAL_BALANCE, BalanceTerm
from robustz.datasets.closeness import Closeness
from robustz.datasets.covariates import Reading
from robustz.datasets.effect import Effect, listing
from robustz.datasets.pairing import Pairing
from robustz.datasets.structure import Structure
from robustz.datasets.study import EVERY_COVARIATE, Design
from robustz.datasets.treatment import Levels
from robustz.effects.sets import MatchedSets
from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.errors import InputError
from robustz.helpers.text import counted
from robustz.solvers.budget import Budget

Value = TypeVar("Value")


@dataclass(frozen=True, kw_only=True)
class Sample:
    """An instance, with the rows of the table that its units are, and how it was made.

    The "own matching" is the one that the analyst brought, if any. Every other matching must then
    have the same treated units, and be at least as close and as balanced.

    For the effect on the controls, the two groups change places here and in all that is computed,
    and their outcomes change sign. So a difference is still a treated outcome less a control's.
    """

    instance: Instance
    """The design's null effect has been taken from its treated outcomes."""
    design: Design
    source: str
    """The table's name."""
    treated_rows: Ints
    control_rows: Ints
    dropped_rows: int
    """How many rows were left out for missing values."""
    levels: Levels
    outcomes: Outcomes
    """The instance's outcomes, with their rounding noise. Of censored times, the pseudo-values."""
    effect: Effect
    structure: Structure
    notes: tuple[str, ...]
    """What the user should know about how the table was read."""
    pair_rules: tuple[str, ...]
    """What the design asks of a pair, in words."""
    pairing: Pairing
    readings: tuple[Reading, ...]
    """How the covariates and the balanced columns were read."""
    propensity: Floats | None
    """Any fitted logit, for each row of the table. Infinite where the treatment is certain."""
    closeness: Closeness | None
    """The distance, if there is one, and the closest matchings."""
    closeness_of_all_treated: Closeness | None
    """As `closeness`, but with the treated units that the own matching leaves out.

    Reruns are made from it. Sets that are not plain pairs have it even without a distance.
    """
    has_assumed_distance: bool
    """Whether the distance is the Mahalanobis one only because no other was named."""
    slack: float | None
    """The slack of any limit on the distance: the design's, or else the own matching's."""
    balance_terms: tuple[BalanceTerm, ...]
    """The covariates, and whatever else is balanced."""
    has_implied_balance: bool
    """Whether the own matching set the width of some of those."""
    own_pairs: Ints | None
    """The own matching, as treated and control units."""
    lost_pairs: int
    """How many pairs of the own matching were left out for missing values."""

    def uniform_matchings(
        self, n: int, count: int, seed: int, budget: Budget | None = None, start: Ints | None = None
    ) -> Iterator[tuple[int, Ints]]:
        """Yield uniform draws from the matchings of n pairs that meet the conditions and limits.

        Each comes after the number of the Markov chain that drew it.
        """
        from robustz.solvers.draws.space import draw_matchings

        limits = self.instance.limits
        order = self.pairing.blind_order()
        has_slack = any(is_slack(limit) and limit.bounds(n)[1] < math.inf for limit in limits)
        closeness = self.closeness if has_slack else None
        among = closeness.matchings if closeness else self.pairing.blind_graph()
        # Below the largest n, a pair can move from one exact stratum to another.
        strata = self.pairing.strata(len(order[0]), len(order[1])) * (n == self.instance.max_pairs)
        budget = budget or Budget()
        return draw_matchings(among, n, limits, order, strata, count, seed, budget, start)

    def sets(self, pairs: Ints) -> MatchedSets:
        """Return a matching as the estimators take it."""
        return MatchedSets(pairs, self.outcomes, self.structure.is_with_replacement)

    def listing(self, pairs: Ints) -> pd.DataFrame:
        """Return a matching as lines of ``set``, ``role``, ``weight`` and the table's ``row``."""
        lines = listing(self.sets(pairs), np.concatenate([self.treated_rows, self.control_rows]))
        is_treated = lines["is_first"] != self.design.is_for_controls
        roles = pd.Categorical.from_codes(is_treated.astype(int), pd.Index(["control", "treated"]))
        return lines.assign(role=roles)[["set", "role", "row", "weight"]]

    def as_named(self, of_treated: Value, of_controls: Value) -> tuple[Value, Value]:
        """Return two figures of the groups here in the user's order: the real treated first."""
        both = of_treated, of_controls
        return both[::-1] if self.design.is_for_controls else both

    @property
    def is_plain(self) -> bool:
        """Whether its test is the paired test of a difference, whose range of Z can be proved."""
        return self.structure.is_paired and self.effect.kind == "difference"

    def require_the_papers_problem(self, refusal: str) -> None:
        """Refuse a study that solvers and proofs are not for, with the ``refusal`` and why."""
        design, structure = self.design, self.structure
        obstacles = {
            f"a ratio of 1:{structure.ratio}": structure.ratio > 1,
            "replacement": structure.is_with_replacement,
            "the effect on the controls": design.is_for_controls,
            "a censored time": design.event is not None,
            "a risk ratio": self.effect.kind == "risk-ratio",
            "regression adjustment": design.adjust,
            "an estimator of its own": self.effect.kind == "custom",
        }
        if found := [name for name, applies in obstacles.items() if applies]:
            raise InputError(
                f"{refusal}, since the study has {' and '.join(found)}. Solvers, sweeps and proofs "
                "are for the paired difference in a 1:1 matching without replacement"
            )

    @property
    def with_a_partner(self) -> int:
        """How many treated units can be matched: all of the own matching's, if there is one."""
        return int(self.instance.classes.treated.sizes.sum())

    def admits(self, pairs: Ints) -> bool:
        """Return whether pairs are a matching of full sets that meets the conditions and limits."""
        treated, control = (np.bincount(side) for side in pairs.T)
        return bool(
            np.count_nonzero(treated == self.structure.size) == self.with_a_partner
            and (self.structure.is_with_replacement or control.max() == 1)
            and len(distinct_pairs(*pairs.T)) == len(pairs)
            and self.instance.classes.locate(pairs).min() >= 0
            and not self.unmet_limit(pairs)
        )

    def unmet_limit(self, pairs: Ints) -> str:
        """Return the first limit that a matching misses, in words; empty if it meets them all."""
        once_each = np.ones(len(pairs), np.int64)
        return breach_by(self.instance.limits, pairs[:, 0], pairs[:, 1], once_each)

    @property
    def uses_every_control(self) -> bool:
        """Whether the own matching uses every control, so that all others have the same units."""
        if self.own_pairs is None or self.structure.is_with_replacement:
            return False
        return len(self.own_pairs) == len(self.control_rows)

    @property
    def has_stated_limits(self) -> bool:
        """Whether the analyst asked for a slack or a balance. An own matching only implies them."""
        return self.design.slack is not None or bool(self.design.balance)

    @property
    def wants_draws(self) -> bool:
        """Whether draws stand for chance in this study, and not reruns.

        Reruns ignore a slack and a balance, so those call for draws. Without such limits, draws
        ignore the distance, and reruns are what the analyst's program gives with another seed.
        Only plain pairs can be drawn.
        """
        return self.structure.is_paired and (self.has_stated_limits or not self.has_distance)

    @cached_property
    def has_distance(self) -> bool:
        """Whether there is a distance that tells some pairs from others."""
        return self.closeness is not None and not self.closeness.distance.is_constant

    @property
    def has_balance(self) -> bool:
        """Whether some limit is on balance."""
        return not all(map(is_slack, self.instance.limits))

    @property
    def is_unadjusted(self) -> bool:
        """Whether nothing is matched on: every pair is allowed, and none is better than another."""
        treated_count = len(self.treated_rows) if self.own_pairs is None else self.with_a_partner
        allows_all = self.instance.pair_count == treated_count * len(self.control_rows)
        return allows_all and not self.has_distance and not self.design.balance

    @property
    def groups_sentence(self) -> str:
        """Who is compared with whom, as a sentence. An effect's sign means nothing without it."""
        return (
            f"A unit is treated if its {self.design.treatment} is {self.levels.treated}, and a "
            f"control if it is {self.levels.control}."
        )

    @property
    def conditions(self) -> tuple[str, ...]:
        """What a pair has to meet, in words: the `pair_rules`, and any from the own matching."""
        in_force = [condition.name for condition in self.pairing.conditions]
        return tuple(dict.fromkeys([*in_force, *self.pair_rules]))

    @property
    def limit_rules(self) -> tuple[str, ...]:
        """What a whole matching has to meet, in words for the analyst."""
        return self.describe_limits(own_name="your matching")

    def describe_limits(self, own_name: str) -> tuple[str, ...]:
        """Return a clause for each limit. In them, the own matching is called ``own_name``."""
        design = self.design
        rules = []
        if design.slack is not None:
            rules.append(f"the total distance is at most {100 * design.slack:g}% above the least")
        elif self.slack is not None:
            rules.append(f"the total distance is no greater than in {own_name}")
        for balance in design.balance:
            what = "every covariate" if balance.column == EVERY_COVARIATE else repr(balance.column)
            unit = " SD" if balance.unit == "sd" else ""
            rules.append(f"{what} is balanced to {balance.width:g}{unit}")
        if self.has_implied_balance:
            what = "every other covariate" if design.balance else "every covariate"
            rules.append(f"{what} is balanced to {USUAL_BALANCE} SD, or as well as in {own_name}")
        return tuple(rules)

    @property
    def definition(self) -> dict[str, Sequence[str]]:
        """What makes a matching count, in words and under headings."""
        return {
            "Conditions": self.conditions or ["none"],
            "Covariates": [f"{each.name!r} as {each.description}" for each in self.readings],
            "Distance": [self.closeness.description] if self.closeness else [],
            "Limits": self.limit_rules,
        }

    @property
    def about(self) -> dict[str, Sequence[str]]:
        """The table and the columns that the sample was made from, and then its `definition`."""
        null = f"an effect of {self.design.null:g}, taken from the treated"
        dropped = f"{counted(self.dropped_rows, 'row')} with missing values"
        return {
            "Table": [self.source],
            "Treatment": [self.groups_sentence],
            "Outcome": [repr(self.design.outcome)],
            "Null": [null] if self.design.null else [],
            "Left out": [dropped] if self.dropped_rows else [],
            **self.definition,
        }
