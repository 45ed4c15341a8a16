"""A certificate under limits: the relaxation's cuts, a drop to a core, and a branching on that."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from robustz.core.classes import ClassCounts
from robustz.core.limits import Limit
from robustz.core.statistic import exceeds
from robustz.helpers.arrays import Floats
from robustz.proofs.check_proof import Json, Study
from robustz.proofs.finding.core_program import CoreProgram
from robustz.proofs.finding.core_tree import CoreTree, Node
from robustz.proofs.finding.free_cuts import off_the_origin_among, per_step
from robustz.proofs.finding.goal import Found, Known
from robustz.proofs.finding.scales import Scales
from robustz.proofs.finding.steps import Branch, cut, dropping, split
from robustz.solvers.budget import Budget
from robustz.solvers.limited.cases import Case, split_by_scale
from robustz.solvers.limited.feasibility import approach_limits
from robustz.solvers.limited.goals import LargestZ
from robustz.solvers.limited.holder import Holder, to_beat
from robustz.solvers.limited.opening import Opening, Presolved
from robustz.solvers.limited.polygons import NO_COST
from robustz.solvers.limited.priced_pairs import PricedPairs
from robustz.solvers.limited.region import Region
from robustz.solvers.limited.relaxation import ACCURACIES, Cut, Relaxation, accuracy_for
from robustz.solvers.limited.sides import Sides

_FIRST_CORE, _GROWTH = 2000, 4
_DOUBT = 1e-9


def certify(
    study: Study, priced: PricedPairs, limits: Sequence[Limit], known: Known, budget: Budget
) -> Found:
    unhurried, root = Budget(threads=budget.threads), Branch()
    whole = Opening(priced, limits, study.n, unhurried).presolve(limits, unhurried)
    is_open = known.matching is None or exceeds(known.bound, known.z)
    floor = known.bound if is_open else to_beat(known.z, max(1.0, abs(known.z)))
    conditions = len(Sides(limits, priced, study.n))
    cases = list(_lay_out(study, split_by_scale(whole, limits, unhurried), root, conditions, floor))
    # The others close soon, and leave their time to the one that holds the matching.
    cases.sort(key=lambda case: case.start_from(known.matching))
    for left, case in zip(range(len(cases), 0, -1), cases, strict=True):
        case.holder.target = max(each.holder.target for each in cases)
        case.find(budget.share(1 / left))
    for holder in (case.holder for case in cases):
        if holder.matching is not None and (known.matching is None or holder.value > known.z):
            known = known._replace(matching=holder.matching, z=holder.value)
    bound = max([floor, *(case.bound for case in cases)])
    return Found(
        root,
        known._replace(bound=bound),
        ran_out_of_time=any(case.ran_out_of_time for case in cases),
        has_lattice=any(case.has_lattice for case in cases),
    )


def _lay_out(
    study: Study, case: Case, page: Branch, conditions: int, floor: float
) -> Iterator["_CaseProof"]:
    """Writes the drops, and the splits on whether a pair lies outside a window."""
    for priced, sides, multipliers, prices in case.own.drops:
        found = Cut(NO_COST, 0.0, multipliers, prices)
        page.cuts.append(dropping(Scales(study, priced, sides, conditions).cut(found)))
    step = per_step(study, case.own.flows.priced.layout)
    for (low, high), inner in case.inner:
        window = math.ceil(Fraction(low) / step), math.floor(Fraction(high) / step)
        inside, page = page.part(split(0, outside=window))
        inside.cuts.append(dropping(cut((0, 0), multipliers=[(conditions, 1)])))
        conditions += 1
        yield from _lay_out(study, inner, inside, conditions, floor)
    if not case.own.is_empty:
        yield _CaseProof(study, case.own, page, conditions, floor)


class _CaseProof:
    def __init__(
        self, study: Study, case: Presolved, root: Branch, conditions: int, floor: float
    ) -> None:
        self._root, self._flows, self._sides, priced = (
            root,
            case.flows,
            case.sides,
            case.flows.priced,
        )
        self._scales = Scales(study, priced, case.sides, conditions)
        self.has_lattice = self._scales.has_lattice
        plane = priced.plane if self.has_lattice else priced.plane._replace(step=0.0)
        self.holder = Holder(self._flows, case.sides, LargestZ(plane, study.n), floor)
        self._relaxation = Relaxation(self._flows, case.sides, self.holder)
        self._bound, self._ending, self.ran_out_of_time = math.inf, Branch(), False
        root.cuts += self._outline() + off_the_origin_among(study, priced)

    @property
    def bound(self) -> float:
        return max(self.holder.target, min(self._bound, self._relaxation.region.bound))

    def start_from(self, matching: ClassCounts | None) -> bool:
        """Whether the matching is in this case."""
        if (
            matching is not None
            and (arcs := self._flows.priced.arcs_of(matching.indices)) is not None
        ):
            self.holder.offer(self._flows.keep(arcs, matching.counts))
        return self.holder.member is not None

    def find(self, budget: Budget) -> None:
        root = self._root
        try:
            if self.holder.member or not self._is_impossible(budget):
                self._relax(budget)
                self._branch(budget)
        except TimeoutError:
            self.ran_out_of_time = True
        root.cuts += [self._scales.cut(each) for each in self._relaxation.deepest.values()]
        root.parting, root.sides = self._ending.parting, self._ending.sides

    def _outline(self) -> list[Json]:
        """The sides of the polygon that the search starts from."""
        plane = self.holder.goal.plane
        low, high = plane.lowest, plane.highest
        directions = (low + high, -1.0), (-2 * low, 1.0), (0.0, 1.0), (-2 * high, 1.0)
        return [cut(self._scales.cost(each)) for each in (*directions, (1.0, 0.0), (-1.0, 0.0))]

    def _is_impossible(self, budget: Budget) -> bool:
        flows, sides, holder = self._flows, self._sides, self.holder
        nearest = approach_limits(flows, sides, holder, budget)
        if nearest.miss > 0:
            _, prices = flows.solve(sides.weights(NO_COST, nearest.blamed), Budget())
            self._root.cuts.append(
                self._scales.cut(Cut(NO_COST, 0, nearest.blamed, prices.columns))
            )
            self._bound = -math.inf
        return nearest.miss > 0

    def _relax(self, budget: Budget) -> None:
        relaxation = self._relaxation
        for accuracy in ACCURACIES:
            relaxation.tighten(accuracy, budget, lambda: None)
        target = self.holder.target
        if relaxation.region.corners and math.isfinite(target):
            gap = (relaxation.region.bound - target) / max(1.0, abs(target))
            accuracy = accuracy_for(gap)
            relaxation.tighten(accuracy, budget, lambda: None)

    def _branch(self, budget: Budget) -> None:
        """On ever larger cores. Each proves as much as the pairs outside it allow."""
        flows, relaxation = self._flows, self._relaxation
        if not relaxation.region.corners:
            return
        base, _, prices = relaxation.prices(budget)
        reduced = flows.reduced_costs(prices)
        size = _FIRST_CORE + int((reduced <= _DOUBT).sum())
        while relaxation.region.corners and not self._on_core(base, reduced, size, budget):
            size *= _GROWTH

    def _on_core(self, base: Cut, reduced: Floats, size: int, budget: Budget) -> bool:
        """Whether no larger core could prove more."""
        n, target, direction = self._flows.n, self.holder.target, base.direction
        region = self._relaxation.region.above(target)
        if not region.corners:
            return True
        room = n * max(region.reach(direction, target) - base.least, 0.0) * (1 + _DOUBT) + _DOUBT
        is_whole = (reduced <= room).sum() <= size
        outside = Region(region.goal, [])
        if not is_whole:
            room = float(np.partition(reduced, size)[size])
            outside = region.cut(direction, base.least + room / n, target)
        ending, most = Branch(), base.least + room / n
        inside, _ = ending.part(self._scales.split(direction, most))
        inside.cuts.append(dropping(self._scales.cut(base)))
        arcs = np.flatnonzero(reduced <= room + _DOUBT)
        plane = region.goal.plane
        # Where differences take more values than there are arcs, the arcs settle sooner than S.
        is_coarse = plane.highest - plane.lowest <= plane.step * len(arcs)
        program = CoreProgram(self._flows.priced, self._sides, arcs, plane.step * is_coarse)
        root = Node(inside, region.cut((-direction[0], -direction[1]), -most, target), direction)
        tree = CoreTree(program, self._scales, self.holder, root, outside.bound)
        try:
            tree.run(budget)
        finally:
            if tree.bound <= self._bound:
                self._bound, self._ending = tree.bound, ending
        return bool(is_whole)
