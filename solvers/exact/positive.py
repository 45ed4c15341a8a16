"""The search along the hull for one n whose largest S is positive."""

import heapq
import math
from itertools import pairwise
from typing import NamedTuple

from robustz.solvers.budget import Budget
from robustz.solvers.exact.geometry import own_centre, z_at
from robustz.solvers.exact.incumbent import Incumbent
from robustz.solvers.exact.stretches import Opening, assess, line_through, ratio_of, reach_of
from robustz.solvers.exact.supports import Supports
from robustz.solvers.exact.survey import THOROUGH, Survey, survey, z_of_ratio
from robustz.solvers.simplex.oracle import Support

_MOST_ASCENTS, _WORTHWHILE_ASCENT = 3, 1.003
# The survey needs a sort, which most searches end too soon to repay.
_SPLITS_BEFORE_SURVEY = 60
# A walk along a narrow stretch goes on to its end, since a probe is quickest beside the last.
# Wide stretches come next, to find good matchings. A peak's last digits wait, as it may be beaten.
_WALK, _WIDE, _NARROW, _NEARLY_CLOSED = range(4)
_WIDE_RATIO, _NEARLY = 1.25, 1.005
# A step of a walk, in reaches, and at least in standard deviations of the best matching.
_STRIDE, _LEAST_STRIDE = 1.75, 0.5


class Stretch(NamedTuple):
    """The part of the hull between two supports. The first in order is the next to be split."""

    rank: tuple[int, float, float]
    bound: float
    near: Support
    far: Support


class PositiveSearch:
    def __init__(
        self, supports: Supports, best: Incumbent, most_mean: float, known: list[Support]
    ) -> None:
        """No matching's mean passes ``most_mean``. ``known`` supports have positive centres."""
        self._supports, self._best, self._n = supports, best, best.n
        self._layout = supports.simplex.layout
        # Two supports cost no probe: Q ≥ S · the least positive d, and the largest mean.
        self._least = least = self._layout.extent.least_positive
        most = min(most_mean, self._layout.extent.highest)
        free = line_through(least / 2, least), line_through(math.inf, most)
        self._first = {support.centre: support for support in (*free, *known)}
        self._stretches: list[Stretch] = []
        self._survey: Survey | None = None
        self._closed, self._splits = -math.inf, 0

    @property
    def bound(self) -> float:
        if self._first:
            return math.inf
        return max(self._best.z, self._closed, *(stretch.bound for stretch in self._stretches))

    def run(self, budget: Budget) -> None:
        """After a TimeoutError it can be run again, and goes on."""
        if self._first:
            self._ascend(budget)
            self._queue(sorted(self._first.values()))
            self._first.clear()
        while self._stretches and self._best.z < math.inf:
            budget.report(self._n, self._best.z, self.bound)
            is_due = self._splits >= _SPLITS_BEFORE_SURVEY and not self._supports.is_certified
            if self._survey is None and is_due:
                self._take_survey(budget)
            _, _, *ends = self._stretches[0]
            _, opening = self._assess(*ends)
            if opening:
                ends.insert(1, self._supports.within(opening, self._best, budget))
                self._splits += 1
            heapq.heappop(self._stretches)
            self._queue(ends, is_walk=opening is not None and not _is_wide(opening))

    def _ascend(self, budget: Budget) -> None:
        """Probing at the best matching's own centre finds a better one, which prunes more."""
        for _ in range(_MOST_ASCENTS):
            assert self._best.support is not None
            before, centre = self._best.z, own_centre(self._best.support.probe)
            if before == math.inf or centre in self._first:
                return
            self._first[centre] = self._supports.probe(centre, self._best, budget)
            if self._best.z < before * _WORTHWHILE_ASCENT:
                return

    def _take_survey(self, budget: Budget) -> None:
        try:
            self._survey = survey(self._layout, self._n, self._n, THOROUGH, budget)
        except TimeoutError:
            self._splits = 0
            return
        self._best.offer_tie(self._survey.tie)
        if self._best.z < math.inf:
            self._supports.probe(self._survey.likeliest_centre(), self._best, budget)

    def _queue(self, supports: list[Support], is_walk: bool = False) -> None:
        for near, far in pairwise(supports):
            bound, opening = self._assess(near, far)
            if opening is None:
                self._closed = max(self._closed, bound)
                continue
            z = max(z_at(self._n, e.mean, e.variance) if e.variance else 0 for e in (near, far))
            if _is_wide(opening):
                rank = (_WIDE, -bound, -z)
            elif bound < _NEARLY * self._best.z:
                rank = (_NEARLY_CLOSED, -bound, -z)
            else:
                rank = (_WALK, near.centre, 0.0) if is_walk else (_NARROW, -bound, -z)
            heapq.heappush(self._stretches, Stretch(rank, bound, near, far))

    def _assess(self, near: Support, far: Support) -> tuple[float, Opening | None]:
        n, target = self._n, self._supports.target(self._best.z)
        # Q/S is never below the least positive d.
        if math.isinf(target) or far.centre < self._least:
            return self._best.z, None
        bound, opening = assess(n, near, far, target)
        if opening is None or opening.low >= opening.high:
            return bound, opening
        first = 0.0
        if self._survey:
            ratio, first = self._survey.between(opening.low, opening.high, ratio_of(n, target))
            bound = min(bound, z_of_ratio(n, ratio))
            if math.isnan(first):
                return bound, None
        centre = opening.centre
        if not _is_wide(opening):
            spread = near.centre * math.sqrt(ratio_of(n, target))
            stride = max(_STRIDE * reach_of(n, near, target), _LEAST_STRIDE * spread)
            centre = min(centre, max(near.centre + stride, opening.low))
        if near.centre < (centre := max(centre, first)) < far.centre:
            opening = opening._replace(centre=centre)
        return bound, opening


def _is_wide(opening: Opening) -> bool:
    return opening.high > _WIDE_RATIO * opening.low
