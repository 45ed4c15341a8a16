"""A flow network in which the number of matched units at each outcome is one arc's flow.

Flow runs source → treated outcome → treated class → control class → control outcome → sink.
S depends only on the flows of the first and last arcs, the *levels*. Branching on those
keeps every subproblem a min-cost flow, and never tells apart matchings that tie in S.
"""

import time
from typing import NamedTuple

import numpy as np

from robustz.arrays import Floats, Ints, totals
from robustz.classes import ClassCounts, ClassGraph
from robustz.solvers.exact.geometry import Probe, probe_costs
from robustz.solvers.flow.moments import moments_of
from robustz.solvers.flow.simplex import ARTIFICIAL, minimise

_ARC_VISITS_BETWEEN_CLOCK_CHECKS = 200_000_000

Limit = tuple[int, int, int]
"""A level arc, and the least and most flow allowed on it."""


class Vertex(NamedTuple):
    """A matching that is optimal at its probe's centre, with the basis that shows it."""

    probe: Probe
    flow: Ints
    tree_arc: Ints


class LevelNetwork:
    """Arcs are numbered: class pairs, then classes (treated first), then levels."""

    def __init__(self, graph: ClassGraph, differences: Floats) -> None:
        self._pairs, self._differences = graph.pairs, differences
        treated_levels, treated_level = np.unique(graph.treated.outcomes, return_inverse=True)
        control_levels, control_level = np.unique(graph.control.outcomes, return_inverse=True)
        self._level_of = np.concatenate([treated_level, len(treated_levels) + control_level])
        self._rows = rows = len(treated_level)
        classes, levels = len(self._level_of), len(treated_levels) + len(control_levels)
        source, sink = classes + levels, classes + levels + 1
        self._nodes = sink + 1
        self.first_level = len(differences) + classes

        class_node, level_node = np.arange(classes), classes + np.arange(levels)
        above, split = classes + self._level_of, len(treated_levels)
        ends = [
            (graph.pairs[:, 0], rows + graph.pairs[:, 1]),
            (above[:rows], class_node[:rows]),
            (class_node[rows:], above[rows:]),
            (np.full(split, source), level_node[:split]),
            (level_node[split:], np.full(levels - split, sink)),
        ]
        self._tail, self._head = (np.concatenate(end) for end in zip(*ends, strict=True))
        sizes = np.concatenate([graph.treated.sizes, graph.control.sizes])
        unlimited = np.full(len(differences), sizes.sum())
        self._capacity = np.concatenate([unlimited, sizes, totals(self._level_of, sizes, levels)])
        self._lower, self._upper = np.zeros_like(self._capacity), self._capacity.copy()
        self._costs = np.zeros(len(self._capacity))
        self._limited: tuple[Limit, ...] = ()

    def start(self, matching: ClassCounts) -> Vertex:
        """Any matching, as a flow to start from."""
        flow = totals(matching.indices, matching.counts, len(self._differences))
        classes = len(self._level_of)
        used = totals(self._pairs[:, 0], flow, classes)
        used += totals(self._rows + self._pairs[:, 1], flow, classes)
        levels = totals(self._level_of, used, len(self._capacity) - self.first_level)
        probe = (np.nan, *moments_of(self._differences, flow))
        return Vertex(probe, np.concatenate([flow, used, levels]), np.full(self._nodes, ARTIFICIAL))

    def restrict(self, limits: tuple[Limit, ...]) -> None:
        """Replace the limits in force."""
        for arc, _, _ in self._limited:
            self._lower[arc], self._upper[arc] = 0, self._capacity[arc]
        for arc, least, most in limits:
            self._lower[arc] = max(least, self._lower[arc])
            self._upper[arc] = min(most, self._upper[arc])
        self._limited = limits

    def probe(self, centre: float, start: Vertex, deadline: float) -> Vertex:
        """The optimum at ``centre``, from a start within the limits. May raise TimeoutError."""
        edges = len(self._differences)
        self._costs[:edges] = probe_costs(self._differences, centre)
        flow, tree_arc = start.flow.copy(), start.tree_arc.copy()
        pivots = max(1000, _ARC_VISITS_BETWEEN_CLOCK_CHECKS // len(flow))
        arcs = self._tail, self._head, self._lower, self._upper, self._costs
        while time.perf_counter() < deadline:
            if minimise(*arcs, flow, tree_arc, pivots):
                return Vertex(
                    (centre, *moments_of(self._differences, flow[:edges])), flow, tree_arc
                )
        raise TimeoutError

    def matching(self, vertex: Vertex) -> ClassCounts:
        return ClassCounts.from_dense(vertex.flow[: len(self._differences)])
