"""What a solver's reports on one problem come to, once they are checked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from robustz.core.checker import Result, score
from robustz.core.problem import SOLVED, Definitive, Problem, Solution, Status
from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.wording import counted
from robustz.plugins.reports import Report, rough_z

MOST_POINTS = 100
_CHECKS_OF_A_BATCH = 8
_MISHAPS = ("timeout", "memory_limit", "error")


@dataclass
class Progress:
    """It holds no instance, so that it is cheap to write down."""

    n: int
    best: Solution | None = None
    trace: list[tuple[float, float]] = field(default_factory=list)
    rejected: int = 0
    fault: str = ""
    """Of the first report that was rejected."""

    def absorb(self, problem: Problem, reports: Sequence[Report]) -> None:
        """Check a few reports, all of them; or of many, the best and the steps that matter most."""
        if len(reports) <= _CHECKS_OF_A_BATCH:
            for report in reports:
                self._check(problem, report)
            return
        values = problem.sign * rough_z(problem.instance, reports)
        values[np.isnan(values)] = -math.inf
        times, unchecked = np.array([each.seconds for each in reports]), np.ones(len(values), bool)
        before = problem.sign * self.trace[-1][1] if self.trace else math.nan
        # An invalid report may have hidden valid ones, which get their turn once it is out.
        while len(chosen := _steps(times, values, before)):
            chosen = chosen[unchecked[chosen]]
            unchecked[chosen] = False
            invalid = [place for place in chosen if not self._check(problem, reports[place])]
            if not invalid:
                return
            values[invalid] = math.nan

    def reject(self, fault: str) -> None:
        self.rejected, self.fault = self.rejected + 1, self.fault or fault

    def conclude(self, problem: Problem, answer: object, seconds: float) -> Result:
        """The answer, with the best report in place of a matching that is worse or missing."""
        answer = Solution() if answer is None else answer
        result = score(problem, answer)
        if result.status == "invalid" or not isinstance(answer, Solution):
            return result
        mishap: Status | None = result.status if result.status in _MISHAPS else None
        remarks = [str(answer.message)]
        if self.best is None:
            if result.status not in SOLVED and self.rejected:
                result = replace(result, status="invalid")
        elif result.status == "infeasible":
            return Result(
                status="invalid", message="it claims 'infeasible', but reported a matching"
            )
        elif result.z is not None and isinstance(answer, Definitive):
            worse = [
                step for step in self.trace if problem.sign * step[1] < problem.sign * result.z
            ]
            reached = [(at, result.z) for at, _ in self.trace[len(worse) :]]
            self.trace = worse + reached[:1]
        elif result.z is None or problem.sign * result.z < problem.sign * self.trace[-1][1]:
            own = replace(answer, pairs=self.best.pairs, class_counts=self.best.class_counts)
            result = score(problem, replace(own, status=None, bound=result.bound))
            remarks = [result.message]
            if mishap:
                remarks.append("this is the best matching that it reported")
        if self.rejected:
            remarks.append(
                f"{counted(self.rejected, 'invalid report')}; in the first, {self.fault}"
            )
            mishap = "invalid" if mishap in (None, "timeout") else mishap
        if self.trace and result.z is not None:
            self._note(problem.sign, seconds, result.z)
        return replace(
            result,
            message="; ".join(filter(None, remarks)) or result.message,
            _trace=tuple(self.trace),
            _mishap=mishap if result.status in SOLVED else None,
        )

    def _check(self, problem: Problem, report: Report) -> bool:
        solution = report.solution(problem.instance)
        result = score(problem, solution)
        if result.z is None:
            self.reject(result.message)
        elif self._note(problem.sign, report.seconds, result.z):
            self.best = solution
        return result.z is not None

    def _note(self, sign: int, seconds: float, z: float) -> bool:
        """Put it in its place in the trace. Returns whether it is the best."""
        is_best = not self.trace or sign * z > sign * self.trace[-1][1]
        points = sorted([*self.trace, (round(seconds, 6), z)], key=lambda point: point[0])
        times, values = np.array(points).T
        self.trace = [points[place] for place in _steps(times, sign * values, most=MOST_POINTS)]
        return is_best


def _steps(
    times: Floats, values: Floats, before: float = math.nan, most: int = _CHECKS_OF_A_BATCH
) -> Ints:
    """Where the values rise above all earlier ones, less the rises that add the least area.

    The first and the last rise are always kept. NaN is no value.
    """
    earlier = np.fmax.accumulate(np.append(before, values[:-1]))
    kept = np.flatnonzero(~(values <= earlier) & ~np.isnan(values))
    while (excess := len(kept) - most) > 0:
        heights = np.arcsinh(values[kept].clip(-1e300, 1e300))
        areas = np.diff(times[kept])[1:] * np.diff(heights)[:-1]
        # No two neighbours go at once, since each would have stood in for the other.
        places = np.arange(areas.argmin() % 2, len(areas), 2)
        kept = np.delete(kept, 1 + places[areas[places].argsort()[: excess // 3 + 1]])
    return kept
