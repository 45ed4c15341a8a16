"""The search along the hull for one n whose largest S is positive."""

import heapq
import math
from itertools import pairwise
from typing import NamedTuple

from robustz.solvers.budget import Budget
from robustz.solvers.exact.geometry import own_centre, z_at
from robustz.solvers.exact.incumbent import Incumbent
from robustz.solvers.exact.stretches import Opening, assess, line_through, ratio_of
from robustz.solvers.exact.supports import Supports
from robustz.solvers.exact.survey import THOROUGH, Survey, survey, z_of_ratio
from robustz.solvers.simplex.oracle import Support

_MOST_ASCENTS, _WORTHWHILE_ASCENT = 3, 1.003
# The survey needs a sort, which most searches end too soon to repay.
_SPLITS_BEFORE_SURVEY = 60


class Stretch(NamedTuple):
    """The part of the hull between two supports. The first in order is the next to be split."""

    minus_bound: float
    minus_z: float
    """Among stretches with no finite bound yet, those beside good matchings go first."""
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
        self._stretches: list[Stretch] | None = None
        self._survey: Survey | None = None
        self._closed, self._splits = -math.inf, 0

    @property
    def bound(self) -> float:
        if self._stretches is None:
            return math.inf
        still_open = -self._stretches[0].minus_bound if self._stretches else -math.inf
        return max(self._best.z, self._closed, still_open)

    def run(self, budget: Budget) -> None:
        """After a TimeoutError it can be run again, and goes on."""
        if self._stretches is None:
            self._ascend(budget)
            self._stretches = []
            self._queue(self._stretches, sorted(self._first.values()))
        while self._stretches and self._best.z < math.inf:
            budget.report(self._n, self._best.z, self.bound)
            if self._survey is None and self._splits >= _SPLITS_BEFORE_SURVEY:
                self._take_survey(budget)
            minus_bound, _, *ends = self._stretches[0]
            bound, opening = self._assess(*ends)
            # A stretch whose bound has fallen since it was queued takes its new place.
            if opening and bound >= -minus_bound:
                ends.insert(1, self._supports.within(opening, self._best, budget))
                self._splits += 1
            heapq.heappop(self._stretches)
            self._queue(self._stretches, ends)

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

    def _queue(self, stretches: list[Stretch], supports: list[Support]) -> None:
        for ends in pairwise(supports):
            bound, opening = self._assess(*ends)
            if opening:
                z = max(
                    z_at(self._n, end.mean, end.variance) if end.variance else 0 for end in ends
                )
                heapq.heappush(stretches, Stretch(-bound, -z, *ends))
            else:
                self._closed = max(self._closed, bound)

    def _assess(self, near: Support, far: Support) -> tuple[float, Opening | None]:
        target = self._supports.target(self._best.z)
        # Q/S is never below the least positive d.
        if math.isinf(target) or far.centre < self._least:
            return self._best.z, None
        bound, opening = assess(self._n, near, far, target)
        if opening and self._survey and opening.low < opening.high:
            ratio, median = self._survey.between(*opening[:2], ratio_of(self._n, target))
            ceiling = z_of_ratio(self._n, ratio)
            if math.isnan(median):
                return min(bound, ceiling), None
            if ceiling < bound and near.centre < median < far.centre:
                return ceiling, opening._replace(centre=median)
        return bound, opening
