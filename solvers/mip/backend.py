"""The one module that knows ``pyomo.contrib.solver``, which is still a preview."""

import math
import os
import time
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from typing import Any, Literal

from robustz.errors import one_line

Name = Literal["gurobi", "highs", "scip"]
State = Literal["solved", "stopped", "infeasible"]

_INTERFACES = {"gurobi": "gurobi_persistent", "highs": "highs", "scip": "scip_direct"}
_PACKAGES = {"gurobi": "gurobipy", "highs": "highspy", "scip": "pyscipopt"}
_NO_PRESOLVE: dict[str, dict[str, Any]] = {
    "gurobi": {"Presolve": 0},
    "highs": {"presolve": "off"},
    "scip": {"presolving/maxrounds": 0},
}
_STRICT = {
    "gurobi": {"FeasibilityTol": 1e-9, "IntFeasTol": 1e-9},
    "highs": {"mip_feasibility_tolerance": 1e-9},
    "scip": {"numerics/feastol": 1e-9},
}
_GUROBI_LICENCE_ERRORS = (10009, 10010)


class UnavailableError(Exception):
    """The back end cannot take this model here."""


@dataclass(frozen=True)
class Outcome:
    state: State
    objective: float | None = None
    """Of the incumbent, which has been loaded into the model. None without one."""
    bound: float = math.inf
    """The dual bound. Every model here is maximised."""

    @property
    def gap(self) -> float | None:
        if self.objective is None:
            return None
        distance = abs(self.bound - self.objective)
        return distance / abs(self.objective) if self.objective else math.inf if distance else 0.0


@cache
def why_unavailable(name: Name) -> str | None:
    try:
        if find_spec(_PACKAGES[name]) is None:
            return f"the package {_PACKAGES[name]} is not installed"
        if name == "gurobi":
            import gurobipy

            gurobipy.Env(params={"OutputFlag": 0}).dispose()
    except Exception as error:
        return f"{name} cannot start: {one_line(error)}"
    return None


class Backend:
    """Solves one model again and again, until a deadline."""

    def __init__(self, name: Name, time_limit: float, strict: bool = False) -> None:
        from pyomo.contrib.solver.common.factory import SolverFactory

        self._name, self._deadline = name, time.perf_counter() + time_limit
        self._solver = SolverFactory(_INTERFACES[name])
        self._options: dict[str, Any] = dict(_STRICT[name]) if strict else {}
        if name == "highs":
            self._options["output_flag"] = False  # or it prints between solves, uncaptured

    def solve(self, model: Any, gap: float = 0.0, feasible: bool = False) -> Outcome:
        """``feasible`` says that the model is known to be so, whatever a presolve may claim."""
        outcome = self._solve(model, gap)
        if outcome.state == "infeasible" and feasible:
            self._options |= _NO_PRESOLVE[self._name]
            outcome = self._solve(model, gap)
            if outcome.state == "infeasible":
                raise RuntimeError(f"{self._name} calls a feasible model infeasible")
        return outcome

    def _solve(self, model: Any, gap: float) -> Outcome:
        remaining = self._deadline - time.perf_counter()
        if remaining <= 0:
            return Outcome("stopped")
        try:
            results = self._solver.solve(
                model,
                time_limit=min(remaining, 1e9),
                rel_gap=gap,
                threads=int(os.environ.get("ROBUSTZ_THREADS", "1")),
                solver_options=self._options,
                load_solutions=False,
                raise_exception_on_nonoptimal_result=False,
            )
        except Exception as error:
            if self._name == "gurobi" and getattr(error, "errno", None) in _GUROBI_LICENCE_ERRORS:
                reason = str(error).partition(";")[0]
                raise UnavailableError(f"Gurobi's licence refuses this model: {reason}") from None
            raise
        condition = results.termination_condition.name
        if condition in ("provenInfeasible", "infeasibleOrUnbounded"):
            return Outcome("infeasible")
        if condition not in ("convergenceCriteriaSatisfied", "maxTimeLimit"):
            raise RuntimeError(f"{self._name} ended with the status {condition!r}")
        if results.incumbent_objective is not None:
            results.solution_loader.load_vars()
        bound = results.objective_bound
        return Outcome(
            "stopped" if condition == "maxTimeLimit" else "solved",
            results.incumbent_objective,
            bound if bound is not None and math.isfinite(bound) else math.inf,
        )
