"""Running a solver on a MIP back end: its options, its declaration, and its solves.

The published methods solve a series of mixed-integer programs over the same matchings. `Backend`
gives them one deadline for the series, starts each program from the last one's solution, and
keeps and reports the matchings that are found on the way.
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cache, wraps
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from robustz.core.classes import ClassCounts
from robustz.core.limits import breach
from robustz.core.problem import SENSES, Problem, Solution
from robustz.helpers.arrays import Floats, totals
from robustz.helpers.errors import one_line
from robustz.helpers.settings import Settings
from robustz.plugins.declaration import Solver
from robustz.plugins.solving import warm_up_instance
from robustz.solvers.budget import granted_threads
from robustz.solvers.mip.model import MatchingModel

BackendName = Literal["gurobi", "highs", "scip"]
Parameters = Mapping[str, bool | int | float | str]

_PACKAGES = {"gurobi": "gurobipy", "highs": "highspy", "scip": "pyscipopt"}
# A finite stand-in for no time limit, which every back end takes.
_LONGEST_S = 1e9


@dataclass(frozen=True)
class Controls:
    """How one program is to be solved."""

    deadline: float
    """On the clock of `time.perf_counter`."""
    gap: float
    threads: int
    parameters: Parameters
    """By the back end's names. They override all else but a nearer deadline."""
    log: bool | str
    """Whether to print the log, or a file to save it in."""
    warm_start: Floats | None
    on_incumbent: Callable[[Floats], object] | None

    def seconds_left(self, at_most: float) -> float:
        """Return the time limit. Ask once the model is handed over, since that takes time too."""
        return min(max(self.deadline - time.perf_counter(), 0.0), at_most, _LONGEST_S)


class StopReason(StrEnum):
    """What cut a solve short, worded to follow "stopped at"."""

    TIME = "the time limit"
    WORK = "the work limit"
    NODES = "the node limit"
    ITERATIONS = "the iteration limit"
    SOLUTIONS = "the solution limit"
    NODES_OR_SOLUTIONS = "the node or solution limit"
    MEMORY = "the memory limit"
    OBJECTIVE = "the objective limit"
    CUTOFF = "the cutoff"
    INTERRUPT = "an interrupt"


@dataclass(frozen=True)
class Outcome:
    """How the solve of one program ended."""

    state: Literal["solved", "stopped", "infeasible"]
    objective: float | None = None
    """The incumbent's objective, if there is an incumbent."""
    bound: float = math.inf
    """The dual bound."""
    values: Floats | None = field(default=None, repr=False)
    """The incumbent's variables."""
    reason: StopReason | str = StopReason.TIME
    """Why it stopped, if it did. Any other status of the back end is given as text."""

    @property
    def gap(self) -> float | None:
        """The distance from the incumbent to the bound, relative to the incumbent."""
        if self.objective is None:
            return None
        distance = abs(self.bound - self.objective)
        if self.objective == 0:
            return math.inf if distance else 0.0
        return distance / abs(self.objective)


class UnavailableError(Exception):
    """The back end cannot take this model on this machine."""


def _adapter(name: BackendName) -> ModuleType:
    """Import a back end's adapter, which has `solve`, `check`, `STRICT` and `NO_PRESOLVE`."""
    return import_module(f"robustz.solvers.mip.{name}")


@cache
def why_unavailable(name: BackendName) -> str | None:
    """Return why a back end cannot run on this machine, or None if it can."""
    try:
        if find_spec(_PACKAGES[name]) is None:
            return f"the package {_PACKAGES[name]} is not installed"
        _adapter(name).check({})
    except Exception as error:
        return f"{name} cannot start: {one_line(error)}"
    return None


def _is_unset(value: object) -> bool:
    """Return whether to leave an option out of a stored run, whose keys must stay the same."""
    return not value


class MipOptions(Settings):
    """The options that every MIP solver has."""

    parameters: dict[str, bool | int | float | str] = Field(default={}, exclude_if=_is_unset)
    """The back end's parameters, by its names for them."""
    log: bool | str = Field(default=False, exclude_if=_is_unset)
    """Whether to print the back end's log, or a file to save it in."""
    write_model: str = Field(default="", exclude_if=_is_unset)
    """A file that each program is written to before it is solved."""

    if TYPE_CHECKING:

        @property
        def backend(self) -> BackendName:
            """Each solver has it as an option, or as a constant."""

    @field_validator("log", mode="before")
    @classmethod
    def _words_are_not_files(cls, value: object) -> object:
        return {"true": True, "false": False, "": False}.get(str(value).lower(), value)

    @model_validator(mode="after")
    def _can_be_used(self) -> Self:
        if self.write_model and not self.write_model.lower().endswith((".lp", ".mps")):
            raise ValueError(f"write_model must end in .lp or .mps, not {self.write_model!r}")
        if self.parameters and not why_unavailable(self.backend):
            _adapter(self.backend).check(self.parameters)
        return self


def mip_solver(
    options: type[MipOptions], handles_limits: bool = False, also_warms_up: Solver | None = None
) -> Callable[[Callable[[Problem], Solution]], Solver]:
    """Declare a solver that is `unavailable` wherever its back end is missing or refuses it.

    ``also_warms_up`` is another solver that this one calls.
    """

    def declare(method: Callable[[Problem], Solution]) -> Solver:
        @wraps(method)
        def solve(problem: Problem) -> Solution:
            try:
                return method(problem)
            except UnavailableError as refusal:
                return Solution(status="unavailable", message=str(refusal))

        def warm_up(chosen: Mapping[str, Any]) -> None:
            if also_warms_up and also_warms_up.warm_up:
                also_warms_up.warm_up({})
            silent = {**chosen, "log": False, "write_model": ""}
            for sense in SENSES:
                solve(Problem(warm_up_instance(), 3, sense, time_limit=0.5, options=silent))

        def unavailable(chosen: Mapping[str, Any]) -> str | None:
            return why_unavailable(options(**chosen).backend)

        return Solver(
            solve, options, warm_up=warm_up, unavailable=unavailable, handles_limits=handles_limits
        )

    return declare


class Backend:
    """One problem's model on one back end, to be changed and solved until the time is up.

    The clock starts before the model is built. ``strict`` tightens the feasibility tolerances.
    """

    def __init__(self, problem: Problem, options: MipOptions, strict: bool = False) -> None:
        self._deadline = time.perf_counter() + problem.time_limit
        self._problem = problem
        self._options = options
        self._adapter = _adapter(options.backend)
        self._parameters = {**(self._adapter.STRICT if strict else {}), **options.parameters}
        self._warm_start: Floats | None = None
        self._last = Outcome("stopped")
        self.model = MatchingModel(problem)
        self.programs_solved = 0
        self.best_matching: ClassCounts | None = None
        self.best_z = -math.inf  # signed like the model's differences, so more is better

    @property
    def stopped(self) -> bool:
        """Whether the last program was cut short."""
        return self._last.state == "stopped"

    @property
    def message(self) -> str:
        """What cut the last program short, if anything did."""
        return f"stopped at {self._last.reason}" if self.stopped else ""

    def solve(self, gap: float = 0.0, known_feasible: bool = False) -> Outcome:
        """Solve the model as it stands to a relative gap, and keep its matching if it is the best.

        A presolve can wrongly call a model infeasible. So where that is known to be wrong, or
        would be reported as a fact about the limits, the model is solved again without one.
        """
        self.programs_solved += 1
        self._last = self._solve(gap)
        if self._last.state == "infeasible" and (known_feasible or self._problem.instance.limits):
            self._parameters |= self._adapter.NO_PRESOLVE
            self._last = self._solve(gap)
            if self._last.state == "infeasible" and known_feasible:
                raise RuntimeError(f"{self._options.backend} calls a feasible model infeasible")
        if self._last.values is not None:
            self._keep(self.model.matching(self._last.values))
        return self._last

    def start_from(self, matching: ClassCounts, further_values: Sequence[float]) -> None:
        """Take a first matching, with the values of the added variables in the order of adding."""
        counts = totals(matching.indices, matching.counts, len(self.model.differences))
        self._warm_start = np.append(counts, further_values)
        self._keep(matching)

    def _keep(self, matching: ClassCounts) -> None:
        """Make a matching the best one, if it is better and meets the limits."""
        z = self.model.z(matching)
        if (self.best_matching is None or z > self.best_z) and self._meets_limits(matching):
            self.best_matching = matching
            self.best_z = z

    def nothing_found(self) -> Solution:
        """Return the answer of a solver that has no matching, with the last program's reason."""
        if self._last.state == "infeasible":
            return Solution(status="infeasible", message="no matching meets the limits")
        if self._last.state == "solved":
            return Solution(
                message="its matching meets the limits only to the back end's tolerance"
            )
        if self._last.reason is StopReason.TIME:
            return Solution(status="timeout", message="no matching was found within the time limit")
        return Solution(message=f"no matching was found before it {self.message}")

    def _solve(self, gap: float) -> Outcome:
        if self._options.write_model:
            self.model.write(self._file(self._options.write_model))
        if time.perf_counter() >= self._deadline:
            return Outcome("stopped")
        log = self._options.log
        controls = Controls(
            deadline=self._deadline,
            gap=gap,
            threads=granted_threads(1),
            parameters=self._parameters,
            log=str(self._file(log)) if isinstance(log, str) else log,
            warm_start=self._warm_start,
            on_incumbent=self._report if self._problem._listener else None,
        )
        outcome: Outcome = self._adapter.solve(self.model.as_arrays(), controls)
        if outcome.values is not None:
            self._warm_start = outcome.values
            self._report(outcome.values)
        return outcome

    def _report(self, values: Floats) -> None:
        """Report an incumbent, so that it counts even if the back end overruns and is killed."""
        matching = self.model.matching(values)
        if self._meets_limits(matching):
            self._problem.report(class_counts=matching)

    def _meets_limits(self, matching: ClassCounts) -> bool:
        """Check the limits again, since a back end meets them only to within its tolerance."""
        instance = self._problem.instance
        return not breach(instance.limits, instance.classes, matching)

    def _file(self, pattern: str) -> Path:
        """Return the path with {n}, {sense} and {program} filled in, and make its folder."""
        problem = self._problem
        fields = {"n": problem.n, "sense": problem.sense, "program": self.programs_solved}
        for name, value in fields.items():
            pattern = pattern.replace(f"{{{name}}}", str(value))
        path = Path(pattern).expanduser()
        path.parent.mkdir(parents=True, exist_ok=True)
        return path
