"""Solving many n at once on successive shortest paths."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from robustz.core.classes import ClassGraph
from robustz.solvers.budget import Budget
from robustz.solvers.exact.answers import Answer, LastResort
from robustz.solvers.exact.branching import TOLERANCE, BranchAndBound
from robustz.solvers.exact.geometry import is_open
from robustz.solvers.exact.hull import HullSearch
from robustz.solvers.exact.in_turn import unsearched
from robustz.solvers.exact.incumbent import Incumbent
from robustz.solvers.exact.path_probes import Oracle
from robustz.solvers.flow.network import build_network
from robustz.solvers.simplex.layout import lay_out
from robustz.solvers.simplex.oracle import Simplex


def solve_together(
    graph: ClassGraph, sign: int, sizes: Sequence[int], budget: Budget
) -> Iterator[Answer]:
    """``graph`` is listed, and ``sizes`` are ascending."""
    oracle = Oracle(build_network(graph, sign), np.array(sizes), budget)
    search = HullSearch(graph, sign, oracle)
    search.run()

    resort = simplex = None
    if search.bounds.max() == math.inf:
        unbounded = oracle.sizes[(search.bounds == math.inf) & (oracle.best < math.inf)].tolist()
        if unbounded:
            layout = lay_out(graph, sign)
            resort = LastResort(layout)
            resort.prepare(unbounded, budget)
            if not oracle.calls:
                yield from map(resort.complete, unsearched(layout, sizes, None))
                return

    for position, matching in oracle.matchings():
        n, bound = sizes[position], float(search.bounds[position])
        z, centre = float(oracle.best[position]), float(search.stalled_at[position])
        details: dict[str, int | str] = {"oracle_calls": oracle.calls}
        if not math.isnan(centre) and is_open(bound, z, TOLERANCE):
            simplex = simplex or Simplex(lay_out(graph, sign), budget.threads)
            best = Incumbent.reporting(n, simplex.layout, budget, z)
            tree = BranchAndBound(simplex, best, centre, bound)
            with suppress(TimeoutError):
                tree.run(budget)
            z, bound, details["nodes"] = best.z, tree.bound, tree.nodes
            if best.matching is not None:
                matching = simplex.layout.class_counts(best.matching)
        answer = Answer(n, matching, z, bound, details)
        yield resort.complete(answer) if resort else answer
