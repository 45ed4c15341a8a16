"""A worker process's start and main loop. This module must not import NumPy."""

import faulthandler
import multiprocessing
import os
import pickle
import socket
from multiprocessing.connection import Connection
from pathlib import Path

from robustz.sweep.journal import FileJournal

OUTPUT = "output"
_THREAD_VARIABLES = (
    "ROBUSTZ_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


_line: "Connection[object, object]"
journal: FileJournal
scratch: Path
"""This worker's own folder, which ends with it."""


def start_worker(folder: Path, threads: int, end: socket.socket) -> None:
    global _line, journal, scratch
    journal, scratch = FileJournal(folder), folder
    end.set_inheritable(False)
    _line = Connection(end.detach())
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)))
    output, nothing = (
        os.open(folder / OUTPUT, os.O_WRONLY | os.O_APPEND),
        os.open(os.devnull, os.O_RDONLY),
    )
    for source, target in ((nothing, 0), (output, 1), (output, 2)):
        os.dup2(source, target)
    faulthandler.enable(2)
    # A solver's own subprocesses should start as they would in a script.
    multiprocessing.set_start_method(None, force=True)

    # The worker leads a process group of its own, so that one signal ends all that it starts.
    os.setsid()
    # If the harness is killed outright, this pipe closes and a guard ends the group.
    # A thread could not: a solver in compiled code may never give up the interpreter.
    parent = multiprocessing.parent_process()
    assert parent is not None
    guard = ["sh", "-c", 'read line; /bin/rm -rf "$0"; kill -s KILL 0', str(folder)]
    os.posix_spawn("/bin/sh", guard, {}, file_actions=[(os.POSIX_SPAWN_DUP2, parent.sentinel, 0)])


def serve() -> None:
    """Answer the harness's calls, until it hangs up."""
    while True:
        request = _line.recv_bytes()
        journal.clear()
        try:
            function, arguments = pickle.loads(request)
            _line.send((True, function(*arguments)))
        except BaseException as error:
            _line.send((False, error))
