"""The adapter that solves a mixed-integer linear program, given as arrays, with HiGHS."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import highspy
import numpy as np

from robustz.helpers.arrays import starts
from robustz.solvers.mip.backend import Controls, Outcome, Parameters, StopReason
from robustz.solvers.mip.model import MatrixProgram

STRICT: Parameters = {"mip_feasibility_tolerance": 1e-9}
NO_PRESOLVE: Parameters = {"presolve": "off"}

_REASONS = {
    "kTimeLimit": StopReason.TIME,
    "kSolutionLimit": StopReason.NODES_OR_SOLUTIONS,
    "kIterationLimit": StopReason.ITERATIONS,
    "kMemoryLimit": StopReason.MEMORY,
    "kObjectiveTarget": StopReason.OBJECTIVE,
    "kObjectiveBound": StopReason.OBJECTIVE,
    "kInterrupt": StopReason.INTERRUPT,
    "kHighsInterrupt": StopReason.INTERRUPT,
}
_SOLUTION_IS_FEASIBLE = 2


def check(parameters: Parameters) -> None:
    """Raise ValueError for a parameter that HiGHS does not take."""
    _set_parameters(_silent_highs(), parameters)


def solve(program: MatrixProgram, controls: Controls) -> Outcome:
    """Solve a program whose objective is linear."""
    highs = _silent_highs()
    if controls.log:
        _set_parameters(highs, {"log_to_console": controls.log is True, "output_flag": True})
        if isinstance(controls.log, str):
            _set_parameters(highs, {"log_file": controls.log})
    _build(highs, program)
    defaults = {"threads": controls.threads, "mip_rel_gap": controls.gap}
    _set_parameters(highs, {**defaults, **controls.parameters})
    if controls.warm_start is not None:
        start = highspy.HighsSolution()
        start.col_value = controls.warm_start.tolist()
        highs.setSolution(start)
    if on_incumbent := controls.on_incumbent:
        highs.cbMipImprovingSolution.subscribe(
            lambda event: on_incumbent(np.array(event.data_out.mip_solution))
        )
    _set_parameters(highs, {"time_limit": controls.seconds_left(highs.getOptions().time_limit)})
    _run(highs)
    return _outcome(highs)


def _silent_highs() -> Any:
    highs: Any = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    return highs


def _build(highs: Any, program: MatrixProgram) -> None:
    assert not program.products
    count = len(program.lower)
    highs.addVars(count, program.lower, program.upper)
    highs.changeColsIntegrality(count, np.arange(count), program.is_integer.astype(np.uint8))
    highs.changeColsCost(count, np.arange(count), program.linear)
    highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
    columns, weights, products, least, most = zip(*program.rows, strict=True)
    assert not any(products)
    row_starts = starts(np.array([len(row) for row in columns]))
    matrix = (row_starts[-1], row_starts[:-1], np.concatenate(columns), np.concatenate(weights))
    highs.addRows(len(program.rows), np.array(least), np.array(most), *matrix)


def _run(highs: Any) -> None:
    """Run on a new thread, since HiGHS fixes its number of threads for each that calls it."""
    highs.HandleUserInterrupt = True
    with ThreadPoolExecutor(1) as thread:
        try:
            thread.submit(highs.run).result()
        except KeyboardInterrupt:
            highs.cancelSolve()


def _outcome(highs: Any) -> Outcome:
    status = highs.getModelStatus().name
    if status in ("kInfeasible", "kUnboundedOrInfeasible"):
        return Outcome("infeasible")
    info = highs.getInfo()
    if info.primal_solution_status != _SOLUTION_IS_FEASIBLE:
        if status not in _REASONS:
            raise RuntimeError(f"HiGHS ended with the status {status}")
        return Outcome("stopped", reason=_REASONS[status])
    return Outcome(
        state="solved" if status == "kOptimal" else "stopped",
        objective=info.objective_function_value,
        bound=info.mip_dual_bound if math.isfinite(info.mip_dual_bound) else math.inf,
        values=np.array(highs.getSolution().col_value),
        reason=_REASONS.get(status, f"HiGHS's status {status}"),
    )


def _set_parameters(highs: Any, parameters: Parameters) -> None:
    for name, value in parameters.items():
        # As text, which HiGHS converts to each option's type.
        text = str(value).lower() if isinstance(value, bool) else str(value)
        if highs.setOptionValue(name, text) == highspy.HighsStatus.kError:
            raise ValueError(f"HiGHS has no parameter {name!r}, or refuses the value {value!r}")
