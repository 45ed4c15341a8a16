"""HiGHS as a back end, for linear programs."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import highspy
import numpy as np

from robustz.solvers.mip.program import TIME_LIMIT, Controls, Outcome, Parameters, Program

STRICT: Parameters = {"mip_feasibility_tolerance": 1e-9}
NO_PRESOLVE: Parameters = {"presolve": "off"}

_REASONS = {
    "kTimeLimit": TIME_LIMIT,
    "kSolutionLimit": "the node or solution limit",
    "kIterationLimit": "the iteration limit",
    "kMemoryLimit": "the memory limit",
    **dict.fromkeys(["kObjectiveTarget", "kObjectiveBound"], "the objective limit"),
    **dict.fromkeys(["kInterrupt", "kHighsInterrupt"], "an interrupt"),
}
_FEASIBLE = 2


def check(parameters: Parameters) -> None:
    _set(_silent(), parameters)


def solve(program: Program, controls: Controls) -> Outcome:
    highs = _silent()
    if controls.log:
        _set(highs, {"log_to_console": controls.log is True, "output_flag": True})
        _set(highs, {"log_file": controls.log} if isinstance(controls.log, str) else {})
    _build(highs, program)
    _set(highs, {"threads": controls.threads, "mip_rel_gap": controls.gap, **controls.parameters})
    if controls.start is not None:
        start = highspy.HighsSolution()
        start.col_value = controls.start.tolist()
        highs.setSolution(start)
    if on_incumbent := controls.on_incumbent:
        highs.cbMipImprovingSolution.subscribe(
            lambda event: on_incumbent(np.array(event.data_out.mip_solution))
        )
    _set(highs, {"time_limit": controls.seconds(highs.getOptions().time_limit)})
    _run(highs)

    status, info = highs.getModelStatus().name, highs.getInfo()
    if status in ("kInfeasible", "kUnboundedOrInfeasible"):
        return Outcome("infeasible")
    is_found = info.primal_solution_status == _FEASIBLE
    if not (is_found or status in _REASONS):
        raise RuntimeError(f"HiGHS ended with the status {status}")
    return Outcome(
        "solved" if status == "kOptimal" else "stopped",
        info.objective_function_value if is_found else None,
        info.mip_dual_bound if is_found and math.isfinite(info.mip_dual_bound) else math.inf,
        np.array(highs.getSolution().col_value) if is_found else None,
        _REASONS.get(status, f"HiGHS's status {status}"),
    )


def _run(highs: Any) -> None:
    """On a new thread: HiGHS fixes its number of threads for each thread that calls it."""
    highs.HandleUserInterrupt = True
    with ThreadPoolExecutor(1) as thread:
        try:
            thread.submit(highs.run).result()
        except KeyboardInterrupt:
            highs.cancelSolve()


def _silent() -> Any:
    highs: Any = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    return highs


def _build(highs: Any, program: Program) -> None:
    assert not program.products
    lp: Any = highspy.HighsLp()
    lp.num_col_, lp.num_row_ = len(program.lower), len(program.rows)
    lp.sense_, lp.col_cost_ = highspy.ObjSense.kMaximize, program.linear
    lp.col_lower_, lp.col_upper_ = program.lower, program.upper
    lp.row_lower_, lp.row_upper_ = np.array([row[1:] for row in program.rows]).T.copy()
    matrix = lp.a_matrix_
    matrix.format_ = highspy.MatrixFormat.kRowwise
    matrix.start_, matrix.index_, matrix.value_ = (part.tolist() for part in program.by_rows())
    kinds = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
    lp.integrality_ = [kinds[is_integer] for is_integer in program.is_integer.tolist()]
    highs.passModel(lp)


def _set(highs: Any, parameters: Parameters) -> None:
    for name, value in parameters.items():
        # As text, which HiGHS converts to each option's own type.
        text = str(value).lower() if isinstance(value, bool) else str(value)
        if highs.setOptionValue(name, text) == highspy.HighsStatus.kError:
            raise ValueError(f"HiGHS has no parameter {name!r}, or refuses the value {value!r}")
