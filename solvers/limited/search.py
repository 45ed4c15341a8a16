"""One search under limits: relax, recombine the relaxation's matchings, and branch on a core."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from robustz.core.limits import Limit
from robustz.solvers.budget import Budget
from robustz.solvers.limited.backing_off import back_off
from robustz.solvers.limited.feasibility import Finding, approach_limits
from robustz.solvers.limited.flows import Member
from robustz.solvers.limited.goals import Goal
from robustz.solvers.limited.holder import Holder
from robustz.solvers.limited.opening import Opening
from robustz.solvers.limited.part_program import PartProgram
from robustz.solvers.limited.region import Region
from robustz.solvers.limited.relaxation import ACCURACIES, Relaxation, accuracy_for
from robustz.solvers.limited.sides import Sides
from robustz.solvers.limited.subproblem import Part, around, cheapest
from robustz.solvers.limited.tree import Tree

_FIRST_CORE, _SMALL_CORE, _NODES_OF_A_SMALL_CORE = 50, 1000, 150
_NODES_OF_A_TRY, _NODES_OF_A_TURN = 100, 10
_FURTHER_MEMBERS = 3
_LARGE_CORE, _GROWTH_OF_TIME = 20_000, 4
# With many tight limits on few pairs, HiGHS's cuts and heuristics find what diving misses.
_CORE_TO_GUESS, _MOST_ARCS_TO_GUESS, _GAP_TO_GUESS = 200, 5000, 2e-3
_SHARE_TO_GUESS, _SECONDS_TO_GUESS = 0.3, 5.0
_SHARE_TO_RELAX, _SHARE_TO_TRY = 0.6, 0.1


class _SatisfiedError(Exception):
    """The caller has what it asked for."""


class Search:
    def __init__(
        self, opening: Opening, limits: Sequence[Limit], goal: type[Goal], floor: float = -math.inf
    ) -> None:
        """``limits`` bound the opening's measures. Only values above ``floor`` are of interest."""
        self.sides = Sides(limits, opening.priced, opening.n)
        self.flows = opening.flows(self.sides)
        self.holder = Holder(self.flows, self.sides, goal(opening.priced.plane, opening.n), floor)
        self._relaxation = Relaxation(self.flows, self.sides, self.holder)
        self._floor, self._branching_bound = floor, math.inf
        self._is_enough: Callable[[Search], bool] = lambda _: False
        self._last_parents: set[int] = set()
        self.nearest: Finding | None = None
        self.nodes, self.is_done = 0, False

    @property
    def bound(self) -> float:
        """No matching that meets the limits has a larger value."""
        if self.is_done:
            return self._floor if self.holder.value == -math.inf else self.holder.target
        return max(self.holder.target, min(self._relaxation.region.bound, self._branching_bound))

    @property
    def gap(self) -> float:
        value = self.holder.value
        return (self.bound - value) / max(1.0, abs(value)) if math.isfinite(value) else math.inf

    def run(self, budget: Budget, is_enough: Callable[["Search"], bool] = lambda _: False) -> None:
        """Until the proof is complete, the time is up, or the caller has enough."""
        self._is_enough = is_enough
        with suppress(TimeoutError, _SatisfiedError):
            self._find_any(budget)
            for accuracy in ACCURACIES:
                # A matching near the relaxation is worth more than the relaxation's last digits.
                with suppress(TimeoutError):
                    self._relaxation.tighten(accuracy, budget.share(_SHARE_TO_RELAX), self._watch)
                self._recombine(self._relaxation.promising(_FURTHER_MEMBERS), budget)
            size = _FIRST_CORE
            while True:
                accuracy = accuracy_for(self.gap)
                self._relaxation.tighten(accuracy, budget, self._watch)
                self._branch_on_core(size, budget)
                size *= 2

    def _watch(self) -> None:
        if self.holder.value == math.inf or not self._relaxation.region.corners:
            self.is_done = True
        if self.is_done or self._is_enough(self):
            raise _SatisfiedError

    def _find_any(self, budget: Budget) -> None:
        self.holder.offer(self.flows.pool[0])
        if self.holder.member is None:
            self.nearest = approach_limits(self.flows, self.sides, self.holder, budget)
            self.is_done = self.nearest.miss > 0
            self._watch()
            if self.holder.member is None:
                self._recombine(self.nearest.members, budget, any_will_do=True)
        self._watch()

    def _recombine(self, members: list[Member], budget: Budget, any_will_do: bool = False) -> None:
        budget.check()
        if not members or (parents := set(map(id, members))) == self._last_parents:
            return
        self._last_parents = parents
        tree = self._tree(around(self.flows.priced, members), budget)
        own = budget.share(_SHARE_TO_TRY)
        while not (tree.is_done or own.is_spent or tree.nodes >= _NODES_OF_A_TRY):
            if any_will_do and self.holder.member:
                return
            self._advance(tree, budget)

    def _branch_on_core(self, size: int, budget: Budget) -> None:
        """The core has the pairs of least reduced cost. Using any other costs a known amount."""
        holder, flows = self.holder, self.flows
        (direction, least, _, _), base, prices = self._relaxation.prices(budget)
        self._watch()
        region, reduced = self._relaxation.region, flows.reduced_costs(prices)
        needed = flows.n * (region.reach(direction, holder.target) - least) * (1 + 1e-9) + 1e-12
        members = [base, *self._relaxation.promising(0)]
        part, room = cheapest(flows.priced, members, prices, reduced, needed, size)
        outside = region.cut(direction, least + room / flows.n, holder.target)
        if room == needed:
            outside = outside._replace(corners=[], bound=-math.inf)
        started = time.perf_counter()
        tree = self._tree(part, budget, may_guess=size >= _CORE_TO_GUESS)
        # On a large core, one step of HiGHS can take many seconds, and cannot be stopped.
        is_large = len(part.arcs) >= _LARGE_CORE
        next_takes = is_large * _GROWTH_OF_TIME * (time.perf_counter() - started)
        while not (
            tree.is_done or (_is_outgrown(tree, outside, size) and budget.seconds_left > next_takes)
        ):
            self._advance(tree, budget)
            outside = outside.above(holder.target)
            self._branching_bound = min(self._branching_bound, max(tree.bound, outside.bound))
        self.is_done = tree.is_done and not outside.corners
        self._watch()
        if budget.seconds_left < next_takes:
            raise TimeoutError

    def _tree(self, part: Part, budget: Budget, may_guess: bool = False) -> Tree:
        program, direction = (
            PartProgram(self.flows.priced, self.sides, part),
            self._relaxation.direction,
        )
        if program.arcs:
            back_off(program, self.holder, direction, budget)
            self._watch()
        if may_guess and 0 < program.arcs <= _MOST_ARCS_TO_GUESS and self.gap > _GAP_TO_GUESS:
            most = self._relaxation.region.reach(direction, self.holder.target)
            own = budget.share(_SHARE_TO_GUESS).at_most(_SECONDS_TO_GUESS)
            with suppress(TimeoutError):
                for member in program.guesses(direction, most, own):
                    self.holder.offer(member)
            self._watch()
        return Tree(program, self.holder, self._relaxation.region, direction)

    def _advance(self, tree: Tree, budget: Budget) -> None:
        before = tree.nodes
        try:
            tree.run(_NODES_OF_A_TURN, budget)
        finally:
            self.nodes += tree.nodes - before
        self._watch()


def _is_outgrown(tree: Tree, outside: Region, size: int) -> bool:
    """Whether a larger core is worth more than this tree's end."""
    if not outside.corners:
        return False
    # Nodes of a small core are hardly quicker than those of the next.
    if size < _SMALL_CORE:
        return tree.nodes >= _NODES_OF_A_SMALL_CORE
    return tree.bound < outside.bound and tree.nodes >= size
