"""What is left to do, given the records that a folder already holds."""

from collections import defaultdict
from collections.abc import Container, Iterable
from dataclasses import dataclass, field, replace

from robustz.core.problem import Sense
from robustz.plugins.registry import REFERENCE_SOLVER
from robustz.store.record import Record
from robustz.store.results import current_records
from robustz.sweep.plan import Plan
from robustz.sweep.task import Task

# These may be the machine's fault rather than the solver's.
_TRIED_AGAIN = ("error", "unavailable")


@dataclass
class Backlog:
    tasks: list[Task] = field(default_factory=list)
    settled: list[Record] = field(default_factory=list)
    """What needs no solve: infeasible n, broken plug-ins, stored solves under a new label."""
    reused: int = 0


def backlog(
    plan: Plan, series: Iterable[Task], records: list[Record], redo: Container[str] = ()
) -> Backlog:
    finished = list(filter(_is_final, records))
    stored = {(r.role, r.setup, r.sense, r.n, r.repeat): r for r in finished}
    shown = {
        (r.dataset, r.solver, r.setup, r.sense, r.n, r.repeat)
        for r in current_records(records)
        if _is_final(r)
    }
    left = Backlog()
    for task in series:
        largest, missing = plan.datasets[task.dataset].instance.max_pairs, []
        for n in task.sizes:
            key = (task.setup, task.sense, n, task.repeat)
            if task.solver not in redo and (old := stored.get((task.role, *key))) is not None:
                left.reused += 1
                if task.role == "solve" and (task.dataset, task.solver, *key) not in shown:
                    left.settled.append(replace(old, dataset=task.dataset, solver=task.solver))
            elif n > largest:
                left.settled.append(task.record(n, "infeasible", f"the largest n is {largest}"))
            elif task.method.broken:
                left.settled.append(task.record(n, "unavailable", task.method.broken))
            else:
                missing.append(n)
        batches = [tuple(missing)] if task.method.shares and missing else [(n,) for n in missing]
        left.tasks += [replace(task, sizes=sizes) for sizes in batches]
    return left


def _is_final(record: Record) -> bool:
    return record.status not in _TRIED_AGAIN and record.mishap not in _TRIED_AGAIN


def missing_references(
    plan: Plan, records: list[Record], expected: Iterable[Task] = ()
) -> list[Task]:
    """Reference solves for the optima that are neither proved nor among the ``expected`` tasks."""
    covered = {
        (record.instance, record.sense, record.n)
        for record in records
        if record.method == REFERENCE_SOLVER and record.status in ("optimal", "infeasible")
    }
    for task in expected:
        if task.method.name == REFERENCE_SOLVER:
            covered.update((task.instance, task.sense, n) for n in task.sizes)
    wanted: dict[tuple[str, Sense], set[int]] = defaultdict(set)
    for task in plan.series:
        problem = plan.datasets[task.dataset].problem
        if problem and problem.z is not None:
            continue  # the library has the figures
        largest = plan.datasets[task.dataset].instance.max_pairs
        open_sizes = (
            n for n in task.sizes if n <= largest and (task.instance, task.sense, n) not in covered
        )
        wanted[task.dataset, task.sense].update(open_sizes)
    tasks = (
        plan.reference_task(*key, tuple(sorted(sizes))) for key, sizes in wanted.items() if sizes
    )
    return backlog(plan, tasks, records).tasks
