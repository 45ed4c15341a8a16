"""Solving a problem's model again and again on one back end, until its deadline."""

import time
from pathlib import Path

from robustz.core.limits import breach
from robustz.core.problem import Problem, Solution
from robustz.helpers.arrays import Floats
from robustz.solvers.budget import granted_threads
from robustz.solvers.mip.model import MatchingModel
from robustz.solvers.mip.natives import native
from robustz.solvers.mip.options import MipOptions
from robustz.solvers.mip.program import TIME_LIMIT, Controls, Outcome, Translator


class Backend:
    """Its clock starts before it builds the model."""

    def __init__(self, problem: Problem, options: MipOptions, strict: bool = False) -> None:
        self._deadline = time.perf_counter() + problem.time_limit
        self._problem, self._options, self._native = problem, options, native(options.back_end)
        self._parameters = {**(self._native.STRICT if strict else {}), **options.parameters}
        self._translator = Translator()
        self._values: Floats | None = None
        self.model, self.programs = MatchingModel(problem), 0
        self.last = Outcome("stopped")

    def solve(self, gap: float = 0.0, feasible: bool = False) -> Outcome:
        """``feasible`` says that the model is known to be so, whatever a presolve may claim."""
        self.programs += 1
        self.last = self._solve(gap)
        if self.last.state == "infeasible" and (feasible or self._problem.instance.limits):
            self._parameters |= self._native.NO_PRESOLVE
            self.last = self._solve(gap)
            if self.last.state == "infeasible" and feasible:
                raise RuntimeError(f"{self._options.back_end} calls a feasible model infeasible")
        return self.last

    @property
    def message(self) -> str:
        return f"stopped at {self.last.reason}" if self.last.state == "stopped" else ""

    def nothing_found(self) -> Solution:
        if self.last.state == "infeasible":
            return Solution(status="infeasible", message="no matching meets the limits")
        if self.last.state == "solved":
            return Solution(
                message="its matching meets the limits only to the back end's tolerance"
            )
        if self.last.reason == TIME_LIMIT:
            return Solution(status="timeout", message="no matching was found within the time limit")
        return Solution(message=f"no matching was found before it {self.message}")

    def _solve(self, gap: float) -> Outcome:
        if self._options.write_model:
            self.model.write(self._file(self._options.write_model))
        if time.perf_counter() >= self._deadline:
            return Outcome("stopped")
        log = self._options.log
        controls = Controls(
            self._deadline,
            gap,
            granted_threads(1),
            self._parameters,
            str(self._file(log)) if isinstance(log, str) else log,
            self._values,
            self._report if self._problem._listener else None,
        )
        outcome = self._native.solve(self._translator.translate(self.model.pyomo), controls)
        if outcome.values is not None:
            self._values = outcome.values
            self._report(outcome.values)
        return outcome

    def _report(self, values: Floats) -> None:
        """Every incumbent counts, and survives even if the back end overruns and is killed."""
        matching, instance = self.model.matching(values), self._problem.instance
        # A back end meets a limit only to within its own tolerance.
        if not breach(instance.limits, instance.classes, matching):
            self._problem.report(class_counts=matching)

    def _file(self, pattern: str) -> Path:
        fields = {"n": self._problem.n, "sense": self._problem.sense, "program": self.programs}
        for name, value in fields.items():
            pattern = pattern.replace(f"{{{name}}}", str(value))
        path = Path(pattern).expanduser()
        path.parent.mkdir(parents=True, exist_ok=True)
        return path
