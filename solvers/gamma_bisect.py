"""Bisection on γ over the feasibility problems of Islam, Morshed and Noor-E-Alam (section 3).

It shares no code with the exact solver, which makes it the cross-check.
"""

import math
from typing import Literal, Self

from pydantic import Field, model_validator

from robustz.core.classes import ClassCounts
from robustz.core.problem import Definitive, Problem, Solution
from robustz.solvers.mip.adapter import mip_solver
from robustz.solvers.mip.backend import Backend
from robustz.solvers.mip.natives import Name
from robustz.solvers.mip.options import MipOptions

_OPEN_BOUND = 1e-6


class Options(MipOptions):
    backend: Literal["scip", "gurobi"] = "scip"
    low: float = -4.0
    high: float = 4.0
    tolerance: float = Field(default=1e-6, ge=1e-9)

    @property
    def back_end(self) -> Name:
        return self.backend

    @model_validator(mode="after")
    def _range_rises(self) -> Self:
        if self.low >= self.high:
            raise ValueError("low must be less than high")
        return self


class Feasibility:
    """Answers whether a matching with Z ≥ γ exists, and keeps the best one that it meets."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.backend = Backend(problem, options, strict=True)
        self._model = self.backend.model
        self._total = self._model.total_as_variable()
        self.best = -math.inf
        self.matching: ClassCounts | None = None

    def start(self) -> None:
        """The largest S settles the linear cases: Z ≥ 0 is possible exactly if S ≥ 0 is."""
        self._model.maximise(self._total)
        self._solve()

    def reaches(self, gamma: float) -> bool:
        """For a γ above the best Z so far, by the case table in the paper's appendix."""
        model, total = self._model, self._total
        if self.best <= 0 <= gamma:
            return False
        # The quadratic constraint is met if its slack can be made non-negative. Back ends
        # settle that many times faster than they prove the constraint itself infeasible.
        excess = (gamma**-2 + 1 / model.n) * total * total - model.squares
        if gamma < 0:
            model.maximise(-excess)
        else:
            model.maximise(excess)
            # A matching of zeros has no slack either way, yet its Z is 0.
            model.require(total >= 0, model.weighted((model.differences > 0).astype(float)) >= 1)
        self._solve()
        return self.best >= gamma

    def _solve(self) -> None:
        outcome = self.backend.solve(feasible=True)
        if outcome.values is not None:
            matching = self._model.matching(outcome.values)
            if (z := self._model.z(matching)) > self.best or self.matching is None:
                self.best, self.matching = z, matching
        if outcome.state == "stopped":
            raise TimeoutError(self.backend.message)
        # A gap among the user's parameters can leave the answer, which is a sign, open.
        if outcome.objective is not None and outcome.objective < 0 and outcome.bound > _OPEN_BOUND:
            raise TimeoutError("stopped at the gap limit")


@mip_solver(Options)
def solve(problem: Problem) -> Solution:
    """The paper's bisection on γ, on SCIP or Gurobi; exact within its range."""
    options = Options(**problem.options)
    low, high = sorted([problem.sign * options.low, problem.sign * options.high])
    question, bound, message = Feasibility(problem, options), math.inf, ""
    try:
        question.start()
        if question.best >= high or question.reaches(high):
            message = "the optimum lies beyond the range of γ"
        elif question.best < low and not question.reaches(low):
            bound, message = low, "the optimum lies beyond the range of γ"
        else:
            bound, before = high, math.nan
            while bound - (low := question.best) > options.tolerance:
                # An incumbent that has outlived a step is often optimal; one question can show it.
                gamma = low + 0.9 * options.tolerance if low == before else (low + bound) / 2
                before = low
                if not question.reaches(gamma):
                    bound = gamma
    except TimeoutError as stop:
        message = str(stop)
    if question.matching is None:
        return question.backend.nothing_found()
    return Definitive(
        class_counts=question.matching,
        bound=problem.sign * bound if math.isfinite(bound) else None,
        message=message,
        details={"programs": question.backend.programs},
    )
