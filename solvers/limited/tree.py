"""Branch and bound on a part. Each node has a region of its own, which its probes cut down."""

import heapq
import math
from itertools import count
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Floats, Ints
from robustz.solvers.budget import Budget
from robustz.solvers.limited.holder import Holder
from robustz.solvers.limited.part_program import PartProgram
from robustz.solvers.limited.polygons import Direction
from robustz.solvers.limited.pseudocosts import Branch, Pseudocosts
from robustz.solvers.limited.reached import Reached
from robustz.solvers.limited.region import Region

_MOST_PROBES = 8
_NEARLY_WHOLE = 1e-5


class Narrowing(NamedTuple):
    """New bounds for some variables, on top of those of the ``earlier`` narrowings."""

    earlier: "Narrowing | None"
    variables: Ints
    lower: Floats
    upper: Floats


class Node(NamedTuple):
    region: Region
    direction: Direction
    narrowing: Narrowing | None = None
    branch: Branch | None = None


class Tree:
    """It dives from the open node with the best bound, and can be run a few nodes at a time."""

    def __init__(
        self, program: PartProgram, holder: Holder, region: Region, direction: Direction
    ) -> None:
        self._program, self._holder = program, holder
        self._pseudocosts = Pseudocosts(program.arcs, program.whole, bool(region.goal.plane.step))
        self._next: Node | None = Node(region, direction)
        self._waiting: list[tuple[float, int, Node]] = []
        self._order = count()
        self.nodes = 0

    @property
    def is_done(self) -> bool:
        return self._next is None

    @property
    def bound(self) -> float:
        """For the matchings in the part that beat the holder's target."""
        waiting = -self._waiting[0][0] if self._waiting else -math.inf
        return max(waiting, self._next.region.bound if self._next else -math.inf)

    def run(self, nodes: int, budget: Budget) -> None:
        last = self.nodes + nodes
        while self._next and self.nodes < last:
            budget.check()
            children = self._explore(self._next, budget)
            self.nodes += 1
            for child in children[1:]:
                heapq.heappush(self._waiting, (-child.region.bound, -next(self._order), child))
            self._next = children[0] if children else self._best_waiting()

    def _best_waiting(self) -> Node | None:
        target = self._holder.target
        if self._waiting and (-self._waiting[0][0] > target or target == -math.inf):
            return heapq.heappop(self._waiting)[2]
        self._waiting.clear()
        return None

    def _explore(self, node: Node, budget: Budget) -> list[Node]:
        program, holder, (region, direction, _, _) = self._program, self._holder, node
        lower, upper = self._bounds(node.narrowing)
        if (lower[: program.arcs] == upper[: program.arcs]).all():
            self._offer(lower)
            return []
        reached, narrowed, cost = Reached(region.goal), (lower.copy(), upper.copy()), 0.0
        for probe in range(_MOST_PROBES):
            least, values, reduced_costs = program.solve(direction, lower, upper, budget)
            if least == math.inf:
                return []
            if values is None:
                break
            if node.branch and not probe:
                self._pseudocosts.learn(node.branch, least)
            counts = values[: program.arcs]
            if np.abs(counts - counts.round()).max() <= _NEARLY_WHOLE:
                self._offer(values)
            region, cost = region.cut(direction, least, holder.target), least
            if not region.corners:
                return []
            room = region.goal.n * (region.reach(direction, holder.target) - least)
            self._fix(lower, upper, reduced_costs, room, narrowed)
            reached.add(program.point(values), values)
            reached.note(direction)
            further = reached.value <= holder.target and reached.next_direction(region)
            if not further or probe + 1 == _MOST_PROBES:
                break
            direction = further
        values = sum((share * vector for vector, share in reached.mix), np.zeros(len(lower)))
        changed = np.flatnonzero((narrowed[0] != lower) | (narrowed[1] != upper))
        fixed = Narrowing(node.narrowing, changed, narrowed[0][changed], narrowed[1][changed])
        return self._branch(Node(region, direction, fixed), values, *narrowed, cost)

    def _fix(
        self,
        lower: Floats,
        upper: Floats,
        reduced_costs: Floats,
        room: float,
        narrowed: tuple[Floats, Floats],
    ) -> None:
        """No whole variable can move further from its cheaper bound than the ``room`` pays for."""
        whole = self._program.whole
        costs = reduced_costs[:whole]
        dear = np.flatnonzero(np.abs(costs) * (upper[:whole] - lower[:whole]) > max(room, 0.0))
        steps = np.floor(max(room, 0.0) / np.abs(costs[dear]) + 1e-9)
        rises = costs[dear] > 0
        most = np.where(rises, lower[dear] + steps, upper[dear])
        least = np.where(rises, lower[dear], upper[dear] - steps)
        narrowed[0][dear] = np.maximum(narrowed[0][dear], least)
        narrowed[1][dear] = np.minimum(narrowed[1][dear], most)

    def _branch(
        self, node: Node, values: Floats, lower: Floats, upper: Floats, cost: float
    ) -> list[Node]:
        """The children, the more likely first."""
        arcs = self._program.arcs
        if (lower > upper).any():
            return []
        values = values.clip(lower, upper)
        # A negative Z gains from mixing different S, and the classes' use alone decides S.
        gains_by_mixing = not node.region.goal.peaks_at_corners(node.region.bound)
        variable = self._pseudocosts.choose(values[: self._program.whole], gains_by_mixing)
        if variable is None:
            # A mix can be whole too. If that does not settle the node, any arc of it will do.
            self._offer(values)
            is_free = lower[:arcs] < upper[:arcs]
            if not is_free.any():
                return []
            variable = int((is_free * (1 + (values[:arcs] > lower[:arcs] + 0.5))).argmax())
        value, index = float(values[variable]), np.array([variable])
        split = min(max(math.floor(value), lower[variable]), upper[variable] - 1)
        children = [
            node._replace(
                narrowing=Narrowing(node.narrowing, index, np.array([least]), np.array([most])),
                branch=Branch(variable, is_up, abs(split + is_up - value), cost),
            )
            for is_up, least, most in (
                (False, lower[variable], split),
                (True, split + 1, upper[variable]),
            )
        ]
        return children[::-1] if value - split >= 0.5 else children

    def _offer(self, values: Floats) -> None:
        if member := self._program.member(values):
            self._holder.offer(member)

    def _bounds(self, narrowing: Narrowing | None) -> tuple[Floats, Floats]:
        chain = []
        while narrowing:
            chain.append(narrowing)
            narrowing = narrowing.earlier
        lower, upper = self._program.lower.copy(), self._program.upper.copy()
        for _, variables, least, most in reversed(chain):
            lower[variables], upper[variables] = least, most
        return lower, upper
