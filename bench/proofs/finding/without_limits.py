"""The exact solver's own search once more, from its answer, with every probe written down."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from robustz.core.classes import ClassCounts
from robustz.core.statistic import exceeds
from robustz.proofs.check_proof import Json, Study
from robustz.proofs.finding.basis_prices import BasisPrices, LevelBound
from robustz.proofs.finding.free_cuts import largest_sum, off_the_origin, per_step
from robustz.proofs.finding.goal import Found, Known
from robustz.proofs.finding.steps import Branch, cost_around, cut, split
from robustz.proofs.finding.wedges import arrange
from robustz.solvers.budget import Budget, never
from robustz.solvers.exact.brackets import most_means
from robustz.solvers.exact.branching import bound_of
from robustz.solvers.exact.geometry import own_centre
from robustz.solvers.exact.incumbent import Incumbent
from robustz.solvers.exact.one_size import SizeSearch
from robustz.solvers.exact.stretches import Opening
from robustz.solvers.exact.supports import Supports
from robustz.solvers.simplex.basis import ArcBounds, Basis
from robustz.solvers.simplex.layout import Layout
from robustz.solvers.simplex.oracle import IsEnough, Simplex, Support

_TOLERANCE = 1e-7


def certify(study: Study, layout: Layout, known: Known, budget: Budget) -> Found:
    assert known.matching is not None
    n, prices = study.n, BasisPrices(study, layout, is_exact=known.z in (0, -math.inf))
    simplex = _Scribe(layout, budget.threads, prices, n)
    supports = _Supports(simplex, per_step(study, layout))
    start = _support_of(layout, known.matching)
    best = Incumbent(n, known.z, support=start)
    centre = own_centre(start.probe) if known.z else math.inf
    search = SizeSearch(supports, best, float(most_means(layout, [n])[0]), centre)
    stop, is_open = never(), exceeds(known.bound, known.z)

    def watch(_n: int, _z: float, bound: float) -> None:
        stop[0] = is_open and bound <= known.bound

    search.run(replace(budget, stop=stop, report=watch))
    if best.matching is not None and exceeds(best.z, known.z):
        known = known._replace(matching=layout.class_counts(best.matching), z=best.z)
    root = simplex.finish()
    if best.z >= 0 or search.bound >= 0:
        root.cuts += off_the_origin(study, layout) + simplex.far
    if best.z > 0:
        root.cuts += [cut((-1, 0)), largest_sum(study)]
        if search.bound < math.inf:
            arrange(root, simplex.positive + supports.without_prices, n, best.z)
    return Found(root, known._replace(bound=search.bound), budget.is_spent)


def _support_of(layout: Layout, matching: ClassCounts) -> Support:
    differences = layout.factor * layout.graph.differences_at(matching.indices)
    if not np.ptp(differences):
        return Support(math.nan, float(differences[0]), 0.0)
    mean = float(np.average(differences, weights=matching.counts))
    return Support(
        math.nan, mean, float(np.average((differences - mean) ** 2, weights=matching.counts))
    )


class _Scribe(Simplex):
    """Keeps each probe at a positive centre, and the best at a negative one in each node."""

    def __init__(self, layout: Layout, threads: int, prices: BasisPrices, n: int) -> None:
        super().__init__(layout, threads)
        self._prices, self._n, self._root = prices, n, Branch()
        self.positive: list[Json] = []
        self.far: list[Json] = []
        self._nodes: list[tuple[Branch, list[LevelBound]]] = [(self._root, [])]
        self._deepest: tuple[float, Support, Basis] | None = None
        self._level_of = np.empty(0, np.int64)

    def improve(self, basis: Basis, centre: float, budget: Budget, is_enough: IsEnough) -> Support:
        support, self._level_of = super().improve(basis, centre, budget, is_enough), basis.level_of
        if centre > 0:
            kept = self.far if centre == math.inf else self.positive
            kept.append(self._prices.cut(support, basis))
        else:
            bound = bound_of(self._n, support)
            if self._deepest is None or bound <= self._deepest[0]:
                self._deepest = bound, support, basis
        return support

    def explored(self, children: list[ArcBounds]) -> None:
        self._write_deepest()
        branch, bounds = self._nodes.pop()
        if children:
            (level, _, at), _ = sorted(children)
            members, rows = np.flatnonzero(self._level_of == level), len(self.layout.supply)
            is_treated = members[0] < rows
            groups = {"treated": members} if is_treated else {"control": members - rows}
            sides = branch.part(split(at, **{key: each.tolist() for key, each in groups.items()}))
            for _, least, _ in children:
                self._nodes.append((sides[least > 0], [*bounds, (level, -1 if least else 1)]))

    def finish(self) -> Branch:
        self._write_deepest()
        return self._root

    def _write_deepest(self) -> None:
        if self._deepest is not None:
            (_, support, basis), (branch, bounds) = self._deepest, self._nodes[-1]
            branch.cuts.append(self._prices.cut(support, basis, bounds))
            self._deepest = None


class _Supports(Supports):
    is_certified = True

    def __init__(self, simplex: Simplex, per_step: Fraction) -> None:
        super().__init__(simplex, _TOLERANCE)
        self._per_step = per_step
        self.without_prices: list[Json] = []

    def within(self, opening: Opening, best: Incumbent, budget: Budget) -> Support:
        probes = self.simplex.calls
        support = super().within(opening, best, budget)
        if self.simplex.calls == probes:
            self.without_prices.append(cut(cost_around(Fraction(support.centre) / self._per_step)))
        return support
