"""The quadratic integer programs of Islam, Morshed and Noor-E-Alam (Table 2).

Their objectives stand in for Z, so solving one proves nothing about Z and gives no bound.
"""

from typing import Literal

from pydantic import Field

from robustz.problem import Problem, Solution
from robustz.settings import Settings
from robustz.solvers.mip.adapter import NO_INCUMBENT, mip_solver
from robustz.solvers.mip.backend import Backend, Name
from robustz.solvers.mip.model import MatchingModel


class Options(Settings):
    form: Literal["compact", "expanded"] = "compact"
    """S as one variable, or S² expanded over the pairs as published. It is the same program."""
    mip_gap: float = Field(default=1e-6, ge=0)


def _solve(problem: Problem, name: Name) -> Solution:
    options = Options(**problem.options)
    backend = Backend(name, problem.time_limit)
    model = MatchingModel(problem)
    total = model.total_as_variable() if options.form == "compact" else model.total

    # On signed differences, these two programs are all four of the table.
    for side in (1, -1):
        model.maximise(side * (total * total - model.squares))
        model.require(side * total >= 0)
        outcome = backend.solve(model.pyomo, options.mip_gap, feasible=side < 0)
        if outcome.state != "infeasible":
            break
    if outcome.objective is None:
        return NO_INCUMBENT
    return Solution(
        class_counts=model.matching(),
        solver_gap=outcome.gap,
        message="stopped at the time limit" if outcome.state == "stopped" else "",
        details={"case": 1 if side == problem.sign else 2},
    )


@mip_solver(Options, "gurobi")
def solve_on_gurobi(problem: Problem) -> Solution:
    """The paper's quadratic integer programs, on Gurobi."""
    return _solve(problem, "gurobi")


@mip_solver(Options, "scip")
def solve_on_scip(problem: Problem) -> Solution:
    """The paper's quadratic integer programs, on SCIP."""
    return _solve(problem, "scip")
