"""Running a sweep into a run folder, from its config to its last record.

Only what the folder lacks is solved, and each record is stored as soon as it arrives. So a sweep
can be stopped at any moment, and given again.
"""

import queue
import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, nullcontext
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import NoReturn

from tqdm import tqdm

from robustz.datasets.catalog import Dataset
from robustz.helpers.errors import InputError
from robustz.helpers.text import counted, print_note, printable
from robustz.store.folder import MANIFEST, Run, stored_manifest, write_run
from robustz.store.instances import save_instance
from robustz.store.record import Record
from robustz.sweep.config import SweepConfig, with_library_problems, with_program_labels
from robustz.sweep.inputs import build_programs, check_names, load_datasets
from robustz.sweep.plan import Plan, backlog, make_plan, missing_references
from robustz.sweep.pool import Workers
from robustz.sweep.task import Executor, Task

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
    """Solve what the run folder ``out`` lacks of a config, and return the whole run.

    Args:
        config: What to solve.
        out: A new folder, or that of an earlier run.
        config_folder: Where the config's relative paths start.
        datasets: The datasets by label, if they are loaded already. Others are then left out.
        pace: Passes on the timed tasks, and may hold each back.
        progress: Whether to tell of the progress on standard error.
        redo: The labels of solvers to solve again although they are stored.
    """
    stored_solvers = stored_manifest(out).solvers if (out / MANIFEST).is_file() else {}
    config = with_program_labels(with_library_problems(config), stored_solvers)
    build_programs(config, config_folder)
    check_names(config, config_folder)
    if config.scheduler and not find_spec("distributed"):
        raise InputError("--scheduler needs Dask: install robustz with the extra 'cluster'")
    if datasets is None:
        datasets = load_datasets(config, config_folder)
    for label, dataset in datasets.items():
        for note in dataset.notes:
            print_note(f"{label}: {note}")

    with closing(Workers(out, config.threads)) as workers:
        plan = make_plan(config, config_folder, datasets, workers)
        labels_to_redo = plan.labels_for(redo)
        with write_run(out) as writer:
            manifest = writer.write_manifest(plan.manifest())
            for label, dataset in datasets.items():
                save_instance(out, plan.instances[label], dataset.instance)
            left = backlog(plan, plan.repeats(), writer.records, labels_to_redo)
            writer.append(left.settled)
            if left.reused and progress:
                print_note(f"{counted(left.reused, 'solve')} already in {out} will be reused")

            with _executor(plan, out, workers) as execute:

                def run(tasks: list[Task], title: str, pace: Pace = iter) -> None:
                    with _progress_bar(tasks, title, progress) as bar:
                        for records in execute(pace(_announced(tasks, bar))):
                            writer.append(records)
                            bar.update()

                def find_optima(expected: Iterable[Task] = ()) -> None:
                    tasks = missing_references(plan, writer.records, expected)
                    if tasks and progress:
                        print_note(_about_references(tasks))
                    run(tasks, _REFERENCES)

                find_optima(left.tasks)
                run(left.tasks, "", pace)
                # The sweep's own exact solves may have been cut short by its time limit.
                find_optima()
    return Run(out, manifest, writer.records)


def _about_references(tasks: list[Task]) -> str:
    """Say what the untimed solves are for, how long they can take, and how to do without them."""
    seconds = max(task.conditions.time_limit for task in tasks)
    return (
        f"finding the optima for the gaps takes {counted(len(tasks), 'untimed call')} of exact, "
        f"with a limit of {seconds:g} s a call; --gaps-to best skips this"
    )


def _executor(plan: Plan, out: Path, workers: Workers) -> AbstractContextManager[Executor]:
    """Return what runs the tasks: the config's cluster, or else this machine's workers."""
    if plan.config.scheduler is None:
        return nullcontext(lambda tasks: _run_here(tasks, workers, plan.config.workers))
    from robustz.sweep.cluster import cluster_executor

    return cluster_executor(plan.config.scheduler, plan, out)


def _run_here(tasks: Iterable[Task], workers: Workers, at_once: int) -> Iterator[list[Record]]:
    """Yield each task's records as it ends. The threads only wait: workers do the solving."""
    if at_once == 1:
        yield from map(workers.run, tasks)
        return
    waiting = iter(tasks)
    finished: queue.SimpleQueue[Future[list[Record]]] = queue.SimpleQueue()
    threads = ThreadPoolExecutor(at_once)
    submitted = 0
    try:
        while True:
            for task in islice(waiting, 2 * at_once - submitted):
                threads.submit(workers.run, task).add_done_callback(finished.put)
                submitted += 1
            if not submitted:
                return
            yield finished.get().result()
            submitted -= 1
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


def _announced(tasks: list[Task], bar: "tqdm[NoReturn]") -> Iterator[Task]:
    """Yield the tasks, naming each on the bar as it begins, so that a wait has its cause."""
    for task in tasks:
        bar.set_postfix_str(printable(f"{task.solver} on {task.dataset}"))
        yield task


def _progress_bar(tasks: list[Task], title: str, is_wanted: bool) -> "tqdm[NoReturn]":
    """Return a bar of calls. One of solves would leap when a call answers thousands of n."""
    is_shown = is_wanted and tasks and sys.stderr.isatty()
    return tqdm(desc=title, total=len(tasks), unit="call", disable=not is_shown, miniters=1)
