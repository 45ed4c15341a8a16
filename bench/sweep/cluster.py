"""Running tasks on Dask distributed, in the same sandboxes as on one machine."""

import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any
from uuid import uuid4

import distributed

from robustz.helpers.errors import InputError, one_line
from robustz.helpers.files import write_atomically
from robustz.store.instances import instance_path
from robustz.store.record import Record
from robustz.sweep.executors import Executor
from robustz.sweep.fingerprint import plugin_sources
from robustz.sweep.plan import Plan
from robustz.sweep.pool import Workers
from robustz.sweep.task import Task

_CONNECT_TIMEOUT_S = 15
_TASKS_IN_FLIGHT = 2000


class Shipment(distributed.WorkerPlugin):
    """A sweep's instances and solvers' files. Dask hands it to workers that join later, too."""

    def __init__(self, files: dict[str, bytes], threads: int) -> None:
        self.files, self.threads = files, threads

    def setup(self, worker: Any) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="robustz-", dir=worker.local_directory))
        for name, content in self.files.items():
            write_atomically(self.folder / name, content)
            (self.folder / name).chmod(0o700)  # it may be a program
        self.files, self.workers = {}, Workers(self.folder, self.threads)

    def teardown(self, worker: Any) -> None:
        self.workers.close()
        shutil.rmtree(self.folder, ignore_errors=True)


class Janitor(distributed.SchedulerPlugin):
    """Takes a shipment off the workers when its client goes, even one that was killed."""

    def __init__(self, client: str, shipment: str) -> None:
        self.client, self.shipment = client, shipment

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self.client:
            scheduler.remove_plugin(self.shipment)
            if self.shipment in scheduler.worker_plugins:
                scheduler.loop.add_callback(scheduler.unregister_worker_plugin, None, self.shipment)


@contextmanager
def cluster_executor(
    address: str, plan: Plan, run_folder: Path, notify: Callable[[str], None]
) -> Iterator[Executor]:
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach the Dask scheduler at {address}: {one_line(error)}"
        ) from None
    name = f"robustz-{uuid4().hex}"
    with client:
        if not client.nthreads():
            notify(f"waiting for workers to join {address}")
        try:
            client.register_plugin(Janitor(client.id, name), name=name)
            client.register_plugin(
                Shipment(_files(plan, run_folder), plan.config.threads), name=name
            )
        except Exception as error:
            raise InputError(
                f"the cluster cannot take the sweep ({one_line(error)}); "
                "the scheduler and its workers need this same robustz"
            ) from None
        try:
            yield lambda tasks: _run_all(client, name, tasks)
        finally:
            with suppress(Exception):
                client.unregister_worker_plugin(name)


def _files(plan: Plan, run_folder: Path) -> dict[str, bytes]:
    files = {
        instance_path(Path(), name).as_posix(): instance_path(run_folder, name).read_bytes()
        for name in plan.instances.values()
    }
    for method in {series.method.version: series.method for series in plan.series}.values():
        if home := method.address.home:
            own = {
                file.relative_to(home).as_posix(): file.read_bytes()
                for file in method.files
                if file.is_relative_to(home) and ".." not in file.parts
            }
            own |= plugin_sources(Path(method.address.location)) if method.address.is_file else {}
            files |= {f"{method.version}/{name}": content for name, content in own.items()}
    return files


def _run_all(
    client: distributed.Client, shipment: str, tasks: Iterable[Task]
) -> Iterator[list[Record]]:
    """Dask itself gives a dead worker's tasks to the others."""
    waiting, finishing = iter(tasks), distributed.as_completed(loop=client.loop)
    running: dict[distributed.Future[list[Record]], Task] = {}
    try:
        while True:
            for task in islice(waiting, _TASKS_IN_FLIGHT - len(running)):
                future = client.submit(_run_on_worker, shipment, task, pure=False)
                running[future] = task
                finishing.add(future)
            if not running:
                return
            future = next(finishing)
            task = running.pop(future)
            try:
                records = future.result()
            except Exception as error:
                if client.status != "running":
                    raise InputError("lost the Dask scheduler; run again to resume") from None
                records = task.failures(
                    "error", f"the cluster failed this solve: {one_line(error)}"
                )
            yield records
    finally:
        with suppress(Exception):
            client.cancel(list(running))


def _run_on_worker(name: str, task: Task) -> list[Record]:
    shipment = distributed.get_worker().plugins[name]
    assert isinstance(shipment, Shipment)
    method = task.method
    if home := method.address.home:
        (shipment.folder / method.version).mkdir(exist_ok=True)
        copy = shipment.folder / method.version / Path(method.address.location).relative_to(home)
        task = replace(
            task, method=replace(method, address=replace(method.address, location=str(copy)))
        )
    return shipment.workers.run(task)
