"""A study as the solvers and the analysis see it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from robustz.core.instance import Instance
from robustz.core.limits import is_slack
from robustz.core.rounding import Outcomes
from robustz.datasets.blinding import Blinding
from robustz.datasets.closeness import Closeness
from robustz.datasets.covariates import Reading
from robustz.datasets.design_limits import Shown
from robustz.datasets.study import Design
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
    ids: NDArray[np.object_] | None = None
    """For each row of the table, if a column holds them."""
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

    def uniform_matchings(
        self, n: int, count: int, seed: int, budget: Budget | None = None
    ) -> Iterator[tuple[int, Ints]]:
        """Draws from all that meet the conditions and limits, each with its chain's number."""
        from robustz.solvers.draws.space import draw_matchings

        limits, order = self.instance.limits, self.blinding.order()
        if self.closeness and any(
            is_slack(each) and each.bounds(n)[1] < math.inf for each in limits
        ):
            return draw_matchings(
                self.closeness.matchings, n, limits, order, count, seed, budget or Budget()
            )
        return draw_matchings(
            self.blinding.graph(), n, limits, order, count, seed, budget or Budget()
        )

    @property
    def conditions(self) -> tuple[str, ...]:
        """The `pair_rules`, and any that the own matching adds."""
        every = (each.name for each in self.blinding.pairing.conditions)
        return tuple(dict.fromkeys([*every, *self.pair_rules]))

    @property
    def uses_every_control(self) -> bool:
        """Whether the own matching does, so that all others have the same units."""
        return self.own is not None and len(self.own) == len(self.control_rows)

    @property
    def has_balance(self) -> bool:
        return not all(map(is_slack, self.instance.limits))

    @property
    def about(self) -> dict[str, Sequence[str]]:
        """The columns that it was made from, and its `definition`."""
        design = self.design
        dropped = [f"{counted(self.dropped, 'row')} with missing values"] if self.dropped else []
        columns = {"Treatment": [design.groups], "Outcome": [repr(design.outcome)]}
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
