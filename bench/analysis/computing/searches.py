"""The searches for both extremes, run in threads so that the caller can watch and stop them."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from itertools import permutations
from typing import NamedTuple

from robustz.analysis.computing.request import Request
from robustz.core.checker import Result, score
from robustz.core.instance import Instance
from robustz.core.problem import SENSES, SOLVED, Problem, Sense, Solution, sign_of
from robustz.helpers.arrays import Bools, Ints
from robustz.helpers.errors import one_line
from robustz.solvers import exact
from robustz.solvers.budget import never

_POLL_S, _WIND_DOWN_S = 0.1, 0.75
# On a smaller graph two threads would mostly wait for the interpreter.
LEAST_PAIRS_FOR_THREADS = 20_000
_compiling = threading.Lock()


class Incumbent(NamedTuple):
    """A real matching's Z, and a bound that no matching passes."""

    n: int
    z: float
    bound: float
    is_proved: bool = False


@dataclass
class Findings:
    """One sense's, so far."""

    by_size: dict[int, Incumbent] = field(default_factory=dict)
    results: dict[int, Result] = field(default_factory=dict)
    """At the largest n; under limits, where finding a matching again is slow, at every n."""
    unmatched: dict[int, Result] = field(default_factory=dict)
    """Under limits, why an n has no matching."""
    latest: Incumbent | None = None
    faults: list[str] = field(default_factory=list)


Watcher = Callable[[dict[Sense, Findings]], object]


class Searches:
    def __init__(self, instance: Instance, request: Request, watch: Watcher) -> None:
        self._instance, self._request, self._watch = instance, request, watch
        self._side_by_side = request.cores > 1 and instance.classes.size >= LEAST_PAIRS_FOR_THREADS
        self._threads = max(1, request.cores // 2)
        self._is_stopped = False
        self.found = {sense: Findings() for sense in SENSES}

    def run(self, sizes: Sequence[int]) -> None:
        """Search the ascending ``sizes``. On Ctrl-C, what was found is there when it is raised."""
        turns, stops = threading.Semaphore(0), [never() for _ in SENSES]
        finished = [threading.Event() for _ in SENSES]

        def search(sense: Sense, stop: Bools, done: threading.Event) -> None:
            try:
                with turns:
                    self._search(sense, sizes, stop)
            except Exception as error:
                self.found[sense].faults.append(one_line(error))
            finally:
                done.set()

        for arguments in zip(SENSES, stops, finished, strict=True):
            threading.Thread(target=search, args=arguments, daemon=True).start()
        try:
            turns.release(1 + self._side_by_side)
            for done in finished:
                while not done.wait(_POLL_S):
                    self._watch(self.found)
        except KeyboardInterrupt:
            self._is_stopped, last_moment = True, time.perf_counter() + _WIND_DOWN_S
            for stop in stops:
                stop.fill(True)
            turns.release(len(SENSES))
            for done in finished:
                done.wait(last_moment - time.perf_counter())
            raise
        finally:
            self._share_matchings()

    def offer(self, n: int, pairs: Ints) -> None:
        """A matching from elsewhere. It counts if it meets the limits and beats an open extreme."""
        for sense, found in self.found.items():
            known, sign = found.by_size.get(n), sign_of(sense)
            if known and known.is_proved:
                continue
            last = known or found.unmatched.get(n)
            bound = last.bound if last and last.bound is not None else sign * math.inf
            result = score(Problem(self._instance, n, sense), Solution(pairs, bound=bound))
            is_better = not known or sign * (result.z or 0.0) > sign * known.z
            if result.status in SOLVED and is_better:
                self._keep(sense, n, result)
                found.results[n] = result
                found.unmatched.pop(n, None)

    def _keep(self, sense: Sense, n: int, result: Result) -> None:
        assert result.z is not None
        found = self.found[sense]
        bound = sign_of(sense) * math.inf if result.bound is None else result.bound
        if self._instance.limits or not found.results:
            found.results[n] = result
        found.latest = found.by_size[n] = Incumbent(n, result.z, bound, result.status == "optimal")

    def _share_matchings(self) -> None:
        """A search that found no matching within the limits takes the other's."""
        for sense, other in permutations(SENSES):
            unmatched, theirs = self.found[sense].unmatched, self.found[other].results
            for n in unmatched.keys() & theirs.keys():
                own = unmatched.pop(n)
                if own.status == "infeasible":
                    self.found[sense].faults.append(f"at n = {n:,}, a false claim: {own.message}")
                self._keep(sense, n, replace(theirs[n], status="feasible", bound=own.bound))

    def _search(self, sense: Sense, sizes: Sequence[int], stop: Bools) -> None:
        found, sign = self.found[sense], sign_of(sense)

        def report(n: int, z: float, bound: float) -> None:
            found.latest = Incumbent(n, sign * z, sign * bound)

        with _compiling:
            exact.warm_up_for(self._instance, sizes)
        budget = replace(self._request.budget(), threads=self._threads, stop=stop, report=report)
        # Listing and checking a matching for each of very many n takes time too.
        last_moment = budget.deadline + self._request.time_limit / 2 + budget.grace
        problems = {n: Problem(self._instance, n, sense) for n in sizes}
        for n, solution in exact.solve_many(list(problems.values()), budget):
            if self._is_stopped and found.results:
                return
            result = score(problems[n], solution)
            if result.status == "invalid":
                found.faults.append(f"at n = {n:,}, {result.message}")
                result = score(problems[n], replace(solution, bound=None))
            if result.z is not None:
                self._keep(sense, n, result)
            elif result.status != "invalid":
                found.unmatched[n] = result
            if time.perf_counter() > last_moment:
                return


class Extreme(NamedTuple):
    """In terms of sign · Z, which is maximised."""

    value: float
    bound: float
    pairs: Ints


class Extremes(NamedTuple):
    """Under the study's balance, at its own slack, which is infinite if it has none.

    The range only widens with the slack, so the bounds hold at every smaller one, and the
    matchings count at every larger one.
    """

    slack: float
    ends: dict[int, Extreme]
    """By sign."""

    def value_at(self, sign: int, slack: float) -> float | None:
        return self.ends[sign].value if slack >= self.slack else None

    def bound_at(self, sign: int, slack: float) -> float:
        return self.ends[sign].bound if slack <= self.slack else math.inf
