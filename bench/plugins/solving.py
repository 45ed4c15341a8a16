"""Calling a solver with the clock running, and scoring its answers with the clock stopped."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from robustz.core.checker import Result, score
from robustz.core.instance import Instance, fresh_view
from robustz.core.problem import SENSES, Problem
from robustz.plugins.declaration import Solver

NO_LIMITS = "the instance has limits, and this solver does not declare that it handles limits"


@dataclass
class Stopwatch:
    """Adds up the wall and CPU time of the blocks that it guards."""

    wall: float = 0.0
    cpu: float = 0.0

    def __enter__(self) -> None:
        self._cpu_start = time.process_time()
        self._wall_start = time.perf_counter()

    def __exit__(self, *exception: object) -> None:
        self.wall += time.perf_counter() - self._wall_start
        self.cpu += time.process_time() - self._cpu_start


def infeasible(instance: Instance) -> Result:
    return Result(status="infeasible", message=f"the largest n is {instance.max_pairs}")


def solve_checked(
    solver: Solver, problems: Sequence[Problem], watch: Stopwatch
) -> Iterator[tuple[int, Result]]:
    """Solve one feasible problem, or several that differ only in n by ``solve_many``."""
    if problems[0].instance.limits and not solver.handles_limits:
        refusal = Result(status="unavailable", message=NO_LIMITS)
        yield from ((problem.n, refusal) for problem in problems)
        return
    instance = fresh_view(problems[0].instance)
    copies = [replace(p, instance=instance, options=dict(p.options)) for p in problems]
    if len(problems) == 1:
        with watch:
            solution = solver(copies[0])
        yield problems[0].n, score(problems[0], solution)
        return

    assert solver.solve_many is not None
    unanswered = {problem.n: problem for problem in problems}
    with watch:
        answers = iter(solver.solve_many(copies))
    while True:
        with watch:
            answer = next(answers, None)
        if answer is None:
            break
        n, solution = answer
        if n in unanswered:
            yield int(n), score(unanswered.pop(n), solution)
    for n in unanswered:
        yield n, Result(status="no_solution", message="solve_many gave no answer for this n")


def warm_up(solver: Solver, options: Mapping[str, Any]) -> None:
    """Get imports and compilation done before anything is timed."""
    if solver.warm_up:
        solver.warm_up(options)
        return
    instance = warm_up_instance()
    for sense in SENSES:
        solver(Problem(instance, 3, sense, time_limit=1.0, options=dict(options)))


def warm_up_instance() -> Instance:
    """Small, with a positive largest S for one sense and a negative one for the other."""
    pairs = [(treated, control) for treated in range(4) for control in range(4)]
    return Instance.from_pairs([3.0, 5.0, 8.0, 13.0], [0.0, 1.0, 2.5, 4.0], pairs)
