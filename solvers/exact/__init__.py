"""The exact solver: a search along the hull of (S, Q) over a min-cost-flow oracle."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

from pydantic import Field

from robustz.core.instance import Instance
from robustz.core.problem import Problem, Solution
from robustz.core.range_graph import RangeGraph
from robustz.helpers.settings import Settings
from robustz.plugins.declaration import solver
from robustz.solvers.budget import Budget
from robustz.solvers.exact.branching import TOLERANCE
from robustz.solvers.exact.choice import prefers_simplex
from robustz.solvers.exact.geometry import is_open
from robustz.solvers.exact.in_turn import solve_in_turn
from robustz.solvers.exact.together import solve_together
from robustz.solvers.exact.warming import compile_paths, compile_simplex
from robustz.solvers.simplex.layout import lay_out


class Options(Settings):
    # Left out when unset, so that a run compares with one from before the option.
    oracle: Literal["auto", "paths", "simplex"] = Field("auto", exclude_if=lambda o: o == "auto")


def solve_many(
    problems: Sequence[Problem], budget: Budget | None = None
) -> Iterator[tuple[int, Solution]]:
    """A ``budget`` takes the place of the problems' time limit."""
    first = problems[0]
    graph, sign, sizes = first.instance.classes, first.sign, sorted({p.n for p in problems})
    budget = budget or Budget.from_now(first.time_limit)
    oracle = first.options.get("oracle", "auto")
    if oracle == "auto":
        oracle = "simplex" if prefers_simplex(first.instance, sizes) else "paths"
    if oracle == "simplex":
        answers = solve_in_turn(lay_out(graph, sign), sizes, budget)
    else:
        listed = graph.listed() if isinstance(graph, RangeGraph) else graph
        answers = solve_together(listed, sign, sizes, budget)
    for n, matching, z, bound, details in answers:
        message = "stopped before the gap closed" if is_open(bound, z, 2 * TOLERANCE) else ""
        details["oracle"] = oracle
        yield (
            n,
            Solution(
                class_counts=matching, bound=sign * bound + 0.0, message=message, details=details
            ),
        )


def warm_up_for(instance: Instance, sizes: Sequence[int]) -> None:
    """Compile only the oracle that these will use, which halves a newcomer's first wait."""
    (compile_simplex if prefers_simplex(instance, sizes) else compile_paths)()


def _warm_up(options: Mapping[str, Any]) -> None:
    compile_paths()
    compile_simplex()


@solver(options=Options, solve_many=solve_many, warm_up=_warm_up)
def solve(problem: Problem) -> Solution:
    """Proves the true optimum by a hull search over min-cost flows."""
    return next(solve_many([problem]))[1]
