"""Declaring a solver that runs on a MIP back end."""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any

from robustz.core.problem import SENSES, Problem, Solution
from robustz.plugins.declaration import Solver
from robustz.plugins.solving import warm_up_instance
from robustz.solvers.mip.natives import why_unavailable
from robustz.solvers.mip.options import MipOptions
from robustz.solvers.mip.program import UnavailableError


def mip_solver(
    options: type[MipOptions], handles_limits: bool = False
) -> Callable[[Callable[[Problem], Solution]], Solver]:
    def declare(method: Callable[[Problem], Solution]) -> Solver:
        @wraps(method)
        def solve(problem: Problem) -> Solution:
            try:
                return method(problem)
            except UnavailableError as refusal:
                return Solution(status="unavailable", message=str(refusal))

        def warm_up(chosen: Mapping[str, Any]) -> None:
            silent = {**chosen, "log": False, "write_model": ""}
            for sense in SENSES:
                solve(Problem(warm_up_instance(), 3, sense, time_limit=0.5, options=silent))

        def unavailable(chosen: Mapping[str, Any]) -> str | None:
            return why_unavailable(options(**chosen).back_end)

        return Solver(
            solve, options, warm_up=warm_up, unavailable=unavailable, handles_limits=handles_limits
        )

    return declare
