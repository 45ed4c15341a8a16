"""The exact solver: a parametric search along the hull of (S, Q), over a min-cost-flow oracle.

Z depends on a matching only through its sum S and its sum of squares Q, and the extreme point of
those in any direction is a min-cost flow. Where the largest S is positive, the optimum is a vertex
of that hull, which a dichotomic search finds (Eisner and Severance, J. ACM 23, 1976; Aneja and
Nair, Management Science 25, 1979). Otherwise it may lie inside, and branch and bound closes the
gap. docs/explanation/exact-solver.md has the argument. An instance with limits goes to
`robustz.solvers.limited`.

`search` is the driver. `oracles` solve the flows, and `geometry` turns them into bounds.
`relaxations` and `histogram` have bounds that need no flow. `hull_search`, `shared_search` and
`branching` decide where to look. A search ends when no interval or node is left whose bound beats
the incumbent. It hands back only a matching and that bound: `robustz.core.checker` calls the
answer optimal if the two agree.
"""

import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, Literal

import numpy as np
from pydantic import Field

from robustz.core.classes import ClassGraph, Groups
from robustz.core.instance import Instance
from robustz.core.limits import Imbalance, Limit
from robustz.core.problem import Form, Problem, Solution
from robustz.core.range_graph import build_range_graph
from robustz.helpers.settings import Settings
from robustz.plugins.declaration import solver
from robustz.solvers.budget import Budget, Reporter
from robustz.solvers.clusters import clusters_of
from robustz.solvers.exact import tuning
from robustz.solvers.exact.geometry import TOLERANCE, is_open, positive_step
from robustz.solvers.exact.histogram import histogram_bound
from robustz.solvers.exact.oracles import RangeSimplex, SimplexOracle
from robustz.solvers.exact.relaxations import NearestDifferences, window_bounds
from robustz.solvers.exact.search import (
    Answer,
    FallbackBound,
    prefers_simplex,
    solve_sizes_in_turn,
    solve_sizes_together,
)
from robustz.solvers.flow.layout import lay_out
from robustz.solvers.flow.max_flow import any_matching
from robustz.solvers.simplex.basis import empty_basis


class Options(Settings):
    """Which min-cost-flow algorithm answers the probes."""

    # Left out at its default, since stored runs know a solver by its options, and lack this one.
    oracle: Literal["auto", "paths", "simplex"] = Field("auto", exclude_if=lambda o: o == "auto")


def solve_many(
    problems: Sequence[Problem], budget: Budget | None = None
) -> Iterator[tuple[int, Solution]]:
    """Yield each n with its solution, for problems that differ in n alone.

    A ``budget`` takes the place of the problems' time limit.
    """
    first = problems[0]
    graph, sign = first.instance.classes, first.sign
    sizes = sorted({problem.n for problem in problems})
    budget = budget or replace(Budget.from_now(first.time_limit), found=_reporter(problems))
    if first.instance.limits:
        yield from _under_limits(first.instance, sign, sizes, budget)
        return
    oracle = first.options.get("oracle", "auto")
    if oracle == "auto":
        oracle = "simplex" if prefers_simplex(first.instance, sizes) else "paths"
    for n, matching, z, bound, details in _at_every_scale(graph, sign, sizes, oracle, budget):
        message = "stopped before the gap closed" if is_open(bound, z, 2 * TOLERANCE) else ""
        details["oracle"] = oracle
        bound = sign * bound + 0.0  # never −0
        yield n, Solution(class_counts=matching, bound=bound, message=message, details=details)


def _at_every_scale(
    graph: ClassGraph, sign: int, sizes: list[int], oracle: str, budget: Budget
) -> Iterator[Answer]:
    """Yield for each n the best of the answers on the whole graph and on each of its clusters.

    A cluster's differences lie so close together that they need a search at their own scale.
    """
    inner = defaultdict[int, list[Answer]](list)
    for cluster, indices, largest in clusters_of(graph, sizes[0]):
        share = budget.share(tuning.SHARE_FOR_A_CLUSTER)
        silent = replace(share, found=lambda *_: None, report=lambda *_: None)
        possible = [n for n in sizes if n <= largest]
        for answer in _at_every_scale(cluster, sign, possible, oracle, silent):
            matching = answer.matching._replace(indices=indices[answer.matching.indices])
            inner[answer.n].append(answer._replace(matching=matching))
            budget.found(answer.n, Form.CLASS_COUNTS, matching)
    if oracle == "simplex":
        answers = solve_sizes_in_turn(lay_out(graph, sign), sizes, budget)
    else:
        answers = solve_sizes_together(graph.listed(), sign, sizes, budget)
    for answer in answers:
        for other in inner.pop(answer.n, ()):
            bound = max(answer.bound, other.bound)
            answer = (other if other.z > answer.z else answer)._replace(bound=bound)
        yield answer


def _reporter(problems: Sequence[Problem]) -> Reporter:
    """Return a function that hands each better matching to its problem's listener."""
    listeners = {problem.n: problem._listener for problem in problems}
    started = time.perf_counter()

    def report(n: int, form: Form, matching: object) -> None:
        if (listener := listeners[n]) and time.perf_counter() - started > tuning.A_MOMENT_S:
            listener(form, matching)

    return report


def _under_limits(
    instance: Instance, sign: int, sizes: Sequence[int], budget: Budget
) -> Iterator[tuple[int, Solution]]:
    """Yield the solutions under limits. One with a loose bound may get one that ignores them."""
    from robustz.solvers.limited.solving import solve_within_limits

    fallback = FallbackBound(lay_out(instance.classes, sign))
    for n, solution in solve_within_limits(instance, sign, sizes, budget):
        was_cut_short = bool(solution.message)  # a search that ends by itself leaves none
        bound = sign * (solution.bound or 0.0)
        if was_cut_short and bound > tuning.LOOSE_BOUND_PER_PAIR * n:
            fallback.prepare([n], budget)
            yield n, replace(solution, bound=sign * min(bound, fallback.bound(n)))
        else:
            yield n, solution


# Numba compiles a kernel at its first call, which must not count towards a time limit. So a
# warm-up first solves tiny problems that reach every kernel of a method.


def warm_up_for(instance: Instance, sizes: Sequence[int]) -> None:
    """Compile only the oracle that these sizes will use, which halves the first wait."""
    if not instance.classes.is_listed:
        compile_sifting()
    if instance.limits:
        compile_limited()
    elif prefers_simplex(instance, sizes):
        compile_simplex()
    else:
        compile_paths()


def _warm_up(options: Mapping[str, Any]) -> None:
    compile_paths()
    compile_simplex()
    compile_sifting()
    compile_limited()


@cache
def compile_paths() -> None:
    """Compile the search on successive shortest paths, but not its branching."""
    for sign in (-1, 1):
        list(solve_sizes_together(_graph([1.0, 2.0, 3.0, 5.0]), sign, (3, 4), Budget()))
    window_bounds(np.ones(2), np.array([2]), np.ones(1), 1.0, 1.0, 1.0)


@cache
def compile_simplex() -> None:
    """Compile the search on the network simplex, with its branching and its cheaper bounds."""
    for sign in (-1, 1):
        # At n = 2 the minimum lies off the hull's vertices, so this reaches the branching too.
        layout = lay_out(_graph([1.0, 2.0, 9.0, 30.0]), sign)
        list(solve_sizes_in_turn(layout, (2, 3, 4), Budget()))
    any_matching(layout, 2)
    NearestDifferences(layout).least_cost(2, 1.0)
    SimplexOracle(layout).least_cost(2, 1.0, np.zeros(len(layout.demand)))
    histogram_bound(layout, 2, 2, tuning.THOROUGH_DETAIL, Budget())
    positive_step(2, (1.0, 1.0, 1.0), (2.0, 2.0, 1.0))


@cache
def compile_sifting() -> None:
    """Compile the simplex for graphs that have no list of their pairs."""
    groups = Groups(np.arange(2), np.array([1.0, 2.0]))
    graph = build_range_graph(groups, groups, np.arange(2), np.zeros(2, int), np.full(2, 2), 0.0)
    layout = lay_out(graph, 1)
    simplex = RangeSimplex(layout)
    cost = (0.0, 1.0, 0.0)
    list(simplex.run(empty_basis(layout, 2), cost, 1.0))
    simplex.least_in_rows(cost, np.zeros(2))


@cache
def compile_limited() -> None:
    """Compile the search under limits, and the local search that it calls."""
    # Imported late, since HiGHS and SciPy's graphs take a while to load.
    from robustz.solvers.limited.mean_branching import bound_runs
    from robustz.solvers.limited.solving import solve_within_limits
    from robustz.solvers.local_search import compile_annealing

    pairs = [(treated, control) for treated in range(3) for control in range(3)]
    instance = Instance.from_pairs([3.0, 5.1, 8.0], [0.0, 1.0, 2.5], pairs)
    measure = Imbalance(np.array([0.0, 1.0, 3.0]), np.array([0.0, 2.0, 7.0]))
    limited = replace(instance, limits=(Limit("x", measure, -0.6, 0.6),))
    list(solve_within_limits(limited, 1, [2], Budget()))
    compile_annealing({})
    bound_runs(np.ones(1), 1, 0.0, np.empty(1), np.empty(1))


def _graph(differences: list[float]) -> ClassGraph:
    """Return a graph of four disjoint pairs with these differences."""
    return Instance.from_pairs(differences, [0.0] * 4, [(unit, unit) for unit in range(4)]).classes


@solver(options=Options, solve_many=solve_many, warm_up=_warm_up, handles_limits=True)
def solve(problem: Problem) -> Solution:
    """Proves the true optimum by a hull search over min-cost flows."""
    return next(solve_many([problem]))[1]
