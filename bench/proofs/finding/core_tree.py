"""Branch and bound on a core, in which every step is one that the checker can follow."""

import heapq
import math
from itertools import count
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Floats
from robustz.proofs.finding import steps
from robustz.proofs.finding.core_program import Bound, CoreProgram
from robustz.proofs.finding.scales import Scales
from robustz.solvers.budget import Budget
from robustz.solvers.limited.holder import Holder
from robustz.solvers.limited.polygons import Direction, cost_at
from robustz.solvers.limited.pseudocosts import Branch, Pseudocosts
from robustz.solvers.limited.reached import Reached
from robustz.solvers.limited.region import Region

_MOST_PROBES, _MOST_PROBES_OF_A_WHOLE_POINT = 4, 40
_NEARLY_WHOLE = 1e-6
_AXES = (1.0, 0.0), (-1.0, 0.0), (0.0, 1.0), (0.0, -1.0)


class Node(NamedTuple):
    page: steps.Branch
    region: Region
    direction: Direction
    bounds: tuple[Bound, ...] = ()
    branch: Branch | None = None


class CoreTree:
    def __init__(
        self, program: CoreProgram, scales: Scales, holder: Holder, root: Node, floor: float
    ) -> None:
        """Nothing is to be proved below ``floor``."""
        self._program, self._scales, self._holder, self._floor = program, scales, holder, floor
        self._pseudocosts = Pseudocosts(program.arcs, program.whole, program.whole > program.flows)
        self._order, self._stuck = count(), -math.inf
        self._waiting = [(-root.region.bound, 0, root)]
        self.nodes = 0

    @property
    def is_done(self) -> bool:
        return not self._waiting

    @property
    def bound(self) -> float:
        return max(self._target, self._stuck, -self._waiting[0][0] if self._waiting else -math.inf)

    @property
    def _target(self) -> float:
        return max(self._holder.target, self._floor)

    def run(self, budget: Budget) -> None:
        """Always at the node with the highest bound. May raise TimeoutError."""
        while self._waiting:
            budget.check()
            children = self._explore(self._waiting[0][2], budget)
            heapq.heappop(self._waiting)
            self.nodes += 1
            for child in children:
                heapq.heappush(self._waiting, (-child.region.bound, -next(self._order) - 1, child))

    def _explore(self, node: Node, budget: Budget) -> list[Node]:
        program, region, direction = self._program, node.region.above(self._target), node.direction
        reached, cost, spare, variable = Reached(region.goal), 0.0, list(_AXES), None
        for probe in range(_MOST_PROBES_OF_A_WHOLE_POINT):
            priced = program.solve(direction, node.bounds, budget) if region.corners else None
            if priced is None:
                break
            node.page.cuts.append(self._scales.cut(priced.cut, priced.of_splits))
            if priced.cut.least == math.inf:
                return []
            region = region.cut(priced.cut.direction, priced.cut.least, self._target)
            if priced.values is None:
                break
            point = program.point(priced.values)
            cost = cost_at(direction, point)
            if node.branch and not probe:
                self._pseudocosts.learn(node.branch, cost)
            reached.add(point, priced.values)
            reached.note(direction)
            values = sum((share * each for each, share in reached.mix), 0 * priced.values)
            values = np.where(
                np.abs(values - values.round()) < _NEARLY_WHOLE, values.round(), values
            )
            if not region.corners:
                return []
            variable = self._fractional(values, region)
            further = reached.value <= self._target and reached.next_direction(region)
            if variable is None and not further and reached.value <= self._target and spare:
                further = spare.pop()
            if not further or (variable is not None and probe + 1 >= _MOST_PROBES):
                break
            direction = further
        if not region.corners:
            return []
        if reached.best is None:
            # HiGHS gave up, and may do better on the two halves.
            values = np.full(program.arcs, 0.5)
            variable = min(
                set(range(program.arcs)) - {b.variable for b in node.bounds}, default=None
            )
        elif variable is None:
            variable = self._any_free(node, values)
        if variable is None:
            if refutation := program.refutation(node.bounds):
                node.page.cuts.append(self._scales.cut(refutation.cut, refutation.of_splits))
            else:
                self._stuck = max(self._stuck, region.bound)
            return []
        return self._children(
            node._replace(region=region, direction=direction), variable, values, cost
        )

    def _fractional(self, values: Floats, region: Region) -> int | None:
        gains_by_mixing = not region.goal.peaks_at_corners(region.bound)
        variable = self._pseudocosts.choose(values[: self._program.whole], gains_by_mixing)
        if variable is None and (member := self._program.member(values)):
            self._holder.offer(member)
        return variable

    def _any_free(self, node: Node, values: Floats) -> int | None:
        """A matching may itself be a mix of others. Then any of its arcs that is not fixed does."""
        used = np.flatnonzero(values[: self._program.arcs] > 0.5)
        free = used[self._program.range_of(node.bounds)[0, used] < values[used] - 0.5]
        return int(free[0]) if len(free) else None

    def _children(self, node: Node, variable: int, values: Floats, cost: float) -> list[Node]:
        program, value = self._program, float(values[variable])
        at = math.ceil(value) - 1
        power = variable - program.flows + 1
        pages = node.page.part(
            self._scales.split_on_lattice(power, at)
            if power > 0
            else steps.split(at, **program.counted_by(variable))
        )
        children = []
        for page, sign, most in zip(pages, (1, -1), (at, -at - 1), strict=True):
            region, bounds = node.region, (*node.bounds, Bound(variable, sign, most))
            if power > 0:
                axis = (-sign * 1.0, 0.0) if power == 1 else (0.0, -sign * 1.0)
                least = -most * region.goal.plane.step**power / region.goal.n
                region = region.cut(axis, least, self._target)
            branch = Branch(variable, sign < 0, abs(sign * most - value), cost)
            children.append(Node(page, region, node.direction, bounds, branch))
        return [child for child in children if child.region.corners]
