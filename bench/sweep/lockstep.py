"""Two sweeps that take turns solve by solve, each in its own process and environment.

The protocol joins different versions of robustz, so it must never change: before each solve,
``run --lockstep`` prints the line ``ready`` and waits for a line on standard input.
"""

import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from robustz.helpers.errors import InputError
from robustz.sweep.task import Task

_READY = "ready\n"


def wait_for_turns(tasks: Iterable[Task]) -> Iterator[Task]:
    for task in tasks:
        print(_READY, end="", flush=True)
        if not sys.stdin.readline():
            raise KeyboardInterrupt
        yield task


class Launch(NamedTuple):
    """How one of the sweeps is started."""

    name: str
    command: Sequence[str]
    folder: Path
    variables: Mapping[str, str]
    process_group: int


class LockstepRun:
    """One of the sweeps, as the process that alternates them sees it."""

    def __init__(self, launch: Launch, stack: ExitStack) -> None:
        self._name = launch.name
        self._errors = stack.enter_context(tempfile.TemporaryFile("w+", errors="replace"))  # noqa: SIM115
        self._process = stack.enter_context(
            subprocess.Popen(
                launch.command,
                cwd=launch.folder,
                env=launch.variables,
                process_group=launch.process_group,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._errors,
                text=True,
            )
        )
        stack.callback(self._process.terminate)

    def take_turn(self) -> bool:
        """Whether it has more to solve."""
        assert self._process.stdin is not None
        with suppress(BrokenPipeError):
            print(file=self._process.stdin, flush=True)
        return self.is_ready()

    def is_ready(self) -> bool:
        """Waits until it is, or has ended."""
        assert self._process.stdout is not None
        if _READY in self._process.stdout:
            return True
        if self._process.wait():
            self._errors.seek(0)
            reason = self._errors.read().strip().rpartition("\n")[2].removeprefix("error: ")
            raise InputError(f"{self._name} could not run the sweep: {reason}")
        return False


def alternate(runs: Sequence[LockstepRun], deadline: float = math.inf) -> None:
    """In the order AB BA AB…, so that neither always runs just after the other."""
    order = [run for run in runs if run.is_ready()]
    while order and time.monotonic() < deadline:
        order = [run for run in reversed(order) if run.take_turn()]
