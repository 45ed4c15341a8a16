"""One search: phase I, the relaxation with crossovers of its columns, and branching on cores."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from robustz.core.classes import ClassMatching
from robustz.core.limits import Limit
from robustz.solvers.budget import Budget
from robustz.solvers.limited import tuning
from robustz.solvers.limited.approximation import OuterApproximation
from robustz.solvers.limited.branch_and_bound import BranchAndBound, Node
from robustz.solvers.limited.incumbent import Incumbent
from robustz.solvers.limited.objectives import LargestZ, Objective, Plane
from robustz.solvers.limited.phase_one import LeastViolation, phase_one
from robustz.solvers.limited.presolve import Presolved, Presolver, split_by_scale
from robustz.solvers.limited.pricing import Column
from robustz.solvers.limited.primal_heuristics import (
    ALL_HEURISTICS,
    QUICK_HEURISTICS,
    Heuristic,
    LocalSearch,
    Situation,
)
from robustz.solvers.limited.relaxation import Relaxation, accuracy_for
from robustz.solvers.limited.restricted_lp import RestrictedLp
from robustz.solvers.limited.restriction import Restriction, core_of, crossover_of


class _FinishedError(Exception):
    """The proof is complete, or the caller has what it asked for."""


class _ClosedError(Exception):
    """No matching in this case beats the best one."""


class Search:
    """Over every case of `split_by_scale`, of which there is usually one."""

    def __init__(
        self,
        presolver: Presolver,
        limits: Sequence[Limit],
        objective: Callable[[Plane, int], Objective],
        budget: Budget,
        floor: float = -math.inf,
        any_will_do: bool = False,
    ) -> None:
        """``limits`` bound the presolver's measures. Only values above ``floor`` are of interest.

        If ``any_will_do``, the search ends with its first matching.
        May raise TimeoutError.
        """
        self._presolved = presolver.presolve(limits, budget)
        self._objective = objective
        self._floor, self._any_will_do = floor, any_will_do
        self.pricer, self.constraints = self._presolved.pricer, self._presolved.constraints
        self.tell: Callable[[ClassMatching], object] = lambda _: None
        """Is handed each better matching."""
        self._is_enough: Callable[[Search], bool] = lambda _: False
        self._whole = self._search_of(self._presolved)
        self._cases = [self._whole]

    @property
    def incumbent(self) -> Incumbent:
        """That of the best matching."""
        incumbents = (case.incumbent for case in (self._whole, *self._cases))
        return max(
            incumbents, key=lambda incumbent: (incumbent.value, incumbent.column is not None)
        )

    @property
    def nearest(self) -> LeastViolation | None:
        return self._whole.nearest

    @property
    def is_done(self) -> bool:
        return self.incumbent.value == math.inf or all(case.is_done for case in self._cases)

    @property
    def bound(self) -> float:
        """No matching that meets the limits has a larger value."""
        if self.is_done and self.incumbent.value == -math.inf:
            return self._floor
        return max(self._target, *(case.bound for case in self._cases))

    @property
    def gap(self) -> float:
        return self.incumbent.gap_to(self.bound)

    @property
    def details(self) -> dict[str, int]:
        cases = {self._whole, *self._cases}
        calls = sum(case.pricer.calls for case in cases)
        return {"oracle_calls": calls, "nodes": sum(case.nodes for case in cases)}

    def run(self, budget: Budget, is_enough: Callable[["Search"], bool] = lambda _: False) -> None:
        """Until the proof is complete, the time is up, or the caller has enough."""
        self._is_enough = is_enough
        with suppress(TimeoutError, _FinishedError):
            # The outcomes have no say in whether the limits can be met.
            self._in_turn(partial(CaseSearch.find_any, is_hurried=self._any_will_do), budget)
            whole = split_by_scale(self._presolved, self.constraints.limits, budget)
            if whole.nested:
                self._cases = list(map(self._search_of, whole.flattened()))
                self._in_turn(CaseSearch.find_any, budget)
            for accuracy in tuning.ACCURACIES:
                self._in_turn(partial(CaseSearch.relax, accuracy=accuracy), budget)
            while True:  # until a checkpoint or the budget raises
                self._checkpoint()
                with suppress(_ClosedError):
                    max(self._open_cases, key=lambda case: case.bound).branch(budget)

    @property
    def _target(self) -> float:
        return max(case.incumbent.target for case in (self._whole, *self._cases))

    @property
    def _open_cases(self) -> list["CaseSearch"]:
        return [case for case in self._cases if not case.is_done]

    def _in_turn(self, stage: Callable[["CaseSearch", Budget], None], budget: Budget) -> None:
        for case in self._open_cases:
            with suppress(_ClosedError):
                stage(case, budget)
        self._checkpoint()

    def _search_of(self, presolved: Presolved) -> "CaseSearch":
        pricer = presolved.pricer
        objective = self._objective(pricer.table.plane, pricer.n)
        incumbent = Incumbent(pricer, presolved.constraints, objective, self._floor)
        incumbent.tell = lambda matching: incumbent is self.incumbent and self.tell(matching)
        return CaseSearch(presolved, incumbent, self._checkpoint)

    def _checkpoint(self) -> None:
        """Shares the best value among the cases, and raises _FinishedError to end the search."""
        target = self._target
        for case in self._cases:
            case.incumbent.target = target
        has_any = self._any_will_do and self.incumbent.matching is not None
        if self.is_done or has_any or self._is_enough(self):
            raise _FinishedError


class CaseSearch:
    """One case. Each stage raises _ClosedError once the case is closed."""

    def __init__(
        self, case: Presolved, incumbent: Incumbent, checkpoint: Callable[[], None]
    ) -> None:
        self.pricer = case.pricer
        self.constraints = case.constraints
        self.incumbent = incumbent
        self._checkpoint_of_all = checkpoint
        self._relaxation = Relaxation(self.pricer, self.constraints, incumbent)
        self._branching_bound, self._core = math.inf, tuning.FIRST_CORE
        self._local_search = LocalSearch(self.pricer, self.constraints, incumbent)
        self._last_parents: set[int] = set()
        self.nearest: LeastViolation | None = None
        self.nodes, self.is_done = 0, case.is_empty

    @property
    def bound(self) -> float:
        """For the matchings that beat the incumbent's target."""
        return (
            -math.inf if self.is_done else min(self._relaxation.outer.bound, self._branching_bound)
        )

    @property
    def gap(self) -> float:
        """Infinite without a matching of its own."""
        return self.incumbent.gap_to(self.bound)

    def find_any(self, budget: Budget, is_hurried: bool = False) -> None:
        """Annealing often has a matching before phase I, whose columns only a proof needs."""
        self.incumbent.offer(self.pricer.pool[0])
        is_large = self.pricer.table.size >= tuning.ARCS_TO_ANNEAL_FIRST
        if is_hurried or (is_large and not self.constraints.closest.any()):
            self._checkpoint()
            self._anneal(budget)
        if self.incumbent.column is None:
            self.nearest = phase_one(self.pricer, self.constraints, self.incumbent, budget)
            self.is_done = self.nearest.miss > 0
            self._checkpoint()
            if self.incumbent.column is None:
                self._anneal(budget)
            if self.incumbent.column is None:
                self._crossover(self.nearest.columns, budget, any_will_do=True)
        self._checkpoint()

    def relax(self, budget: Budget, accuracy: float) -> None:
        own, inner = budget.share(tuning.SHARE_TO_RELAX), self._relaxation.inner

        def watch() -> None:
            """Breaking off costs flows, so it waits until a crossover has something to gain."""
            self._checkpoint()
            if own.is_spent and self.incumbent.gap_to(inner.value) > accuracy:
                raise TimeoutError  # of this stage's share

        with suppress(TimeoutError):
            self._relaxation.tighten(accuracy, budget, watch)
        is_near = self.gap <= tuning.ACCURACIES_OF_A_GAP * accuracy
        most_arcs = tuning.LARGE_CROSSOVER if is_near else math.inf
        self._crossover(self._relaxation.promising(tuning.FURTHER_COLUMNS), budget, most_arcs)
        if self.incumbent.gap_to(inner.value) > max(accuracy, tuning.GAP_TO_ANNEAL):
            self._anneal_core(budget)
        if self.incumbent.column is None:
            self._anneal(budget)

    def branch(self, budget: Budget) -> None:
        """On a core that is twice as large each time."""
        if self.gap > tuning.GAP_TO_ANNEAL:
            self._anneal_core(budget)
        self._anneal(budget)
        self._relaxation.tighten(accuracy_for(self.gap), budget, self._checkpoint)
        if self._core > tuning.FIRST_CORE:
            self._relaxation.trim(budget)
            self._checkpoint()
        self._branch_on_core(self._core, budget)
        self._core *= 2

    def _checkpoint(self) -> None:
        """Follows every step, and raises to end this case or the whole search."""
        self.is_done |= not self._relaxation.outer.corners
        self._checkpoint_of_all()
        if self.is_done:
            raise _ClosedError

    def _anneal(self, budget: Budget) -> None:
        """It raises Z, so for any other objective it serves only to find a first matching."""
        target, search = self.incumbent.target, self._local_search
        may_gain = (
            isinstance(self.incumbent.objective, LargestZ)
            and search.fruitless_rounds < tuning.MOST_FRUITLESS_ROUNDS
            and self.bound - target > tuning.GAP_TO_ANNEAL * max(1.0, abs(target))
        )
        is_tiny = self.pricer.table.size < tuning.LEAST_ARCS_TO_ANNEAL
        if not is_tiny and (target == -math.inf or may_gain):
            search.run(budget)
            self._checkpoint()
            # While the gap is wide, no core will close it soon.
            if may_gain and self.gap > tuning.WIDE_GAP:
                search.run(budget)
                self._checkpoint()

    def _anneal_core(self, budget: Budget) -> None:
        pricer, is_for_z = self.pricer, isinstance(self.incumbent.objective, LargestZ)
        is_tiny = pricer.table.size < tuning.LEAST_ARCS_TO_ANNEAL
        if is_for_z and not is_tiny and pricer.n <= tuning.MOST_PAIRS_TO_ANNEAL_A_CORE:
            size = tuning.ARCS_OF_A_CORE_PER_PAIR * pricer.n + self._core
            self._local_search.run_on_core(size, budget)
            self._checkpoint()

    def _crossover(
        self,
        columns: list[Column],
        budget: Budget,
        most_arcs: float = math.inf,
        any_will_do: bool = False,
    ) -> None:
        budget.check()
        if not columns or (parents := set(map(id, columns))) == self._last_parents:
            return
        restriction = crossover_of(self.pricer.table, columns)
        if (restriction.lower < restriction.upper).sum() > most_arcs:
            return
        self._last_parents = parents
        tree = self._tree(restriction, QUICK_HEURISTICS, budget)
        own = budget.share(tuning.SHARE_FOR_A_CROSSOVER)
        while not (tree.is_done or own.is_spent or tree.nodes >= tuning.NODES_OF_A_CROSSOVER):
            if any_will_do and self.incumbent.column:
                return
            self._advance(tree, budget)

    def _branch_on_core(self, size: int, budget: Budget) -> None:
        """The core has the pairs of least reduced cost. Using any other costs a known amount."""
        incumbent, pricer = self.incumbent, self.pricer
        (direction, least, _, _), base, duals = self._relaxation.duals(budget)
        self._checkpoint()
        outer, reduced = self._relaxation.outer, pricer.reduced_costs()
        needed = (
            pricer.n * (outer.most_cost(direction, incumbent.target) - least) * (1 + 1e-9) + 1e-12
        )
        columns = [base, *self._relaxation.promising(0)]
        restriction, room = core_of(pricer.table, columns, duals, reduced, needed, size, budget)
        outside = outer.cut(direction, least + room / pricer.n, incumbent.target)
        if room == needed:
            outside = outside._replace(corners=[], bound=-math.inf)
        started = time.perf_counter()
        is_tiny = size < tuning.LEAST_CORE_FOR_A_SUB_MIP
        tree = self._tree(restriction, QUICK_HEURISTICS if is_tiny else ALL_HEURISTICS, budget)
        is_large = len(restriction.arcs) >= tuning.LARGE_CORE
        next_takes = is_large * tuning.GROWTH_OF_TIME * (time.perf_counter() - started)
        while not (
            tree.is_done or (_is_outgrown(tree, outside, size) and budget.seconds_left > next_takes)
        ):
            self._advance(tree, budget)
            outside = outside.above(incumbent.target)
            self._branching_bound = min(self._branching_bound, max(tree.bound, outside.bound))
        self.is_done = tree.is_done and not outside.corners
        self._checkpoint()
        if budget.seconds_left < next_takes:
            raise TimeoutError  # the next core could not even be set up

    def _tree(
        self, restriction: Restriction, heuristics: Sequence[Heuristic], budget: Budget
    ) -> BranchAndBound:
        """Its root, once the heuristics have had their turn."""
        table = self.pricer.table
        outer = self._relaxation.outer
        direction = self._relaxation.direction
        lp = RestrictedLp(table, self.constraints, restriction, table.plane.step)
        for heuristic in heuristics if lp.arcs else ():
            heuristic(Situation(lp, self.incumbent, outer, direction, self.bound), budget)
            self._checkpoint()
        return BranchAndBound(lp, self.incumbent, Node(outer, direction))

    def _advance(self, tree: BranchAndBound, budget: Budget) -> None:
        before = tree.nodes
        try:
            tree.run(tuning.NODES_OF_A_TURN, budget)
        finally:
            self.nodes += tree.nodes - before
        self._checkpoint()


def _is_outgrown(tree: BranchAndBound, outside: OuterApproximation, size: int) -> bool:
    """Whether a larger core is worth more than this tree's end."""
    if not outside.corners:
        return False
    if size < tuning.SMALL_CORE:
        return tree.nodes >= tuning.NODES_OF_A_SMALL_CORE
    return tree.bound < outside.bound and tree.nodes >= size
