"""Running a sweep into a folder, doing only what the folder lacks."""

import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager, closing, nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import NoReturn

from tqdm import tqdm

from robustz.datasets.catalog import Dataset
from robustz.helpers.errors import InputError
from robustz.helpers.escaping import printable
from robustz.helpers.terminal import print_note
from robustz.helpers.wording import counted
from robustz.store.folder import MANIFEST, Run, stored_manifest, write_run
from robustz.store.instances import save_instance
from robustz.sweep.backlog import backlog, missing_references
from robustz.sweep.building import build_programs
from robustz.sweep.config import SweepConfig, with_library_problems, with_program_labels
from robustz.sweep.executors import Executor, local_executor
from robustz.sweep.plan import Plan, check_names, load_datasets, make_plan
from robustz.sweep.pool import Workers
from robustz.sweep.task import Task

Pace = Callable[[Iterable[Task]], Iterator[Task]]
_REFERENCES = "untimed solves for the optima"


def run_sweep(
    config: SweepConfig,
    out: Path,
    config_folder: Path = Path(),
    *,
    datasets: dict[str, Dataset] | None = None,
    pace: Pace = iter,
    progress: bool = True,
    redo: Collection[str] = (),
) -> Run:
    """``datasets`` are those already loaded, by label. ``pace`` may hold back each timed task.

    The solvers that ``redo`` names by their labels are solved again.
    """
    stored = stored_manifest(out).solvers if (out / MANIFEST).is_file() else {}
    config = with_program_labels(with_library_problems(config), stored)
    build_programs(config, config_folder)
    check_names(config, config_folder)
    if config.scheduler and not find_spec("distributed"):
        raise InputError("--scheduler needs Dask: install robustz with the extra 'cluster'")
    datasets = load_datasets(config, config_folder) if datasets is None else datasets
    for label, dataset in datasets.items():
        for note in dataset.notes:
            print_note(f"{label}: {note}")

    with closing(Workers(out, config.threads)) as workers:
        plan = make_plan(config, config_folder, datasets, workers)
        again = plan.labels_for(redo)
        with write_run(out) as writer:
            manifest = writer.write_manifest(plan.manifest())
            for label, dataset in datasets.items():
                save_instance(out, plan.instances[label], dataset.instance)
            left = backlog(plan, plan.repeats(), writer.records, again)
            writer.append(left.settled)
            if left.reused and progress:
                print_note(f"{counted(left.reused, 'solve')} already in {out} will be reused")

            with _executor(plan, out, workers) as execute:

                def run(tasks: list[Task], title: str, pace: Pace = iter) -> None:
                    with _bar(tasks, title, progress) as bar:
                        for records in execute(pace(_announced(tasks, bar))):
                            writer.append(records)
                            bar.update()

                run(missing_references(plan, writer.records, left.tasks), _REFERENCES)
                run(left.tasks, "", pace)
                # The sweep's own exact solves may have been cut short by its time limit.
                run(missing_references(plan, writer.records), _REFERENCES)
    return Run(out, manifest, writer.records)


def _executor(plan: Plan, out: Path, workers: Workers) -> AbstractContextManager[Executor]:
    if plan.config.scheduler is None:
        return nullcontext(local_executor(workers, plan.config.workers))
    from robustz.sweep.cluster import cluster_executor

    return cluster_executor(plan.config.scheduler, plan, out, print_note)


def _announced(tasks: list[Task], bar: "tqdm[NoReturn]") -> Iterator[Task]:
    """The bar names the task that has begun, so that its wait is not put down to another."""
    for task in tasks:
        bar.set_postfix_str(printable(f"{task.solver} on {task.dataset}"))
        yield task


def _bar(tasks: list[Task], title: str, shown: bool) -> "tqdm[NoReturn]":
    """Counts calls: one that answers thousands of n would fill most of the bar at once."""
    is_shown = shown and tasks and sys.stderr.isatty()
    return tqdm(desc=title, total=len(tasks), unit="call", disable=not is_shown, miniters=1)
