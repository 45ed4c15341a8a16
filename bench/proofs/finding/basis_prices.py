"""A cut from a basis of the network simplex, whose prices are worked out again without rounding."""

import math
from collections.abc import Sequence
from fractions import Fraction

from robustz.proofs.check_proof import Json, Study
from robustz.proofs.finding.free_cuts import per_step
from robustz.proofs.finding.steps import Cost, cost_around, cut
from robustz.solvers.simplex.arcs import SHORTFALL
from robustz.solvers.simplex.basis import Basis
from robustz.solvers.simplex.forest import SIDE
from robustz.solvers.simplex.layout import Layout
from robustz.solvers.simplex.oracle import Support

LevelBound = tuple[int, int]
"""The node of a level, and the sign of a condition on its count."""

# Prices keep so many binary digits of what a cost varies by within the matching.
_PRICE_BITS = 44


class BasisPrices:
    def __init__(self, study: Study, layout: Layout, is_exact: bool) -> None:
        """A Z of 0 or −∞ leaves no room, so its prices must keep every digit: ``is_exact``."""
        self._study, self._layout, self._is_exact = study, layout, is_exact
        self._per_step = per_step(study, layout)

    def cut(self, support: Support, basis: Basis, bounds: Sequence[LevelBound] = ()) -> Json:
        """``bounds`` are the conditions of the case, in order."""
        cost, rows = self._cost(support, basis), len(self._study.x)
        (potentials, toll), unit = self._potentials(basis, cost), self._unit(cost, support)
        places = {bound: place for place, bound in enumerate(bounds)}
        treated, control = basis.level_of[:rows].tolist(), basis.level_of[rows:].tolist()
        weights: dict[int, int] = {}

        def weigh(level: int, weight: int) -> None:
            if (level, 1 if weight > 0 else -1) in places:
                weights[level] = weight

        levels = {level for level, _ in bounds}
        for level in levels.intersection(control):
            weigh(level, toll - potentials[level])
        tolls = [weights.get(level, 0) for level in control]
        prices = [
            max(0, (toll - potentials[rows + j] - own) // unit) for j, own in enumerate(tolls)
        ]
        for level in levels.intersection(treated):
            # The simplex leaves a row's own potential short of what its pairs would pay.
            if level < rows:
                (a, b), x, y = cost, self._study.x[level], self._study.y
                potentials[level] = toll - min(
                    (x - y[j]) * (a + b * (x - y[j])) + unit * prices[j] + tolls[j]
                    for j in self._study.partners[level]
                )
            weigh(level, potentials[level])
        multipliers = [(places[k, 1 if w > 0 else -1], abs(w)) for k, w in weights.items()]
        return cut(cost, enumerate(prices), unit, multipliers)

    def _cost(self, support: Support, basis: Basis) -> Cost:
        if math.isinf(support.centre):
            return -1, 0
        centre = Fraction(support.centre) / self._per_step
        if not support.variance and support.centre == support.mean:
            rows, arcs, _ = basis.matching()
            column = self._layout.columns_of(arcs)[0]
            centre = Fraction(self._study.x[rows[0]] - self._study.y[column])
        a, b = cost_around(centre)
        return (a, b) if support.centre > 0 else (-a, -b)

    def _unit(self, cost: Cost, support: Support) -> int:
        mean, spread = (
            Fraction(each) / self._per_step for each in (support.mean, math.sqrt(support.variance))
        )
        varies = abs(cost[1]) * spread**2 + abs(cost[0] + 2 * cost[1] * mean) * spread
        return 1 if self._is_exact else 1 << max(0, int(varies).bit_length() - _PRICE_BITS)

    def _potentials(self, basis: Basis, cost: Cost) -> tuple[list[int], int]:
        """Each node's, counted from the source's; and the sink's."""
        forest, (a, b), x, y = basis.forest, cost, self._study.x, self._study.y
        parents, after, arcs = forest.parent.tolist(), forest.after.tolist(), forest.arc.tolist()

        def rise(arc: int, start: int, end: int) -> int:
            if arc < 0:
                return 0
            d = x[min(start, end)] - y[max(start, end) - len(x)]
            return d * (a + b * d) * (1 if start < end else -1)

        bridge, potentials = len(parents) - 1, [0] * len(parents)
        node = after[bridge]
        while node != bridge:
            if (parent := parents[node]) != bridge:
                potentials[node] = potentials[parent] + rise(arcs[node], parent, node)
            node = after[node]
        near, far = forest.bridge_ends.tolist()
        toll = potentials[near] + rise(arcs[bridge], near, far) - potentials[far]
        if arcs[bridge] == SHORTFALL:
            widest = max(max(x) - min(y), max(y) - min(x))
            toll = 2 * max(map(abs, potentials)) + widest * (abs(a) + abs(b) * widest)
            toll *= 1 if forest.up[bridge] > forest.down[bridge] else -1
        sides = forest.label[:, SIDE].tolist()
        return [p + toll * bool(side) for p, side in zip(potentials, sides, strict=True)], toll
