"""Switches: the shortest exchanges, made for every unit in turn, where there are no limits.

This is the switch chain of Diaconis, Graham and Holmes (IMS Lecture Notes 36, 2001). A switch needs
no weights, and neighbouring units find their seats in the cache, so it costs a tenth of a walk's
step. Switches alone cannot reach every matching, so the walks of `chain` go on between the sweeps.
Each row's partners must be a range of columns, so that an arc is its column.
"""

from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Ints
from robustz.solvers.draws import tuning
from robustz.solvers.draws.chain import NONE, Space, State, range_of
from robustz.solvers.kernels import in_place, step
from robustz.solvers.spatial.kernels import allows


class Seating(NamedTuple):
    column: Ints
    """For each seat."""
    seat: Ints
    """Working space: each matched unit's."""

    @classmethod
    def within(cls, space: Space) -> "Seating":
        sizes = np.diff(space.seats)
        return cls(np.arange(len(sizes)).repeat(sizes), np.empty_like(space.row_of))


@in_place
def sweep(space: Space, state: State, seating: Seating, rng: np.random.Generator) -> None:
    """Each step keeps the uniform law, so their order does not matter."""
    for seat, unit in enumerate(state.holder):
        if unit != NONE:
            seating.seat[unit] = seat
    for unit in range(len(state.arc)):
        if state.arc[unit] != NONE:
            _switch(space, state, seating, unit, rng)
    count = 0
    for seat, unit in enumerate(state.holder):
        if unit != NONE:
            state.taken[count], count = seat, count + 1
    for place in range(len(state.benched)):
        for _ in range(tuning.TRIES_FROM_THE_BENCH):
            _substitute(space, state, seating, place, rng)


@step
def _switch(
    space: Space, state: State, seating: Seating, unit: int, rng: np.random.Generator
) -> None:
    """The unit takes any allowed seat, and gives the holder its own. That is symmetric."""
    row, own = space.row_of[unit], seating.seat[unit]
    first, end = range_of(space, row)
    for _ in range(tuning.MOST_TRIES):
        seat = first + int(rng.random() * (end - first))
        if allows(space.rows, space.controls, row, seating.column[seat]):
            other = state.holder[seat]
            if other != NONE:
                if not allows(space.rows, space.controls, space.row_of[other], state.arc[unit]):
                    return
                seating.seat[other], state.arc[other] = own, state.arc[unit]
            state.holder[own], state.holder[seat] = other, unit
            seating.seat[unit], state.arc[unit] = seat, seating.column[seat]
            return


@step
def _substitute(
    space: Space, state: State, seating: Seating, place: int, rng: np.random.Generator
) -> None:
    """The unit at this place on the bench takes a seat, and some matched unit takes its place.

    That is the holder, if there is one. The Hastings ratio is that of the two units' ranges.
    """
    unit = state.benched[place]
    first, end = range_of(space, space.row_of[unit])
    seat = first + int(rng.random() * (end - first))
    if not allows(space.rows, space.controls, space.row_of[unit], seating.column[seat]):
        return
    freed, slot = seat, NONE
    if state.holder[seat] == NONE:
        slot = int(rng.random() * len(state.taken))
        freed = state.taken[slot]
    other = state.holder[freed]
    its_first, its_end = range_of(space, space.row_of[other])
    if rng.random() * (its_end - its_first) < end - first:
        state.holder[freed], state.arc[other], state.benched[place] = NONE, NONE, other
        state.holder[seat], state.arc[unit] = unit, seating.column[seat]
        if slot != NONE:
            state.taken[slot] = seat
