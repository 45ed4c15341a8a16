"""The search along the hull of (S, Q), for many n at once."""

import math
from collections import deque
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from robustz.core.classes import ClassGraph
from robustz.core.statistic import OPTIMALITY_TOLERANCE
from robustz.helpers.arrays import Floats, Ints
from robustz.solvers.exact.brackets import opening_centre, positive_range
from robustz.solvers.exact.geometry import assess, negative_bounds
from robustz.solvers.exact.path_probes import Oracle, Probes
from robustz.solvers.exact.windows import sorted_differences, window_bounds

# The last few probes are cheap and make the answer unique, so the search goes far inside the
# promised tolerance; except for many n on a large graph, where they would be most of the work.
_FINE_TOLERANCE = 1e-10
_MOST_FINE_WORK = 1e8
# The window bound needs a sort, which most searches end too soon to repay.
_CALLS_BEFORE_WINDOWS = 40


class Stretch(NamedTuple):
    """The part of the hull between two probes, and the sizes whose optimum it may hold."""

    active: Ints
    near: Probes
    far: Probes


class HullSearch:
    """Leads the oracle to the best vertex of each size's hull, and proves a bound."""

    def __init__(self, graph: ClassGraph, sign: int, oracle: Oracle) -> None:
        self._graph, self._sign, self._oracle = graph, sign, oracle
        count = len(oracle.sizes)
        is_fine = count * len(graph.pairs) <= _MOST_FINE_WORK
        self._tolerance = _FINE_TOLERANCE if is_fine else OPTIMALITY_TOLERANCE / 2
        # First in, first out: coarse probes give the incumbents that prune the fine ones.
        self._stretches: deque[Stretch] = deque()
        self.bounds = np.full(count, np.inf)
        self.stalled_at = np.full(count, np.nan)
        """The centre of the hull edge that holds a better point than any vertex, if one does."""

    def run(self) -> None:
        oracle = self._oracle
        with oracle.alarm():
            with suppress(TimeoutError):
                everyone = np.arange(len(oracle.sizes))
                undecided = self._open(opening_centre(oracle.network.differences), everyone)
                if len(undecided):
                    self._open(math.inf, undecided)
            while self._stretches:
                self._refine(self._stretches.popleft())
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
        self._stretches += (Stretch(active, near, far) for near, far in pairwise(probes))
        # From here on, a size's bound is the largest of its stretches' bounds.
        self.bounds[active] = -np.inf

    def _refine(self, stretch: Stretch) -> None:
        (active, near, far), oracle = stretch, self._oracle
        still, bounds, centre = assess(
            oracle.sizes,
            active,
            near[:],
            far[:],
            oracle.best,
            self.bounds,
            self.stalled_at,
            self._tolerance,
        )
        if len(still) and centre > 0 and oracle.calls >= _CALLS_BEFORE_WINDOWS:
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
            self._stretches += Stretch(active, near, middle), Stretch(active, middle, far)
