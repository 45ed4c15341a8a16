"""The class pairs with their coefficients: each one's e, its e², and its value for each limit.

`robustz.solvers.limited.listed_table` holds them in arrays, and `unlisted_table` works them out
from the units. Only the flows and the local search need to know which they have.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from robustz.core.classes import ClassMatching
from robustz.core.measures import Imbalance, Measure, decimal_places
from robustz.core.rounding import spread_of
from robustz.helpers.arrays import Bools, Floats, Ints
from robustz.solvers.budget import Budget
from robustz.solvers.clusters import Window
from robustz.solvers.flow.layout import Layout
from robustz.solvers.limited.objectives import Plane, coarse_step

if TYPE_CHECKING:
    from robustz.solvers.limited.listed_table import ListedTable


class Duals(NamedTuple):
    """A dual solution of a min-cost flow. Every matching costs ``least`` plus its reduced costs."""

    least: float
    cardinality: float
    rows: Floats
    controls: Floats


class CheapArcs(NamedTuple):
    arcs: Ints
    """Ascending."""
    reduced_costs: Floats
    others: float
    """No other arc has a smaller reduced cost."""


class ReducedCosts(ABC):
    """Of all a table's arcs. Both methods may raise TimeoutError."""

    @abstractmethod
    def at_most(self, room: float, count: int, budget: Budget) -> CheapArcs:
        """The arcs within the ``room``. If they are more than ``count``, dear ones may lack."""

    @abstractmethod
    def fix(self, room: float, kept: Ints, budget: Budget) -> "PairTable | None":
        """A table without some or all of the arcs beyond the ``room``, but for the ``kept`` ones.

        It is the same table if none is dropped, and None if none is left. This is for presolve:
        e and e² must have no weight.
        """


class PairTable(ABC):
    """A row is a treated class, and arcs are numbered row by row.

    Each measure is divided by its ``scales``, to be near 1. Every scale is taken from these
    arcs alone, so one that has been dropped sets none.
    """

    starts: Ints
    """Each row's first arc, and the end of the last."""
    plane: Plane
    largest: Floats
    """The size of the numbers that each measure's values are made from."""

    def __init__(self, layout: Layout, measures: Sequence[Measure]) -> None:
        self.layout, self.measures, graph = layout, measures, layout.graph
        self.spread = (
            spread_of(*(np.unique(s.outcomes) for s in (graph.treated, graph.control))) or 1.0
        )
        """Of the outcomes, in their own units."""
        self.own = [k for k, measure in enumerate(measures) if not isinstance(measure, Imbalance)]
        """The measures that each arc has a value of. Others add a row's term and a control's."""
        units = layout.units
        self.row_terms, self.control_terms = (np.zeros((len(measures), len(u))) for u in units)
        for k, measure in enumerate(measures):
            if isinstance(measure, Imbalance):
                self.row_terms[k] = measure.treated[units[0]]
                self.control_terms[k] = -measure.control[units[1]]
        self.scales: Floats = np.ones(len(measures))
        self.steps: Floats = np.array(list(map(_step_of, measures)))
        """A measure's values are whole multiples of its step, unless that is 0."""

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    @property
    @abstractmethod
    def in_use(self) -> tuple[Bools, Bools]:
        """The rows and the controls that may have an arc."""

    @abstractmethod
    def controls_of(self, arcs: Ints) -> Ints: ...

    @abstractmethod
    def arcs_between(self, rows: Ints, controls: Ints) -> Ints:
        """−1 where there is none."""

    @abstractmethod
    def sample(self) -> Ints:
        """Some arcs from all over the table."""

    @abstractmethod
    def reduced_costs(self, weights: Floats, duals: Duals) -> ReducedCosts:
        """``weights`` are those of the `coefficients`."""

    @abstractmethod
    def least_in_rows(self, weights: Floats, controls: Floats) -> Floats:
        """Each row's least sum of an arc's cost and its control's dual."""

    @abstractmethod
    def only(self, arcs: Ints) -> "ListedTable":
        """With these ascending arcs alone, numbered and scaled anew."""

    @abstractmethod
    def inside(self, window: Window, n: int) -> Self | None:
        """The arcs whose differences lie in the window; None if they plainly lack n pairs."""

    @abstractmethod
    def counting_outside(self, windows: Sequence[Window]) -> Self:
        """With a further measure for each window, which is 1 on the arcs outside it."""

    @abstractmethod
    def differences(self, arcs: Ints) -> Floats:
        """As in the layout, with all the digits that e has lost to its shift."""

    @abstractmethod
    def _by_arc(self, arcs: Ints) -> tuple[Floats, Floats]:
        """Their e, and a line of their values for each of the `own` measures."""

    def rows_of(self, arcs: Ints) -> Ints:
        return self.starts.searchsorted(arcs, "right") - 1

    def coefficients(self, arcs: Ints) -> Floats:
        """For each arc, along the second axis: its e, its e², and its value for each measure."""
        values = (
            self.row_terms[:, self.rows_of(arcs)] + self.control_terms[:, self.controls_of(arcs)]
        )
        e, values[self.own] = self._by_arc(arcs)
        return np.vstack([e, e**2, values])

    def classes_of(self, arcs: Ints, counts: Ints) -> ClassMatching:
        """In the order of their class pairs."""
        treated = self.layout.treated[self.rows_of(arcs)]
        control = self.layout.control[self.controls_of(arcs)]
        order = np.argsort(treated * len(self.layout.control) + control)
        return ClassMatching(treated[order], control[order], counts[order])

    def duals(self, least_in_rows: Floats, n: int, cardinality: float, controls: Floats) -> Duals:
        """Complete any cardinality dual, and any controls' duals ≥ 0, to a valid bound."""
        rows = np.maximum(cardinality - least_in_rows, 0.0)
        paid = float(rows @ self.layout.supply + controls @ self.layout.demand)
        rounding = 2.0**-49 * (n * abs(cardinality) + paid)
        return Duals(n * cardinality - paid - rounding, cardinality, rows, controls)

    def _coarse_step(self) -> float:
        """Of the outcomes in use, as a difference in the layout."""
        (has_row, has_control), layout = self.in_use, self.layout
        treated = layout.graph.treated.outcomes[layout.treated][has_row]
        control = layout.graph.control.outcomes[layout.control][has_control]
        return abs(layout.factor) * coarse_step(treated, control)

    def _scale_measures(self, own_largest: Floats, sample: Ints) -> Floats:
        """Returns what the `own` measures' values are still to be divided by."""
        has_row, has_control = self.in_use
        terms = self.row_terms * has_row, self.control_terms * has_control
        largest = np.abs(terms[0]).max(axis=1) + np.abs(terms[1]).max(axis=1)
        largest[self.own] = own_largest
        sizes = np.abs(self.coefficients(sample)[2:]).mean(axis=1)
        by: Floats = np.ldexp(1.0, np.frexp(np.where(sizes > 0, sizes, largest))[1])
        self.row_terms, self.control_terms = (each / by[:, None] for each in terms)
        self.scales, self.steps, self.largest = self.scales * by, self.steps / by, largest / by
        return by[self.own]

    def _add_counts(self, added: int) -> None:
        """Further measures whose values are 0 or 1."""
        self.own = [*self.own, *range(len(self.scales), len(self.scales) + added)]
        self.row_terms, self.control_terms = (
            np.pad(terms, ((0, added), (0, 0))) for terms in (self.row_terms, self.control_terms)
        )
        self.scales, self.steps, self.largest = (
            np.append(each, np.ones(added)) for each in (self.scales, self.steps, self.largest)
        )


def _step_of(measure: Measure) -> float:
    if (places := decimal_places(measure)) is None:
        return 0.0
    scaled = np.concatenate(measure.traits).ravel() * 10.0**places
    return float(np.gcd.reduce(scaled.round().astype(np.int64))) / 10.0**places
