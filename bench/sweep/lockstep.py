"""Two sweeps that take turns solve by solve, each in its own process and environment.

The protocol joins different versions of robustz, so it must never change: before each solve,
``run --lockstep`` prints the line ``ready`` and waits for a line on standard input.
"""

import subprocess
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from robustz.helpers.errors import InputError
from robustz.sweep.task import Task

_READY = "ready\n"


def wait_for_turns(tasks: Iterable[Task]) -> Iterator[Task]:
    for task in tasks:
        print(_READY, end="", flush=True)
        if not sys.stdin.readline():
            raise KeyboardInterrupt
        yield task


class Player:
    """One of the sweeps, as the process that alternates them sees it."""

    def __init__(self, name: str, python: Path, config: Path, out: Path, stack: ExitStack) -> None:
        self._name = name
        self._errors = stack.enter_context(config.with_suffix(".log").open("w+", errors="replace"))
        command = [
            str(python),
            "-P",
            "-m",
            "robustz",
            "run",
            str(config),
            "--lockstep",
            f"--out={out}",
        ]
        self._process = stack.enter_context(
            subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._errors,
                text=True,
            )
        )
        stack.callback(self._process.terminate)
        self.has_more = self._await_ready()

    def take_turn(self) -> None:
        assert self._process.stdin is not None
        with suppress(BrokenPipeError):
            print(file=self._process.stdin, flush=True)
        self.has_more = self._await_ready()

    def _await_ready(self) -> bool:
        assert self._process.stdout is not None
        if _READY in self._process.stdout:
            return True
        if self._process.wait():
            self._errors.seek(0)
            reason = self._errors.read().strip().rpartition("\n")[2].removeprefix("error: ")
            raise InputError(f"{self._name} could not run the sweep: {reason}")
        return False


def alternate(players: Sequence[Player]) -> None:
    """In the order AB BA AB…, so that neither always runs just after the other."""
    order = list(players)
    while order := [player for player in reversed(order) if player.has_more]:
        for player in order:
            player.take_turn()
