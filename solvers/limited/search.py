"""One search for the best matching of n pairs within limits, from the first matching to the proof.

Its stages are ordered so that stopping early still leaves a good matching and a valid bound. It
finds any matching, or proves that there is none; tightens the linear relaxation, and recombines its
columns; and then branches on a *core* of the pairs of least reduced cost, which doubles until no
matching outside it can be better. Differences in tight clusters need their own scale, and so split
the problem into cases, each with a `CaseSearch`. Usually there is only one.

A checkpoint follows every step, and raises once a case or the whole search is to end.
"""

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
from robustz.solvers.limited.branch_and_bound import BranchAndBound, BranchNode
from robustz.solvers.limited.huge_z import HugeZ
from robustz.solvers.limited.objectives import LargestMean, LargestZ, Objective
from robustz.solvers.limited.pair_table import PairTable
from robustz.solvers.limited.plane import Plane
from robustz.solvers.limited.presolve import Presolved, Presolver, split_by_scale
from robustz.solvers.limited.pricing import MatchingColumn, TooFewPairsError
from robustz.solvers.limited.primal import LimitedIncumbent, LocalSearch, rounding, sub_mip
from robustz.solvers.limited.relaxation import LeastViolation, Relaxation, accuracy_for, phase_one
from robustz.solvers.limited.restriction import RestrictedLp, Restriction, core_of, crossover_of


class _SearchFinishedError(Exception):
    """The proof is complete, or the caller has what it asked for."""


class _CaseClosedError(Exception):
    """No matching in this case beats the best one."""


class LimitedSearch:
    """The search over all the cases, which share their best value."""

    def __init__(
        self,
        presolver: Presolver,
        limits: Sequence[Limit],
        objective: Callable[[Plane, int], Objective],
        budget: Budget,
        floor: float = -math.inf,
        any_will_do: bool = False,
    ) -> None:
        """Presolve for these limits, which bound the presolver's measures. May raise TimeoutError.

        Only values above ``floor`` are of interest. If ``any_will_do``, the search ends with its
        first matching.
        """
        self._presolved = presolver.presolve(limits, budget)
        self.pricer = self._presolved.pricer
        self.constraints = self._presolved.constraints
        self.on_improvement: Callable[[ClassMatching], object] = lambda _: None
        self._objective = objective
        self._floor = floor
        self._any_will_do = any_will_do
        self._is_enough: Callable[[LimitedSearch], bool] = lambda _: False
        self.whole = self._search_of(self._presolved)
        """The problem before any split into cases."""
        self._cases = [self.whole]

    @property
    def incumbent(self) -> LimitedIncumbent:
        """The best of the cases' incumbents."""
        incumbents = (case.incumbent for case in (self.whole, *self._cases))
        return max(incumbents, key=lambda each: (each.value, each.column is not None))

    @property
    def is_done(self) -> bool:
        """Whether the proof is complete."""
        return self.incumbent.value == math.inf or all(case.is_done for case in self._cases)

    @property
    def bound(self) -> float:
        """A value that no matching within the limits passes."""
        if self.is_done and self.incumbent.value == -math.inf:
            return self._floor
        return max(self._target, *(case.bound for case in self._cases))

    @property
    def gap(self) -> float:
        """The relative gap between the incumbent and the bound."""
        return self.incumbent.gap_to(self.bound)

    @property
    def details(self) -> dict[str, int]:
        """The numbers of flows and of nodes so far."""
        cases = {self.whole, *self._cases}
        return {
            "oracle_calls": sum(case.pricer.calls for case in cases),
            "nodes": sum(case.nodes + case.huge_z.nodes for case in cases),
        }

    def run(
        self, budget: Budget, is_enough: Callable[["LimitedSearch"], bool] = lambda _: False
    ) -> None:
        """Search until the proof is complete, the time is up, or the caller has enough."""
        self._is_enough = is_enough
        with suppress(TimeoutError, _SearchFinishedError):
            # Before the split, since the outcomes have no say in whether the limits can be met.
            self._in_turn(partial(CaseSearch.find_any, is_hurried=self._any_will_do), budget)
            split = split_by_scale(self._presolved, self.constraints.limits, budget)
            if split.nested:
                self._cases = [self._search_of(case) for case in split.flattened()]
                self._in_turn(CaseSearch.find_any, budget)
            for accuracy in tuning.ACCURACIES:
                self._in_turn(partial(CaseSearch.relax, accuracy=accuracy), budget)
            while True:  # until a checkpoint or the budget raises
                self._checkpoint()
                with suppress(_CaseClosedError):
                    max(self._open_cases, key=lambda case: case.bound).branch(budget)

    @property
    def _target(self) -> float:
        return max(case.incumbent.target for case in (self.whole, *self._cases))

    @property
    def _open_cases(self) -> list["CaseSearch"]:
        return [case for case in self._cases if not case.is_done]

    def _in_turn(self, stage: Callable[["CaseSearch", Budget], None], budget: Budget) -> None:
        """Take each open case through one stage."""
        for case in self._open_cases:
            with suppress(_CaseClosedError):
                stage(case, budget)
        self._checkpoint()

    def _search_of(self, presolved: Presolved) -> "CaseSearch":
        pricer = presolved.pricer
        objective = self._objective(pricer.table.plane, pricer.n)
        incumbent = LimitedIncumbent(pricer, presolved.constraints, objective, self._floor)

        def pass_on_if_best(matching: ClassMatching) -> None:
            if incumbent is self.incumbent:
                self.on_improvement(matching)

        incumbent.on_improvement = pass_on_if_best
        return CaseSearch(presolved, incumbent, self._checkpoint)

    def _checkpoint(self) -> None:
        """Share the best value among the cases, and raise if the search is to end."""
        target = self._target
        for case in self._cases:
            case.incumbent.target = target
        has_any = self._any_will_do and self.incumbent.matching is not None
        if self.is_done or has_any or self._is_enough(self):
            raise _SearchFinishedError


class CaseSearch:
    """The stages of the search on one case. Each raises `_CaseClosedError` once it is closed."""

    def __init__(
        self, case: Presolved, incumbent: LimitedIncumbent, checkpoint: Callable[[], None]
    ) -> None:
        """``checkpoint`` is called after every step, and may raise to end the whole search."""
        self.pricer = case.pricer
        self.constraints = case.constraints
        self.incumbent = incumbent
        self.least_violation: LeastViolation | None = None
        self.nodes = 0
        self.is_done = case.is_empty
        self._checkpoint_of_all = checkpoint
        self._relaxation = Relaxation(incumbent)
        self._local_search = LocalSearch(incumbent)
        # The annealing raises Z, so for any other objective it only finds a first matching.
        self._maximises_z = isinstance(incumbent.objective, LargestZ)
        table = case.pricer.table
        self._can_anneal = (
            table.size >= tuning.LEAST_ARCS_TO_ANNEAL
            and table.layout.demand.sum() <= tuning.MOST_CONTROLS_TO_ANNEAL
        )
        self.huge_z = HugeZ(incumbent, self._any_in)
        self._branching_bound = math.inf
        self._core_size = tuning.FIRST_CORE
        self._last_parents: set[int] = set()
        """The ids of the last crossover's columns."""

    @property
    def bound(self) -> float:
        """A bound on the matchings that beat the incumbent's target."""
        if self.is_done:
            return -math.inf
        return min(self._relaxation.outer.bound, self._branching_bound, self.huge_z.bound)

    @property
    def gap(self) -> float:
        """The relative gap; infinite while this case has no matching."""
        return self.incumbent.gap_to(self.bound)

    def find_any(self, budget: Budget, is_hurried: bool = False) -> None:
        """Look for a first matching within the limits, or prove that there is none."""
        self.incumbent.offer(self.pricer.pool[0])
        # Annealing often has a matching before phase I, whose columns only a proof needs. Flows
        # that ignore the distance, as those do, are slow on many pairs.
        is_large = self.pricer.table.size >= tuning.ARCS_TO_ANNEAL_FIRST
        ignores_distance = not (self.constraints.has_slack and self.incumbent.column)
        if is_hurried or (is_large and ignores_distance):
            self._checkpoint()
            self._anneal(budget)
        if self.incumbent.column is None:
            self.least_violation = phase_one(self.pricer, self.constraints, self.incumbent, budget)
            self.is_done = self.least_violation.miss > 0
            self._checkpoint()
            if self.incumbent.column is None:
                self._anneal(budget)
            if self.incumbent.column is None:
                self._crossover(self.least_violation.columns, budget, any_will_do=True)
        self._checkpoint()

    def relax(self, budget: Budget, accuracy: float) -> None:
        """Tighten the relaxation to a relative accuracy, and look for matchings near it."""
        inner = self._relaxation.inner
        self._tighten_for_a_while(accuracy, budget, budget.share(tuning.SHARE_TO_RELAX))
        is_near = self.gap <= tuning.ACCURACIES_OF_A_GAP * accuracy
        # A mean has one direction, along which the next flows gain far sooner than a crossover.
        flows_do_better = not self._maximises_z and self.incumbent.column is not None
        most_arcs = tuning.LARGE_CROSSOVER if is_near or flows_do_better else math.inf
        # The annealing may be far ahead of a relaxation that was broken off.
        if self.incumbent.gap_to(inner.value) > -tuning.WIDE_GAP:
            self._crossover(self._relaxation.promising(tuning.FURTHER_COLUMNS), budget, most_arcs)
        if self.incumbent.gap_to(inner.value) > max(accuracy, tuning.GAP_TO_ANNEAL):
            self._anneal_core(budget)
        if self.incumbent.column is None:
            self._anneal(budget)

    def branch(self, budget: Budget) -> None:
        """Narrow the gap by cheaper means, and then branch on a core twice as large as the last."""
        if self.gap > tuning.GAP_TO_ANNEAL:
            self._anneal_core(budget)
        self._anneal(budget)
        self._tighten_for_a_while(accuracy_for(self.gap), budget, budget)
        if self._core_size > tuning.FIRST_CORE:
            self._relaxation.trim(budget)
            self._checkpoint()
        self._branch_on_core(self._core_size, budget)
        self._core_size *= 2

    def _tighten_for_a_while(self, accuracy: float, budget: Budget, share: Budget) -> None:
        """Tighten the relaxation, but break off for the heuristics if that takes long."""
        inner = self._relaxation.inner
        most_calls = max(2 * self.pricer.calls, tuning.FLOWS_BEFORE_HEURISTICS)

        def watch() -> None:
            self._share_time(budget)
            # Breaking off costs flows, so it waits until a heuristic has something to gain.
            is_late = share.is_spent and self.incumbent.gap_to(inner.value) > accuracy
            if is_late or (self.pricer.calls >= most_calls and self.gap > tuning.WIDE_GAP):
                raise TimeoutError

        with suppress(TimeoutError):
            self._relaxation.tighten(accuracy, budget, watch)

    def _checkpoint(self) -> None:
        """Raise if this case or the whole search is to end."""
        self.is_done |= not self._relaxation.outer.corners or self.huge_z.bound == -math.inf
        self._checkpoint_of_all()
        if self.is_done:
            raise _CaseClosedError

    def _share_time(self, budget: Budget) -> None:
        """Reach a checkpoint, and give the annealing and a huge Z any turns that are due."""
        self._checkpoint()
        if not (self._maximises_z and self._can_anneal):
            return
        self.huge_z.take_turn(self.bound, budget, self._checkpoint)
        needs_many_flows = (
            self.pricer.calls >= tuning.FLOWS_BEFORE_HEURISTICS
            or len(self.constraints) >= tuning.MANY_CONSTRAINTS
        )
        if needs_many_flows and self._local_search.is_due(self.gap):
            self._anneal(budget)

    def _any_in(self, table: PairTable, budget: Budget) -> tuple[PairTable, MatchingColumn] | None:
        """Look for any matching within the limits among some of the pairs."""
        limits = self.constraints.limits
        try:
            presolver = Presolver(table, limits, self.pricer.n, budget)
            search = LimitedSearch(presolver, limits, LargestMean, budget, any_will_do=True)
        except (TimeoutError, TooFewPairsError):
            return None
        search.run(budget)
        found = search.incumbent
        return (found.pricer.table, found.column) if found.column else None

    def _anneal(self, budget: Budget) -> None:
        """Anneal on all the pairs, if there is no matching yet or much is left to gain."""
        target = self.incumbent.target
        may_gain = (
            self._maximises_z
            and self._local_search.fruitless_rounds < tuning.MOST_FRUITLESS_ROUNDS
            and self.bound - target > tuning.GAP_TO_ANNEAL * max(1.0, abs(target))
        )
        is_wanted = target == -math.inf or may_gain
        if not (self._can_anneal and is_wanted):
            return
        self._local_search.run(budget)
        self._checkpoint()
        while self._local_search.is_due(self.gap if may_gain else 0.0):
            self._local_search.run(budget)
            self._checkpoint()

    def _anneal_core(self, budget: Budget) -> None:
        n = self.pricer.n
        is_too_large = n > tuning.MOST_PAIRS_TO_ANNEAL_A_CORE
        if self._maximises_z and self._can_anneal and not is_too_large:
            size = tuning.ARCS_OF_A_CORE_PER_PAIR * n + self._core_size
            self._local_search.run_on_core(size, budget)
            self._checkpoint()

    def _crossover(
        self,
        columns: list[MatchingColumn],
        budget: Budget,
        most_arcs: float = math.inf,
        any_will_do: bool = False,
    ) -> None:
        """Branch briefly on the arcs in which the columns differ, unless those are too many."""
        budget.check()
        parents = {id(column) for column in columns}
        if not parents or parents == self._last_parents:
            return
        restriction = crossover_of(self.pricer.table, columns)
        if (restriction.lower < restriction.upper).sum() > most_arcs:
            return
        self._last_parents = parents
        tree = self._tree(restriction, budget)
        share = budget.share(tuning.SHARE_FOR_A_CROSSOVER)
        while not (tree.is_done or share.is_spent or tree.nodes >= tuning.NODES_OF_A_CROSSOVER):
            if any_will_do and self.incumbent.column:
                return
            self._advance(tree, budget)

    def _branch_on_core(self, size: int, budget: Budget) -> None:
        """Branch on about ``size`` arcs, until that tree ends or a larger core is worth more."""
        restriction, outside = self._core(size, budget)
        started = time.perf_counter()
        tree = self._tree(restriction, budget, with_mip=size >= tuning.LEAST_CORE_FOR_A_SUB_MIP)
        seconds_for_next = 0.0
        if len(restriction.arcs) >= tuning.LARGE_CORE:
            seconds_for_next = tuning.GROWTH_OF_TIME * (time.perf_counter() - started)
        while not tree.is_done:
            if _is_outgrown(tree, outside, size) and budget.seconds_left > seconds_for_next:
                break
            self._advance(tree, budget)
            outside = outside.above(self.incumbent.target)
            self._branching_bound = min(self._branching_bound, max(tree.bound, outside.bound))
        self.is_done = tree.is_done and not outside.corners
        self._checkpoint()
        if budget.seconds_left < seconds_for_next:
            raise TimeoutError  # the next core could not even be set up

    def _core(self, size: int, budget: Budget) -> tuple[Restriction, OuterApproximation]:
        """Return a core, and a polygon that holds the better matchings outside it."""
        cut, cheapest, duals = self._relaxation.duals(budget)
        self._checkpoint()
        table, n = self.pricer.table, self.pricer.n
        outer, target = self._relaxation.outer, self.incumbent.target
        reduced_costs = self.pricer.reduced_costs()
        # The most that a better matching's reduced costs can add up to.
        needed = n * (outer.most_cost(cut.direction, target) - cut.least) * (1 + 1e-9) + 1e-12
        columns = [cheapest, *self._relaxation.promising(0)]
        restriction, room = core_of(table, columns, duals, reduced_costs, needed, size, budget)
        if room == needed:
            return restriction, OuterApproximation(outer.objective, corners=[])
        return restriction, outer.cut(cut.direction, cut.least + room / n, target)

    def _tree(
        self, restriction: Restriction, budget: Budget, with_mip: bool = False
    ) -> BranchAndBound:
        """Run the heuristics on a restriction, and return its tree, which has only a root."""
        table = self.pricer.table
        outer, direction = self._relaxation.outer, self._relaxation.direction
        lp = RestrictedLp(table, self.constraints, restriction, table.plane.step)
        if lp.arc_count:
            rounding(lp, self.incumbent, direction, budget)
            self._checkpoint()
        suits_a_mip = with_mip and 0 < lp.arc_count <= tuning.MOST_ARCS_FOR_A_SUB_MIP
        if suits_a_mip and self.gap > tuning.GAP_FOR_A_SUB_MIP:
            most_cost = outer.most_cost(direction, self.incumbent.target)
            sub_mip(lp, self.incumbent, direction, most_cost, budget)
            self._checkpoint()
        return BranchAndBound(lp, self.incumbent, BranchNode(outer, direction))

    def _advance(self, tree: BranchAndBound, budget: Budget) -> None:
        """Process a few nodes, and count them even if the time runs out."""
        before = tree.nodes
        try:
            tree.run(tuning.NODES_OF_A_TURN, budget)
        finally:
            self.nodes += tree.nodes - before
        self._share_time(budget)


def _is_outgrown(tree: BranchAndBound, outside: OuterApproximation, size: int) -> bool:
    """Return whether a larger core is worth more than the end of this one's tree."""
    if not outside.corners:
        return False
    if size < tuning.SMALL_CORE:
        return tree.nodes >= tuning.NODES_OF_A_SMALL_CORE
    return tree.bound < outside.bound and tree.nodes >= size
