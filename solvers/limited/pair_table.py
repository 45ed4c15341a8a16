"""The allowed pairs with their coefficients, as the search under limits sees them.

A *row* is a class of interchangeable treated units, a *control* is a class of controls, and an
*arc* is an allowed pair of the two. An arc's *coefficients* are its e (its difference in outcome,
shifted and scaled), its e², and its value for each *measure* whose mean a limit bounds. Every cost
in the search is a weighted sum of these.

This is the interface, so that the search need not know how the arcs are held: `listed_table` keeps
them in arrays, and `unlisted_table`, for billions of pairs, works them out from the units.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from robustz.core.classes import ClassMatching
from robustz.core.limits import Imbalance, Limit, Measure, decimal_places
from robustz.core.rounding import spread_of
from robustz.helpers.arrays import Bools, Floats, Ints
from robustz.solvers.budget import Budget
from robustz.solvers.clusters import Window
from robustz.solvers.flow.layout import Layout
from robustz.solvers.limited.plane import Plane, coarse_step
from robustz.solvers.simplex.basis import Basis


class Duals(NamedTuple):
    """A dual solution of a min-cost flow. Every matching costs ``least`` plus its reduced costs."""

    least: float
    cardinality: float
    """The dual of the constraint that there are n pairs."""
    rows: Floats
    controls: Floats


class CheapArcs(NamedTuple):
    """The arcs of least reduced cost, in ascending order of their numbers."""

    arcs: Ints
    reduced_costs: Floats
    others: float
    """No other arc has a smaller reduced cost."""


class ArcList(NamedTuple):
    """All the arcs of a ``table`` in arrays, for compiled code that reads them one by one."""

    table: "PairTable"
    controls: NDArray[np.int32]
    e: Floats
    values: Floats
    """A line for each of the table's `arc_measures`."""


class TableReducedCosts(ABC):
    """The reduced costs of all a table's arcs. Both methods may raise TimeoutError."""

    @abstractmethod
    def at_most(self, room: float, count: int, budget: Budget) -> CheapArcs:
        """Return the arcs within the ``room``, or at least the ``count`` cheapest of them."""

    @abstractmethod
    def fix(self, room: float, kept: Ints, budget: Budget) -> "PairTable | None":
        """Return a table without some or all of the arcs beyond the ``room``, but for the ``kept``.

        It is the same table if none is dropped, and None if none is left. This is for presolve:
        e and e² must have no weight.
        """


class TableSimplex(ABC):
    """The network simplex that suits a table, for min-cost flows on its arcs."""

    largest_cost: float
    """No arc's cost in the last run is larger in size."""

    @abstractmethod
    def run(
        self, basis: Basis, weights: Floats, enough: float, cap: float
    ) -> Iterator[tuple[float, float]]:
        """Improve the basis, and after each round yield the duality gap and the cardinality dual.

        ``weights`` are those of the coefficients. A gap of ``enough`` will do, and an arc that
        costs more than ``cap`` may count as that.
        """

    @abstractmethod
    def least_in_rows(self, control_duals: Floats) -> Floats:
        """Return `PairTable.least_in_rows` for the costs of the last run."""

    @abstractmethod
    def matching_of(self, basis: Basis) -> tuple[Ints, Ints]:
        """Return the table's arcs that a basis uses, and how often."""

    def basis_numbers(self, arcs: Ints) -> Ints:
        """Return the numbers by which a basis knows these arcs of the table."""
        return arcs

    def learn_from(self, other: "TableSimplex") -> None:  # noqa: B027
        """Take over what another simplex knows of the cheap arcs, if that is of any use here."""


class PairTable(ABC):
    """The arcs of a layout, numbered row by row, and their coefficients.

    Each measure is divided by its ``scales``, to be near 1. Every scale is taken from these
    arcs alone, so an outlier that has been dropped sets none.
    """

    starts: Ints
    """Each row's first arc, and the end of the last."""
    plane: Plane
    largest: Floats
    """The size of the numbers that each measure's values are made from."""

    def __init__(self, layout: Layout, measures: Sequence[Measure]) -> None:
        self.layout = layout
        self.measures = measures
        treated, control = layout.graph.treated, layout.graph.control
        self.spread = spread_of(np.unique(treated.outcomes), np.unique(control.outcomes)) or 1.0
        """That of the outcomes, in their original units."""
        self.arc_measures: list[int] = []
        """Those that need a value for each arc. The others add a row's term and a control's."""
        row_units, control_units = layout.units
        self.row_terms = np.zeros((len(measures), len(row_units)))
        self.control_terms = np.zeros((len(measures), len(control_units)))
        for k, measure in enumerate(measures):
            if isinstance(measure, Imbalance):
                self.row_terms[k] = measure.treated[row_units]
                self.control_terms[k] = -measure.control[control_units]
            else:
                self.arc_measures.append(k)
        self.scales: Floats = np.ones(len(measures))
        self.steps: Floats = np.array([_step_of(measure) for measure in measures])
        """A measure's values are whole multiples of its step, unless that is 0."""

    # The arcs

    @property
    def size(self) -> int:
        """The number of arcs."""
        return int(self.starts[-1])

    @property
    @abstractmethod
    def in_use(self) -> tuple[Bools, Bools]:
        """Which rows and which controls may have an arc."""

    def rows_of(self, arcs: Ints) -> Ints:
        """Return each arc's row."""
        return self.starts.searchsorted(arcs, "right") - 1

    @abstractmethod
    def controls_of(self, arcs: Ints) -> Ints:
        """Return each arc's control."""

    @abstractmethod
    def arcs_between(self, rows: Ints, controls: Ints) -> Ints:
        """Return the arc from each row to its control; −1 where there is none."""

    def every_arc(self) -> Ints:
        """Return all the arcs that are allowed pairs."""
        return np.arange(self.size)

    def arcs_from(self, other: "PairTable", arcs: Ints) -> Ints:
        """Return this table's numbers for the arcs of another table on the same layout."""
        return self.arcs_between(other.rows_of(arcs), other.controls_of(arcs))

    @abstractmethod
    def sample(self) -> Ints:
        """Return some arcs from all over the table."""

    def classes_of(self, arcs: Ints, counts: Ints) -> ClassMatching:
        """Return the matching that uses the arcs so often, in the order of its class pairs."""
        treated = self.layout.treated[self.rows_of(arcs)]
        control = self.layout.control[self.controls_of(arcs)]
        order = np.argsort(treated * len(self.layout.control) + control)
        return ClassMatching(treated[order], control[order], counts[order])

    # Their coefficients

    def coefficients(self, arcs: Ints) -> Floats:
        """Return for each arc, along the second axis, its e, its e² and each measure's value."""
        rows, controls = self.rows_of(arcs), self.controls_of(arcs)
        values = self.row_terms[:, rows] + self.control_terms[:, controls]
        e, arc_values = self._by_arc(arcs)
        values[self.arc_measures] = arc_values
        return np.vstack([e, e**2, values])

    @abstractmethod
    def differences(self, arcs: Ints) -> Floats:
        """Return the layout's differences, with all the digits that e has lost to its shift."""

    # Flows, under any weights of the coefficients

    @abstractmethod
    def simplex(self, threads: int) -> TableSimplex:
        """Return a new simplex on these arcs."""

    @abstractmethod
    def least_in_rows(self, weights: Floats, control_duals: Floats) -> Floats:
        """Return each row's least sum of an arc's cost and its control's dual."""

    def duals(self, least_in_rows: Floats, n: int, cardinality: float, controls: Floats) -> Duals:
        """Complete any cardinality dual, and any controls' duals ≥ 0, to a valid bound."""
        rows = np.maximum(cardinality - least_in_rows, 0.0)
        paid = float(rows @ self.layout.supply + controls @ self.layout.demand)
        rounding = 2.0**-49 * (n * abs(cardinality) + paid)
        return Duals(n * cardinality - paid - rounding, cardinality, rows, controls)

    @abstractmethod
    def reduced_costs(self, weights: Floats, duals: Duals) -> TableReducedCosts:
        """Return the arcs' reduced costs under these duals."""

    def slack_cap(self, place: int, slack: Limit, n: int) -> float:
        """Return a cost above that of any arc in a matching within the slack on this measure.

        It is infinite if the table's simplex cannot cap its costs.
        """
        return math.inf

    # Other tables

    @abstractmethod
    def inside(self, window: Window, n: int) -> Self | None:
        """Return the arcs whose differences lie in a window; None if they plainly lack n pairs."""

    @abstractmethod
    def counting_outside(self, windows: Sequence[Window]) -> Self:
        """Return the table with a further measure for each window: 1 on the arcs outside it."""

    @abstractmethod
    def list_arcs(self, arcs: Ints) -> ArcList:
        """Return a list of these ascending arcs alone, numbered and scaled anew."""

    @abstractmethod
    def neighbourhood(self, start: Ints, weights: Floats, duals: Duals, budget: Budget) -> ArcList:
        """Return the arcs for a local search from the ``start``, which are among them.

        Those are all the arcs if there is a list, and otherwise mostly those of least reduced cost.
        """

    # For the subclasses

    @abstractmethod
    def _by_arc(self, arcs: Ints) -> tuple[Floats, Floats]:
        """Return the arcs' e, and a line of their values for each of the `arc_measures`."""

    def _coarse_step(self) -> float:
        """Return the step of the outcomes in use, as a difference in the layout; or 0."""
        layout = self.layout
        has_row, has_control = self.in_use
        treated = layout.graph.treated.outcomes[layout.treated][has_row]
        control = layout.graph.control.outcomes[layout.control][has_control]
        return abs(layout.factor) * coarse_step(treated, control)

    def _scale_measures(self, largest_on_arcs: Floats, sample: Ints) -> Floats:
        """Divide each measure by a power of two near its mean size on the ``sample``.

        The values of the `arc_measures` are left to the caller, who gets their divisors.
        """
        has_row, has_control = self.in_use
        row_terms = self.row_terms * has_row
        control_terms = self.control_terms * has_control
        largest = np.abs(row_terms).max(axis=1) + np.abs(control_terms).max(axis=1)
        largest[self.arc_measures] = largest_on_arcs
        sizes = np.abs(self.coefficients(sample)[2:]).mean(axis=1)
        _, exponents = np.frexp(np.where(sizes > 0, sizes, largest))
        divisors: Floats = np.ldexp(1.0, exponents)
        self.row_terms = row_terms / divisors[:, None]
        self.control_terms = control_terms / divisors[:, None]
        self.scales = self.scales * divisors
        self.steps = self.steps / divisors
        self.largest = largest / divisors
        return divisors[self.arc_measures]

    def _add_counts(self, added: int) -> None:
        """Make room for further measures whose values are 0 or 1."""
        first, ones = len(self.scales), np.ones(added)
        self.arc_measures = [*self.arc_measures, *range(first, first + added)]
        self.row_terms = np.pad(self.row_terms, ((0, added), (0, 0)))
        self.control_terms = np.pad(self.control_terms, ((0, added), (0, 0)))
        self.scales = np.append(self.scales, ones)
        self.steps = np.append(self.steps, ones)
        self.largest = np.append(self.largest, ones)


def _step_of(measure: Measure) -> float:
    """Return the greatest common divisor of a measure's values, if they have few decimals; or 0."""
    places = decimal_places(measure)
    if places is None:
        return 0.0
    scaled = np.concatenate(measure.traits).ravel() * 10.0**places
    return float(np.gcd.reduce(scaled.round().astype(np.int64))) / 10.0**places
