"""A study as the solvers and the analysis see it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from robustz.core.instance import Instance
from robustz.core.limits import breach_by, is_slack
from robustz.core.rounding import Outcomes
from robustz.datasets.blinding import Blinding
from robustz.datasets.closeness import Closeness
from robustz.datasets.covariates import Reading
from robustz.datasets.design_limits import Shown
from robustz.datasets.study import Design
from robustz.datasets.treatment import Levels
from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.wording import counted
from robustz.solvers.budget import Budget


@dataclass(frozen=True)
class Sample:
    """An instance, and the rows of the table that its units are.

    The design's null has been taken from the instance's treated outcomes.
    """

    instance: Instance
    treated_rows: Ints
    control_rows: Ints
    dropped: int
    """Rows left out for missing values."""
    notes: tuple[str, ...]
    pair_rules: tuple[str, ...]
    """What the design asks of a pair, in words."""
    design: Design
    levels: Levels
    outcomes: Outcomes
    """The instance's, with the size of their noise."""
    blinding: Blinding
    limits: tuple[str, ...] = ()
    """What a matching has to meet, in words."""
    closeness: Closeness | None = None
    terms: tuple[Shown, ...] = ()
    """The covariates, and whatever else is balanced."""
    propensity: Floats | None = None
    """For each row of the table, if it was fitted. Infinite where the treatment is certain."""
    readings: tuple[Reading, ...] = ()
    """How the covariates and the balanced columns were read."""
    source: str = ""
    """The table's name."""
    own: Ints | None = None
    """The analyst's own matching."""
    lost_pairs: int = 0
    """Those of the own matching that were left out for missing values."""
    slack: float | None = None
    """That of the limit on the distance, if there is one: the design's, or the own matching's."""
    among_all: Closeness | None = None
    """As `closeness`, but with the treated units that the own matching leaves out."""
    is_binary: bool = False
    """Whether every outcome is 0 or 1."""
    has_assumed_distance: bool = False
    """Whether the distance is the Mahalanobis one only because no other was named."""

    def uniform_matchings(
        self, n: int, count: int, seed: int, budget: Budget | None = None, start: Ints | None = None
    ) -> Iterator[tuple[int, Ints]]:
        """Draws from all that meet the conditions and limits, each with its chain's number."""
        from robustz.solvers.draws.space import draw_matchings

        limits, order = self.instance.limits, self.blinding.order()
        has_slack = any(is_slack(each) and each.bounds(n)[1] < math.inf for each in limits)
        among = self.closeness.matchings if self.closeness and has_slack else self.blinding.graph()
        return draw_matchings(among, n, limits, order, count, seed, budget or Budget(), start)

    @property
    def conditions(self) -> tuple[str, ...]:
        """The `pair_rules`, and any that the own matching adds."""
        every = (each.name for each in self.blinding.pairing.conditions)
        return tuple(dict.fromkeys([*every, *self.pair_rules]))

    @property
    def own_meets_limits(self) -> bool:
        """Whether there is an own matching that does."""
        if self.own is None:
            return False
        once = np.ones(len(self.own), np.int64)
        return not breach_by(self.instance.limits, self.own[:, 0], self.own[:, 1], once)

    @property
    def uses_every_control(self) -> bool:
        """Whether the own matching does, so that all others have the same units."""
        return self.own is not None and len(self.own) == len(self.control_rows)

    @property
    def groups(self) -> str:
        """Who is compared with whom, as a sentence. An effect's sign means nothing without it."""
        treated, control = self.levels
        return (
            f"A unit is treated if its {self.design.treatment} is {treated}, and a control if it "
            f"is {control}."
        )

    @property
    def has_stated_limits(self) -> bool:
        """Whether the analyst asked for a slack or a balance. An own matching only implies them."""
        return self.design.slack is not None or bool(self.design.balance)

    @property
    def is_unadjusted(self) -> bool:
        """Whether nothing is matched on: every pair is allowed, and none is better than another."""
        treated = len(self.treated_rows if self.own is None else self.own)
        allows_all = self.instance.pair_count == treated * len(self.control_rows)
        return allows_all and not self.has_distance and not self.design.balance

    @property
    def has_distance(self) -> bool:
        """Whether there is one that tells some pairs from others."""
        return self.closeness is not None and not self.closeness.is_constant

    @property
    def has_balance(self) -> bool:
        return not all(map(is_slack, self.instance.limits))

    @property
    def about(self) -> dict[str, Sequence[str]]:
        """The columns that it was made from, and its `definition`."""
        design = self.design
        dropped = [f"{counted(self.dropped, 'row')} with missing values"] if self.dropped else []
        columns = {"Treatment": [self.groups], "Outcome": [repr(design.outcome)]}
        columns["Null"] = (
            [f"an effect of {design.null:g}, taken from the treated"] if design.null else []
        )
        return {"Table": [self.source], **columns, "Left out": dropped, **self.definition}

    @property
    def definition(self) -> dict[str, Sequence[str]]:
        """What makes a matching count, in words and under headings."""
        return {
            "Conditions": self.conditions or ["none"],
            "Covariates": [f"{each.name!r} as {each.description}" for each in self.readings],
            "Distance": [self.closeness.description] if self.closeness else [],
            "Limits": self.limits,
        }
