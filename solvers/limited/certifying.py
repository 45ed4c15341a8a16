"""The search under limits once more, from its answer, with every bound written down.

It has the same presolve, relaxation and branch and bound. It leaves out what the checker cannot
follow, which is fixing by reduced costs within the tree, and it needs no primal heuristics.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np

from robustz.core.classes import ClassCounts, ClassMatching
from robustz.core.limits import Limit, least_mean
from robustz.core.statistic import exceeds
from robustz.helpers.arrays import Floats
from robustz.solvers.budget import Budget
from robustz.solvers.clusters import Window
from robustz.solvers.exact.incumbent import Known
from robustz.solvers.limited import tuning
from robustz.solvers.limited.approximation import InnerApproximation, OuterApproximation
from robustz.solvers.limited.branch_and_bound import Bounds, BranchAndBound, Node
from robustz.solvers.limited.certifying_lp import CertifyingLp, Split
from robustz.solvers.limited.incumbent import Incumbent, to_beat
from robustz.solvers.limited.listed_table import ListedTable
from robustz.solvers.limited.objectives import LargestZ
from robustz.solvers.limited.pair_table import PairTable
from robustz.solvers.limited.phase_one import phase_one
from robustz.solvers.limited.polygons import NO_COST, Direction
from robustz.solvers.limited.presolve import (
    Case,
    Presolved,
    Presolver,
    split_by_scale,
)
from robustz.solvers.limited.pricing import ScanningPricer
from robustz.solvers.limited.relaxation import Cut, accuracy_for
from robustz.solvers.limited.restricted_lp import LpBound
from robustz.solvers.limited.search import CaseSearch
from robustz.solvers.limited.side_constraints import SideConstraints

_TOLERANCE, _NEARLY_WHOLE = 1e-9, 1e-6
_AXES = (0.0, -1.0), (0.0, 1.0), (-1.0, 0.0), (1.0, 0.0)


class CaseLog(Protocol):
    """One case of a certificate. A split gives the case at most its value, and the one above."""

    @property
    def has_lattice(self) -> bool:
        """Whether the search's whole numbers are the checker's too."""

    def scaled(self, table: PairTable, constraints: SideConstraints) -> Self:
        """The same case, for numbers in the scales of this table."""

    def outline(self) -> None:
        """The cuts that hold for any matching of the table's pairs."""

    def cut(self, cut: Cut, of_splits: Sequence[tuple[int, float]] = ()) -> None: ...

    def fix(self, cut: Cut) -> None:
        """A cut that also drops the pairs whose reduced costs are too large."""

    def split_on_window(self, window: Window) -> tuple[Self, Self]: ...

    def split_on_cost(self, direction: Direction, mean_cost: float) -> tuple[Self, Self]: ...

    def split_on_count(
        self, row: int | None, control: int | None, at: int
    ) -> tuple[Self, Self]: ...

    def split_on_lattice(self, power: int, at: int) -> tuple[Self, Self]:
        """On the total of e or of e², counted in steps."""

    def draft(self) -> Self:
        """A way to go on from here, which counts only once it is adopted."""

    def adopt(self, draft: Self) -> None: ...


class Certified(NamedTuple):
    known: Known
    """The search for a certificate may come upon a better matching."""
    ran_out_of_time: bool = False
    has_lattice: bool = False
    """Whether it counted on S and Q being whole numbers, which further steps must then show."""


def certify_under_limits(
    table: PairTable, limits: Sequence[Limit], n: int, known: Known, log: CaseLog, budget: Budget
) -> Certified:
    unhurried = Budget(threads=budget.threads)
    whole = Presolver(table, limits, n, unhurried).presolve(limits, unhurried)
    is_open = known.matching is None or exceeds(known.bound, known.z)
    floor = known.bound if is_open else to_beat(known.z, max(1.0, abs(known.z)))
    cases = list(_cases_of(split_by_scale(whole, limits, unhurried), log, floor))
    # The others close soon, and leave their time to the one that holds the matching.
    cases.sort(key=lambda case: case.start_from(known.matching))
    for left, case in zip(range(len(cases), 0, -1), cases, strict=True):
        case.incumbent.target = max(each.incumbent.target for each in cases)
        case.certify(budget.share(1 / left))
    for best in (case.incumbent for case in cases):
        if best.matching is not None and (known.matching is None or best.value > known.z):
            known = known._replace(
                matching=table.layout.graph.class_counts(best.matching), z=best.value
            )
    return Certified(
        known._replace(bound=max([floor, *(case.bound for case in cases)])),
        ran_out_of_time=any(case.ran_out_of_time for case in cases),
        has_lattice=any(case.log.has_lattice for case in cases),
    )


def closest_with_duals(
    table: ListedTable, place: int, limit: Limit, n: int
) -> tuple[ClassMatching, float, Floats]:
    """For the slack at that ``place``: a closest matching, its mean, and the controls' duals."""
    scale, alone = table.scales[place], np.eye(2 + len(table.scales))[2 + place]
    cap = table.distance_cap(place, least_mean(limit, n), n)
    (arcs, counts, means), duals = ScanningPricer(table, n, 1).solve(alone, Budget(), cap=cap)
    return table.classes_of(arcs, counts), scale * means[2 + place], scale * duals.controls


def _cases_of(case: Case, log: CaseLog, floor: float) -> Iterator["_CaseCertificate"]:
    """Writes presolve's fixings, and the splits on whether a pair lies outside a window."""
    for table, constraints, multipliers, duals in case.own.fixings:
        log.scaled(table, constraints).fix(Cut(NO_COST, 0.0, multipliers, duals))
    for window, nested in case.nested:
        inside, log = log.split_on_window(window)
        yield from _cases_of(nested, inside, floor)
    if not case.own.is_empty:
        yield _CaseCertificate(case.own, log, floor)


class _CaseCertificate(CaseSearch):
    def __init__(self, case: Presolved, log: CaseLog, floor: float) -> None:
        pricer, constraints, table = case.pricer, case.constraints, case.pricer.table
        self.log = log.scaled(table, constraints)
        plane = table.plane if self.log.has_lattice else table.plane._replace(step=0.0)
        incumbent = Incumbent(pricer, constraints, LargestZ(plane, pricer.n), floor)
        super().__init__(case, incumbent, checkpoint=lambda: None)
        self._ending, self.ran_out_of_time = self.log.draft(), False
        self.log.outline()

    @property
    def bound(self) -> float:
        return max(self.incumbent.target, super().bound)

    def start_from(self, matching: ClassCounts | None) -> bool:
        """Whether the matching is in this case."""
        if matching:
            layout = self.pricer.table.layout
            treated, control = layout.graph.pairs_at(matching.indices).T
            arcs = self.pricer.table.arcs_between(*layout.places_of(treated, control))
            if (arcs >= 0).all():
                self.incumbent.offer(self.pricer.keep(arcs, matching.counts))
        return self.incumbent.column is not None

    def certify(self, budget: Budget) -> None:
        try:
            if self.incumbent.column or not self._is_infeasible(budget):
                self._tighten(budget)
                self._branch_on_cores(budget)
        except TimeoutError:
            self.ran_out_of_time = True
        for cut in self._relaxation.deepest.values():
            self.log.cut(cut)
        self.log.adopt(self._ending)

    def _is_infeasible(self, budget: Budget) -> bool:
        _, miss, blamed = phase_one(self.pricer, self.constraints, self.incumbent, budget)
        if miss > 0:
            _, duals = self.pricer.solve(self.constraints.weights(NO_COST, blamed), Budget())
            self.log.cut(Cut(NO_COST, 0, blamed, duals.controls))
            self.is_done = True
        return self.is_done

    def _tighten(self, budget: Budget) -> None:
        relaxation = self._relaxation
        for accuracy in tuning.ACCURACIES:
            relaxation.tighten(accuracy, budget, lambda: None)
        if relaxation.outer.corners and math.isfinite(target := self.incumbent.target):
            gap = (relaxation.outer.bound - target) / max(1.0, abs(target))
            relaxation.tighten(accuracy_for(gap), budget, lambda: None)

    def _branch_on_cores(self, budget: Budget) -> None:
        """On ever larger ones. Each proves as much as the pairs outside it allow."""
        relaxation = self._relaxation
        if not relaxation.outer.corners:
            return
        base, _, _ = relaxation.duals(budget)
        # The table is listed, so these are all its arcs.
        reduced = self.pricer.reduced_costs().at_most(math.inf, 0, budget).reduced_costs
        size = tuning.FIRST_CERTIFIED_CORE + int((reduced <= _TOLERANCE).sum())
        while relaxation.outer.corners and not self._on_core(base, reduced, size, budget):
            size *= tuning.GROWTH_OF_A_CERTIFIED_CORE

    def _on_core(self, base: Cut, reduced: Floats, size: int, budget: Budget) -> bool:
        """Whether no larger core could prove more."""
        n, target, direction = self.pricer.n, self.incumbent.target, base.direction
        outer = self._relaxation.outer.above(target)
        if not outer.corners:
            return True
        gap = max(outer.most_cost(direction, target) - base.least, 0.0)
        room, outside = n * gap * (1 + _TOLERANCE) + _TOLERANCE, -math.inf
        is_whole = (reduced <= room).sum() <= size
        if not is_whole:
            room = float(np.partition(reduced, size)[size])
            outside = outer.cut(direction, base.least + room / n, target).bound
        ending, most = self.log.draft(), base.least + room / n
        inside, _ = ending.split_on_cost(direction, most)
        inside.fix(base)
        arcs, plane = np.flatnonzero(reduced <= room + _TOLERANCE), outer.objective.plane
        # Where differences take more values than there are arcs, the arcs settle sooner than S.
        is_coarse = plane.highest - plane.lowest <= plane.step * len(arcs)
        lp = CertifyingLp(self.pricer.table, self.constraints, arcs, plane.step * is_coarse)
        root = Node(outer.cut((-direction[0], -direction[1]), -most, target), direction)
        tree = _CertifyingTree(lp, self.incumbent, root, inside, outside)
        try:
            tree.run(math.inf, budget)
        finally:
            if tree.bound <= self._branching_bound:
                self._branching_bound, self._ending = tree.bound, ending
        return bool(is_whole)


class _CertifyingTree(BranchAndBound):
    """Always at the node with the highest bound, so that what is proved so far is the most."""

    _dives = False
    _lp: CertifyingLp

    def __init__(
        self, lp: CertifyingLp, incumbent: Incumbent, root: Node, log: CaseLog, floor: float
    ) -> None:
        """Nothing is to be proved below ``floor``."""
        super().__init__(lp, incumbent, root)
        self._logs, self._floor, self._stuck = {root.number: log}, floor, -math.inf

    @property
    def bound(self) -> float:
        return max(self._target, self._stuck, super().bound)

    @property
    def _target(self) -> float:
        return max(self._incumbent.target, self._floor)

    def _process(self, node: Node, bounds: Bounds, budget: Budget) -> list[Node]:
        node = node._replace(outer=node.outer.above(self._target))
        return self._bound_and_branch(node, bounds, budget) if node.outer.corners else []

    def _solve_lp(self, node: Node, bounds: Bounds, budget: Budget) -> LpBound:
        found, values = self._lp.certify(node.direction, bounds, self._splits(node), budget)
        if found is None:
            return LpBound(node.direction, -math.inf)
        self._logs[node.number].cut(*found)
        return LpBound(found.cut.direction, found.cut.least, values)

    def _next_direction(
        self, outer: OuterApproximation, inner: InnerApproximation, probes: int
    ) -> Direction | None:
        values = self._relaxed_values(inner, (self._lp.lower, self._lp.upper))
        is_whole = not (values[: self._lp.whole] % 1).any()
        most = tuning.MOST_PROBES_OF_A_WHOLE_POINT if is_whole else tuning.MOST_CERTIFIED_PROBES
        if inner.value > self._target or probes >= most:
            return None
        return inner.next_direction(outer) or next(filter(inner.is_new, _AXES * is_whole), None)

    def _fix_by_reduced_costs(
        self, node: Node, least: float, reduced_costs: Floats, bounds: Bounds, fixed: Bounds
    ) -> None:
        """The checker could not follow it."""

    def _relaxed_values(self, inner: InnerApproximation, bounds: Bounds) -> Floats:
        values, lp = super()._relaxed_values(inner, bounds), self._lp
        if inner.best is None:  # HiGHS gave up, and may do better on two halves
            is_untouched = (bounds[0] == lp.lower) & (bounds[1] == lp.upper)
            values[np.flatnonzero(is_untouched[: lp.arcs])[:1]] = 0.5
        return np.where(np.abs(values - values.round()) < _NEARLY_WHOLE, values.round(), values)

    def _free_arc(self, node: Node, values: Floats, bounds: Bounds) -> tuple[int, float] | None:
        """Only an arc in use can be settled, as the others' bounds are loose."""
        counts, lower = values[: self._lp.arcs], bounds[0][: self._lp.arcs]
        if len(free := np.flatnonzero(lower < counts - 0.5)):
            return int(free[0]), float(counts[free[0]]) - 0.5
        if refutation := self._lp.refutation(lower, self._splits(node)):
            self._logs[node.number].cut(*refutation)
        else:
            self._stuck = max(self._stuck, node.outer.bound)
        return None

    def _children(
        self, node: Node, variable: int, value: float, bounds: Bounds, cost: float
    ) -> list[Node]:
        log, power, children = self._logs[node.number], variable - self._lp.flows + 1, []
        both = sorted(
            super()._children(node, variable, value, bounds, cost), key=lambda c: c.number
        )
        assert both[0].decision
        at = int(both[0].decision.split)
        logs = (
            log.split_on_lattice(power, at)
            if power > 0
            else log.split_on_count(*self._lp.counted_by(variable), at)
        )
        for child, own, sign, most in zip(both, logs, (1, -1), (at, -at - 1), strict=True):
            self._logs[child.number], outer = own, node.outer
            if power > 0:
                axis = (-sign * 1.0, 0.0) if power == 1 else (0.0, -sign * 1.0)
                least = -most * outer.objective.plane.step**power / outer.objective.n
                outer = outer.cut(axis, least, self._target)
            if outer.corners:
                children.append(child._replace(outer=outer))
        return children

    def _splits(self, node: Node) -> list[Split]:
        """On arcs and classes, from the root down."""
        splits, decision = [], node.decision
        while decision:
            (variable, is_up, at), decision = decision[:3], decision.earlier
            if variable < self._lp.flows:
                splits.append(Split(variable, -1, -at - 1) if is_up else Split(variable, 1, at))
        return splits[::-1]
