"""The quadratic integer programs of Islam, Morshed and Noor-E-Alam (Table 2).

Their objectives stand in for Z, so solving one proves nothing about Z and gives no bound.
"""

from typing import Literal

from pydantic import Field

from robustz.core.problem import Definitive, Problem, Solution
from robustz.solvers.mip.adapter import mip_solver
from robustz.solvers.mip.backend import Backend
from robustz.solvers.mip.natives import Name
from robustz.solvers.mip.options import MipOptions


class Options(MipOptions):
    form: Literal["compact", "expanded"] = "compact"
    """S as one variable, or S² expanded over the pairs as published. It is the same program."""
    mip_gap: float = Field(default=1e-6, ge=0)


class GurobiOptions(Options):
    @property
    def back_end(self) -> Name:
        return "gurobi"


class ScipOptions(Options):
    @property
    def back_end(self) -> Name:
        return "scip"


def _solve(problem: Problem, options: Options) -> Solution:
    backend = Backend(problem, options)
    model = backend.model
    total = model.total_as_variable() if options.form == "compact" else model.total

    # On signed differences, these two programs are all four of the table.
    for side in (1, -1):
        model.maximise(side * (total * total - model.squares))
        model.require(side * total >= 0)
        outcome = backend.solve(options.mip_gap, feasible=side < 0)
        if outcome.state != "infeasible":
            break
    if outcome.values is None:
        return backend.nothing_found()
    return Definitive(
        class_counts=model.matching(outcome.values),
        solver_gap=outcome.gap,
        message=backend.message,
        details={"case": 1 if side == problem.sign else 2},
    )


@mip_solver(GurobiOptions)
def solve_on_gurobi(problem: Problem) -> Solution:
    """The paper's quadratic integer programs, on Gurobi."""
    return _solve(problem, GurobiOptions(**problem.options))


@mip_solver(ScipOptions)
def solve_on_scip(problem: Problem) -> Solution:
    """The paper's quadratic integer programs, on SCIP."""
    return _solve(problem, ScipOptions(**problem.options))
