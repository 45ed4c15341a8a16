"""One worker process, watched from outside for time, memory and sudden death."""

import multiprocessing
import os
import select
import shutil
import signal
import socket
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar, cast

import psutil
from pebble import ProcessExpired, ProcessPool

from robustz.core.problem import Status
from robustz.helpers.processes import OUTPUT_KEPT, ending_of
from robustz.sweep.bootstrap import OUTPUT, serve, start_worker
from robustz.sweep.journal import Entries, FileJournal
from robustz.sweep.tree_memory import TreeMemory
from robustz.sweep.worker import over_memory

Answer = TypeVar("Answer")

STARTUP_LIMIT_S = 300.0
_POLL_MS = 50
_starting = threading.Lock()


class WorkerLostError(Exception):
    """The worker died or was killed, and the sandbox is closed."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status = status
        self.output = ""
        self.journal = Entries([], b"")


class Sandbox:
    """A pool of one, so that a kill or a crash touches no other solve."""

    def __init__(self, threads: int = 1) -> None:
        self.closed, self._tail = False, b""
        self.peak_mb = 0.0
        """The most that the last call's processes were seen to hold, if it had a limit."""
        self._folder = Path(tempfile.mkdtemp(prefix="robustz-worker-"))
        self._output = os.open(self._folder / OUTPUT, os.O_RDWR | os.O_CREAT, 0o600)
        self._journal = FileJournal(self._folder)
        self._closing = threading.Lock()
        context: Any = multiprocessing.get_context("spawn")
        self._sockets = ours, theirs = socket.socketpair()
        self._line = Connection(os.dup(ours.fileno()))
        self._arrivals = select.poll()
        self._arrivals.register(self._line, select.POLLIN)
        start = (self._folder, threads, theirs)
        self._pool = ProcessPool(1, 0, start_worker, start, context)
        with _starting:
            # A Dask worker is a daemon, which may not start processes lest it orphan them.
            # These end with their parent.
            current = multiprocessing.current_process()
            was_daemon, current.daemon = current.daemon, False
            try:
                first = self._pool.schedule(os.getpid)
            finally:
                current.daemon = was_daemon
        try:
            self._process = psutil.Process(first.result(STARTUP_LIMIT_S))
        except BaseException:
            self._pool.stop()
            shutil.rmtree(self._folder, ignore_errors=True)
            raise
        # One long task answers every call: the pool's own relay would cost more than a short solve.
        self._life = self._pool.schedule(serve)
        self._life.add_done_callback(lambda _: _hang_up(ours))

    def call(
        self,
        function: Callable[..., Answer],
        *arguments: object,
        seconds: float = STARTUP_LIMIT_S,
        megabytes: float | None = None,
    ) -> Answer:
        """Run ``function`` in the worker. Its exceptions propagate; its death is raised too."""
        try:
            succeeded, answer = self._exchange((function, arguments), seconds, megabytes)
        except WorkerLostError as lost:
            lost.output = self.take_output()
            with self._closing:
                if not self.closed:
                    lost.journal = self._journal.read()
            self.close()
            raise
        if not succeeded:
            raise answer
        return cast(Answer, answer)

    def _exchange(self, request: object, seconds: float, megabytes: float | None) -> Any:
        deadline, self.peak_mb = time.monotonic() + seconds, 0.0
        meter = TreeMemory(self._process) if megabytes else None
        try:
            self._line.send(request)
            while not self._arrivals.poll(_POLL_MS):
                self._drain_output()  # so that a chatty solver cannot fill the disk
                if self.closed:
                    raise WorkerLostError("error", "the sweep was stopped")
                if time.monotonic() > deadline:
                    raise WorkerLostError(
                        "timeout", f"killed after {seconds:.3g} s without an answer"
                    )
                if meter and megabytes:
                    self.peak_mb = max(self.peak_mb, meter.megabytes(self._tree))
                    if self.peak_mb > megabytes:
                        raise WorkerLostError("memory_limit", over_memory(self.peak_mb, megabytes))
                # The pool reports every death but a clean exit.
                if not self._process.is_running() and not self._arrivals.poll(10 * _POLL_MS):
                    raise WorkerLostError("error", "the solver ended its process")
            return self._line.recv()
        except (EOFError, OSError):
            death = self._life.exception() if self._life.done() else None
        if isinstance(death, ProcessExpired):
            raise WorkerLostError("error", _cause_of_death(death.exitcode))
        cause = "the sweep was stopped" if self.closed else "the solver ended its process"
        raise WorkerLostError("error", cause)

    def take_output(self) -> str:
        """The end of what the worker has printed since the last call."""
        self._drain_output(beyond=0)
        tail, self._tail = self._tail, b""
        return tail.decode(errors="replace")

    def close(self) -> None:
        with self._closing:
            if self.closed:
                return
            self.closed = True
            os.close(self._output)
            self._journal.close()
        tree = self._tree()
        self._pool.stop()
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        for process in tree:  # those that left the group
            with suppress(psutil.Error):
                process.kill()
        self._pool.join()
        shutil.rmtree(self._folder, ignore_errors=True)
        for end in self._sockets:
            _hang_up(end)
            end.close()

    def _drain_output(self, beyond: int = 2**20) -> None:
        with self._closing:
            if not self.closed and (size := os.fstat(self._output).st_size) > beyond:
                new = os.pread(self._output, OUTPUT_KEPT, max(0, size - OUTPUT_KEPT))
                self._tail = (self._tail + new)[-OUTPUT_KEPT:]
                os.ftruncate(self._output, 0)

    def _tree(self) -> list[psutil.Process]:
        with suppress(psutil.Error):
            return [self._process, *self._process.children(recursive=True)]
        return []


def _hang_up(end: socket.socket) -> None:
    """Wakes a call that is waiting, even halfway through a message."""
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)


def _cause_of_death(exit_code: int) -> str:
    who = "the solver ended its process, which" if exit_code >= 0 else "the solver's process"
    return f"{who} {ending_of(exit_code)}"
