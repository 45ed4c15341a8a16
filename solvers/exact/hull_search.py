"""The dichotomic search along the hull: split each interval whose bound beats the incumbent.

`HullSearch` does it for one n whose largest S is positive, with probes that may stop early.
`SharedHullSearch` does it for many n at once, with exact probes that they share. Both take their
bounds from `robustz.solvers.exact.geometry`.
"""

import heapq
import math
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from robustz.core.classes import ClassGraph
from robustz.core.statistic import OPTIMALITY_TOLERANCE
from robustz.helpers.arrays import Floats, Ints
from robustz.solvers.budget import Budget
from robustz.solvers.exact import tuning
from robustz.solvers.exact.centres import first_centre, positive_range
from robustz.solvers.exact.geometry import (
    Bracket,
    Support,
    assess_interval,
    assess_sizes,
    line_through,
    negative_bounds,
    own_centre,
    ratio_of,
    reach_of,
    z_at,
)
from robustz.solvers.exact.incumbent import Incumbent
from robustz.solvers.exact.oracles import PathsOracle, Probes, SupportFinder
from robustz.solvers.exact.relaxations import (
    HistogramBound,
    histogram_bound,
    sorted_differences,
    window_bounds,
    z_of_ratio,
)

# A walk along a narrow interval goes on to its end, since a probe is quickest beside the last.
# Wide intervals come next, to find good matchings. A peak's last digits wait, as it may be beaten.
_WALK, _WIDE, _NARROW, _NEARLY_CLOSED = range(4)


class Interval(NamedTuple):
    """The part of the hull between two supports. The first in order is the next to be split."""

    rank: tuple[int, float, float]
    bound: float
    near: Support
    far: Support


class HullSearch:
    """Proves the optimum of one n. It is done when no interval is left in its queue."""

    def __init__(
        self, supports: SupportFinder, best: Incumbent, most_mean: float, known: list[Support]
    ) -> None:
        """No matching's mean passes ``most_mean``. ``known`` supports have positive centres."""
        self._supports, self._best, self._n = supports, best, best.n
        self._layout = supports.simplex.layout
        # Two supports cost no probe: Q ≥ S · the least positive d, and the largest mean.
        self._least = least = self._layout.extent.least_positive
        most = min(most_mean, self._layout.extent.highest)
        free = line_through(least / 2, least), line_through(math.inf, most)
        self._unqueued = {support.centre: support for support in (*free, *known)}
        self._intervals: list[Interval] = []
        self._histogram: HistogramBound | None = None
        self._closed_bound = -math.inf
        """The largest bound of the intervals that need no further probe."""
        self._splits = 0

    @property
    def bound(self) -> float:
        if self._unqueued:
            return math.inf
        return max(
            self._best.z, self._closed_bound, *(interval.bound for interval in self._intervals)
        )

    def run(self, budget: Budget) -> None:
        """After a TimeoutError it can be run again, and goes on."""
        if self._unqueued:
            self._ascend(budget)
            self._queue(sorted(self._unqueued.values()))
            self._unqueued.clear()
        while self._intervals and self._best.z < math.inf:
            budget.report(self._n, self._best.z, self.bound)
            is_due = (
                self._splits >= tuning.SPLITS_BEFORE_HISTOGRAM and not self._supports.is_certified
            )
            if self._histogram is None and is_due:
                self._take_histogram(budget)
            _, _, *ends = self._intervals[0]
            _, bracket = self._assess(*ends)
            if bracket:
                predicted = self._supports.predictions
                ends.insert(1, self._supports.within(bracket, self._best, budget))
                self._splits += self._supports.predictions == predicted
            heapq.heappop(self._intervals)
            self._queue(ends, is_walk=bracket is not None and not _is_wide(bracket))

    def _ascend(self, budget: Budget) -> None:
        """Probing at the best matching's own centre finds a better one, which prunes more."""
        for _ in range(tuning.MOST_ASCENTS):
            assert self._best.support is not None
            before, centre = self._best.z, own_centre(self._best.support.probe)
            centre = (self._supports.is_large and _secant(self._unqueued.values())) or centre
            if before == math.inf or centre in self._unqueued:
                return
            self._unqueued[centre] = self._supports.probe(centre, self._best, budget)
            if self._best.z < before * tuning.WORTHWHILE_ASCENT:
                return

    def _take_histogram(self, budget: Budget) -> None:
        try:
            self._histogram = histogram_bound(
                self._layout, self._n, self._n, tuning.THOROUGH_DETAIL, budget
            )
        except TimeoutError:
            self._splits = 0
            return
        self._best.offer_tie(self._histogram.tie)
        if self._best.z < math.inf:
            self._supports.probe(self._histogram.likeliest_centre(), self._best, budget)

    def _queue(self, supports: list[Support], is_walk: bool = False) -> None:
        for near, far in pairwise(supports):
            bound, bracket = self._assess(near, far)
            if bracket is None:
                self._closed_bound = max(self._closed_bound, bound)
                continue
            z = max(z_at(self._n, e.mean, e.variance) if e.variance else 0 for e in (near, far))
            if _is_wide(bracket):
                rank = (_WIDE, -bound, -z)
            elif bound < tuning.NEARLY_CLOSED * self._best.z:
                rank = (_NEARLY_CLOSED, -bound, -z)
            else:
                rank = (_WALK, near.centre, 0.0) if is_walk else (_NARROW, -bound, -z)
            heapq.heappush(self._intervals, Interval(rank, bound, near, far))

    def _assess(self, near: Support, far: Support) -> tuple[float, Bracket | None]:
        """An interval's bound, and where to probe it: None if it cannot beat the incumbent."""
        n, target = self._n, self._supports.target(self._best.z)
        # Q/S is never below the least positive d.
        if math.isinf(target) or far.centre < self._least:
            return self._best.z, None
        bound, bracket = assess_interval(n, near, far, target)
        if bracket is None or bracket.low >= bracket.high:
            return bound, bracket
        first = 0.0
        if self._histogram:
            ratio, first = self._histogram.between(bracket.low, bracket.high, ratio_of(n, target))
            bound = min(bound, z_of_ratio(n, ratio))
            if math.isnan(first):
                return bound, None
        centre = bracket.centre
        if not _is_wide(bracket):
            spread = near.centre * math.sqrt(ratio_of(n, target))
            stride = max(tuning.STRIDE * reach_of(n, near, target), tuning.LEAST_STRIDE * spread)
            centre = min(centre, max(near.centre + stride, bracket.low))
        if near.centre < (centre := max(centre, first)) < far.centre:
            bracket = bracket._replace(centre=centre)
        return bound, bracket


def _secant(supports: Iterable[Support]) -> float:
    """Where the last two probes suggest that a matching's own centre is the probe's; else 0."""
    probes = [
        each for each in supports if each.variance and each.mean > 0 and each.centre < math.inf
    ]
    if len(probes) < 2:
        return 0.0
    (first, before), (last, after) = (
        (p.centre, own_centre(p.probe) - p.centre) for p in probes[-2:]
    )
    if (after - before) * (last - first) >= 0:
        return 0.0
    root, most = last - after * (last - first) / (after - before), tuning.LONGEST_SECANT_STEP
    return min(max(root, last / most), last * most)


def _is_wide(bracket: Bracket) -> bool:
    return bracket.high > tuning.WIDE_RATIO * bracket.low


class SharedInterval(NamedTuple):
    """The part of the hull between two probes, and the sizes whose optimum it may hold."""

    active: Ints
    near: Probes
    far: Probes


class SharedHullSearch:
    """Leads the oracle to the best vertex of each size's hull, and proves a bound."""

    def __init__(self, graph: ClassGraph, sign: int, oracle: PathsOracle) -> None:
        self._graph, self._sign, self._oracle = graph, sign, oracle
        count = len(oracle.sizes)
        is_fine = count * len(graph.pairs) <= tuning.MOST_FINE_WORK
        self._tolerance = tuning.FINE_TOLERANCE_OF_PATHS if is_fine else OPTIMALITY_TOLERANCE / 2
        # First in, first out: coarse probes give the incumbents that prune the fine ones.
        self._intervals: deque[SharedInterval] = deque()
        self.bounds = np.full(count, np.inf)
        self.stalled_at = np.full(count, np.nan)
        """The centre of the hull edge that holds a better point than any vertex, if one does."""

    def run(self) -> None:
        oracle = self._oracle
        with oracle.alarm():
            with suppress(TimeoutError):
                everyone = np.arange(len(oracle.sizes))
                undecided = self._open(first_centre(oracle.network.differences), everyone)
                if len(undecided):
                    self._open(math.inf, undecided)
            while self._intervals:
                self._refine(self._intervals.popleft())
        np.maximum(self.bounds, oracle.best, out=self.bounds)

    @cached_property
    def _ordered(self) -> Floats:
        return sorted_differences(self._graph, self._oracle.network.differences)

    def _open(self, centre: float, active: Ints) -> Ints:
        """Probe, and queue the sizes whose sign of the largest S that settles. Returns the rest."""
        oracle = self._oracle
        first = oracle.probe(centre, active)
        sizes, is_last_resort = oracle.sizes[active], math.isinf(centre)
        positive, negative = first.means > 0, (first.means < 0) & is_last_resort
        if is_last_resort:
            self.bounds[active[~positive]] = 0.0
        elif centre < 0:
            ceilings = negative_bounds(sizes, centre, first.means, first.variances)
            negative = ceilings < 0
            self.bounds[active[negative]] = ceilings[negative]

        if len(group := (positive & (oracle.best[active] < np.inf)).nonzero()[0]):
            differences, best = oracle.network.differences, oracle.best[active[group]]
            low, high = positive_range(self._graph, self._sign, differences, sizes[group], best)
            centres = {low, centre} if is_last_resort else {low, high, min(max(centre, low), high)}
            self._queue(active[group], first.only(group), centres)
        if len(group := negative.nonzero()[0]):
            # The optimum's centre lies between a probe's centre and that of the point it finds.
            known = first.only(group)._replace(centre=-abs(centre))
            own: Floats = known.means + known.variances / known.means
            ends = [known.centre, float(own.max()), float(own.min())]
            self._queue(active[group], known, {min(ends), max(ends), known.centre})
        return active[~positive & ~negative]

    def _queue(self, active: Ints, known: Probes, centres: set[float]) -> None:
        probes = [
            known if centre == known.centre else self._oracle.probe(centre, active)
            for centre in sorted(centres, key=abs)
        ]
        self._intervals += (SharedInterval(active, near, far) for near, far in pairwise(probes))
        # From here on, a size's bound is the largest of its intervals' bounds.
        self.bounds[active] = -np.inf

    def _refine(self, interval: SharedInterval) -> None:
        """Close it for the sizes whose incumbent it cannot beat, and split it for the others."""
        (active, near, far), oracle = interval, self._oracle
        still, bounds, centre = assess_sizes(
            oracle.sizes,
            active,
            near[:],
            far[:],
            oracle.best,
            self.bounds,
            self.stalled_at,
            self._tolerance,
        )
        if len(still) and centre > 0 and oracle.calls >= tuning.CALLS_BEFORE_WINDOWS:
            left = active[still]
            ceilings = window_bounds(
                self._ordered,
                oracle.sizes[left],
                oracle.best[left],
                near.centre,
                far.centre,
                self._tolerance,
            )
            closed = ceilings < np.inf
            self.bounds[left[closed]] = np.maximum(self.bounds[left[closed]], ceilings[closed])
            still, bounds = still[~closed], bounds[~closed]
        if not len(still):
            return
        if len(still) < len(active):
            active, near, far = active[still], near.only(still), far.only(still)
        try:
            middle = oracle.probe(centre, active)
        except TimeoutError:
            self.bounds[active] = np.maximum(self.bounds[active], bounds)
        else:
            self._intervals += (
                SharedInterval(active, near, middle),
                SharedInterval(active, middle, far),
            )
