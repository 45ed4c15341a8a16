"""The exact solver: a search along the hull of (S, Q) over a min-cost-flow oracle."""

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from robustz.instance import Instance
from robustz.plugin import solver
from robustz.problem import SENSES, Problem, Solution
from robustz.settings import Settings
from robustz.solvers.exact.branching import TOLERANCE, BranchAndBound
from robustz.solvers.exact.geometry import is_open
from robustz.solvers.exact.hull import HullSearch
from robustz.solvers.exact.levels import LevelNetwork
from robustz.solvers.exact.oracle import Oracle
from robustz.solvers.exact.windows import window_bounds
from robustz.solvers.flow.network import build_network


def solve_many(problems: Sequence[Problem]) -> Iterator[tuple[int, Solution]]:
    graph, sign = problems[0].instance.classes, problems[0].sign
    deadline = time.perf_counter() + problems[0].time_limit
    network = build_network(graph, sign)
    oracle = Oracle(network, np.array(sorted({problem.n for problem in problems})), deadline)
    search = HullSearch(graph, sign, oracle)
    search.run()

    levels = None
    for position, matching in oracle.matchings():
        n, bound = int(oracle.sizes[position]), float(search.bounds[position])
        best, centre = float(oracle.best[position]), float(search.stalled_at[position])
        details = {"oracle_calls": oracle.calls}
        if is_open(bound, best, TOLERANCE) and not np.isnan(centre):
            levels = levels or LevelNetwork(graph, network.differences)
            tree = BranchAndBound(levels, n, matching, deadline)
            bound = tree.run(centre, bound)
            best, matching = tree.best, levels.matching(tree.incumbent)
            details["nodes"] = tree.nodes
        stopped = is_open(bound, best, 2 * TOLERANCE)
        yield (
            n,
            Solution(
                class_counts=matching,
                bound=sign * bound + 0.0,
                message="stopped before the gap closed" if stopped else "",
                details=details,
            ),
        )


def _compile(options: Mapping[str, Any]) -> None:
    # At n = 2 the minimum lies off the hull's vertices, so this reaches the branching too.
    pairs = [(0, 0), (1, 1), (2, 2), (3, 3)]
    instance = Instance.from_pairs([1.0, 2.0, 9.0, 30.0], [0.0, 0.0, 0.0, 0.0], pairs)
    for sense in SENSES:
        list(solve_many([Problem(instance, n, sense) for n in (2, 3, 4)]))
    window_bounds(np.ones(2), np.array([2]), np.ones(1), 1.0, 1.0, 1.0)


@solver(options=Settings, solve_many=solve_many, warm_up=_compile)
def solve(problem: Problem) -> Solution:
    """Proves the true optimum by a hull search over min-cost flows."""
    return next(solve_many([problem]))[1]
