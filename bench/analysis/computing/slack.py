"""How a finding depends on the slack: the breakdown slack, and the range of Z at several slacks.

A matching's slack is the share by which its total distance is above the least. A larger slack
admits more matchings, so the range of Z only widens with it. That lets bisection find the
breakdown slack, the least at which some matching reverses the closest one's finding.

The searches maximise sign · Z, so that the sign −1 gives the minimum.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from robustz.analysis.computing.request import Request
from robustz.analysis.computing.searches import Extremes, side_by_side
from robustz.analysis.computing.single_matching import Closest
from robustz.datasets.closeness import Closeness
from robustz.datasets.sample import Sample
from robustz.helpers.arrays import Floats, Ints
from robustz.solvers.budget import Budget
from robustz.solvers.workbench import Workbench

# Until a reversal is found, the slack that is tried grows by this factor.
_FIRST_SLACK = 0.02
_GROWTH = 4.0
# The bracket is narrowed to this share of its upper end, and then closed if that is quick.
_NARROW = 0.01
_JUST_BELOW = 1e-6
_SECONDS_TO_CLOSE = 1.0
# What one slack may take of the time for them all.
_SHARE_OF_TIME = 0.1
# A Z on the critical value rejects.
_ON_THE_EDGE = 1e-9
# The most time for each task, in multiples of its budget's patience.
_PATIENCES_TO_BISECT = 6
_PATIENCES_FOR_THE_CURVE = 3
# The curve runs to twice the farthest slack of interest, and has points at these shares of that.
_CURVE_SHARES = (0.0, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1.0)
_USUAL_CURVE_END = 0.2
_LEAST_CURVE_END = 0.05
_CURVE_GAP = 0.005


def workbench_of(sample: Sample, n: int, with_distance: bool = True) -> Workbench:
    """Return the solver's interface for searches among matchings of n pairs.

    With the distance, they can be at any slack.
    """
    instance, closeness = sample.instance, sample.closeness if with_distance else None
    if closeness and sample.slack is None:
        instance = closeness.with_distance(instance)
    instance = replace(instance, classes=sample.structure.as_flows(instance.classes))
    return Workbench(instance, n, closeness.limit if closeness else None)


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
    budget: Budget,
    known: Extremes | None = None,
) -> Breakdown:
    """Bracket the breakdown slack, starting from the extremes of Z if those are ``known``."""
    bisections = [
        _SlackBisection(bench, closeness.slack_of, sign, floor)
        for sign, floor in _reversals(closest, request)
    ]
    if known:
        for bisection in bisections:
            bisection.start_from(known)
    to_bisect = budget.at_most(_PATIENCES_TO_BISECT * budget.patience)
    for bisection in bisections:
        with suppress(TimeoutError):
            bisection.run(to_bisect, min(each.high for each in bisections))
    low = min((each.low for each in bisections), default=math.inf)
    nearest = min(bisections, key=lambda each: each.high, default=None)
    high, z = (nearest.high, nearest.z) if nearest else (math.inf, None)

    # The closest matching lies within every slack, and the extremes within the study's.
    closest_is_balanced = not closest.unmet_limit
    extremes_are_within = known is not None and known.slack <= low and bench.least_distance > 0
    has_closer = not high or closest_is_balanced or extremes_are_within
    if not has_closer:
        with suppress(TimeoutError):
            within = low if bench.least_distance else 0.0
            budget.check()
            has_closer = bench.any_matching(within, budget.at_most(budget.patience)) is not None
    return Breakdown(low, high, z, none_closer=not has_closer)


def _reversals(closest: Closest, request: Request) -> list[tuple[int, float]]:
    """Return each way to reverse the finding: a sign, and the floor that sign · Z has to pass.

    The likelier comes first.
    """
    critical = request.critical_values(closest.n)
    signs = sorted(critical, key=lambda sign: -sign * closest.z)
    if closest.rejects:
        # Z has to fall short of the critical value. Rejecting on the other side lies beyond that.
        edges = {-signs[0]: 2 * _ON_THE_EDGE - critical[signs[0]]}
    else:
        edges = {sign: critical[sign] for sign in signs}
    return [(sign, edge - _ON_THE_EDGE) for sign, edge in edges.items() if edge < math.inf]


class _SlackBisection:
    """A bracket round the least slack at which some matching's sign · Z passes the floor."""

    def __init__(
        self, bench: Workbench, slack_of: Callable[[Ints], float], sign: int, floor: float
    ) -> None:
        self._bench = bench
        self._slack_of = slack_of
        self._sign = sign
        self._floor = floor
        self.low = 0.0
        self.high = math.inf
        self.z: float | None = None
        """That of the matching at ``high``."""
        self._undecided: list[float] = []
        """The slacks at which the search ran out of time."""

    def start_from(self, known: Extremes) -> None:
        """Narrow the bracket by what the extremes at the study's slack show."""
        extreme = known.ends[self._sign]
        if extreme.bound <= self._floor:
            self.low = known.slack
        elif extreme.value > self._floor:
            self.high = min(known.slack, self._slack_of(extreme.pairs))
            self.z = self._sign * extreme.value

    def run(self, budget: Budget, ceiling: float) -> None:
        """Narrow the bracket below ``ceiling``, a slack at which some reversal is known."""
        seconds = max(_SHARE_OF_TIME * budget.seconds_left, _SECONDS_TO_CLOSE)
        if self.high and not self.low:
            self._try(0.0, budget, seconds)
        if self.high and not self._bench.least_distance:
            # Any multiple of nothing is nothing.
            self.low = 0.0 if self._undecided else math.inf
            return
        if self.low < ceiling < self.high:
            self._try(ceiling, budget, seconds)
        while self.low < min(self.high, ceiling) and (slack := self._next_slack()) is not None:
            self._try(slack, budget, seconds)
        closing = budget.at_most(_SECONDS_TO_CLOSE)
        while self.low < (just_below := self.high - _JUST_BELOW * (1 + self.high)) < ceiling:
            closing.check()
            self._try(just_below, closing, seconds)

    def _next_slack(self) -> float | None:
        """Return the slack to try next, or None if the bracket is as narrow as it will get."""
        undecided = [slack for slack in self._undecided if self.low < slack < self.high]
        last_undecided = max([self.low, *undecided])
        if self.high == math.inf:
            if math.inf in self._undecided:
                return None
            return max(_GROWTH * last_undecided, _FIRST_SLACK) if last_undecided < 1 else math.inf
        # Slacks near the answer can be too hard to decide. The two ends close in on those.
        first_undecided = min([self.high, *undecided])
        if first_undecided - self.low >= self.high - last_undecided:
            start, end = self.low, first_undecided
        else:
            start, end = last_undecided, self.high
        narrow_enough = max(_NARROW * max(self.high, 1e-4), (self.high - self.low) / 8)
        return (start + end) / 2 if end - start > narrow_enough else None

    def _try(self, slack: float, budget: Budget, seconds: float) -> None:
        """Look for a reversal within the slack, and move whichever end that settles."""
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


class RangeAtSlack(NamedTuple):
    """The Z of the most extreme matchings that were found within a slack, and their bounds."""

    slack: float
    z_min: float
    z_max: float
    z_min_bound: float
    z_max_bound: float

    @property
    def is_open(self) -> bool:
        """Whether a bound lies further from its matching than the searches aim for."""
        ends = (self.z_min, self.z_min_bound), (self.z_max, self.z_max_bound)
        gap = 2 * _CURVE_GAP
        return not all(math.isclose(z, bound, rel_tol=gap, abs_tol=gap) for z, bound in ends)


def slack_curve(
    bench: Workbench, known: Extremes, breakdown: Breakdown | None, budget: Budget
) -> list[RangeAtSlack]:
    """Return the range of Z at slacks from 0 to beyond the study's and the breakdown slack.

    Slacks at which no balanced matching was found are left out.
    """
    marks = [breakdown.high if breakdown else math.inf, known.slack]
    farthest = max((mark for mark in marks if mark < math.inf), default=_USUAL_CURVE_END / 2)
    end = float(f"{max(2 * farthest, _LEAST_CURVE_END):.1g}")  # a round number
    slacks = sorted({end * share for share in _CURVE_SHARES} | ({known.slack} - {math.inf}))
    if not bench.least_distance:
        slacks = [0.0]
    sides = [partial(_largest_by_slack, bench, sign, slacks, known) for sign in (-1, 1)]
    (lows, low_bounds), (highs, high_bounds) = side_by_side(sides, bench.graph, budget)
    rows = np.column_stack([slacks, -lows, highs, -low_bounds, high_bounds])
    return [RangeAtSlack(*row) for row in rows[~np.isnan(rows).any(axis=1)].tolist()]


def _largest_by_slack(
    bench: Workbench, sign: int, slacks: list[float], known: Extremes, budget: Budget
) -> tuple[Floats, Floats]:
    """Return the largest sign · Z that was found at each ascending slack, or NaN, and its bound."""
    values = np.where(np.array(slacks) >= known.slack, known.ends[sign].value, np.nan)
    bounds = np.where(np.array(slacks) <= known.slack, known.ends[sign].bound, np.inf)
    budget = budget.at_most(_PATIENCES_FOR_THE_CURVE * budget.patience)
    with suppress(TimeoutError):
        budget.check()
        bench.prepare(sign, budget)
        for k, slack in enumerate(slacks):
            fair_share = budget.share(1 / (len(slacks) - k)).at_most(budget.patience)
            found = bench.largest_z(sign, slack, fair_share, _CURVE_GAP)
            bounds[k] = min(bounds[k], found.bound)
            if found.pairs is not None:
                values[k] = np.fmax(values[k], found.value)
    # A matching within a smaller slack is within this one, and a larger one's bound holds here.
    values = np.fmax.accumulate(values)
    bounds = np.minimum.accumulate(bounds[::-1])[::-1]
    return values, np.maximum(values, bounds)
