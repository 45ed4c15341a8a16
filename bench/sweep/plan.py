"""From a sweep's config to the tasks that are still to be solved.

The plan holds every solve that the config asks for. The backlog is the plan less what the run
folder already holds, which is how an interrupted or widened sweep resumes.
"""

from collections import defaultdict
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from robustz.core.instance import digest
from robustz.core.problem import Sense, resolve_sizes
from robustz.datasets.catalog import Dataset
from robustz.helpers.errors import InputError, unknown_name
from robustz.plugins.registry import REFERENCE_SOLVER, installed
from robustz.plugins.solving import infeasible
from robustz.store.manifest import (
    DatasetEntry,
    Manifest,
    PlannedSolves,
    SolverEntry,
    current_environment,
    repository_of,
)
from robustz.store.record import Record
from robustz.store.results import current_records
from robustz.sweep.config import SweepConfig, is_variant_of
from robustz.sweep.fingerprint import code_digest, expand, files_digest
from robustz.sweep.inputs import find_solver, places_of
from robustz.sweep.pool import Workers
from robustz.sweep.task import Conditions, Method, Task, reference_method, setup_digest

_LEAST_REFERENCE_LIMIT_S = 60.0
# These may be the machine's fault rather than the solver's.
_TRIED_AGAIN = ("error", "unavailable")


@dataclass(frozen=True)
class Plan:
    """Every solve that a config asks for. Datasets and solvers go by their labels."""

    config: SweepConfig
    datasets: dict[str, Dataset]
    instances: dict[str, str]
    """The digest of each dataset."""
    series: list[Task]
    """One task for each solver, dataset and sense, with every n, at repeat 0."""
    sizes: dict[tuple[str, str], str]
    """The n of each solver and dataset, as the config writes them."""
    reference: Method = field(default_factory=reference_method)

    @property
    def methods(self) -> dict[str, Method]:
        """The solver behind each label."""
        return {task.solver: task.method for task in self.series}

    def labels_for(self, names: Iterable[str]) -> set[str]:
        """Return the labels that ``--redo`` means: by a label, a grid's label, or a command."""
        methods = self.methods
        labels = set()
        for name in names:
            meant = {
                label
                for label, method in methods.items()
                if is_variant_of(label, name) or (method.address.is_program and method.name == name)
            }
            if not meant:
                where = " in --redo, among this sweep's solvers"
                raise unknown_name("solver", name, sorted(methods), where)
            labels |= meant
        return labels

    def repeats(self) -> Iterator[Task]:
        """Yield the series repeat by repeat, so that one value's samples span the whole run."""
        for repeat in range(self.config.repeats):
            generation = repeat if self.config.fresh_workers else 0
            for task in self.series:
                yield replace(task, repeat=repeat, generation=generation)

    def manifest(self) -> Manifest:
        """Return what the run folder is to say of this sweep."""
        methods = self.methods
        repository = repository_of(places_of(method.address for method in methods.values()))
        entry_points = (installed().get(method.name) for method in methods.values())
        distributions = [point.dist.name for point in entry_points if point and point.dist]
        return Manifest(
            config=self.config.model_dump(mode="json", exclude_none=True),
            environment=current_environment(repository, distributions),
            datasets={
                label: _dataset_entry(dataset, self.instances[label])
                for label, dataset in self.datasets.items()
            },
            solvers={
                label: SolverEntry(
                    name=method.name, options=dict(method.options), code=method.version
                )
                for label, method in methods.items()
            },
            planned=[
                PlannedSolves(
                    dataset=task.dataset,
                    solver=task.solver,
                    sense=task.sense,
                    n=self.sizes[task.solver, task.dataset],
                    repeats=self.config.repeats,
                    setup=task.setup,
                )
                for task in self.series
            ],
        )


def _dataset_entry(dataset: Dataset, instance_digest: str) -> DatasetEntry:
    instance = dataset.instance
    return DatasetEntry(
        instance=instance_digest,
        source=dataset.source,
        credit=dataset.credit,
        notes=list(dataset.notes),
        treated=len(instance.treated_outcomes),
        control=len(instance.control_outcomes),
        pairs=instance.pair_count,
        class_pairs=instance.classes.size,
        max_pairs=instance.max_pairs,
        limits=[limit.name for limit in instance.limits],
        library=dataset.problem,
        is_users=dataset.is_users,
    )


def make_plan(
    config: SweepConfig, folder: Path, datasets: dict[str, Dataset], workers: Workers
) -> Plan:
    """Plan a config, which lies in ``folder``, on those of its datasets that are given."""
    instances = {label: digest(dataset.instance) for label, dataset in datasets.items()}
    series: dict[tuple[str, str, Sense], Task] = {}
    written_sizes: dict[tuple[str, str], list[str]] = defaultdict(list)
    # The reference solver goes first, so that rows have their gaps as soon as they are written.
    for solver in sorted(config.solvers, key=lambda solver: solver.name != REFERENCE_SOLVER):
        time_limit = solver.time_limit or config.time_limit
        conditions = Conditions(
            time_limit, config.memory_limit, config.threads, config.min_time, config.seed
        )
        choices = [c for c in config.datasets if c.title in datasets and solver.runs_on(c.title)]
        for label, options in solver.variants():
            method = make_method(solver.name, options, folder, workers, solver.depends_on)
            method = replace(method, shares=method.shares and solver.share)
            for choice in choices:
                title = choice.title
                instance = instances[title]
                problem = datasets[title].problem  # one of the library has its n and its sense
                written = str(problem.n) if problem else solver.n or choice.n or config.n
                written_sizes[label, title].append(written)
                sizes = tuple(resolve_sizes(written, datasets[title].instance.max_pairs))
                setup = setup_digest(method, instance, conditions)
                for sense in config.senses:
                    if not problem or sense == problem.sense:
                        task = Task(title, label, method, instance, conditions, setup, sense, sizes)
                        _add_to_series(series, task)
    if not series:
        raise InputError(
            "nothing to run: every chosen solver is confined to other datasets, or every chosen "
            "problem of the library has the other sense"
        )
    joined_sizes = {key: ",".join(parts) for key, parts in written_sizes.items()}
    return Plan(config, datasets, instances, list(series.values()), joined_sizes)


def _add_to_series(series: dict[tuple[str, str, Sense], Task], task: Task) -> None:
    """Add a task. Where a config lists a solver or a dataset twice, the n are joined."""
    key = task.solver, task.dataset, task.sense
    first = series.get(key, task)
    if first.setup != task.setup:
        raise InputError(f"two solvers are called {task.solver!r}; give each a label of its own")
    series[key] = replace(first, sizes=tuple(sorted({*first.sizes, *task.sizes})))


def make_method(
    name: str,
    options: Mapping[str, Any],
    folder: Path,
    workers: Workers,
    depends_on: Iterable[str] = (),
) -> Method:
    """Find a solver, have a worker complete its options, and fingerprint its code and its files."""
    address = find_solver(name, folder)
    method = workers.describe(Method(name, address, code_digest(address), options))
    try:
        files = address.command.files(options) if address.command else []
        files += expand(method.depends_on, method.folder)
        files += expand(depends_on, folder.resolve(), Path.cwd())
        return replace(method, files=tuple(files), files_digest=files_digest(files))
    except InputError as fault:
        return replace(method, broken=str(fault))


@dataclass
class Backlog:
    """What is left to do, given the records that a folder holds."""

    tasks: list[Task] = field(default_factory=list)
    settled: list[Record] = field(default_factory=list)
    """What needs no solve: infeasible n, broken plug-ins, stored solves under a new label."""
    reused: int = 0
    """How many solves were found in the folder."""


def backlog(
    plan: Plan, tasks: Iterable[Task], records: list[Record], redo: Container[str] = ()
) -> Backlog:
    """Return what the records lack of these tasks. The labels in ``redo`` are solved again."""
    stored = {(r.role, r.setup, r.sense, r.n, r.repeat): r for r in records if _is_final(r)}
    in_results = {
        (r.dataset, r.solver, r.setup, r.sense, r.n, r.repeat)
        for r in current_records(records)
        if _is_final(r)
    }
    left = Backlog()
    for task in tasks:
        instance = plan.datasets[task.dataset].instance
        missing = []
        for n in task.sizes:
            solve = task.setup, task.sense, n, task.repeat
            old = None if task.solver in redo else stored.get((task.role, *solve))
            if old is not None:
                left.reused += 1
                if task.role == "solve" and (task.dataset, task.solver, *solve) not in in_results:
                    left.settled.append(replace(old, dataset=task.dataset, solver=task.solver))
            elif n > instance.max_pairs:
                left.settled.append(task.record_of(n, infeasible(instance)))
            elif task.method.broken:
                left.settled.append(task.record(n, "unavailable", task.method.broken))
            else:
                missing.append(n)
        if not task.method.shares:
            left.tasks += [replace(task, sizes=(n,)) for n in missing]
        elif missing:
            left.tasks.append(replace(task, sizes=tuple(missing)))
    return left


def _is_final(record: Record) -> bool:
    return record.status not in _TRIED_AGAIN and record.mishap not in _TRIED_AGAIN


def missing_references(
    plan: Plan, records: list[Record], expected: Iterable[Task] = ()
) -> list[Task]:
    """Return untimed solves for the optima that gaps need, unless they are proved or expected."""
    if plan.config.gaps_to == "best":
        return []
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
        dataset = plan.datasets[task.dataset]
        if dataset.problem and dataset.problem.z is not None:
            continue  # the library has the figures
        wanted[task.dataset, task.sense].update(
            n
            for n in task.sizes
            if n <= dataset.instance.max_pairs and (task.instance, task.sense, n) not in covered
        )
    method = plan.reference
    conditions = Conditions(max(plan.config.time_limit, _LEAST_REFERENCE_LIMIT_S))
    tasks = []
    for (label, sense), sizes in wanted.items():
        instance = plan.instances[label]
        setup = setup_digest(method, instance, conditions)
        task = Task(label, method.name, method, instance, conditions, setup, sense, ())
        tasks.append(replace(task, sizes=tuple(sorted(sizes)), role="reference"))
    return backlog(plan, tasks, records).tasks
