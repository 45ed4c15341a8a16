"""Declaring a solver that runs on a MIP back end."""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

from pydantic import BaseModel

from robustz.plugin import Solver
from robustz.problem import SENSES, Problem, Solution
from robustz.solvers.mip.backend import Name, UnavailableError, why_unavailable
from robustz.solving import warm_up_instance

NO_INCUMBENT = Solution(status="timeout", message="no matching was found within the time limit")


def mip_solver(
    options: type[BaseModel], backend: Name | None = None
) -> Callable[[Callable[[Problem], Solution]], Solver]:
    """Without a fixed ``backend``, the option of that name chooses it."""

    def declare(method: Callable[[Problem], Solution]) -> Solver:
        @wraps(method)
        def solve(problem: Problem) -> Solution:
            try:
                return method(problem)
            except UnavailableError as refusal:
                return Solution(status="unavailable", message=str(refusal))

        def warm_up(chosen: Mapping[str, Any]) -> None:
            for sense in SENSES:
                solve(Problem(warm_up_instance(), 3, sense, time_limit=0.5, options=chosen))

        def unavailable(chosen: Mapping[str, Any]) -> str | None:
            return why_unavailable(backend or chosen["backend"])

        return Solver(solve, options, warm_up=warm_up, unavailable=unavailable)

    return declare
