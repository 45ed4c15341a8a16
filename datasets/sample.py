"""A study that is ready to be tested: its instance, and all that an analysis says about it.

An instance knows only outcomes, allowed pairs and limits. A sample adds what ties those to the
user's table: which rows the units are, how the columns were read, and the rules in words.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from robustz.core.instance import Instance
from robustz.core.limits import breach_by, is_slack
from robustz.core.rounding import Outcomes
from robustz.datasets.balance import USUAL_BALANCE, BalanceTerm
from robustz.datasets.closeness import Closeness
from robustz.datasets.covariates import Reading
from robustz.datasets.pairing import Pairing
from robustz.datasets.study import EVERY_COVARIATE, Design
from robustz.datasets.treatment import Levels
from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.text import counted
from robustz.solvers.budget import Budget


@dataclass(frozen=True, kw_only=True)
class Sample:
    """An instance, with the rows of the table that its units are, and how it was made.

    The "own matching" is the one that the analyst brought, if any. Every other matching must then
    have the same treated units, and be at least as close and as balanced.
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
    """The instance's outcomes, with the size of their rounding noise."""
    is_binary: bool
    """Whether every outcome is 0 or 1."""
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
    """As `closeness`, but with the treated units that the own matching leaves out."""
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

    def unmet_limit(self, pairs: Ints) -> str:
        """Return the first limit that a matching misses, in words; empty if it meets them all."""
        once_each = np.ones(len(pairs), np.int64)
        return breach_by(self.instance.limits, pairs[:, 0], pairs[:, 1], once_each)

    @property
    def uses_every_control(self) -> bool:
        """Whether the own matching uses every control, so that all others have the same units."""
        return self.own_pairs is not None and len(self.own_pairs) == len(self.control_rows)

    @property
    def has_stated_limits(self) -> bool:
        """Whether the analyst asked for a slack or a balance. An own matching only implies them."""
        return self.design.slack is not None or bool(self.design.balance)

    @property
    def wants_draws(self) -> bool:
        """Whether draws stand for chance in this study, and not reruns.

        Reruns ignore a slack and a balance, so those call for draws. Without such limits, draws
        ignore the distance, and reruns are what the analyst's program gives with another seed.
        """
        return self.has_stated_limits or not self.has_distance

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
        treated_count = len(self.treated_rows if self.own_pairs is None else self.own_pairs)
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
