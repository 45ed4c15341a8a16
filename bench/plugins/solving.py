"""Calling a solver with the clock running, and scoring its answers with the clock stopped."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

from robustz.core.checker import Result
from robustz.core.instance import Instance, fresh_view
from robustz.core.problem import SENSES, Problem, Solution
from robustz.plugins.declaration import Solver
from robustz.plugins.inbox import Inbox

NO_LIMITS = "the instance has limits, and this solver does not declare that it handles limits"


def infeasible(instance: Instance) -> Result:
    return Result(status="infeasible", message=f"the largest n is {instance.max_pairs}")


def solve_checked(
    solver: Solver, problems: Sequence[Problem], inbox: Inbox
) -> Iterator[tuple[int, Result]]:
    """Solve one feasible problem, or several that differ only in n by ``solve_many``."""
    if problems[0].instance.limits and not solver.handles_limits:
        refusal = Result(status="unavailable", message=NO_LIMITS)
        yield from ((problem.n, refusal) for problem in problems)
        return
    for limit, problem in product(problems[0].instance.limits, problems):
        limit.bounds(problem.n)  # a slack's may take a flow, which is no part of the solve
    instance, watch = fresh_view(problems[0].instance), inbox.watch
    copies = [
        replace(
            p, instance=instance, options=dict(p.options), _listener=partial(inbox.receive, p.n)
        )
        for p in problems
    ]
    if len(problems) == 1:
        with watch:
            solution = solver(copies[0])
        yield problems[0].n, inbox.conclude(problems[0].n, solution)
        return

    assert solver.solve_many is not None
    unanswered = dict.fromkeys(problem.n for problem in problems)
    with watch:
        answers = iter(solver.solve_many(copies) or ())
    while True:
        with watch:
            answer = next(answers, None)
        if answer is None:
            break
        n, solution = answer
        if n in unanswered:
            del unanswered[n]
            yield int(n), inbox.conclude(n, solution)
    for n in unanswered:
        yield n, inbox.conclude(n, Solution(message="solve_many gave no answer for this n"))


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
