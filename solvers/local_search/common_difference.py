"""A search for matchings whose differences are all nearly the same, where Z is huge.

Annealing on all the pairs cannot find those: to move from one common difference to another, every
pair must change at once. So many differences are screened by a greedy matching of the pairs nearest
each. The best then race by successive halving (Karnin, Koren and Somekh, ICML 2013), each annealing
on a *core* of the pairs around its own difference.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.resources import shortage
from robustz.solvers.budget import Budget
from robustz.solvers.kernels import in_place
from robustz.solvers.limited.pair_table import PairTable
from robustz.solvers.limited.side_constraints import SideConstraints
from robustz.solvers.local_search.swaps import Schedule, anneal_core

MOST_ARCS = 40_000_000
"""Sorting more would take too long."""
SDS_OF_A_COMMON_DIFFERENCE = 5.0
"""Unless a mean difference is so many of its SDs, its pairs need not be near one value."""
_BYTES_PER_ARC = 100
# A core's size, in multiples of n.
_NARROWEST, _WIDEST = 4, 50
# The pairs that the screening's matchings may have in all.
_PAIRS_SCREENED = 3_000_000
# Half are the best of those. Limits can rule them all out, so the rest are spread evenly.
_RACERS = 192
# Annealing gains less than this on a greedy matching, which ignores the limits.
_MOST_GAIN = 1.2
_FEWEST_SWAPS = 200_000
_SWAPS_PER_PAIR = 500
# The differences' weight moves so that about one round in seven meets the limits.
_AFTER_A_HIT, _AFTER_A_MISS = 4.0, 0.8
_LEAST_WEIGHT = 1.5e-3
_WIDENING = 1.1
_MOST_FRUITLESS_RACES = 2


def can_race(table: PairTable) -> bool:
    """Return whether the table's arcs are few enough to sort."""
    units = table.layout.supply.sum() + table.layout.demand.sum()
    return max(table.size, units) <= MOST_ARCS and not shortage(_BYTES_PER_ARC * table.size)


def signs_of_one(table: PairTable, constraints: SideConstraints) -> int:
    """Count the signs of a common difference: most units stay unmatched, and there is no slack."""
    fewer = int(min(table.layout.supply.sum(), table.layout.demand.sum()))
    return (2 * constraints.n <= fewer) + (not constraints.has_slack)


class SortedArcs(NamedTuple):
    """A table's arcs with positive differences, in ascending order of those."""

    arcs: Ints
    differences: Floats
    ends: Ints
    """A line for each, with its row and its control."""

    @classmethod
    def of(cls, table: PairTable) -> "SortedArcs":
        """Sort the table's arcs."""
        arcs = table.every_arc()
        differences = table.differences(arcs)
        arcs, differences = arcs[differences > 0], differences[differences > 0]
        order = np.argsort(differences)
        ends = np.column_stack([table.rows_of(arcs), table.controls_of(arcs)])
        return cls(arcs[order], differences[order], ends.take(order, axis=0))


@dataclass
class _Racer:
    """One common difference: its place in the sorted arcs, and its greedy matching."""

    place: int
    start: Ints
    greedy_z: float
    size: int
    """Its core's, in arcs."""
    standing: float = -math.inf


class Races:
    """Races among the common differences of one problem, each twice as long as the last."""

    def __init__(
        self,
        table: PairTable,
        constraints: SideConstraints,
        offer: Callable[[Ints, Ints], object],
        seed: int = 0,
    ) -> None:
        """``offer`` is handed the arcs and counts of matchings that seem to meet the limits."""
        self.sorted = SortedArcs.of(table)
        self._table = table
        self._constraints = constraints
        self._offer = offer
        self._rng = np.random.default_rng(seed)
        self._spare = table.layout.supply.copy(), table.layout.demand.copy()
        self._stage: deque[_Racer] = deque()
        """Those that have yet to run in this stage of the race."""
        self._finishers: list[_Racer] = []
        self._fruitless = 0
        self.has_a_winner = False
        """Whether a race has come to its end."""
        self._swaps = self._first_swaps = max(_FEWEST_SWAPS, _SWAPS_PER_PAIR * constraints.n)
        self._weight = 1.0
        self._best = 0.0

    @property
    def are_over(self) -> bool:
        """Whether no difference is promising, or several races in a row have gained nothing."""
        return self._fruitless >= _MOST_FRUITLESS_RACES and not self._stage

    def run(self, to_beat: float, budget: Budget) -> None:
        """Run one whole race, unless the time runs out."""
        self.advance(to_beat, budget)
        while self._stage and not budget.is_spent:
            self.advance(to_beat, budget)

    def advance(self, to_beat: float, budget: Budget) -> None:
        """Start a race, or give the next racer of the present one its round."""
        self._best = max(self._best, to_beat)
        if not self._stage:
            self._stage = deque(self._screen())
            self._fruitless += 1 if self._stage else _MOST_FRUITLESS_RACES
            self._swaps = self._first_swaps
            self._first_swaps *= 2
        else:
            self._next_round(budget)
        self.has_a_winner |= not self._stage

    def _next_round(self, budget: Budget) -> None:
        racer = self._stage.popleft()
        if self._is_promising(racer.greedy_z):
            self._anneal(racer, budget)
            self._finishers.append(racer)
        if not self._stage:
            promising = [each for each in self._finishers if self._is_promising(each.greedy_z)]
            promising.sort(key=lambda each: -each.standing)
            self._stage, self._finishers = deque(promising[: len(promising) // 2]), []
            self._swaps *= 2

    def _is_promising(self, greedy_z: float) -> bool:
        return _MOST_GAIN * greedy_z > self._best

    def _screen(self) -> list[_Racer]:
        """Return the differences whose greedy matchings are best, overall and in each band."""
        count, n = len(self.sorted.arcs), self._constraints.n
        if not count:
            return []
        # The largest differences are few, but worth the most. So half are spaced from the top.
        half = max(min(_PAIRS_SCREENED // n, 4 * count // n), _RACERS) // 2
        from_the_top = count - count ** self._rng.random(half)
        places = np.union1d(self._rng.integers(count, size=half), from_the_top.astype(int))
        chosen = np.empty(n, np.int64)
        z = np.array([self._greedy(place, chosen)[0] for place in places.tolist()])

        # Neighbours would have much the same core, so each must be the best near it.
        firsts, ends = places.searchsorted([places - n, places + n])
        is_peak = [z[k] == z[firsts[k] : ends[k]].max() for k in range(len(z))]
        peaks = np.flatnonzero((_MOST_GAIN * z > self._best) & is_peak)
        band = places[peaks] * (_RACERS // 2) // count
        order = np.argsort(-z[peaks])
        _, best_of_bands = np.unique(band[order], return_index=True)
        ranks = np.union1d(np.arange(len(order))[: _RACERS // 2], best_of_bands)
        racers = []
        for place in places[peaks[order[ranks]]].tolist():
            greedy_z, looked_at = self._greedy(place, chosen)
            size = max(3 * looked_at, _NARROWEST * n)
            racers.append(_Racer(place, self.sorted.arcs[chosen], greedy_z, size))
        return racers

    def _greedy(self, place: int, chosen: Ints) -> tuple[float, int]:
        """Match the free pairs nearest one arc, and return their Z and how many were looked at."""
        _, differences, ends = self.sorted
        return _match_nearest(differences, ends, *self._spare, place, chosen)

    def _anneal(self, racer: _Racer, budget: Budget) -> None:
        """Give a racer one round, on a core around its difference."""
        arcs, size = self.sorted.arcs, racer.size
        first = max(min(racer.place - size // 2, len(arcs) - size), 0)
        core = np.union1d(arcs[first : first + size], racer.start)
        seed = int(self._rng.integers(2**32))
        schedule = Schedule(self._weight, self._swaps, seed)
        found = anneal_core(self._table, self._constraints, core, racer.start, schedule, budget)
        racer.standing = found.standing
        if found.arcs is None:
            racer.size = int(_WIDENING * size)
            self._weight = max(_AFTER_A_MISS * self._weight, _LEAST_WEIGHT)
            return
        self._weight = min(_AFTER_A_HIT * self._weight, 1.0)
        if found.z > self._best:
            self._best, self._fruitless = found.z, 0
            self._offer(*np.unique(found.arcs, return_counts=True))


@in_place
def _match_nearest(
    differences: Floats, ends: Ints, supply: Ints, demand: Ints, place: int, chosen: Ints
) -> tuple[float, int]:
    """Fill ``chosen`` with the places of the nearest pairs that are free. Z is 0 if too few are.

    ``supply`` and ``demand`` are as they were afterwards.
    """
    n, centre = len(chosen), differences[place]
    below, above, count = place - 1, place, 0
    total = squares = 0.0
    while count < n and above - below <= _WIDEST * n and (below >= 0 or above < len(differences)):
        goes_up = below < 0 or (
            above < len(differences) and differences[above] - centre <= centre - differences[below]
        )
        at = above if goes_up else below
        above, below = above + goes_up, below - (not goes_up)
        while count < n and supply[ends[at, 0]] and demand[ends[at, 1]]:
            supply[ends[at, 0]] -= 1
            demand[ends[at, 1]] -= 1
            chosen[count] = at
            count += 1
            total += differences[at] - centre
            squares += (differences[at] - centre) ** 2
    for at in chosen[:count]:
        supply[ends[at, 0]] += 1
        demand[ends[at, 1]] += 1
    if count < n:
        return 0.0, above - below
    return (n * centre + total) / math.sqrt(max(squares - total * total / n, 0.0)), above - below
