"""Reusable workers: each serves one solver, so that no solver can disturb another."""

import json
import math
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from robustz.core.problem import Solution
from robustz.helpers.errors import InputError
from robustz.plugins.inbox import Inbox
from robustz.plugins.progress import Progress
from robustz.plugins.registry import REFERENCE_SOLVER, Address, find
from robustz.plugins.reports import read_reports
from robustz.plugins.stopwatch import Stopwatch
from robustz.store.instances import load_instance
from robustz.store.record import Record
from robustz.sweep import worker
from robustz.sweep.fingerprint import code_digest
from robustz.sweep.sandbox import STARTUP_LIMIT_S, Sandbox, WorkerLostError
from robustz.sweep.task import Method, Task

_IDLE_WORKERS_KEPT = 8
_IMPORT_LIMIT_S = 60.0
_DEFAULT_WARM_UP_LIMIT_S = 10.0
_COMPILING_WARM_UP_S = 3.0
_SCORING_S_PER_SIZE = 0.002


class _TooLargeError(Exception):
    """The instance cannot be written for a program."""


@dataclass(eq=False)
class _Worker:
    address: Address
    generation: int
    sandbox: Sandbox
    warm: dict[str, worker.Description] = field(default_factory=dict)
    instance: str = ""


class Workers:
    """Safe to call from several threads. ``folder`` holds the instances."""

    def __init__(self, folder: Path = Path(), threads: int = 1) -> None:
        self._folder, self._threads = folder.absolute(), threads
        self._lock = threading.Lock()
        self._idle: list[_Worker] = []
        self._busy: list[_Worker] = []
        self._fatal_warm_ups: set[tuple[Address, str]] = set()
        self._compiled: set[Address] = set()
        self._compiling, self._kernels_ready = threading.Lock(), False
        self._closed = False

    def describe(
        self, name: str, address: Address, code: str, options: Mapping[str, Any]
    ) -> worker.Description:
        with self._lease(address, 0) as leased:
            try:
                return leased.sandbox.call(
                    worker.describe, name, address, code, options, seconds=_IMPORT_LIMIT_S
                )
            except WorkerLostError as lost:
                return worker.Description(options, broken=f"cannot be imported: {lost}")

    def run(self, task: Task) -> list[Record]:
        """One record for each of the task's sizes, whatever the solver does."""
        while True:
            with self._lease(task.method.address, task.generation) as leased:
                try:
                    description = self._prepare(leased, task)
                except _TooLargeError as fault:
                    return task.failures("unavailable", str(fault))
                except (WorkerLostError, InputError, OSError) as fault:
                    return task.failures("error", f"could not be prepared: {fault}")
                if description is None:
                    continue
                if reason := description.broken or description.unavailable:
                    return task.failures("unavailable", reason)
                return self._execute(leased.sandbox, task)

    def close(self) -> None:
        with self._lock:
            self._closed, everyone = True, self._idle + self._busy
        closers = [threading.Thread(target=each.sandbox.close) for each in everyone]
        for closer in closers:
            closer.start()
        for closer in closers:
            closer.join()

    def _prepare(self, leased: _Worker, task: Task) -> worker.Description | None:
        """Do the untimed work. None if the warm-up cost the worker, and another is needed."""
        method, sandbox = task.method, leased.sandbox
        options = json.dumps(method.options, sort_keys=True)
        if options not in leased.warm:
            found = sandbox.call(
                worker.describe, method.name, method.address, method.code, method.options
            )
            if not (found.broken or found.unavailable):
                if not found.has_warm_up:
                    self._compile_kernels(task)
                self._warm_up(sandbox, task, options, declared=found.has_warm_up)
            if sandbox.closed:
                return None
            leased.warm[options] = found
            sandbox.take_output()
        if leased.instance != task.instance:
            leased.instance = ""
            sandbox.call(worker.load, self._folder, task.instance)
            if method.address.is_program:
                try:
                    sandbox.call(worker.write_for_program, task, self._folder)
                except InputError as fault:
                    raise _TooLargeError(fault) from None
            leased.instance = task.instance
        return leased.warm[options]

    def _compile_kernels(self, task: Task) -> None:
        """Plug-ins call the built-in solvers, whose compilation can outlast a default warm-up."""
        with self._compiling:
            if not self._kernels_ready:
                address = find(REFERENCE_SOLVER)
                method = Method(REFERENCE_SOLVER, address, code_digest(address), {})
                with self._lease(address, task.generation) as leased:
                    self._warm_up(leased.sandbox, replace(task, method=method), "{}", declared=True)
                self._kernels_ready = True

    def _warm_up(self, sandbox: Sandbox, task: Task, options: str, declared: bool) -> None:
        address, started = task.method.address, time.perf_counter()
        if (address, options) in self._fatal_warm_ups:
            return
        seconds = STARTUP_LIMIT_S if declared else _DEFAULT_WARM_UP_LIMIT_S
        megabytes = None if declared else task.conditions.memory_limit
        try:
            sandbox.call(
                worker.warm_up, task.method, self._threads, seconds=seconds, megabytes=megabytes
            )
        except WorkerLostError:
            self._fatal_warm_ups.add((address, options))
            return
        # A compiler's memory would count against every solve. The next worker reads its cache.
        if time.perf_counter() - started > _COMPILING_WARM_UP_S and address not in self._compiled:
            self._compiled.add(address)
            sandbox.close()

    def _execute(self, sandbox: Sandbox, task: Task) -> list[Record]:
        conditions, started = task.conditions, time.perf_counter()
        is_program = task.method.address.is_program
        try:
            records = sandbox.call(
                worker.execute,
                task,
                self._folder,
                seconds=conditions.hard_limit + _SCORING_S_PER_SIZE * (len(task.sizes) - 1),
                megabytes=conditions.memory_limit or (math.inf if is_program else None),
            )
            output = sandbox.take_output()
            if is_program and sandbox.peak_mb > (records[0].peak_memory_mb or 0):
                records = [replace(records[0], peak_memory_mb=round(sandbox.peak_mb, 1))]
        except WorkerLostError as lost:
            records = salvage(task, self._folder, lost, time.perf_counter() - started)
            output = lost.output
        if "memory_limit" in (records[0].status, records[0].mishap):
            sandbox.close()  # it may be holding on to that memory
        if output:
            records[0] = replace(records[0], output=output)
        return records

    @contextmanager
    def _lease(self, address: Address, generation: int) -> Iterator[_Worker]:
        with self._lock:
            own = [idle for idle in self._idle if idle.address == address]
            leased = next((idle for idle in own if idle.generation == generation), None)
            retired = [idle for idle in own if idle.generation != generation]
            if not leased and not retired and len(self._idle) >= _IDLE_WORKERS_KEPT:
                retired = self._idle[:1]
            self._idle = [idle for idle in self._idle if idle is not leased and idle not in retired]
        for old in retired:
            old.sandbox.close()
        leased = leased or _Worker(address, generation, Sandbox(self._threads))
        with self._lock:
            self._busy.append(leased)
        if self._closed:
            leased.sandbox.close()
            raise RuntimeError("the sweep was stopped")
        yield leased
        with self._lock:
            self._busy.remove(leased)
            if not leased.sandbox.closed:
                self._idle.append(leased)


def salvage(task: Task, folder: Path, lost: WorkerLostError, seconds: float) -> list[Record]:
    """The answers that it had given, and for each other n the best that it had reported."""
    kept, held = lost.journal
    records = {each.n: each for each in task.failures(lost.status, str(lost))}
    progress = {each.n: each for each in kept if isinstance(each, Progress)}
    reports = list(read_reports(held))
    if reported := {*progress, *(report.n for report in reports)}:
        inbox = Inbox(task.problems(load_instance(folder, task.instance)), Stopwatch(seconds))
        inbox.restore(progress, reports)
        ending = Solution(status=lost.status, message=str(lost))
        records |= {n: task.record_of(n, inbox.conclude(n, ending)) for n in reported}
    records |= {each.n: each for each in kept if isinstance(each, Record)}
    sizes = len(task.sizes)
    return [replace(each, time_s=seconds / sizes, shared_by=sizes) for each in records.values()]
