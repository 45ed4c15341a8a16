"""One search under limits: relax, recombine the relaxation's matchings, and branch on a core."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from robustz.core.classes import ClassCounts
from robustz.core.limits import Limit
from robustz.solvers.budget import Budget
from robustz.solvers.limited.backing_off import back_off
from robustz.solvers.limited.cases import split_by_scale
from robustz.solvers.limited.feasibility import Finding, approach_limits
from robustz.solvers.limited.flows import Member
from robustz.solvers.limited.goals import Goal
from robustz.solvers.limited.holder import Holder
from robustz.solvers.limited.opening import Opening, Presolved
from robustz.solvers.limited.part_program import PartProgram
from robustz.solvers.limited.plane import Plane
from robustz.solvers.limited.region import Region
from robustz.solvers.limited.relaxation import ACCURACIES, Relaxation, accuracy_for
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


class _ClosedError(Exception):
    """No matching in this case beats the best one."""


class Search:
    """Over every case of `split_by_scale`, of which there is usually one."""

    def __init__(
        self,
        opening: Opening,
        limits: Sequence[Limit],
        goal: Callable[[Plane, int], Goal],
        budget: Budget,
        floor: float = -math.inf,
    ) -> None:
        """``limits`` bound the opening's measures. Only values above ``floor`` are of interest.

        May raise TimeoutError.
        """
        self._presolved, self._goal, self._floor = opening.presolve(limits, budget), goal, floor
        self.flows, self.sides = self._presolved.flows, self._presolved.sides
        self.tell: Callable[[ClassCounts], object] = lambda _: None
        """Is handed each better matching."""
        self._is_enough: Callable[[Search], bool] = lambda _: False
        self._whole = self._search_of(self._presolved)
        self._cases = [self._whole]

    @property
    def holder(self) -> Holder:
        """That of the best matching."""
        holders = (case.holder for case in (self._whole, *self._cases))
        return max(holders, key=lambda holder: (holder.value, holder.member is not None))

    @property
    def nearest(self) -> Finding | None:
        return self._whole.nearest

    @property
    def is_done(self) -> bool:
        return self.holder.value == math.inf or all(case.is_done for case in self._cases)

    @property
    def bound(self) -> float:
        """No matching that meets the limits has a larger value."""
        if self.is_done and self.holder.value == -math.inf:
            return self._floor
        return max(self._target, *(case.bound for case in self._cases))

    @property
    def gap(self) -> float:
        return self.holder.gap_to(self.bound)

    @property
    def details(self) -> dict[str, int]:
        cases = {self._whole, *self._cases}
        calls = sum(case.flows.calls for case in cases)
        return {"oracle_calls": calls, "nodes": sum(case.nodes for case in cases)}

    def run(self, budget: Budget, is_enough: Callable[["Search"], bool] = lambda _: False) -> None:
        """Until the proof is complete, the time is up, or the caller has enough."""
        self._is_enough = is_enough
        with suppress(TimeoutError, _SatisfiedError):
            # The outcomes have no say in whether the limits can be met.
            self._in_turn(_CaseSearch.find_any, budget)
            parts = split_by_scale(self._presolved, self.sides.limits, budget)
            if parts.inner:
                self._cases = list(map(self._search_of, parts.flattened()))
                self._in_turn(_CaseSearch.find_any, budget)
            for accuracy in ACCURACIES:
                self._in_turn(partial(_CaseSearch.relax, accuracy=accuracy), budget)
            while True:
                self._watch()
                with suppress(_ClosedError):
                    max(self._open_cases, key=lambda case: case.bound).branch(budget)

    @property
    def _target(self) -> float:
        return max(case.holder.target for case in (self._whole, *self._cases))

    @property
    def _open_cases(self) -> list["_CaseSearch"]:
        return [case for case in self._cases if not case.is_done]

    def _in_turn(self, stage: Callable[["_CaseSearch", Budget], None], budget: Budget) -> None:
        for case in self._open_cases:
            with suppress(_ClosedError):
                stage(case, budget)
        self._watch()

    def _search_of(self, presolved: Presolved) -> "_CaseSearch":
        flows = presolved.flows
        goal = self._goal(flows.priced.plane, flows.n)
        holder = Holder(flows, presolved.sides, goal, self._floor)
        holder.tell = lambda matching: holder is self.holder and self.tell(matching)
        return _CaseSearch(presolved, holder, self._watch)

    def _watch(self) -> None:
        target = self._target
        for case in self._cases:
            case.holder.target = target
        if self.is_done or self._is_enough(self):
            raise _SatisfiedError


class _CaseSearch:
    """Each stage raises _ClosedError once the case is closed."""

    def __init__(self, case: Presolved, holder: Holder, watch: Callable[[], None]) -> None:
        self.flows, self.sides, self.holder, self._watch_all = case.flows, case.sides, holder, watch
        self._relaxation = Relaxation(self.flows, self.sides, holder)
        self._branching_bound, self._core = math.inf, _FIRST_CORE
        self._last_parents: set[int] = set()
        self.nearest: Finding | None = None
        self.nodes, self.is_done = 0, case.is_empty

    @property
    def bound(self) -> float:
        """For the matchings that beat the holder's target."""
        return (
            -math.inf if self.is_done else min(self._relaxation.region.bound, self._branching_bound)
        )

    @property
    def gap(self) -> float:
        """Infinite without a matching of its own."""
        return self.holder.gap_to(self.bound)

    def find_any(self, budget: Budget) -> None:
        self.holder.offer(self.flows.pool[0])
        if self.holder.member is None:
            self.nearest = approach_limits(self.flows, self.sides, self.holder, budget)
            self.is_done = self.nearest.miss > 0
            self._watch()
            if self.holder.member is None:
                self._recombine(self.nearest.members, budget, any_will_do=True)
        self._watch()

    def relax(self, budget: Budget, accuracy: float) -> None:
        # A matching near the relaxation is worth more than the relaxation's last digits.
        with suppress(TimeoutError):
            self._relaxation.tighten(accuracy, budget.share(_SHARE_TO_RELAX), self._watch)
        self._recombine(self._relaxation.promising(_FURTHER_MEMBERS), budget)

    def branch(self, budget: Budget) -> None:
        """On a core that is twice as large each time."""
        self._relaxation.tighten(accuracy_for(self.gap), budget, self._watch)
        if self._core > _FIRST_CORE:
            self._relaxation.trim(budget)
            self._watch()
        self._branch_on_core(self._core, budget)
        self._core *= 2

    def _watch(self) -> None:
        self.is_done |= not self._relaxation.region.corners
        self._watch_all()
        if self.is_done:
            raise _ClosedError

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
