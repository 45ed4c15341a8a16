"""The steps of the simplex's main loop: price the nodes, measure the gap, and pivot."""

import numpy as np

from robustz.helpers.arrays import Floats
from robustz.solvers.simplex.basis import Basis
from robustz.solvers.simplex.pricing import (
    Candidates,
    descend,
    duality_gap,
    least_of_candidates,
    reprice,
)


class Iteration:
    """What the steps hand to each other. Whoever runs them costs the basis and the candidates."""

    def __init__(self, candidates: Candidates, controls: int) -> None:
        self.candidates, self.prices = candidates, np.empty((2, controls))
        self._cursors = np.zeros(2, np.int64)

    def start(self, basis: Basis, largest: float) -> None:
        """No pair's cost is larger in size than ``largest``."""
        self._forest, self._own, nodes = basis.forest, basis.own, len(basis.forest.parent)
        self.basis_costs, self.noise = np.zeros((2, nodes))
        # Dearer than any path, so that pairs are matched whenever they can be.
        self._penalty = 4 * nodes * largest or 1.0

    def reprice(self) -> None:
        rows = len(self.candidates.lanes)
        self.cardinality_dual, self._bridge_cost, self._dual_noise = reprice(
            self._forest, rows, self.basis_costs, self._penalty, self.noise, self.prices
        )

    def duality_gap(self) -> float:
        state = self._forest, self._own, self.candidates.gain, self.noise
        return duality_gap(*state, self._bridge_cost, self._dual_noise)

    def descend(self, work: int) -> int:
        """Returns the number of pivots."""
        state = self._forest, self._own, self.candidates, self.noise
        return descend(*state, self._bridge_cost, self._dual_noise, work, self._cursors)

    def least_of_candidates(self, duals: Floats) -> Floats:
        least = np.empty(len(self.candidates.lanes))
        least_of_candidates(self.candidates, duals, least)
        return least
