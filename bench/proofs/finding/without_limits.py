"""A certificate without limits: the hull search's probes and branchings, in whole numbers."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from robustz.proofs.check_proof import Json, Study
from robustz.proofs.finding.free_cuts import largest_sum, off_the_origin, per_step
from robustz.proofs.finding.steps import Cost, ProofNode, cost_around, cut, dropping, split
from robustz.solvers.budget import Budget
from robustz.solvers.certifying import (
    ArcBounds,
    Basis,
    Certified,
    Known,
    Layout,
    Support,
    certify_hull,
)

LevelBound = tuple[int, int]
"""The node of a level, and the sign of a condition on its count."""

# Prices keep so many binary digits of what a cost varies by within the matching.
_PRICE_BITS = 44
_MOST_IN_ONE_CASE, _LEAST_TO_REPAY_A_DROP = 12, 8
_NARROWER = Fraction(1, 3)
# The part of a wedge that is split off before a drop stays clearly below the optimum.
_SHARE_OF_Z = 0.9


def certify(
    study: Study, layout: Layout, known: Known, budget: Budget
) -> tuple[ProofNode, Certified]:
    log = _HullLog(study, layout, is_exact=known.z in (0, -math.inf))
    (known, z), root = certify_hull(layout, known, log, budget), log.root
    if z >= 0 or known.bound >= 0:
        root.cuts += off_the_origin(study, layout) + log.far
    if z > 0:
        root.cuts += [cut((-1, 0)), largest_sum(study)]
        if known.bound < math.inf:
            arrange(root, log.positive + log.without_prices, study.n, z)
    return root, Certified(known, budget.is_spent)


class _HullLog:
    def __init__(self, study: Study, layout: Layout, is_exact: bool) -> None:
        self._prices, self._rows = _BasisPrices(study, layout, is_exact), len(study.x)
        self._per_step, self._level_of = per_step(study, layout), np.empty(0, np.int64)
        self.root = ProofNode()
        self.positive: list[Json] = []
        self.far: list[Json] = []
        self.without_prices: list[Json] = []
        self._stack: list[tuple[ProofNode, list[LevelBound]]] = [(self.root, [])]

    def probed(self, support: Support, basis: Basis) -> None:
        kept = self.far if support.centre == math.inf else self.positive
        kept.append(self._prices.cut(support, basis))

    def took_nearest(self, centre: float) -> None:
        self.without_prices.append(cut(cost_around(Fraction(centre) / self._per_step)))

    def bounded(self, support: Support, basis: Basis) -> None:
        (node, bounds), self._level_of = self._stack[-1], basis.level_of
        node.cuts.append(self._prices.cut(support, basis, bounds))

    def branched(self, children: list[ArcBounds]) -> None:
        node, bounds = self._stack.pop()
        if children:
            (level, _, at), _ = sorted(children)
            members = np.flatnonzero(self._level_of == level)
            is_treated = members[0] < self._rows
            groups = {"treated": members} if is_treated else {"control": members - self._rows}
            both = node.divide(split(at, **{key: each.tolist() for key, each in groups.items()}))
            for _, least, _ in children:
                self._stack.append((both[least > 0], [*bounds, (level, -1 if least else 1)]))


class _BasisPrices:
    """Cuts from bases of the simplex, whose prices are worked out again without rounding."""

    def __init__(self, study: Study, layout: Layout, is_exact: bool) -> None:
        """A Z of 0 or −∞ leaves no room, so its prices must keep every digit: ``is_exact``."""
        self._study, self._layout, self._is_exact = study, layout, is_exact
        self._per_step = per_step(study, layout)

    def cut(self, support: Support, basis: Basis, bounds: Sequence[LevelBound] = ()) -> Json:
        """``bounds`` are the conditions of the case, in order."""
        cost, rows = self._cost(support, basis), len(self._study.x)
        (potentials, cardinality_dual), unit = (
            self._potentials(basis, cost),
            self._unit(cost, support),
        )
        places = {bound: place for place, bound in enumerate(bounds)}
        treated, control = basis.level_of[:rows].tolist(), basis.level_of[rows:].tolist()
        weights: dict[int, int] = {}

        def weigh(level: int, weight: int) -> None:
            if (level, 1 if weight > 0 else -1) in places:
                weights[level] = weight

        levels = {level for level, _ in bounds}
        for level in levels.intersection(control):
            weigh(level, cardinality_dual - potentials[level])
        of_levels = [weights.get(level, 0) for level in control]
        prices = [
            max(0, (cardinality_dual - potentials[rows + j] - own) // unit)
            for j, own in enumerate(of_levels)
        ]
        for level in levels.intersection(treated):
            # The simplex leaves a row's own potential short of what its pairs would pay.
            if level < rows:
                (a, b), x, y = cost, self._study.x[level], self._study.y
                potentials[level] = cardinality_dual - min(
                    (x - y[j]) * (a + b * (x - y[j])) + unit * prices[j] + of_levels[j]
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
        (a, b), x, y = cost, self._study.x, self._study.y

        def cost_of(treated: int, control: int) -> int:
            d = x[treated] - y[control - len(x)]
            return d * (a + b * d)

        widest = max(max(x) - min(y), max(y) - min(x))
        return basis.exact_potentials(cost_of, widest * (abs(a) + abs(b) * widest))


def arrange(root: ProofNode, cuts: list[Json], n: int, z: float) -> None:
    """``z`` is positive, and some matching has it."""
    spread = Fraction(n / (_SHARE_OF_Z * z) ** 2)
    ordered = sorted(cuts, key=_centre)
    waiting: list[tuple[ProofNode, int, int, Fraction | float]] = [(root, -1, len(cuts), math.inf)]
    while waiting:
        node, before, after, reach = waiting.pop()
        if before >= 0 and after < len(cuts) and after - before > _LEAST_TO_REPAY_A_DROP:
            low, high = _centre(ordered[before]), _centre(ordered[after])
            # The square of how far from the middle a pair's difference can be.
            own = n * ((high - low) ** 2 / 4 + spread * high**2)
            if own < _NARROWER**2 * min(reach, high**2):
                node, reach = _near_pairs(node, low, high, n / (1 + spread)), own
        if after - before <= _MOST_IN_ONE_CASE:
            node.cuts += ordered[before + 1 : after]
            continue
        middle = (before + after) // 2
        node.cuts.append(ordered[middle])
        a, b = ordered[middle]["cost"]
        below, above = node.divide(split(0, cost=(a, 2 * b)))
        waiting += [(below, before, middle, reach), (above, middle, after, reach)]


def _near_pairs(node: ProofNode, low: Fraction, high: Fraction, weight: Fraction) -> ProofNode:
    """A chord of the level curve parts off what cannot win, and leaves little room for a pair."""
    cost = cost_around((low + high) / 2)
    inside, _ = node.divide(split(math.ceil(-cost[1] * weight * low * high), cost=cost))
    inside.cuts.append(dropping(cut(cost)))
    return inside


def _centre(step: Json) -> Fraction:
    a, b = step["cost"]
    return Fraction(-a, 2 * b)
