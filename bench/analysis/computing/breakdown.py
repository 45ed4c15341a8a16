"""The breakdown slack: the least at which some matching reverses the closest one's verdict."""

import math
from contextlib import suppress
from dataclasses import dataclass

from robustz.analysis.computing.closest import Closest
from robustz.analysis.computing.request import Request
from robustz.analysis.computing.searches import Extremes
from robustz.analysis.computing.verdict import critical_z
from robustz.datasets.closeness import Closeness
from robustz.solvers.budget import Budget
from robustz.solvers.workbench import Workbench

_FIRST_SLACK, _STRIDE = 0.02, 4.0
# The interval is narrowed to this share of its upper end, and then closed if that is quick.
_NARROW, _JUST_BELOW = 0.01, 1e-6
_PATIENCES, _SHARE_OF_TIME, _SECONDS_TO_CLOSE = 6, 0.05, 1.0
_PATIENCES_FOR_ANY = 1
# A Z on the critical value rejects.
_ON_THE_EDGE = 1e-9


@dataclass(frozen=True)
class Breakdown:
    """The least slack at which a balanced matching reverses the closest one's finding.

    It is `RobustTest.breakdown_slack`, and lies between ``low`` and ``high``. In a two-sided test,
    rejecting in the other direction is a reversal too.

    Attributes:
        low: No matching with a smaller slack reverses the finding. Infinite if none does at all.
        high: The slack of a real matching that reverses it. Infinite if none was found.
        z: That matching's Z.
        none_closer: Whether no balanced matching at all was found within ``low``, which is then no
            margin of safety.

    Example:
        With ``test`` as in the example of `robust_test`:

        >>> round(test.breakdown_slack.high, 2)
        0.37
    """

    low: float
    high: float
    z: float | None = None
    none_closer: bool = False

    @property
    def is_closed(self) -> bool:
        """Whether the two ends meet. If they do not, time ran out."""
        return self.low >= self.high or self.high - self.low <= 2 * _JUST_BELOW * (1 + self.low)


def breakdown_slack(
    bench: Workbench,
    closeness: Closeness,
    closest: Closest,
    request: Request,
    known: Extremes | None = None,
) -> Breakdown:
    searches = [_Bisection(bench, closeness, *each) for each in _reversals(closest, request)]
    if known:
        for search in searches:
            search.start_from(known)
    budget = request.budget(_PATIENCES)
    for search in searches:
        with suppress(TimeoutError):
            search.run(budget, request.time_limit, min(each.high for each in searches))
    low = min((search.low for search in searches), default=math.inf)
    nearest = min(searches, key=lambda search: search.high, default=None)
    high, z = (nearest.high, nearest.z) if nearest else (math.inf, None)
    # A closest matching that is balanced lies within every slack.
    is_backed = not closest.unmet_limit or (
        known is not None and known.slack <= low and bench.least_distance > 0
    )
    return Breakdown(
        low, high, z, bool(high) and not (is_backed or _has_balanced(bench, low, request))
    )


def _has_balanced(bench: Workbench, slack: float, request: Request) -> bool:
    with suppress(TimeoutError):
        within, budget = slack if bench.least_distance else 0.0, request.budget(_PATIENCES_FOR_ANY)
        return bench.has_a_matching(within, budget)
    return False


def thresholds(n: int, request: Request) -> dict[int, float]:
    """For each sign, the sign · Z from which the test rejects."""
    signs = {"greater": [1], "less": [-1], "two-sided": [1, -1]}[request.alternative]
    return dict.fromkeys(signs, critical_z(request.alpha / len(signs), n, request.reference))


def _reversals(closest: Closest, request: Request) -> list[tuple[int, float]]:
    """Each is a sign, and the floor that sign · Z has to pass. The likelier comes first."""
    edges = sorted(thresholds(closest.n, request).items(), key=lambda each: -each[0] * closest.z)
    if closest.rejects:
        # Rejecting in the other direction is a reversal too, and lies beyond not rejecting.
        edges = [(-edges[0][0], 2 * _ON_THE_EDGE - edges[0][1])]
    return [(sign, edge - _ON_THE_EDGE) for sign, edge in edges if edge < math.inf]


class _Bisection:
    def __init__(self, bench: Workbench, closeness: Closeness, sign: int, floor: float) -> None:
        self._bench, self._slack_of = bench, closeness.slack_of
        self._sign, self._floor = sign, floor
        self.low, self.high = 0.0, math.inf
        self.z: float | None = None
        self._undecided: list[float] = []

    def start_from(self, known: Extremes) -> None:
        value, bound, pairs = known.ends[self._sign]
        if bound <= self._floor:
            self.low = known.slack
        elif value > self._floor:
            self.high = min(known.slack, self._slack_of(pairs))
            self.z = self._sign * value

    def run(self, budget: Budget, time_limit: float, known: float) -> None:
        """A reversal is ``known`` at that slack, so a larger one is of no interest."""
        seconds = max(_SHARE_OF_TIME * time_limit, _SECONDS_TO_CLOSE)
        if self.high and not self.low:
            self._try(0.0, budget, seconds)
        if self.high and not self._bench.least_distance:
            # Any multiple of nothing is nothing.
            self.low = 0.0 if self._undecided else math.inf
            return
        if self.low < known < self.high:
            self._try(known, budget, seconds)
        while self.low < min(self.high, known) and (slack := self._next()) is not None:
            self._try(slack, budget, seconds)
        closing = budget.at_most(_SECONDS_TO_CLOSE)
        while self.low < (slack := (self.high - _JUST_BELOW * (1 + self.high))) < known:
            closing.check()
            self._try(slack, closing, seconds)

    def _next(self) -> float | None:
        undecided = [slack for slack in self._undecided if self.low < slack < self.high]
        if self.high == math.inf:
            tried = max([self.low, *undecided])
            if math.inf in self._undecided:
                return None
            return max(_STRIDE * tried, _FIRST_SLACK) if tried < 1 else math.inf
        # Slacks near the answer can be too hard to decide. The two ends close in on those.
        ends = (self.low, min([self.high, *undecided])), (max([self.low, *undecided]), self.high)
        start, end = max(ends, key=lambda each: each[1] - each[0])
        width = _NARROW * max(self.high, 1e-4)
        return (start + end) / 2 if end - start > max(width, (self.high - self.low) / 8) else None

    def _try(self, slack: float, budget: Budget, seconds: float) -> None:
        budget.check()
        self._bench.prepare(self._sign, budget)
        found = self._bench.z_above(self._sign, slack, budget.at_most(seconds), self._floor)
        if found.pairs is not None and found.value > self._floor:
            self.high = max(min(self.high, slack, self._slack_of(found.pairs)), self.low)
            self.z = self._sign * found.value
        elif found.is_proved:
            self.low = slack
        else:
            self._undecided.append(slack)
