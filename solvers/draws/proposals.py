"""The weights by which a walk asks for seats. They decide the chain's speed, never its law.

Near a limit on the total distance, uniform matchings look like those of a Gibbs law, in which a
pair has the weight exp(−β · distance). Walks that follow those weights are seldom refused.
Sinkhorn's scaling (Ann. Math. Statist. 35, 1964) then makes a contested seat dearer, until each
seat is asked for as often as it is given up.
"""

from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Floats, Ints, starts
from robustz.solvers.draws import tuning
from robustz.solvers.draws.chain import Space, Weights
from robustz.solvers.kernels import in_place, unsigned
from robustz.solvers.spatial.kernels import allows

_HOPELESS, _NEGLIGIBLE, _LEAST_SCALE = 50.0, 1e-5, 1e-8
_TOTAL_WEIGHT = 2.0**60


class ReducedCosts(NamedTuple):
    """Distances less the closest matching's dual prices, and so 0 for its own pairs."""

    arcs: Floats
    bench: Floats
    """Of leaving each row's unit unmatched."""
    vacancy: Floats
    """Of leaving each column's seat free."""
    unlisted: Floats | None = None
    """Where not all pairs are arcs, a line for each row: those of a sample of its other pairs."""


def weigh(space: Space, n: int, costs: ReducedCosts | None, beta: float) -> Weights:
    """Without ``costs``, all allowed pairs are alike."""
    sizes = np.diff(space.seats)[space.columns]
    if costs:
        arcs, bench, vacancy = (np.exp(-np.minimum(beta * each, _HOPELESS)) for each in costs[:3])
    else:
        arcs, bench, vacancy = map(np.ones, (len(sizes), len(space.firsts), len(space.seats) - 1))
    scales, bench = _sinkhorn(space, n, arcs, bench, vacancy)
    arcs *= scales[space.columns]
    blind, reach = np.zeros((2, len(bench)))
    if costs:
        totals = np.add.reduceat(arcs * sizes, space.firsts) + bench
        if costs.unlisted is None:
            floors = tuning.SHARE_ASKED_BLINDLY * totals / np.add.reduceat(sizes, space.firsts)
            arcs += np.repeat(floors, space.ends - space.firsts)
        else:
            first, last = space.rows.places[:, :, 0].T
            reach = space.seats[last + 1] - space.seats[first]
            others = np.exp(-beta * costs.unlisted).mean(axis=1) * np.median(scales)
            blind = floors = others + tuning.SHARE_ASKED_BLINDLY * totals / reach
        bench += floors
    unit = _TOTAL_WEIGHT / ((arcs * sizes).sum() + (bench + blind * reach).max())
    of_a_seat, of_the_bench, of_any_seat = (
        1 + (unit * each).astype(np.int64) for each in (arcs, bench, blind)
    )
    running, barred = starts(of_a_seat * sizes), np.zeros(len(bench), np.int64)
    if not costs and space.controls.places.shape[1] > 1:
        _weigh_the_barred(space, running, barred)
    of_the_bench *= n < len(space.row_of)
    return Weights(of_a_seat, running, of_the_bench, of_any_seat * (reach > 0), barred)


@in_place
def _weigh_the_barred(space: Space, running: Ints, barred: Ints) -> None:
    for row in range(len(barred)):
        total = 0
        for arc in range(space.firsts[row], space.ends[row]):
            is_barred = not allows(space.rows, space.controls, row, unsigned(arc))
            total += is_barred * (running[unsigned(arc + 1)] - running[unsigned(arc)])
        barred[row] = total


def _sinkhorn(
    space: Space, n: int, arcs: Floats, bench: Floats, vacancy: Floats
) -> tuple[Floats, Floats]:
    """Each column's scale, and each row's scaled weight for the bench.

    The bench is one more column, and the vacancies are one more row.
    """
    supply, demand = np.bincount(space.row_of), np.diff(space.seats)
    kept = np.flatnonzero(arcs > _NEGLIGIBLE)
    firsts, ends = kept.searchsorted(space.firsts), kept.searchsorted(space.ends)
    arcs, columns = arcs[kept], space.columns[kept]
    scales, bench_scale = np.ones(len(demand)), float(n < supply.sum())
    for _ in range(10 + min(n, tuning.MOST_SCALINGS, tuning.MOST_ARCS_SCALED // (1 + len(kept)))):
        running = np.append(0.0, (arcs * (demand * scales)[columns]).cumsum())
        totals = running[ends] - running[firsts] + bench * bench_scale
        rows = supply / totals.clip(_NEGLIGIBLE * _LEAST_SCALE)
        asked = np.bincount(columns, arcs * _sums_by_arc(rows, firsts, ends), len(demand))
        asked = asked + vacancy * (demand.sum() - n) / (vacancy * demand * scales).sum()
        asked, error = asked.clip(_NEGLIGIBLE), np.abs(asked * scales - 1).max()
        scales = (asked.min() / asked).clip(_LEAST_SCALE)
        bench_scale = asked.min() * (supply.sum() - n) / (rows * bench).sum()
        if error < tuning.WELL_SCALED:
            break
    return scales, bench * bench_scale


def _sums_by_arc(rows: Floats, firsts: Ints, ends: Ints) -> Floats:
    """Over the rows whose slices hold that arc."""
    changes = np.bincount(firsts, rows, ends.max() + 1) - np.bincount(ends, rows)
    return changes[:-1].cumsum().clip(0)
