"""Annealing on a core of pairs with nearly the same difference, by swapping one pair for another.

In such a core few pairs share a unit, so the ejection chains of `moves` are not needed, and a swap
is ten times as quick. That speed is what meets dozens of tight limits. The energy is each pair's
squared distance from the mean difference, plus an augmented Lagrangian for the limits.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robustz.helpers.arrays import Floats, Ints, number_by_label, starts
from robustz.solvers.budget import Budget
from robustz.solvers.kernels import inlined, step, vectorised
from robustz.solvers.limited.pair_table import PairTable
from robustz.solvers.limited.side_constraints import SideConstraints
from robustz.solvers.local_search.moves import INCREMENT, MULTIPLIER, NOBODY

Singles = NDArray[np.float32]

# Between two batches of swaps, the walk cools and the multipliers move.
_FEWEST_BATCHES = 60
_LARGEST_BATCH = 100_000
# A weight of 1 on the differences rises so many times in a round, and a small one hardly at all.
_COOLING = 10.0
# The penalty on the limits, in a pair's SDs, at a round's start and end. At the last it is frozen.
_SOFT, _FIRM, _STIFF = 0.03, 0.35, 1.4
_PRICE_STEP = 0.3
_LANES = 8
# Metropolis's thresholds are looked up, since a logarithm would take as long as the swap.
_THRESHOLDS = -np.log((np.arange(1024) + 0.5) / 1024)
_TREATED, _CONTROL = 0, 1


class Schedule(NamedTuple):
    """How a round is to run."""

    weight: float
    """Of the differences. At 1 they lead, and the multipliers draw the walk into the limits. At a
    small one the penalty leads, which meets the tightest limits more often."""
    swaps: int
    seed: int


class Outcome(NamedTuple):
    """What a round has found."""

    arcs: Ints | None
    """One for each pair of its best matching within the limits, if it has met them."""
    z: float
    standing: float
    """How good the core seems: the typical Z late in the round, marked down by the excess."""


class _Core(NamedTuple):
    """The arcs that a walk may use. Units are numbered class by class, the treated first."""

    deviations: Floats
    """Each arc's difference, less the ``centre``."""
    centre: float
    first_units: Ints
    """By arc, and `_TREATED` or `_CONTROL`, as are the ``class_sizes``."""
    class_sizes: Ints
    values: Singles
    """By arc and limit. A matching's sums must lie from ``low`` to ``high``."""
    low: Singles
    high: Singles


class _Walk(NamedTuple):
    """The present matching, as n slots of a pair each, and the best one within the limits."""

    arcs: Ints
    units: Ints
    slot_of: Ints
    """For each unit, or `NOBODY`."""
    best: Ints
    best_z: Floats
    random: NDArray[np.uint64]


def anneal_core(
    table: PairTable,
    constraints: SideConstraints,
    arcs: Ints,
    start: Ints,
    schedule: Schedule,
    budget: Budget,
) -> Outcome:
    """Run one round on the ascending ``arcs``, which include each pair of the ``start``."""
    weight, swaps, seed = schedule
    core = _core_of(table, constraints, arcs, float(table.differences(start).mean()))
    walk = _walk_from(table, arcs, start, seed)
    # Equal differences have no variance to weigh the others by.
    variance = core.deviations[walk.arcs].var() or core.deviations.var() or 1.0
    soft = min(_SOFT / math.sqrt(weight), _FIRM)
    prices = np.zeros(len(core.low), np.float32)
    batches = max(_FEWEST_BATCHES, swaps // _LARGEST_BATCH)
    seconds = budget.seconds_left
    standings = []
    for batch in range(batches):
        progress = batch / (batches - 1)
        if seconds < math.inf:  # if the time is too short, it cools faster
            progress = max(progress, 1 - budget.seconds_left / seconds)
        if progress > 1 or budget.is_spent:
            break
        stiffness = soft * (_STIFF / soft) ** progress
        sums = core.values[walk.arcs].sum(axis=0)
        prices += _PRICE_STEP * weight * stiffness * (sums - sums.clip(core.low, core.high))
        costs = (core.deviations - core.deviations[walk.arcs].mean()) ** 2
        costs *= weight * _COOLING ** (progress * math.sqrt(weight)) / variance
        costs += core.values @ prices
        standings.append(_try_swaps(core, walk, costs, sums, stiffness, swaps // batches))

    z = float(walk.best_z[0])
    late = standings[len(standings) // 2 :] or [0.0]
    standing = max(sum(late) / len(late), z if weight == 1 else 0.0)
    return Outcome(arcs[walk.best] if z > -math.inf else None, z, standing)


def _core_of(table: PairTable, constraints: SideConstraints, arcs: Ints, centre: float) -> _Core:
    values = table.coefficients(arcs)[2:]
    # Powers of two keep counts whole, so that single precision can meet an equality.
    scales = np.ldexp(1.0, -np.frexp(values.std(axis=1) / math.sqrt(2))[1])
    lanes = 0, -len(scales) % _LANES

    def padded(numbers: Floats) -> Singles:
        widths = [(0, 0)] * (numbers.ndim - 1) + [lanes]
        return np.ascontiguousarray(np.pad(numbers * scales, widths), np.float32)

    sizes = np.concatenate([table.layout.supply, table.layout.demand])
    classes = np.column_stack(_classes_of(table, arcs))
    return _Core(
        deviations=table.differences(arcs) - centre,
        centre=centre,
        first_units=starts(sizes)[classes],
        class_sizes=sizes[classes],
        values=padded(values.T),
        low=padded(constraints.n * constraints.low),
        high=padded(constraints.n * constraints.high),
    )


def _walk_from(table: PairTable, arcs: Ints, start: Ints, seed: int) -> _Walk:
    firsts = starts(np.concatenate([table.layout.supply, table.layout.demand]))
    units = np.column_stack([number_by_label(c, firsts[:-1]) for c in _classes_of(table, start)])
    slot_of = np.full(firsts[-1], NOBODY)
    slot_of[units] = np.arange(len(start))[:, None]
    places = arcs.searchsorted(start)
    random = np.random.SeedSequence(seed).generate_state(1, np.uint64).astype(np.uint64)
    return _Walk(places, units, slot_of, places.copy(), np.full(1, -np.inf), random)


def _classes_of(table: PairTable, arcs: Ints) -> tuple[Ints, Ints]:
    return table.rows_of(arcs), len(table.layout.supply) + table.controls_of(arcs)


@vectorised
def _try_swaps(
    core: _Core, walk: _Walk, costs: Floats, sums: Singles, stiffness: float, swaps: int
) -> float:
    """Offer random pairs, each in place of the one that has its unit, or else of any one.

    Return the last matching's Z, marked down by its excess.
    """
    n = len(walk.arcs)
    total = squares = 0.0
    for arc in walk.arcs:
        total += core.deviations[arc]
        squares += core.deviations[arc] ** 2
    penalty = _penalty_after(core, sums, 0, 0)
    state = walk.random[0]
    for _ in range(swaps):
        state, new = _draw(state, len(costs))
        state, treated = _unit_of(core, state, new, _TREATED)
        state, control = _unit_of(core, state, new, _CONTROL)
        if walk.slot_of[treated] != NOBODY and walk.slot_of[control] != NOBODY:
            continue
        state, slot = _draw(state, n)
        if max(walk.slot_of[treated], walk.slot_of[control]) != NOBODY:
            slot = max(walk.slot_of[treated], walk.slot_of[control])
        old = walk.arcs[slot]
        state, chance = _draw(state, len(_THRESHOLDS))
        room = _THRESHOLDS[chance] + costs[old] - costs[new] + stiffness * penalty
        if room < 0:
            continue
        new_penalty = _penalty_after(core, sums, old, new)
        if stiffness * new_penalty > room:
            continue

        penalty = new_penalty
        for limit in range(len(sums)):
            sums[limit] += core.values[new, limit] - core.values[old, limit]
        total += core.deviations[new] - core.deviations[old]
        squares += core.deviations[new] ** 2 - core.deviations[old] ** 2
        _put(walk, slot, new, treated, control)
        if not penalty and _z_of(core, n, total, squares) > walk.best_z[0]:
            walk.best_z[0] = _z_of(core, n, total, squares)
            for slot in range(n):
                walk.best[slot] = walk.arcs[slot]
    walk.random[0] = state
    return _z_of(core, n, total, squares) / (1 + penalty)


@step
def _put(walk: _Walk, slot: int, arc: int, treated: int, control: int) -> None:
    for side, unit in enumerate((treated, control)):
        walk.slot_of[walk.units[slot, side]] = NOBODY
        walk.slot_of[unit], walk.units[slot, side] = slot, unit
    walk.arcs[slot] = arc


@step
def _z_of(core: _Core, n: int, total: float, squares: float) -> float:
    return (n * core.centre + total) / math.sqrt(max(squares - total * total / n, 1e-200))


@step
def _unit_of(core: _Core, state: np.uint64, arc: int, side: int) -> tuple[np.uint64, int]:
    state, member = _draw(state, core.class_sizes[arc, side])
    return state, core.first_units[arc, side] + member


@step
def _draw(state: np.uint64, limit: int) -> tuple[np.uint64, int]:
    """Advance the generator of `moves`, whose state here stays in a register, and draw from it."""
    state = state * MULTIPLIER + INCREMENT
    return state, int(np.int64(((state >> np.uint64(32)) * np.uint64(limit)) >> np.uint64(32)))


@inlined
def _penalty_after(core: _Core, sums: Singles, old: int, new: int) -> float:
    """Return the penalty after a swap. Its linear term removes the last of a small excess."""
    total = np.float32(0)
    for limit in range(len(sums)):
        after = sums[limit] + (core.values[new, limit] - core.values[old, limit])
        excess = max(max(after - core.high[limit], core.low[limit] - after), np.float32(0))
        total += excess * (excess + np.float32(0.5))
    return total  # type: ignore[return-value]
