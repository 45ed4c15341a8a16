"""The adapter that solves a mixed-integer program, given as arrays, with Gurobi."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

import gurobipy
import numpy as np
from gurobipy import GRB

from robustz.helpers.arrays import Floats
from robustz.solvers.mip.backend import Controls, Outcome, Parameters, StopReason, UnavailableError
from robustz.solvers.mip.model import MatrixProgram, Products

STRICT: Parameters = {"FeasibilityTol": 1e-9, "IntFeasTol": 1e-9}
NO_PRESOLVE: Parameters = {"Presolve": 0}

_LICENCE_ERRORS = (GRB.Error.NO_LICENSE, GRB.Error.SIZE_LIMIT_EXCEEDED)
_BEYOND_ANY_SIZE_LIMIT = 10_000
_REASONS = {
    GRB.TIME_LIMIT: StopReason.TIME,
    GRB.WORK_LIMIT: StopReason.WORK,
    GRB.NODE_LIMIT: StopReason.NODES,
    GRB.ITERATION_LIMIT: StopReason.ITERATIONS,
    GRB.SOLUTION_LIMIT: StopReason.SOLUTIONS,
    GRB.MEM_LIMIT: StopReason.MEMORY,
    GRB.USER_OBJ_LIMIT: StopReason.OBJECTIVE,
    GRB.CUTOFF: StopReason.CUTOFF,
    GRB.INTERRUPTED: StopReason.INTERRUPT,
}


@cache
def environment() -> Any:
    """Return the process's one environment, since a floating licence counts each."""
    return gurobipy.Env(params={"OutputFlag": 0})


def check(parameters: Parameters) -> None:
    """Raise ValueError for a parameter that Gurobi does not take."""
    with gurobipy.Model(env=environment()) as model:
        _set_parameters(model, parameters)


def require_licence(variables: int) -> None:
    """Raise UnavailableError unless the licence covers a quadratic model of so many variables."""
    with _new_model() as model:
        first = model.addVar()
        model.addVars(min(variables, _BEYOND_ANY_SIZE_LIMIT) - 1)
        model.addQConstr(first * first <= 1)
        model.optimize()


def solve(program: MatrixProgram, controls: Controls) -> Outcome:
    """Solve a program, or raise UnavailableError if the licence does not cover it."""
    with _new_model() as model:
        variables = _build(model, program)
        _configure(model, variables, controls)
        return _optimise(model, variables, controls)


@contextmanager
def _new_model() -> Iterator[Any]:
    """Yield an empty model, and turn the licence's refusal of it into UnavailableError."""
    try:
        with gurobipy.Model(env=environment()) as model:
            yield model
    except gurobipy.GurobiError as error:
        if error.errno in _LICENCE_ERRORS:
            reason = str(error).partition(";")[0]  # the rest is where to buy a licence
            raise UnavailableError(f"Gurobi's licence refuses this model: {reason}") from None
        raise


def _build(model: Any, program: MatrixProgram) -> list[Any]:
    """Add the program to an empty model, and return its variables."""
    kinds = np.where(program.upper == 1, GRB.BINARY, GRB.INTEGER)
    kinds[~program.is_integer] = GRB.CONTINUOUS
    bounds = {"lb": program.lower.tolist(), "ub": program.upper.tolist()}
    variables = list(model.addVars(len(kinds), **bounds, vtype=kinds.tolist()).values())

    def expression(weights: Floats, of: list[Any], products: Products) -> Any:
        linear = gurobipy.LinExpr(weights.tolist(), of)
        if not products:
            return linear
        total = gurobipy.QuadExpr(linear)
        for first, second, weight in products:
            total.addTerms(weight, variables[first], variables[second])
        return total

    for columns, weights, products, least, most in program.rows:
        total = expression(weights, [variables[column] for column in columns], products)
        add = model.addQConstr if products else model.addLConstr
        if math.isfinite(least) and least != most:
            add(total, GRB.GREATER_EQUAL, least)
        if math.isfinite(most):
            add(total, GRB.EQUAL if least == most else GRB.LESS_EQUAL, most)
    model.setObjective(expression(program.linear, variables, program.products), GRB.MAXIMIZE)
    return variables


def _configure(model: Any, variables: list[Any], controls: Controls) -> None:
    if controls.log:
        _set_parameters(model, {"LogToConsole": controls.log is True, "OutputFlag": 1})
        if isinstance(controls.log, str):
            _set_parameters(model, {"LogFile": controls.log})
    defaults = {"Threads": controls.threads, "MIPGap": controls.gap}
    _set_parameters(model, {**defaults, **controls.parameters})
    if controls.warm_start is not None:
        model.setAttr("Start", variables, controls.warm_start.tolist())
    model.setParam("TimeLimit", controls.seconds_left(model.Params.TimeLimit))


def _optimise(model: Any, variables: list[Any], controls: Controls) -> Outcome:
    # Kept here too, since some ways of stopping leave the model without a solution to ask for.
    incumbent = Outcome("stopped")

    def watch(model: Any, where: int) -> None:
        nonlocal incumbent
        if where != GRB.Callback.MIPSOL:
            return
        objective = model.cbGet(GRB.Callback.MIPSOL_OBJ)
        if incumbent.objective is None or objective > incumbent.objective:
            values = np.array(model.cbGetSolution(variables))
            incumbent = Outcome("stopped", objective, values=values)
            if controls.on_incumbent:
                controls.on_incumbent(values)

    try:
        model.optimize(watch)
    except KeyboardInterrupt:
        return replace(incumbent, reason=StopReason.INTERRUPT)
    except gurobipy.GurobiError as error:
        # MemLimit, unlike SoftMemLimit, ends in an error.
        if error.errno != GRB.Error.OUT_OF_MEMORY:
            raise
        return replace(incumbent, reason=StopReason.MEMORY)
    if model.Status in (GRB.INFEASIBLE, GRB.INF_OR_UNBD):
        return Outcome("infeasible")
    bound = getattr(model, "ObjBound", math.inf)
    return Outcome(
        state="solved" if model.Status == GRB.OPTIMAL else "stopped",
        objective=model.ObjVal if model.SolCount else None,
        bound=bound if abs(bound) < GRB.INFINITY else math.inf,
        values=np.array(model.getAttr("X", variables)) if model.SolCount else None,
        reason=_REASONS.get(model.Status, f"Gurobi's status {model.Status}"),
    )


def _set_parameters(model: Any, parameters: Parameters) -> None:
    for name, value in parameters.items():
        try:
            # setParam takes wildcards, and only prints a warning for an unknown name.
            is_known = "*" not in name and model.getParamInfo(name) is not None
            if is_known:
                model.setParam(name, int(value) if isinstance(value, bool) else value)
        except (gurobipy.GurobiError, TypeError, ValueError) as error:
            raise ValueError(f"Gurobi refuses the parameter {name} = {value!r}: {error}") from None
        if not is_known:
            raise ValueError(f"Gurobi has no parameter {name!r}")
