"""Sifting: solve on a working set of pairs, and let a spatial search find those that it lacks.

The method is that of Bixby and others (Operations Research 40, 1992). A row's candidates are its
cheapest controls at the last search. They stay good while the costs and the prices move a little,
also from one flow to the next, so there are far fewer searches than rounds of pivots.
"""

import math
import operator
from collections.abc import Iterator

import numpy as np

from robustz.helpers.arrays import Floats, Ints
from robustz.solvers.kernels import in_place
from robustz.solvers.simplex import tuning
from robustz.solvers.simplex.basis import Basis
from robustz.solvers.simplex.forest import POTENTIAL, SIDE, Forest
from robustz.solvers.simplex.pricing import Candidates, ends_of
from robustz.solvers.simplex.primal import Iteration
from robustz.solvers.spatial.kernels import Weights, cost_between
from robustz.solvers.spatial.partners import PartnerSearch
from robustz.solvers.spatial.tree import Points

Terms = tuple[Floats, Floats]
"""What each row and each control add to a pair's cost."""

_ROUNDING = 2.0**-44


class SiftingSimplex:
    """An arc of its bases is the number of a control."""

    def __init__(self, partners: PartnerSearch) -> None:
        self._partners, rows = partners, len(partners.rows.outcomes)
        self.candidates = Candidates.none(rows, tuning.CANDIDATES)
        self._state = Iteration(self.candidates, len(partners.controls.outcomes))
        self._dearest = np.empty(rows)
        self.no_terms = np.zeros(rows), np.zeros(len(partners.controls.outcomes))
        self._costs = partners.rows, partners.controls, Weights(0.0, 0.0, 0.0), *self.no_terms

    def run(
        self, basis: Basis, weights: Weights, terms: Terms, enough: float = 0.0
    ) -> Iterator[tuple[float, float]]:
        """After each round, the duality gap and the cardinality dual. It ends at the optimum.

        The gap is infinite between two searches, which come sooner if a gap of ``enough`` will do.
        """
        state = self._state
        self._set_costs(weights, terms)
        state.start(basis, self.largest_cost(weights, terms))
        work = min(tuning.WORK_PER_NODE * len(state.noise), tuning.MOST_WORK)
        due = math.nan
        while True:
            _cost_basis(basis.forest, state.basis_costs, *self._costs)
            state.reprice()
            gap = self._gap_of_candidates(basis)
            due = tuning.SHARE_BEFORE_A_SEARCH * gap if math.isnan(due) else due
            if gap > max(due, tuning.SHARE_OF_ENOUGH * enough) and self.candidates.lanes.any():
                yield math.inf, state.cardinality_dual
            else:
                self._search(basis)
                yield (gap := self._gap_of_candidates(basis)), state.cardinality_dual
                if not gap:
                    return
                due = tuning.SHARE_BEFORE_A_SEARCH * gap
            state.descend(work)

    def largest_cost(self, weights: Weights, terms: Terms) -> float:
        """No pair's is larger in size."""
        return self._partners.largest_cost(weights) + sum(float(np.abs(t).max()) for t in terms)

    def _set_costs(self, weights: Weights, terms: Terms) -> None:
        if any(map(operator.is_not, self._costs[2:], (weights, *terms))):
            self._costs = self._partners.rows, self._partners.controls, weights, *terms
            _cost_candidates(self.candidates, np.arange(len(self._dearest)), *self._costs)

    def _gap_of_candidates(self, basis: Basis) -> float:
        state = self._state
        _appraise(self.candidates, basis.forest.label, state.noise, state.prices, self._dearest)
        return state.duality_gap()

    def adopt_candidates(self, other: "SiftingSimplex") -> None:
        """If they are among this one's pairs too."""
        if other._partners is self._partners:
            self.candidates.lanes[:] = other.candidates.lanes
            self.candidates.arc[:] = other.candidates.arc

    def least_in_rows(self, weights: Weights, terms: Terms, duals: Floats) -> Floats:
        """Each row's least sum of a pair's cost and its control's dual."""
        self._set_costs(weights, terms)
        (row_terms, control_terms), known = terms, self._state.least_of_candidates(duals)
        tree = self._partners.priced(weights, control_terms + duals)
        return tree.least_values(known - row_terms) + row_terms

    def _search(self, basis: Basis) -> None:
        """Renew the candidates of each row that has a cheaper pair which gains.

        The rows in the source's tree see other prices than those in the sink's.
        """
        candidates, (*_, weights, row_terms, control_terms) = self.candidates, self._costs
        label, noise = basis.forest.label[: len(row_terms)], self._state.noise[: len(row_terms)]
        gaining = -label[:, POTENTIAL] - 2 * noise - candidates.gain - row_terms
        # A row's cheapest cost no more than its present candidates.
        renewed = np.maximum(self._dearest + _ROUNDING * np.abs(self._dearest) - row_terms, gaining)
        for side, prices in enumerate(self._state.prices):
            if not len(rows := np.flatnonzero(label[:, SIDE] == side)):
                continue
            tree = self._partners.priced(weights, control_terms - prices)
            found = tree.cheapest(rows, gaining[rows], 1)
            rows = np.concatenate([batch.rows[batch.counts > 0] for batch in found])
            for batch in tree.cheapest(rows, renewed[rows], tuning.CANDIDATES):
                candidates.arc[batch.rows] = batch.controls
                candidates.lanes[batch.rows] = batch.counts
            _cost_candidates(candidates, rows, *self._costs)


@in_place
def _cost_basis(
    forest: Forest,
    costs: Floats,
    rows: Points,
    controls: Points,
    weights: Weights,
    row_terms: Floats,
    control_terms: Floats,
) -> None:
    for place, control in enumerate(forest.arc):
        costs[place] = 0.0
        if control >= 0:
            node, parent = ends_of(forest, place)
            row = min(node, parent)
            forward = cost_between(rows, controls, weights, row, control)
            forward += row_terms[row] + control_terms[control]
            costs[place] = forward if node < parent else -forward


@in_place
def _cost_candidates(
    candidates: Candidates,
    wanted: Ints,
    rows: Points,
    controls: Points,
    weights: Weights,
    row_terms: Floats,
    control_terms: Floats,
) -> None:
    for row in wanted:
        for lane in range(candidates.lanes[row]):
            control = candidates.arc[row, lane]
            cost = cost_between(rows, controls, weights, row, control)
            candidates.cost[row, lane] = cost + (row_terms[row] + control_terms[control])
            candidates.head[row, lane] = len(row_terms) + control


@in_place
def _appraise(
    candidates: Candidates, label: Floats, noise: Floats, prices: Floats, dearest: Floats
) -> None:
    """Set each row's gain, and the value of its ``dearest`` candidate if it has all that fit."""
    for row, count in enumerate(candidates.lanes):
        side, least, most = int(label[row, SIDE]), np.inf, -np.inf
        for lane in range(count):
            value = candidates.cost[row, lane] - prices[side, candidates.arc[row, lane]]
            least, most = min(least, value), max(most, value)
        candidates.gain[row] = max(0.0, -(least + label[row, POTENTIAL]) - 2 * noise[row])
        dearest[row] = most if count == candidates.arc.shape[1] else np.inf
