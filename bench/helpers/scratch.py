"""A temporary folder and a group of processes that end with this process, however that ends."""

import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import filelock

from robustz.helpers.errors import InputError

_LOCK = "in-use"
# It leads the group, and wakes when its input closes, as it does even after `kill -9`.
_GUARD = 'trap "" TERM HUP; read line; kill -s TERM 0; sleep 1; rm -rf "$0"; kill -s KILL 0'


class Scratch(NamedTuple):
    folder: Path
    group: int
    """The process group for whatever works in the folder."""

    def run(self, purpose: str, *command: str | os.PathLike[str]) -> str:
        """Run a command in the group, and return its output."""
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            process_group=self.group,
            check=False,
        )
        if done.returncode:
            ending = " ".join(done.stderr.strip().splitlines()[-3:])
            raise InputError(f"could not {purpose}: {ending}")
        return done.stdout


@contextmanager
def guarded_scratch(prefix: str) -> Iterator[Scratch]:
    """Make one. First clear away any that lost its guard too, as when the machine went down."""
    for lock in Path(tempfile.gettempdir()).glob(f"{prefix}*/{_LOCK}"):
        with suppress(OSError), filelock.FileLock(lock, timeout=0):
            shutil.rmtree(lock.parent, ignore_errors=True)
    with ExitStack() as ending:
        folder = Path(tempfile.mkdtemp(prefix=prefix)).resolve()
        ending.callback(shutil.rmtree, folder, ignore_errors=True)
        ending.enter_context(filelock.FileLock(folder / _LOCK))
        guard = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD, folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )
        ending.enter_context(guard)
        ending.callback(os.killpg, guard.pid, signal.SIGKILL)
        yield Scratch(folder, guard.pid)
