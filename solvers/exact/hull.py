"""The search along the hull of (S, Q), for many n at once."""

import math
import time
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robustz.arrays import Floats, Ints
from robustz.classes import ClassCounts
from robustz.solvers.exact.geometry import assess, probe_costs, z_at
from robustz.solvers.flow.compiled import compiled
from robustz.solvers.flow.network import Network
from robustz.solvers.flow.shortest_paths import cheapest_matchings

# Far inside the promised 1e-6: the last few probes are cheap, and make the answer unique.
_TOLERANCE = 1e-10
_MOST_ENTRIES_PER_REPLAY = 4_000_000


class Probes(NamedTuple):
    """What one oracle call found, for each size of a stretch."""

    centre: float
    means: Floats
    variances: Floats

    def only(self, positions: Ints) -> "Probes":
        return Probes(self.centre, self.means[positions], self.variances[positions])


class Stretch(NamedTuple):
    """The part of the hull between two probes, and the sizes whose optimum it may hold."""

    active: Ints
    near: Probes
    far: Probes


class HullSearch:
    """Finds the best hull vertex and a bound for each of the ascending ``sizes``."""

    def __init__(self, network: Network, sizes: Ints) -> None:
        self.network, self.sizes = network, sizes
        self.best = np.full(len(sizes), -np.inf)
        self.bounds = np.full(len(sizes), -np.inf)
        self.stalled_at = np.full(len(sizes), np.nan)
        """The centre of the hull edge that holds a better point than any vertex, if one does."""
        self.calls = 0
        self._best_centre = np.full(len(sizes), np.inf)
        self._best_of_largest: ClassCounts | None = None
        self._oracle_time = 0.0

    def run(self, deadline: float) -> None:
        # First in, first out: coarse probes give the incumbents that prune the fine ones.
        stretches = deque(self._whole_hulls())
        while stretches:
            active, near, far = stretches.popleft()
            still, bounds, centre = assess(
                self.sizes,
                active,
                (near.centre, near.means, near.variances),
                (far.centre, far.means, far.variances),
                self.best,
                self.bounds,
                self.stalled_at,
                _TOLERANCE,
            )
            if not len(still):
                continue
            if len(still) < len(active):
                active, near, far = active[still], near.only(still), far.only(still)
            if self._out_of_time(deadline):
                self.bounds[active] = np.maximum(self.bounds[active], bounds)
                continue
            middle = self._probe(centre, active)
            stretches += Stretch(active, near, middle), Stretch(active, middle, far)
        np.maximum(self.bounds, self.best, out=self.bounds)

    def matchings(self) -> Iterator[tuple[int, ClassCounts]]:
        """Each size's position and best matching. Winning probes are replayed, not stored."""
        last = len(self.sizes) - 1
        assert self._best_of_largest is not None
        yield last, self._best_of_largest
        if not last:
            return
        order = np.argsort(self._best_centre[:last], kind="stable")
        centres = self._best_centre[order]
        longest = min(self.sizes[last], len(self.network.differences))
        batch = max(1, _MOST_ENTRIES_PER_REPLAY // longest)
        for winners in np.split(order, np.flatnonzero(centres[1:] != centres[:-1]) + 1):
            costs = probe_costs(self.network.differences, self._best_centre[winners[0]])
            for first in range(0, len(winners), batch):
                positions = winners[first : first + batch]
                starts, edges, counts = cheapest_matchings(
                    self.network, costs, self.sizes[positions], 0
                )[2:]
                for position, start, end in zip(
                    positions.tolist(), starts, starts[1:], strict=False
                ):
                    yield position, ClassCounts(edges[start:end], counts[start:end])

    def _whole_hulls(self) -> Iterator[Stretch]:
        """One stretch for the sizes whose largest S is positive, and one for the negative."""
        largest_sum = self._probe(math.inf, np.arange(len(self.sizes)))
        positive = np.flatnonzero((largest_sum.means > 0) & (self.best < np.inf))
        if len(positive):
            # Q/S is never below the least positive d, which keeps the search off the origin.
            differences = self.network.differences
            near = self._probe(float(differences[differences > 0].min()), positive)
            yield Stretch(positive, near, largest_sum.only(positive))
        negative = np.flatnonzero(largest_sum.means < 0)
        if len(negative):
            far = largest_sum.only(negative)._replace(centre=-math.inf)
            yield Stretch(negative, self._probe(0.0, negative), far)

    def _probe(self, centre: float, active: Ints) -> Probes:
        started = time.perf_counter()
        has_largest = bool(active[-1] == len(self.sizes) - 1)
        sizes, costs = self.sizes[active], probe_costs(self.network.differences, centre)
        means, variances, starts, edges, counts = cheapest_matchings(
            self.network, costs, sizes, len(active) - has_largest
        )
        last_improved = _improve(
            sizes, active, centre, means, variances, self.best, self._best_centre
        )
        if has_largest and (last_improved or self._best_of_largest is None):
            self._best_of_largest = ClassCounts(edges[: starts[-1]], counts[: starts[-1]])
        self.calls += 1
        self._oracle_time += time.perf_counter() - started
        return Probes(centre, means, variances)

    def _out_of_time(self, deadline: float) -> bool:
        """Whether another call would leave too little time to replay the winners."""
        call_time = self._oracle_time / self.calls
        calls_left = (deadline - time.perf_counter()) / call_time
        if calls_left > 2 * min(self.calls, len(self.sizes)):
            return False
        return calls_left < 1 + 1.5 * len(np.unique(self._best_centre[:-1]))


@compiled
def _improve(
    sizes: Ints,
    active: Ints,
    centre: float,
    means: Floats,
    variances: Floats,
    best: Floats,
    best_centre: Floats,
) -> bool:
    """Update the incumbents. Returns whether the last one changed."""
    improved = False
    for position, size in enumerate(active):
        z = z_at(sizes[position], means[position], variances[position])
        improved = z > best[size]
        if improved:
            best[size], best_centre[size] = z, centre
    return improved
