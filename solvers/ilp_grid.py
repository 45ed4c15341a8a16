"""The grid of integer linear programs of Morucci, Noor-E-Alam and Rudin (arXiv:1812.02227)."""

import math
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from robustz.core.classes import ClassCounts
from robustz.core.limits import breach
from robustz.core.problem import Definitive, Problem, Solution
from robustz.core.statistic import z_from_sums
from robustz.solvers.mip.adapter import mip_solver
from robustz.solvers.mip.backend import Backend
from robustz.solvers.mip.natives import Name
from robustz.solvers.mip.options import MipOptions

# A back end's dual bound holds only to its own absolute tolerance.
_DUAL_SLACK = 1e-6


class Options(MipOptions):
    """The defaults are the authors' settings."""

    backend: Literal["highs", "gurobi"] = "highs"
    points: int = Field(default=25, ge=2)
    stages: int = Field(default=3, ge=1)
    tolerance: float = Field(default=1e-3, ge=0)
    mip_gap: float = Field(default=1e-3, ge=0)

    @property
    def back_end(self) -> Name:
        return self.backend


class Cell(NamedTuple):
    """The matchings with Q between two grid points, and a proved bound on their S."""

    tight: float
    """The end that favours Z: the lower Q if the largest S is positive, else the higher."""
    loose: float
    total: float


class Grid:
    def __init__(self, problem: Problem) -> None:
        self._options = Options(**problem.options)
        self._instance = problem.instance
        self.backend = Backend(problem, self._options, strict=bool(problem.instance.limits))
        self._model = self.backend.model
        self.best = -math.inf
        self.matching: ClassCounts | None = None

    @property
    def stopped(self) -> bool:
        return self.backend.last.state == "stopped"

    def search(self) -> float:
        """Refine the grid, keeping the best matching. Returns the bound on Z that is proved."""
        model = self._model
        largest_total = self._maximise(model.total)
        # With a gap among the user's parameters, even the sign of the largest S can stay open.
        is_sign_open = self.best <= 0 and largest_total > 3 * _DUAL_SLACK
        if self.matching is None or self.stopped or is_sign_open:
            return math.inf
        # Beyond this Q nothing is gained: S is at its largest, and Q only hurts.
        loose = float(model.differences[self.matching.indices] ** 2 @ self.matching.counts)
        side = 1 if self.best > 0 else -1
        tight = -side * self._maximise(-side * model.squares)
        if self.stopped:
            return math.inf

        model.maximise(model.total)
        closed, cells = [Cell(loose, loose, largest_total)], [Cell(tight, loose, largest_total)]
        for _ in range(self._options.stages):
            threshold = self.best + self._options.tolerance
            closed += [cell for cell in cells if self._bound(cell) <= threshold]
            cells = [cell for cell in cells if self._bound(cell) > threshold]
            # A stage's points are shared among the open cells.
            pieces = max(2, math.ceil((self._options.points - 1) / max(1, len(cells))))
            cells = [piece for cell in cells for piece in self._split(cell, pieces, side)]
        return max(self.best, *map(self._bound, closed + cells))

    def _split(self, cell: Cell, pieces: int, side: int) -> list[Cell]:
        cells = []
        for tight, loose in pairwise(np.linspace(cell.tight, cell.loose, pieces + 1).tolist()):
            total = cell.total
            if (
                loose != cell.loose
                and not self.stopped
                and abs(cell.tight - loose) > 2 * _DUAL_SLACK
            ):
                self._model.require(side * self._model.squares <= side * loose)
                total = min(total, self._solve(self._options.mip_gap))
            cells.append(Cell(tight, loose, total))
        return cells

    def _bound(self, cell: Cell) -> float:
        return max(z_from_sums(self._model.n, cell.total, end) for end in (cell.tight, cell.loose))

    def _maximise(self, expression: Any) -> float:
        self._model.maximise(expression)
        return self._solve(gap=0.0)

    def _solve(self, gap: float) -> float:
        """Keep the incumbent if it is the best yet, and return the dual bound."""
        is_feasible = self.matching is not None or not self._instance.limits
        outcome = self.backend.solve(gap, is_feasible)
        if outcome.values is not None:
            matching = self._model.matching(outcome.values)
            is_better = (z := self._model.z(matching)) > self.best or self.matching is None
            # A back end meets a constraint only to within its own tolerance.
            if is_better and not breach(self._instance.limits, self._instance.classes, matching):
                self.best, self.matching = z, matching
        return outcome.bound + _DUAL_SLACK


@mip_solver(Options, handles_limits=True)
def solve(problem: Problem) -> Solution:
    """Morucci, Noor-E-Alam and Rudin's grid of ILPs, on HiGHS or Gurobi."""
    grid = Grid(problem)
    bound = grid.search()
    if grid.matching is None:
        return grid.backend.nothing_found()
    return Definitive(
        class_counts=grid.matching,
        bound=problem.sign * bound,
        message=grid.backend.message,
        details={"programs": grid.backend.programs},
    )
