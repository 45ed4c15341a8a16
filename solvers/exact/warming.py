"""Compiling every kernel, or loading it from the cache, before any clock runs."""

import numpy as np

from robustz.instance import Instance
from robustz.solvers.budget import Budget
from robustz.solvers.exact.any_matching import any_matching
from robustz.solvers.exact.in_turn import solve_in_turn
from robustz.solvers.exact.nearest import NearestDifferences
from robustz.solvers.exact.survey import THOROUGH, survey
from robustz.solvers.exact.together import solve_together
from robustz.solvers.exact.windows import window_bounds
from robustz.solvers.simplex.layout import lay_out


def compile_kernels() -> None:
    # At n = 2 the minimum lies off the hull's vertices, so this reaches the branching too.
    pairs = [(0, 0), (1, 1), (2, 2), (3, 3)]
    graph = Instance.from_pairs([1.0, 2.0, 9.0, 30.0], [0.0, 0.0, 0.0, 0.0], pairs).classes
    for sign in (-1, 1):
        layout = lay_out(graph, sign)
        list(solve_together(graph, sign, (2, 3, 4), Budget()))
        list(solve_in_turn(layout, (2, 3, 4), Budget()))
    any_matching(layout, 2)
    NearestDifferences(layout).least_cost(2, 1.0)
    survey(layout, 2, 2, THOROUGH, Budget())
    window_bounds(np.ones(2), np.array([2]), np.ones(1), 1.0, 1.0, 1.0)
