"""Closing the gap when every S is negative and the hull's best point is not a vertex."""

import math
from typing import NamedTuple

import numpy as np

from robustz.classes import ClassCounts
from robustz.solvers.exact.geometry import (
    is_open,
    negative_bound,
    negative_centre,
    own_centre,
    z_at,
)
from robustz.solvers.exact.levels import LevelNetwork, Limit, Vertex
from robustz.statistic import OPTIMALITY_TOLERANCE

TOLERANCE = OPTIMALITY_TOLERANCE / 2


class Node(NamedTuple):
    bound: float
    limits: tuple[Limit, ...]
    centre: float
    start: Vertex


class BranchAndBound:
    """A depth-first search on the levels, in which each node's relaxation is a hull search."""

    def __init__(
        self, network: LevelNetwork, n: int, matching: ClassCounts, deadline: float
    ) -> None:
        self._network, self._n, self._deadline = network, n, deadline
        self.incumbent = network.start(matching)
        self.best = z_at(n, *self.incumbent.probe[1:])
        self.nodes = 0

    def run(self, centre: float, bound: float) -> float:
        """Search from the root's ``bound``, found at ``centre``. Returns the bound proved."""
        stack, proved = [Node(bound, (), centre, self.incumbent)], -math.inf
        while stack:
            node = stack.pop()
            try:
                bound, children = self._explore(node)
            except TimeoutError:
                return max(proved, self.best, node.bound, *(node.bound for node in stack))
            if not children:
                proved = max(proved, bound)
            stack += children
        return max(proved, self.best)

    def _explore(self, node: Node) -> tuple[float, list[Node]]:
        """The node's bound, and its children unless that bound rules it out."""
        self.nodes += 1
        self._network.restrict(node.limits)
        bound, centre, vertex = node.bound, node.centre, node.start
        near = far = None
        while is_open(bound, self.best, TOLERANCE):
            if centre != vertex.probe[0]:
                vertex = self._network.probe(centre, vertex, self._deadline)
                self._offer(vertex)
                bound = min(bound, negative_bound(self._n, vertex.probe))
            if own_centre(vertex.probe) == centre:
                return min(bound, z_at(self._n, *vertex.probe[1:])), []
            if own_centre(vertex.probe) < centre:
                near = vertex
            else:
                far = vertex
            if near is None or far is None:
                centre = own_centre(vertex.probe)
                continue
            centre = negative_centre(near.probe, far.probe)
            if math.isnan(centre):
                still_open = is_open(bound, self.best, TOLERANCE)
                return bound, self._branch(node, bound, near, far) if still_open else []
        return bound, []

    def _offer(self, vertex: Vertex) -> None:
        z = z_at(self._n, *vertex.probe[1:])
        if z > self.best:
            self.best, self.incumbent = z, vertex

    def _branch(self, node: Node, bound: float, near: Vertex, far: Vertex) -> list[Node]:
        """Part two neighbouring vertices. Each is a feasible, optimal start for its own side."""
        first = self._network.first_level
        differing = first + np.flatnonzero(near.flow[first:] != far.flow[first:])
        if not len(differing):
            return []
        near_levels, far_levels = near.flow[differing], far.flow[differing]
        relaxed = near_levels + _best_share(near, far) * (far_levels - near_levels)
        choice = int(np.abs(relaxed % 1 - 0.5).argmin())
        arc = int(differing[choice])
        low, high = (near, far) if near.flow[arc] < far.flow[arc] else (far, near)
        split = min(max(int(relaxed[choice]), int(low.flow[arc])), int(high.flow[arc]) - 1)
        children = [
            Node(bound, (*node.limits, (arc, 0, split)), low.probe[0], low),
            Node(bound, (*node.limits, (arc, split + 1, self._n)), high.probe[0], high),
        ]
        return children if relaxed[choice] - split > 0.5 else children[::-1]


def _best_share(near: Vertex, far: Vertex) -> float:
    """How far along the edge from ``near`` to ``far`` Z is largest."""
    (_, mean, variance), (_, far_mean, far_variance) = near.probe, far.probe
    width = far_mean - mean
    rise = far_variance - variance + width * width
    slope = width * (2 * mean * width + rise)
    share = (mean * rise - 2 * width * variance) / slope if slope else 0.5
    return min(max(share, 0.0), 1.0)
