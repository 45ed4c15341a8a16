"""Gurobi as a back end."""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import gurobipy
import numpy as np
from gurobipy import GRB

from robustz.solvers.mip.program import (
    TIME_LIMIT,
    Controls,
    Outcome,
    Parameters,
    Program,
    UnavailableError,
)

STRICT: Parameters = {"FeasibilityTol": 1e-9, "IntFeasTol": 1e-9}
NO_PRESOLVE: Parameters = {"Presolve": 0}

_LICENCE_ERRORS = (GRB.Error.NO_LICENSE, GRB.Error.SIZE_LIMIT_EXCEEDED)
_REASONS = {
    GRB.TIME_LIMIT: TIME_LIMIT,
    GRB.WORK_LIMIT: "the work limit",
    GRB.NODE_LIMIT: "the node limit",
    GRB.ITERATION_LIMIT: "the iteration limit",
    GRB.SOLUTION_LIMIT: "the solution limit",
    GRB.MEM_LIMIT: "the memory limit",
    GRB.USER_OBJ_LIMIT: "the objective limit",
    GRB.CUTOFF: "the cutoff",
    GRB.INTERRUPTED: "an interrupt",
}


@cache
def environment() -> Any:
    """One for the life of the process, since a floating licence counts each."""
    return gurobipy.Env(params={"OutputFlag": 0})


def check(parameters: Parameters) -> None:
    with gurobipy.Model(env=environment()) as model:
        _set(model, parameters)


def solve(program: Program, controls: Controls) -> Outcome:
    try:
        with gurobipy.Model(env=environment()) as model:
            return _solve(model, _build(model, program), controls)
    except gurobipy.GurobiError as error:
        if error.errno in _LICENCE_ERRORS:
            reason = str(error).partition(";")[0]
            raise UnavailableError(f"Gurobi's licence refuses this model: {reason}") from None
        raise


def _build(model: Any, program: Program) -> list[Any]:
    kinds = np.where(program.upper == 1, GRB.BINARY, GRB.INTEGER)
    kinds[~program.is_integer] = GRB.CONTINUOUS
    bounds = {"lb": program.lower.tolist(), "ub": program.upper.tolist()}
    variables = list(model.addVars(len(kinds), **bounds, vtype=kinds.tolist()).values())
    for (columns, weights), least, most in program.rows:
        total = gurobipy.LinExpr(weights.tolist(), [variables[column] for column in columns])
        sides = (
            {GRB.EQUAL: most} if least == most else {GRB.GREATER_EQUAL: least, GRB.LESS_EQUAL: most}
        )
        for sense, limit in sides.items():
            if math.isfinite(limit):
                model.addLConstr(total, sense, limit)
    objective = gurobipy.QuadExpr(gurobipy.LinExpr(program.linear.tolist(), variables))
    for first, second, weight in program.products:
        objective.addTerms(weight, variables[first], variables[second])
    model.setObjective(objective, GRB.MAXIMIZE)
    return variables


def _solve(model: Any, variables: list[Any], controls: Controls) -> Outcome:
    if controls.log:
        _set(model, {"LogToConsole": controls.log is True, "OutputFlag": 1})
        _set(model, {"LogFile": controls.log} if isinstance(controls.log, str) else {})
    _set(model, {"Threads": controls.threads, "MIPGap": controls.gap, **controls.parameters})
    if controls.start is not None:
        model.setAttr("Start", variables, controls.start.tolist())
    model.setParam("TimeLimit", controls.seconds(model.Params.TimeLimit))
    latest = [Outcome("stopped")]

    def watch(model: Any, where: int) -> None:
        if where == GRB.Callback.MIPSOL:
            values, objective = (
                np.array(model.cbGetSolution(variables)),
                model.cbGet(GRB.Callback.MIPSOL_OBJ),
            )
            if latest[0].objective is None or objective > latest[0].objective:
                latest[0] = Outcome("stopped", objective, values=values)
                if controls.on_incumbent:
                    controls.on_incumbent(values)

    try:
        model.optimize(watch)
    except KeyboardInterrupt:
        return replace(latest[0], reason="an interrupt")
    except gurobipy.GurobiError as error:
        # MemLimit, unlike SoftMemLimit, leaves the model without a solution to ask for.
        if error.errno != GRB.Error.OUT_OF_MEMORY:
            raise
        return replace(latest[0], reason="the memory limit")
    if model.Status in (GRB.INFEASIBLE, GRB.INF_OR_UNBD):
        return Outcome("infeasible")
    bound = getattr(model, "ObjBound", math.inf)
    return Outcome(
        "solved" if model.Status == GRB.OPTIMAL else "stopped",
        model.ObjVal if model.SolCount else None,
        bound if abs(bound) < GRB.INFINITY else math.inf,
        np.array(model.getAttr("X", variables)) if model.SolCount else None,
        _REASONS.get(model.Status, f"Gurobi's status {model.Status}"),
    )


def _set(model: Any, parameters: Parameters) -> None:
    for name, value in parameters.items():
        try:
            # On its own, setParam only prints a warning for an unknown name.
            is_known = "*" not in name and model.getParamInfo(name) is not None
            if is_known:
                model.setParam(name, int(value) if isinstance(value, bool) else value)
        except (gurobipy.GurobiError, TypeError, ValueError) as error:
            raise ValueError(f"Gurobi refuses the parameter {name} = {value!r}: {error}") from None
        if not is_known:
            raise ValueError(f"Gurobi has no parameter {name!r}")
