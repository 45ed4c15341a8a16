"""SCIP as a back end."""

import math
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt.scip import Expr, ExprCons, Term

from robustz.helpers.arrays import Floats
from robustz.solvers.mip.program import TIME_LIMIT, Controls, Outcome, Parameters, Program

STRICT: Parameters = {"numerics/feastol": 1e-9}
NO_PRESOLVE: Parameters = {"presolving/maxrounds": 0}

_REASONS = {
    "timelimit": TIME_LIMIT,
    **dict.fromkeys(["nodelimit", "totalnodelimit", "stallnodelimit"], "the node limit"),
    **dict.fromkeys(["sollimit", "bestsollimit"], "the solution limit"),
    "memlimit": "the memory limit",
    "userinterrupt": "an interrupt",
}


def check(parameters: Parameters) -> None:
    model = pyscipopt.Model()
    known = model.getParams()
    for name, value in parameters.items():
        if name not in known:
            raise ValueError(f"SCIP has no parameter {name!r}")
        try:
            model.setParam(name, value)
        except Exception as error:  # it raises plain exceptions too
            raise ValueError(f"SCIP refuses the parameter {name} = {value!r}: {error}") from None


def solve(program: Program, controls: Controls) -> Outcome:
    model: Any = pyscipopt.Model()
    model.hideOutput(quiet=controls.log is not True)
    if isinstance(controls.log, str):
        model.setLogfile(controls.log)
    variables = _build(model, program)

    def best_values() -> Floats:
        best = model.getBestSol()
        return np.array([model.getSolVal(best, variable) for variable in variables])

    if on_incumbent := controls.on_incumbent:
        model.includeEventhdlr(_Watcher(lambda: on_incumbent(best_values())), "incumbents", "")
    model.setParams({"lp/threads": controls.threads, "limits/gap": controls.gap})
    model.setParams(dict(controls.parameters))
    model.setParam("limits/time", controls.seconds(model.getParam("limits/time")))
    model.optimize()
    status, bound, is_found = model.getStatus(), model.getDualbound(), model.getNSols() > 0
    if status in ("infeasible", "inforunbd"):
        return Outcome("infeasible")
    return Outcome(
        "solved" if status in ("optimal", "gaplimit") else "stopped",
        model.getSolObjVal(model.getBestSol()) if is_found else None,
        bound if abs(bound) < model.infinity() else math.inf,
        best_values() if is_found else None,
        _REASONS.get(status, f"SCIP's status {status!r}"),
    )


def _build(model: Any, program: Program) -> list[Any]:
    """Each expression is made whole: adding term to term copies it every time."""
    kinds = np.where(program.is_integer, np.where(program.upper == 1, "B", "I"), "C")
    columns = zip(kinds.tolist(), program.lower.tolist(), program.upper.tolist(), strict=True)
    variables = [model.addVar(vtype=kind, lb=lower, ub=upper) for kind, lower, upper in columns]
    terms = [Term(variable) for variable in variables]
    for (used, weights), *limits in program.rows:
        total = Expr(dict(zip((terms[column] for column in used), weights.tolist(), strict=True)))
        least, most = (limit if math.isfinite(limit) else None for limit in limits)
        model.addCons(ExprCons(total, lhs=least, rhs=most))
    objective = dict(zip(terms, program.linear.tolist(), strict=True))
    objective |= {Term(variables[i], variables[j]): weight for i, j, weight in program.products}
    # SCIP's objective must be linear, so a variable stands for it.
    value = model.addVar(lb=None)
    excess = {term: -weight for term, weight in objective.items() if weight} | {Term(value): 1.0}
    model.addCons(ExprCons(Expr(excess), rhs=0.0))
    model.setObjective(value, "maximize")
    return variables


class _Watcher(pyscipopt.Eventhdlr):  # type: ignore[misc]
    def __init__(self, on_incumbent: Any) -> None:
        self._on_incumbent = on_incumbent

    def eventinit(self) -> None:
        self.model.catchEvent(pyscipopt.SCIP_EVENTTYPE.BESTSOLFOUND, self)

    def eventexec(self, event: object) -> None:
        self._on_incumbent()
