"""A program and all the processes that it has started."""

import ctypes
import sys
from contextlib import suppress

import psutil

_PR_SET_CHILD_SUBREAPER = 36
_REAPING_S = 0.2

_bystanders: set[int] | None = None
"""The children that this process had before it began to adopt orphans."""


def adopt_orphans() -> None:
    """For a worker that runs only programs: a child stays in sight when its parent has ended."""
    global _bystanders
    if _bystanders is None:
        _bystanders = {child.pid for child in psutil.Process().children(recursive=True)}
        if sys.platform == "linux":
            ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


class ProcessTree:
    def __init__(self, program: int) -> None:
        self._program = program
        self._seen: set[psutil.Process] = set()

    def terminate(self) -> None:
        for member in self._members():
            with suppress(psutil.Error):
                member.terminate()

    def kill(self) -> None:
        """And reap all but the program itself, so that their CPU time is counted."""
        while members := self._members():
            for member in members:
                with suppress(psutil.Error):
                    member.kill()
            others = [member for member in members if member.pid != self._program]
            # One that started another just before its end leaves that one for the next round.
            if not psutil.wait_procs(others, _REAPING_S)[0]:
                return

    def _members(self) -> list[psutil.Process]:
        with suppress(psutil.Error):
            if _bystanders is None:
                program = psutil.Process(self._program)
                self._seen |= {program, *program.children(recursive=True)}
            else:
                own = psutil.Process().children(recursive=True)
                self._seen |= {child for child in own if child.pid not in _bystanders}
        return [member for member in self._seen if member.is_running()]
