"""The extreme of Z as one nonconvex mixed-integer program, handed whole to a global solver.

With S the sum of a matching's differences and Q the sum of their squares, Z = t / √(1 − t²/n) rises
with t = S / √Q. So the model maximises t subject to t · root ≤ S and root² = Q, and the back end's
spatial branch and bound does the rest. Unlike Z, t is bounded, which makes the relaxation far
tighter. It is here as the baseline that a special method has to beat.
"""

import math
import time
from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import Field

from robustz.core.checker import Result, score
from robustz.core.classes import ClassCounts
from robustz.core.problem import Problem, Solution
from robustz.core.statistic import z_from_sums
from robustz.solvers import local_search
from robustz.solvers.mip.backend import Backend, BackendName, MipOptions, Parameters, mip_solver
from robustz.solvers.mip.model import MatchingModel

# The back end's bound on t holds only to its tolerances, on the objective and on each row.
_DUAL_SLACK = 1e-8
_ROW_TOLERANCE = 1e-9
# Building a model cannot be interrupted, so one that is beyond these is not begun.
_MOST_VARIABLES = 1_000_000
_MOST_VARIABLES_A_SECOND = 20_000
# A longer search for a start would outlast the whole solve of a small model.
_START_SECONDS_A_VARIABLE = 3e-4
_SCIP_SETTINGS: Parameters = {
    # Narrowing S, root and t by LPs at every node closes gaps that branching alone leaves open.
    "propagating/obbt/freq": 1,
    # At the usual strict 1e-9, which is also SCIP's zero, it can stall or cut off the optimum.
    "numerics/feastol": 1e-8,
    # A relative gap never closes where the optimum is 0.
    "limits/absgap": 2e-9,
    # These give Ipopt the whole model, on which the build in PySCIPOpt's wheels corrupts its heap.
    "heuristics/mpec/freq": -1,
    "heuristics/nlpdiving/freq": -1,
}


class Options(MipOptions):
    """The options of the direct model on either back end."""

    start_share: float = Field(default=0.2, ge=0, lt=1)
    """The most of the time limit that `local-search` may take for a warm start. 0 is for none."""


class GurobiOptions(Options):
    """The options of `minlp-gurobi`."""

    backend: ClassVar[BackendName] = "gurobi"


class ScipOptions(Options):
    """The options of `minlp-scip`."""

    backend: ClassVar[BackendName] = "scip"


def _solve(problem: Problem, options: Options) -> Solution:
    deadline = time.perf_counter() + problem.time_limit
    if refusal := _refusal(problem):
        return refusal
    start = _warm_start(problem, options.start_share)
    seconds_left = deadline - time.perf_counter()
    backend = Backend(replace(problem, time_limit=seconds_left), options, strict=True)
    _state_model(backend, start._matching)

    outcome = backend.solve(known_feasible=start.z is not None or not problem.instance.limits)
    if backend.best_matching is None:
        return backend.nothing_found()
    ratio_bound = outcome.bound + _slack(backend.model, backend.best_matching)
    bound = z_from_sums(problem.n, min(ratio_bound, problem.n), 1.0)  # t is S where Q is 1
    return Solution(
        class_counts=backend.best_matching,
        bound=problem.sign * bound,
        solver_gap=outcome.gap,
        message=backend.message,
        details={} if start.z is None else {"start": start.z},
    )


def _slack(model: MatchingModel, best: ClassCounts) -> float:
    """Return how far the back end's bound on t may be off.

    A row's tolerance is absolute, so it counts for more where an outlier has set the model's scale,
    and left Q tiny for the best matching or for a typical one.
    """
    squares = model.differences**2
    typical = model.n * float(np.median(squares))
    least = min(typical or 1.0, float(squares[best.indices] @ best.counts) or 1.0)
    return _DUAL_SLACK + _ROW_TOLERANCE / least


def _refusal(problem: Problem) -> Solution | None:
    """Return the answer to a problem whose model is too large to build, or None if it is not."""
    variables = problem.instance.classes.size
    model = f"the model would have {variables:,} variables"
    if variables > _MOST_VARIABLES:
        return Solution(status="unavailable", message=f"{model}; the most is {_MOST_VARIABLES:,}")
    if variables > _MOST_VARIABLES_A_SECOND * max(problem.time_limit, 1.0):
        needed = math.ceil(variables / _MOST_VARIABLES_A_SECOND)
        return Solution(status="timeout", message=f"{model}, and needs a limit of {needed} s")
    return None


def _warm_start(problem: Problem, share: float) -> Result:
    """Return what `local-search` finds in a share of the time. It reports as it goes."""
    if not share:
        return Result(status="no_solution")
    enough = _START_SECONDS_A_VARIABLE * problem.instance.classes.size
    brief = replace(problem, time_limit=min(share * problem.time_limit, enough), options={})
    return score(brief, local_search.solve(brief))


def _state_model(backend: Backend, start: ClassCounts | None) -> None:
    """Add the nonconvex part and the objective to the model of the matchings, and any start."""
    model = backend.model
    largest = math.sqrt(model.n)
    total = model.total_as_variable()
    squares = model.squares_as_variable()
    root = model.variable("root", math.sqrt(max(squares.lb, 0.0)), math.sqrt(squares.ub))
    ratio = model.variable("ratio", -largest, largest)
    conditions = [ratio * root <= total, root * root == squares]
    if squares.lb <= 0:
        # A matching of zeros has S = root = 0, which would allow any t. Its Z is 0.
        positive_pairs = model.weighted((model.differences > 0).astype(float))
        conditions.append(ratio <= largest * positive_pairs)
    model.require(*conditions)
    model.maximise(ratio)
    if start is not None:
        differences = model.differences[start.indices]
        start_total = float(differences @ start.counts)
        start_squares = float(differences**2 @ start.counts)
        start_root = math.sqrt(start_squares)
        start_ratio = start_total / start_root if start_root else 0.0
        backend.start_from(start, [start_total, start_squares, start_root, start_ratio])


@mip_solver(GurobiOptions, handles_limits=True, also_warms_up=local_search.solve)
def solve_on_gurobi(problem: Problem) -> Solution:
    """The direct nonconvex model, on Gurobi."""
    from robustz.solvers.mip.gurobi import require_licence

    # Asked first, or the start would be reported as the result of a solver that cannot run.
    require_licence(problem.instance.classes.size + 4)  # S, Q, root and t
    return _solve(problem, GurobiOptions(**problem.options))


@mip_solver(ScipOptions, handles_limits=True, also_warms_up=local_search.solve)
def solve_on_scip(problem: Problem) -> Solution:
    """The direct nonconvex model, on SCIP."""
    options = ScipOptions(**problem.options)
    parameters = {**_SCIP_SETTINGS, **options.parameters}
    return _solve(problem, options.model_copy(update={"parameters": parameters}))
