"""What is known of the smallest and the largest Z, and the searches that add to it.

The exact solver finds both extremes. Its searches run in threads, so that the caller can show their
progress, and keep what they have found when Ctrl-C stops them. A grade needs less: only whether any
matching passes a critical value, which the first that does settles. Each matching is checked and
scored here before it is believed.
"""

import math
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import permutations
from typing import NamedTuple, TypeVar

from robustz.analysis.computing.request import Request
from robustz.analysis.computing.verdict import Verdict, unproved
from robustz.core.checker import Result, score
from robustz.core.classes import ClassGraph
from robustz.core.instance import Instance
from robustz.core.problem import SENSES, SOLVED, Problem, Sense, Solution, sign_of
from robustz.core.statistic import exceeds
from robustz.helpers.arrays import Ints
from robustz.helpers.errors import one_line
from robustz.helpers.threads import Threads
from robustz.solvers import exact
from robustz.solvers.budget import Budget, never
from robustz.solvers.workbench import Workbench

Output = TypeVar("Output")

_POLL_S = 0.1
# After Ctrl-C, the searches have this long to hand over what they have.
_WIND_DOWN_S = 0.75
_SHARE_TO_SOLVE = 2 / 3
# The most time for a question that one matching can settle, in multiples of the budget's patience.
_PATIENCES_TO_DECIDE = 2
# A bound is sought so far beyond a critical value that no rounding can move its p across α.
_MARGIN = 1e-7
# On a smaller graph two threads would mostly wait for the interpreter.
_LEAST_PAIRS_FOR_THREADS = 20_000


def side_by_side(
    tasks: Sequence[Callable[[Budget], Output]], graph: ClassGraph, budget: Budget
) -> list[Output]:
    """Run searches on this graph at once if that pays, and else in turn, with equal shares."""
    if _runs_at_once(graph, budget):
        each = replace(budget, threads=max(1, budget.threads // len(tasks)))
        with Threads(len(tasks)) as threads:
            return threads.map(lambda task: task(each), tasks)
    return [task(budget.share(1 / (len(tasks) - done))) for done, task in enumerate(tasks)]


def _runs_at_once(graph: ClassGraph, budget: Budget) -> bool:
    return graph.size >= _LEAST_PAIRS_FOR_THREADS and budget.threads > 1


class BestZ(NamedTuple):
    """The Z of the best matching of n pairs so far, and a bound that no matching passes."""

    n: int
    z: float
    bound: float
    is_proved: bool = False


@dataclass
class SenseProgress:
    """What the search for the minimum, or that for the maximum, has found so far."""

    by_size: dict[int, BestZ] = field(default_factory=dict)
    results: dict[int, Result] = field(default_factory=dict)
    """The matching at the largest n. Under limits, where it is slow to find again, every n's."""
    unmatched: dict[int, Result] = field(default_factory=dict)
    """Under limits, why an n has no matching."""
    latest: BestZ | None = None
    faults: list[str] = field(default_factory=list)
    """The solver's errors, and its claims that turned out false."""


class Extreme(NamedTuple):
    """The matching with the largest sign · Z that was found, that value, and its bound."""

    value: float
    bound: float
    pairs: Ints


class Extremes(NamedTuple):
    """Both extremes at one n, from which the searches for the other figures start.

    The range only widens with the slack, so the bounds hold at every smaller one, and the
    matchings count at every larger one.
    """

    slack: float
    """The study's, which is infinite if it has none."""
    ends: dict[int, Extreme]
    """By sign: 1 for the maximum, and −1 for the minimum."""


class ExtremeSearches:
    """The two searches. While they run, ``watch`` is shown their progress now and then."""

    def __init__(
        self,
        instance: Instance,
        request: Request,
        watch: Callable[[dict[Sense, SenseProgress]], object],
    ) -> None:
        self._instance = instance
        self._request = request
        self._watch = watch
        self.found = {sense: SenseProgress() for sense in SENSES}
        self.searched_sizes: set[int] = set()

    @property
    def answered_sizes(self) -> list[int]:
        """The n at which both searches have a matching, ascending."""
        return sorted(set(self.found["min"].by_size) & set(self.found["max"].by_size))

    @property
    def unmatched(self) -> dict[int, Result]:
        """Why each n has no matching, with a proof of that if either search has one."""
        reasons = [each for found in self.found.values() for each in found.unmatched.items()]
        proofs = {n: result for n, result in reasons if result.status == "infeasible"}
        return dict(reasons) | proofs

    @property
    def faults(self) -> list[str]:
        """Those of both searches, each once."""
        return list(dict.fromkeys(fault for found in self.found.values() for fault in found.faults))

    def verdicts(self) -> list[Verdict]:
        """Return the verdict at each n that has a matching, ascending."""
        return [self._verdict(n) for n in self.answered_sizes]

    def extreme_matchings(self) -> dict[tuple[Sense, int], Result]:
        """Return the matchings that were kept, by sense and n."""
        low, high = self.found["min"].results, self.found["max"].results
        results: dict[tuple[Sense, int], Result] = {}
        for n in set(low) & set(high):
            # Within the tolerance, or cut short, the two searches can cross.
            both = sorted([low[n], high[n]], key=lambda result: result.z or 0.0)
            results["min", n], results["max", n] = both
        return results

    def run(self, sizes: Sequence[int], budget: Budget) -> None:
        """Search the ascending ``sizes``. After Ctrl-C, `found` has all that was found by then."""
        self.searched_sizes.update(sizes)
        at_once = _runs_at_once(self._instance.classes, budget)
        # No search begins until the handler below is there to stop it.
        turns = threading.Semaphore(0)
        stops = {sense: never() for sense in SENSES}
        finished = {sense: threading.Event() for sense in SENSES}

        def search(sense: Sense) -> None:
            with turns:
                try:
                    waiting = sum(not done.is_set() for done in finished.values())
                    share = budget if at_once else budget.share(1 / waiting)
                    threads = max(1, budget.threads // 2)
                    self._search(sense, sizes, replace(share, threads=threads, stop=stops[sense]))
                except Exception as error:
                    self.found[sense].faults.append(one_line(error))
                finally:
                    finished[sense].set()

        for sense in SENSES:
            threading.Thread(target=search, args=(sense,), daemon=True).start()
        try:
            turns.release(len(SENSES) if at_once else 1)
            for done in finished.values():
                while not done.wait(_POLL_S):
                    self._watch(self.found)
        except KeyboardInterrupt:
            last_moment = time.perf_counter() + _WIND_DOWN_S
            for stop in stops.values():
                stop.fill(True)
            turns.release(len(SENSES))
            for done in finished.values():
                done.wait(last_moment - time.perf_counter())
            raise
        finally:
            self._share_matchings()

    def decide(self, bench: Workbench, budget: Budget) -> None:
        """Settle which matchings reject, and whether the two extremes are both significant.

        Each question ends with the first matching that answers it, and often one is known already.
        """
        n = bench.n
        critical = self._request.critical_values(n)

        def farthest(sign: int) -> float:
            return sign * self.found[_sense_of(sign)].by_size[n].z

        for sign in sorted(critical, key=farthest, reverse=True):
            if self._verdict(n).rejects is None and farthest(sign) >= critical[sign]:
                self._passes(bench, -sign, -critical[sign] - _MARGIN, budget)
            elif self._verdict(n).rejects is None:
                self._passes(bench, sign, critical[sign] - _MARGIN, budget)
        significant = max(*critical.values(), 0.0)
        for sign in sorted((-1, 1), key=farthest):
            if not self._passes(bench, sign, significant, budget):
                break

    def _passes(self, bench: Workbench, sign: int, floor: float, budget: Budget) -> bool:
        """Return whether a matching is found whose sign · Z is above the floor.

        If what is known does not settle that, a search finds one, or lowers the bound.
        """
        sense, n = _sense_of(sign), bench.n
        best = self.found[sense].by_size[n]
        if sign * best.z <= floor < sign * best.bound:
            budget = budget.at_most(_PATIENCES_TO_DECIDE * budget.patience)
            with suppress(TimeoutError):
                budget.check()
                found = bench.z_above(sign, None, budget, floor)
                if found.pairs is not None:
                    self.offer(n, found.pairs)
                has_none = found.is_proved and found.value <= floor
                self.narrow(sense, n, sign * (floor if has_none else found.bound))
        return sign * self.found[sense].by_size[n].z > floor

    def offer(self, n: int, pairs: Ints) -> bool:
        """Take a matching from elsewhere, and return whether it meets the limits."""
        result = score(Problem(self._instance, n, "max"), Solution(pairs))
        if result.status in SOLVED:
            for sense in SENSES:
                self._keep(sense, n, result)
        return result.status in SOLVED

    def narrow(self, sense: Sense, n: int, bound: float) -> None:
        """Take a bound from elsewhere, at an n that has a matching."""
        found = self.found[sense]
        self._keep(sense, n, replace(found.results[n], bound=bound))

    def _search(self, sense: Sense, sizes: Sequence[int], budget: Budget) -> None:
        """Solve one sense at every size, and keep each answer as it comes."""
        found = self.found[sense]
        sign = sign_of(sense)

        def report(n: int, z: float, bound: float) -> None:
            found.latest = BestZ(n, sign * z, sign * bound)

        # Listing and checking a matching for each of very many n takes time too.
        to_solve = budget.share(_SHARE_TO_SOLVE) if len(sizes) > 1 else budget
        problems = {n: Problem(self._instance, n, sense) for n in sizes}
        solutions = exact.solve_many(list(problems.values()), replace(to_solve, report=report))
        for n, solution in solutions:
            result = score(problems[n], solution)
            if result.status == "invalid":
                found.faults.append(f"at n = {n:,}, {result.message}")
                # If only the bound is false, the matching still counts.
                result = score(problems[n], replace(solution, bound=None))
            if result.z is not None:
                self._keep(sense, n, result)
            elif result.status != "invalid":
                found.unmatched[n] = result
            if budget.seconds_left < -budget.grace:
                return

    def _keep(self, sense: Sense, n: int, result: Result) -> None:
        """Record a checked matching and its bound, each if it is the best at its n."""
        assert result.z is not None
        found, sign = self.found[sense], sign_of(sense)
        value = sign * result.z
        bound = math.inf if result.bound is None else sign * result.bound
        earlier = found.by_size.get(n)
        is_best = earlier is None or (value > sign * earlier.z and not earlier.is_proved)
        if earlier and not is_best and result.status == "optimal":  # it may differ by a rounding
            is_best = not exceeds(sign * earlier.z, value)
        if earlier:
            bound = min(bound, sign * earlier.bound)
            if exceeds(max(value, sign * earlier.z), bound):
                found.faults.append(f"at n = {n:,}, a matching beats the bound {sign * bound:.9g}")
                bound, is_best = math.inf, value > sign * earlier.z
            value = value if is_best else sign * earlier.z
        if is_best and (self._instance.limits or n >= max(found.results, default=n)):
            found.results[n] = result
        best = BestZ(n, sign * value, sign * max(bound, value), not exceeds(bound, value))
        found.latest = found.by_size[n] = best

    def _verdict(self, n: int) -> Verdict:
        """Return the verdict at one n, which claims no more than the two searches have proved."""
        low, high = self.found["min"].by_size[n], self.found["max"].by_size[n]
        z_min, z_max = sorted([low.z, high.z])
        z_min_bound = min(low.bound, z_min)
        z_max_bound = max(high.bound, z_max)
        found = self._request.judge(n, z_min, z_max)
        if low.is_proved and high.is_proved:
            return replace(found, z_min_bound=z_min_bound, z_max_bound=z_max_bound)
        return unproved(found, self._request.judge(n, z_min_bound, z_max_bound))

    def _share_matchings(self) -> None:
        """Give a search that found no matching within the limits any other that is known."""
        for sense, other in permutations(SENSES):
            found = self.found[sense]
            theirs = self.found[other].results
            for n in found.unmatched.keys() & theirs.keys():
                failure = found.unmatched.pop(n)
                if failure.status == "infeasible":
                    found.faults.append(f"at n = {n:,}, a false claim: {failure.message}")
                self._keep(sense, n, replace(theirs[n], status="feasible", bound=failure.bound))


def _sense_of(sign: int) -> Sense:
    return "max" if sign > 0 else "min"
