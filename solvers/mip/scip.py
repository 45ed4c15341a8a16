"""The adapter that solves a mixed-integer program, given as arrays, with SCIP."""

import math
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt.scip import Expr, ExprCons, Term

from robustz.helpers.arrays import Floats
from robustz.solvers.mip.backend import Controls, Outcome, Parameters, StopReason
from robustz.solvers.mip.model import MatrixProgram, Products

# What the caller adds for an exact answer, and to check a doubtful verdict.
# At this tolerance probing cuts off feasible points, and so proves a poor start optimal.
STRICT: Parameters = {"numerics/feastol": 1e-9, "propagating/probing/maxprerounds": 0}
NO_PRESOLVE: Parameters = {"presolving/maxrounds": 0}

_REASONS = {
    "timelimit": StopReason.TIME,
    "nodelimit": StopReason.NODES,
    "totalnodelimit": StopReason.NODES,
    "stallnodelimit": StopReason.NODES,
    "sollimit": StopReason.SOLUTIONS,
    "bestsollimit": StopReason.SOLUTIONS,
    "memlimit": StopReason.MEMORY,
    "userinterrupt": StopReason.INTERRUPT,
}


def check(parameters: Parameters) -> None:
    """Raise ValueError for a parameter that SCIP does not take."""
    model = pyscipopt.Model()
    known = model.getParams()
    for name, value in parameters.items():
        if name not in known:
            raise ValueError(f"SCIP has no parameter {name!r}")
        try:
            model.setParam(name, value)
        except Exception as error:  # it raises plain exceptions too
            raise ValueError(f"SCIP refuses the parameter {name} = {value!r}: {error}") from None


def solve(program: MatrixProgram, controls: Controls) -> Outcome:
    """Solve a program, from the warm start if that is feasible."""
    model: Any = pyscipopt.Model()
    model.hideOutput(quiet=controls.log is not True)
    if isinstance(controls.log, str):
        model.setLogfile(controls.log)
    variables = _build(model, program, controls.warm_start)

    def best_values() -> Floats:
        best = model.getBestSol()
        return np.array([model.getSolVal(best, variable) for variable in variables])

    if on_incumbent := controls.on_incumbent:
        events = [pyscipopt.SCIP_EVENTTYPE.BESTSOLFOUND]
        model.attachEventHandlerCallback(lambda *_: on_incumbent(best_values()), events)
    model.setParams({"lp/threads": controls.threads, "limits/gap": controls.gap})
    model.setParams(dict(controls.parameters))
    model.setParam("limits/time", controls.seconds_left(model.getParam("limits/time")))
    model.optimize()

    status = model.getStatus()
    if status in ("infeasible", "inforunbd"):  # every model of ours is bounded
        return Outcome("infeasible")
    bound = model.getDualbound()
    has_incumbent = model.getNSols() > 0
    return Outcome(
        state="solved" if status in ("optimal", "gaplimit") else "stopped",
        objective=model.getSolObjVal(model.getBestSol()) if has_incumbent else None,
        bound=bound if abs(bound) < model.infinity() else math.inf,
        values=best_values() if has_incumbent else None,
        reason=_REASONS.get(status, f"SCIP's status {status!r}"),
    )


def _build(model: Any, program: MatrixProgram, start: Floats | None) -> list[Any]:
    """Add the program to an empty model, and return its variables.

    Each expression is made whole, since adding term to term would copy it every time.
    """
    kinds = np.where(program.is_integer, np.where(program.upper == 1, "B", "I"), "C")
    domains = zip(kinds.tolist(), program.lower.tolist(), program.upper.tolist(), strict=True)
    variables = [model.addVar(vtype=kind, lb=lower, ub=upper) for kind, lower, upper in domains]
    terms = [Term(variable) for variable in variables]

    def quadratic(products: Products) -> dict[Term, float]:
        return {Term(variables[i], variables[j]): weight for i, j, weight in products}

    for columns, weights, products, least, most in program.rows:
        row_terms = [terms[column] for column in columns]
        total = Expr(dict(zip(row_terms, weights.tolist(), strict=True)) | quadratic(products))
        lhs = least if math.isfinite(least) else None
        rhs = most if math.isfinite(most) else None
        model.addCons(ExprCons(total, lhs=lhs, rhs=rhs))

    objective = dict(zip(terms, program.linear.tolist(), strict=True))
    objective |= quadratic(program.products)
    # SCIP's objective must be linear, so it maximises a variable with value − objective ≤ 0.
    value = model.addVar(lb=None)
    excess = {term: -weight for term, weight in objective.items() if weight} | {Term(value): 1.0}
    model.addCons(ExprCons(Expr(excess), rhs=0.0))
    model.setObjective(value, "maximize")
    if start is not None:
        product_sum = sum(weight * start[i] * start[j] for i, j, weight in program.products)
        reached = program.linear @ start + product_sum
        solution = model.createSol()
        for variable, number in zip([*variables, value], [*start.tolist(), reached], strict=True):
            model.setSolVal(solution, variable, number)
        model.addSol(solution)
    return variables
