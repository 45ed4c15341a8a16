"""Branching on scale: each cluster of `robustz.solvers.clusters` is a case of its own."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from robustz.core.limits import Limit
from robustz.helpers.arrays import Bools
from robustz.solvers.budget import Budget
from robustz.solvers.clusters import Window, sample_of, windows
from robustz.solvers.limited.flows import Flows, TooFewPairsError
from robustz.solvers.limited.opening import Opening, Presolved
from robustz.solvers.limited.priced_pairs import PricedPairs
from robustz.solvers.limited.sides import Sides

# The linear programs see e² to about 10⁻⁹ of its mean.
_TIGHTNESS = 2.0**-12


class Case(NamedTuple):
    own: Presolved
    """Its sides ask for a pair outside each window."""
    inner: list[tuple[Window, "Case"]]

    def flattened(self) -> Iterator[Presolved]:
        """The innermost first."""
        for _, case in self.inner:
            yield from case.flattened()
        yield self.own


def split_by_scale(whole: Presolved, limits: Sequence[Limit], budget: Budget) -> Case:
    """Most problems have no cluster, and stay whole. May raise TimeoutError."""
    priced, n, inner, outside = whole.flows.priced, whole.flows.n, [], []
    for window in () if whole.is_empty else _windows(priced):
        is_inside = window.holds(priced.differences(np.arange(len(priced.e))))
        with suppress(TooFewPairsError):
            if _has_units_for(priced, is_inside, n):
                opening = Opening(priced.only(np.flatnonzero(is_inside)), limits, n, budget)
                inner.append(
                    (window, split_by_scale(opening.presolve(limits, budget), limits, budget))
                )
                outside.append(~is_inside)
    if not inner:
        return Case(whole, [])
    flows = Flows(priced.counting(outside), n, whole.flows.threads)
    flows.keep(*whole.flows.pool[0][:2])
    return Case(whole._replace(flows=flows, sides=Sides(limits, flows.priced, n)), inner)


def _windows(priced: PricedPairs) -> Iterator[Window]:
    """Of differences, as in the layout."""
    plane, sample = priced.plane, priced.differences(sample_of(len(priced.e)))
    return windows(sample, (plane.highest - plane.lowest) * plane.unit, _TIGHTNESS)


def _has_units_for(priced: PricedPairs, is_used: Bools, n: int) -> bool:
    """A quick test, which spares most flows that would find too few pairs."""
    arcs, layout = np.flatnonzero(is_used), priced.layout
    sides = (layout.supply, priced.rows_of(arcs)), (layout.demand, priced.columns[arcs])
    return all(sizes @ (np.bincount(ends, minlength=len(sizes)) > 0) >= n for sizes, ends in sides)
