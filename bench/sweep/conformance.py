"""Trying a solver on small instances whose answers are known by enumeration."""

import itertools
import math
import shlex
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from robustz.core.classes import ClassCounts
from robustz.core.instance import Instance, digest
from robustz.core.instance_file import to_text
from robustz.core.limits import Limit, breach
from robustz.core.measures import Imbalance
from robustz.core.problem import SENSES, SMALLEST_N, SOLVED, Sense, sign_of
from robustz.core.statistic import exceeds, z_statistic
from robustz.plugins.solving import NO_LIMITS
from robustz.store.instances import save_instance
from robustz.store.record import Record
from robustz.sweep.plan import settle
from robustz.sweep.pool import Workers
from robustz.sweep.task import Conditions, Task

_MOST_LOST_WORKERS = 3
_ADVICE = {
    "invalid": "Return robustz.Solution(pairs=...) with n rows of instance.pairs, no unit twice.",
    "error": "Handle this input, or return Solution() to give up.",
    "infeasible": "That is false: a matching meets the limits.",
    "timeout": "Watch problem.time_limit, and declare a warm_up if the first call compiles.",
}
_ADVICE_FOR_A_PROGRAM = {
    "invalid": "Print n allowed pairs on one line, counted from 0, with no unit twice.",
    "error": "Handle this input, or exit with status 0 to give up.",
    "timeout": "Print a matching before {time_limit} is over, and flush it.",
}


@dataclass(frozen=True)
class Failure:
    case: str
    explanation: str
    reproduction: str = ""


@dataclass
class Checkup:
    solves: int = 0
    answered: int = 0
    optimal: int = 0
    failures: tuple[Failure, ...] = ()


def cases() -> Iterator[tuple[str, Instance]]:
    def complete(treated: list[float], control: list[float]) -> Instance:
        pairs = list(itertools.product(range(len(treated)), range(len(control))))
        return Instance.from_pairs(treated, control, pairs)

    yield "mixed signs", complete([1, 4, 9], [2, 3, 7, 8])
    yield "only one matching", Instance.from_pairs([3, 8], [1, 2], [(0, 0), (1, 1)])
    yield "equal differences (infinite Z)", complete([5, 5, 5], [2, 2, 2])
    yield "zero differences", complete([4, 4, 4], [4, 4, 4])
    yield "some zero differences", complete([1, 1, 3], [1, 1, 2])
    yield "all differences negative", complete([1, 2, 5], [7, 11, 20])
    yield (
        "units without a partner",
        Instance.from_pairs([9, 2, 7, 4], [5, 1, 8, 3], [(1, 3), (3, 1), (3, 3)]),
    )
    chain = [(0, 0), (0, 1), (1, 0), (1, 2), (2, 2)]
    yield (
        "the best pair blocks the largest matching",
        Instance.from_pairs([9, 2, 5], [0, 6, 4], chain),
    )
    yield "tiny outcomes", complete([1e-6, 4e-6, 9e-6], [2e-6, 3e-6, 7e-6])
    yield (
        "outcomes far from zero",
        complete([1e9 + 1, 1e9 + 4, 1e9 + 9], [1e9 + 2, 1e9 + 3, 1e9 + 7]),
    )
    rng = np.random.default_rng(0)
    for number, effect in enumerate((0, 8, -8, 0, 15, -15), 1):
        treated, control = rng.integers(20, size=(2, 5))
        pairs = np.argwhere(rng.random((5, 5)) < 0.55)
        yield f"random instance {number}", Instance.from_pairs(treated + effect, control, pairs)
    # A solver that does not declare that it handles limits is spared these.
    measure = Imbalance(np.array([1.0, 2.0, 6.0]), np.array([0.0, 3.0, 4.0, 9.0]))
    for case, width in (("a limit that binds", 0.7), ("a limit that nothing meets at n = 3", 0.0)):
        limit = Limit("the mean difference in 'x'", measure, -width, width)
        yield case, replace(complete([1, 4, 9], [2, 3, 7, 8]), limits=(limit,))


def enumerated_optimum(instance: Instance, n: int, sense: Sense) -> float | None:
    """None if no matching meets the limits."""
    pairs, ones = instance.pairs.tolist(), np.ones(n, np.int64)
    graph, located = instance.classes, instance.classes.locate(instance.pairs)
    values = (
        z_statistic(instance.differences[list(chosen)], ones)
        for chosen in itertools.combinations(range(len(pairs)), n)
        if all(len({pairs[row][side] for row in chosen}) == n for side in (0, 1))
        and not breach(instance.limits, graph, ClassCounts(located[list(chosen)], ones))
    )
    return (max if sense == "max" else min)(values, default=None)


def check_solver(name: str, options: Mapping[str, Any], time_limit: float) -> Checkup:
    checkup, lost = Checkup(), 0
    with tempfile.TemporaryDirectory() as scratch, closing(Workers(Path(scratch))) as workers:
        method = settle(name, options, Path(), workers)
        if command := method.address.command:
            command.check_placeholders(options)
        if method.broken:
            return Checkup(failures=(Failure("import", method.broken),))
        for case, instance in cases():
            save_instance(Path(scratch), digest(instance), instance)
            sizes = tuple(range(SMALLEST_N, instance.max_pairs + 1))
            batches = [(n,) for n in sizes] + ([sizes] if method.shares and len(sizes) > 1 else [])
            for sense, batch in itertools.product(SENSES, batches):
                task = Task(
                    case, name, method, digest(instance), Conditions(time_limit), "", sense, batch
                )
                records = workers.run(task)
                if records[0].message == NO_LIMITS:
                    break
                if records[0].status == "unavailable":
                    return replace(checkup, failures=(Failure("availability", records[0].message),))
                for record in records:
                    _judge(checkup, instance, record, method.address.is_program)
                # No record from a worker that was lost has its memory measured.
                lost += records[0].peak_memory_mb is None
                if lost >= _MOST_LOST_WORKERS:
                    checkup.failures += (
                        Failure("the rest", f"not tried, after {lost} hangs or crashes"),
                    )
                    return checkup
    if not checkup.answered and not checkup.failures:
        checkup.failures = (
            Failure("every case", f"the solver never returned a matching ({records[0].message})"),
        )
    return checkup


def _judge(checkup: Checkup, instance: Instance, record: Record, is_program: bool) -> None:
    optimum, sign = enumerated_optimum(instance, record.n, record.sense), sign_of(record.sense)
    checkup.solves += 1
    if optimum is None:
        if record.status in ("infeasible", "timeout"):  # a heuristic may look until the limit
            return
        optimum = -sign * math.inf
    if record.status in SOLVED and record.z is not None:
        checkup.answered += 1
        checkup.optimal += not exceeds(sign * optimum, sign * record.z)
    if record.bound is not None and exceeds(sign * optimum, sign * record.bound):
        explanation = (
            f"false bound: it claims {record.bound:.9g}, but a matching has Z = {optimum:.9g}. "
            "Give a bound only if it is proved."
        )
    elif record.status in (*SOLVED, "no_solution") and record.mishap in (None, "timeout"):
        return
    else:
        status = record.mishap or record.status
        advice = (_ADVICE_FOR_A_PROGRAM if is_program else _ADVICE).get(status, "")
        if status == "invalid" and instance.limits:
            advice += " The matching must also meet the limits."
        explanation = f"{status}: {record.message}. {advice}"
    case = f"{record.dataset}, {record.sense}, n = {record.n}"
    checkup.failures += (Failure(case, explanation.strip(), _recipe(instance, is_program)),)


def _recipe(instance: Instance, is_program: bool) -> str:
    """A line that makes the instance again: as a file, for a program or to give it its limits."""
    if is_program or instance.limits:
        lines = to_text(instance).decode().splitlines()
        then = "" if is_program else '  # then robustz.load_dataset("case.txt")'
        return shlex.join(["printf", r"%s\n", *lines]) + " > case.txt" + then
    return (
        f"robustz.Instance.from_pairs({instance.treated_outcomes.tolist()}, "
        f"{instance.control_outcomes.tolist()}, {instance.pairs.tolist()})"
    )
