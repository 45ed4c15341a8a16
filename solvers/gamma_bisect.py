"""Bisection on γ over the feasibility problems of Islam, Morshed and Noor-E-Alam (section 3).

It shares no code with the exact solver, which makes it the cross-check.
"""

import math
from typing import Literal, Self

from pydantic import Field, model_validator

from robustz.classes import ClassCounts
from robustz.problem import Problem, Solution
from robustz.settings import Settings
from robustz.solvers.mip.adapter import NO_INCUMBENT, mip_solver
from robustz.solvers.mip.backend import Backend
from robustz.solvers.mip.model import MatchingModel


class Options(Settings):
    backend: Literal["scip", "gurobi"] = "scip"
    low: float = -4.0
    high: float = 4.0
    tolerance: float = Field(default=1e-6, ge=1e-9)

    @model_validator(mode="after")
    def _range_rises(self) -> Self:
        if self.low >= self.high:
            raise ValueError("low must be less than high")
        return self


class Feasibility:
    """Answers whether a matching with Z ≥ γ exists, and keeps the best one that it meets."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._backend = Backend(options.backend, problem.time_limit, strict=True)
        self._model = MatchingModel(problem)
        self._total = self._model.total_as_variable()
        self.best, self.programs = -math.inf, 0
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
        outcome = self._backend.solve(self._model.pyomo, feasible=True)
        self.programs += 1
        if outcome.objective is not None:
            matching = self._model.matching()
            if (z := self._model.z(matching)) > self.best or self.matching is None:
                self.best, self.matching = z, matching
        if outcome.state == "stopped":
            raise TimeoutError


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
    except TimeoutError:
        message = "stopped at the time limit"
    if question.matching is None:
        return NO_INCUMBENT
    return Solution(
        class_counts=question.matching,
        bound=problem.sign * bound if math.isfinite(bound) else None,
        message=message,
        details={"programs": question.programs},
    )
