"""The exact solver: a search along the hull of (S, Q) over a min-cost-flow oracle."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from pydantic import Field

from robustz.core.classes import ClassGraph
from robustz.core.instance import Instance
from robustz.core.problem import Form, Problem, Solution
from robustz.core.range_graph import RangeGraph
from robustz.helpers.settings import Settings
from robustz.plugins.declaration import solver
from robustz.solvers.budget import Budget, Reporter
from robustz.solvers.exact.answers import Answer, LastResort
from robustz.solvers.exact.branching import TOLERANCE
from robustz.solvers.exact.choice import prefers_simplex
from robustz.solvers.exact.geometry import is_open
from robustz.solvers.exact.in_turn import solve_in_turn
from robustz.solvers.exact.together import solve_together
from robustz.solvers.exact.warming import compile_limited, compile_paths, compile_simplex
from robustz.solvers.exact.zooming import clusters_of
from robustz.solvers.simplex.layout import lay_out

_A_MOMENT_S = 0.002
_SHARE_FOR_A_CLUSTER = 0.7


class Options(Settings):
    # Left out when unset, so that a run compares with one from before the option.
    oracle: Literal["auto", "paths", "simplex"] = Field("auto", exclude_if=lambda o: o == "auto")


def solve_many(
    problems: Sequence[Problem], budget: Budget | None = None
) -> Iterator[tuple[int, Solution]]:
    """A ``budget`` takes the place of the problems' time limit."""
    first = problems[0]
    graph, sign, sizes = first.instance.classes, first.sign, sorted({p.n for p in problems})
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
        yield (
            n,
            Solution(
                class_counts=matching, bound=sign * bound + 0.0, message=message, details=details
            ),
        )


def _at_every_scale(
    graph: ClassGraph, sign: int, sizes: list[int], oracle: str, budget: Budget
) -> Iterator[Answer]:
    """The better of the answers for the whole graph and for each of its clusters, if it has any."""
    inner = defaultdict[int, list[Answer]](list)
    for cluster, indices, largest in clusters_of(graph, sizes[0]):
        own = replace(
            budget.share(_SHARE_FOR_A_CLUSTER), found=lambda *_: None, report=lambda *_: None
        )
        for answer in _at_every_scale(
            cluster, sign, [n for n in sizes if n <= largest], oracle, own
        ):
            matching = answer.matching._replace(indices=indices[answer.matching.indices])
            inner[answer.n].append(answer._replace(matching=matching))
            budget.found(answer.n, Form.CLASS_COUNTS, matching)
    if oracle == "simplex":
        answers = solve_in_turn(lay_out(graph, sign), sizes, budget)
    else:
        listed = graph.listed() if isinstance(graph, RangeGraph) else graph
        answers = solve_together(listed, sign, sizes, budget)
    for answer in answers:
        for other in inner.pop(answer.n, ()):
            bound = max(answer.bound, other.bound)
            answer = (other if other.z > answer.z else answer)._replace(bound=bound)
        yield answer


def _reporter(problems: Sequence[Problem]) -> Reporter:
    """A solve that ends within a moment has nothing to gain by reporting."""
    listeners, started = {p.n: p._listener for p in problems}, time.perf_counter()

    def report(n: int, form: Form, matching: object) -> None:
        if (listener := listeners[n]) and time.perf_counter() - started > _A_MOMENT_S:
            listener(form, matching)

    return report


def _under_limits(
    instance: Instance, sign: int, sizes: Sequence[int], budget: Budget
) -> Iterator[tuple[int, Solution]]:
    """Where that search leaves no finite bound, one that ignores the limits holds too."""
    from robustz.solvers.limited.sizes_in_turn import solve_within_limits

    resort = LastResort(lay_out(instance.classes, sign))
    for n, solution in solve_within_limits(instance, sign, sizes, budget):
        if solution.bound == sign * math.inf and solution.message:
            resort.prepare([n], budget)
            yield n, replace(solution, bound=sign * resort.bound(n))
        else:
            yield n, solution


def warm_up_for(instance: Instance, sizes: Sequence[int]) -> None:
    """Compile only the oracle that these will use, which halves a newcomer's first wait."""
    if instance.limits:
        compile_limited()
    else:
        (compile_simplex if prefers_simplex(instance, sizes) else compile_paths)()


def _warm_up(options: Mapping[str, Any]) -> None:
    compile_paths()
    compile_simplex()
    compile_limited()


@solver(options=Options, solve_many=solve_many, warm_up=_warm_up, handles_limits=True)
def solve(problem: Problem) -> Solution:
    """Proves the true optimum by a hull search over min-cost flows."""
    return next(solve_many([problem]))[1]
