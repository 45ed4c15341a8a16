"""Limits as one-sided constraints on a matching's means: ``excess(means) ≤ 0``.

A limit bounds the mean of a *measure*, which is any number that a pair has. So a new kind of side
constraint is a new measure in `robustz.core.measures`, which says what else has to know of it.
"""

from collections.abc import Sequence
from copy import copy

import numpy as np

from robustz.core.limits import Limit, is_slack
from robustz.helpers.arrays import Bools, Floats
from robustz.solvers.limited.pair_table import PairTable
from robustz.solvers.limited.polygons import Direction


class SideConstraints:
    def __init__(self, limits: Sequence[Limit], table: PairTable, n: int) -> None:
        """Each of the measures after the limits' own counts pairs, of which one must be used."""
        self.limits, self.scales, self.n = limits, table.scales, n
        counts = len(self.scales) - len(limits)
        stated = [*(limit.bounds(n) for limit in limits), *[(0.5 / n, np.inf)] * counts]
        given = np.array(stated).reshape(-1, 2) / self.scales[:, None]
        # A bound that no pair comes near is drawn in, since its size would cost digits.
        reach = 2 * table.largest[:, None] + 1
        is_idle = np.isfinite(given) & (given * [-1, 1] > reach)
        given = np.where(is_idle, reach * [-1, 1], given)
        self.low, self.high = (
            way * _whole_steps(way * ends, table.steps / n)
            for way, ends in zip((-1, 1), given.T, strict=True)
        )
        bounds = np.column_stack([self.low, self.high])
        self.owners, is_high = np.nonzero(np.isfinite(bounds))
        """Each constraint's limit."""
        self.is_idle: Bools = is_idle[self.owners, is_high]
        self.signs: Floats = 2.0 * is_high - 1.0
        self.bounds: Floats = self.signs * bounds[self.owners, is_high]
        self.given: Floats = self.signs * given[self.owners, is_high]
        """The bounds before they were rounded to whole steps."""
        # A slack can always be met, so it is never the limit that has to give.
        can_give = ~np.isin(self.owners, [k for k, limit in enumerate(limits) if is_slack(limit)])
        self.widths: Floats = np.where(can_give, np.maximum(np.abs(self.given), 1e-3), 0.0)
        """The unit in which a constraint's excess is set against the others'."""
        self.closest: Floats = np.where(can_give, 0.0, 1.0)
        """The multipliers at which a flow is a closest matching."""
        self.rounding: Floats = 2.0**-49 * (table.largest[self.owners] + np.abs(self.bounds))
        """How far a constraint's excess can be off."""

    def __len__(self) -> int:
        return len(self.owners)

    def excess(self, means: Floats) -> Floats:
        """For one matching's means, or for a row of them for each of several."""
        return self.signs * means[..., 2 + self.owners] - self.bounds

    def weights(self, direction: Direction, multipliers: Floats) -> Floats:
        """Of a pair's coefficients, in the Lagrangian cost."""
        by_limit = np.bincount(self.owners, self.signs * multipliers, len(self.scales))
        return np.concatenate([direction, by_limit])

    def least_cost(self, least_total: float, multipliers: Floats) -> float:
        """What a flow's bound says of the mean cost of the matchings that meet the limits."""
        return least_total / self.n - float(multipliers @ self.bounds + multipliers @ self.rounding)

    def tightened(self, share: float) -> "SideConstraints":
        """With each constraint moved in by a share of its width."""
        moved = copy(self)
        moved.bounds = self.bounds - share * self.widths
        return moved


def _whole_steps(most: Floats, steps: Floats) -> Floats:
    """Round down: a category whose counts may differ by 2.9 may differ by 2."""
    rounded, is_coarse = most.copy(), steps > 0
    whole = np.floor(most[is_coarse] / steps[is_coarse] + 1e-7)
    rounded[is_coarse] = (whole + 1e-9) * steps[is_coarse]
    return np.minimum(most, rounded)
