"""Running a program as a solver: SIGTERM at the time limit, and SIGKILL a little later."""

import math
import os
import select
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from robustz.core.checker import score
from robustz.core.instance import Instance
from robustz.core.instance_file import to_text
from robustz.core.primal import grace
from robustz.core.problem import Problem, Solution
from robustz.helpers.errors import InputError
from robustz.helpers.files import naming
from robustz.helpers.processes import ending_of
from robustz.plugins.declaration import Solver
from robustz.plugins.programs.command import Command
from robustz.plugins.programs.printout import Printout

_POLL_S, _CHUNK, _LAST_CHUNKS = 0.05, 2**16, 16
_NO_LIMIT = "1000000000"


class Program:
    """A program that prints each better matching as a line."""

    def __init__(self, command: Command, starter: Solver | None = None) -> None:
        """The ``starter`` finds the matching for ``{start}``."""
        self.command, self._starter = command, starter
        self._file: Path | None = None

    def as_solver(self) -> Solver:
        return Solver(
            self,
            warm_up=(self._starter and self._starter.warm_up) or (lambda _: None),
            unavailable=self.command.why_unavailable,
            handles_limits="limits" in self.command.placeholders,
        )

    def prepare(self, instance: Instance, file: Path) -> None:
        """Write the instance's file ahead of the next calls, and so outside their time."""
        self._file = None
        file.parent.mkdir(parents=True, exist_ok=True)
        if "instance" in self.command.placeholders:
            file.unlink(missing_ok=True)
            with naming(file):
                file.write_bytes(to_text(instance))
            file.chmod(0o444)
        self._file = file

    @contextmanager
    def prepared(self, instance: Instance) -> Iterator[None]:
        with tempfile.TemporaryDirectory(prefix="robustz-") as scratch:
            self.prepare(instance, Path(scratch, "instance.txt"))
            yield

    def __call__(self, problem: Problem) -> Solution:
        # Imported late, since psutil is slow to load and most solves need none of it.
        from robustz.plugins.programs.process_tree import ProcessTree

        deadline, seconds = time.perf_counter() + problem.time_limit, problem.time_limit
        values = {"instance": str(self._file), "n": problem.n, "sense": problem.sense}
        if self._starter and self._file and "start" not in problem.options:
            start = score(problem, found := self._starter(problem)).pairs
            if start is None:
                return found
            problem.report(start)
            (file := self._file.with_name("start.txt")).write_text(
                " ".join(map(str, start.ravel().tolist())) + "\n"
            )
            values["start"], seconds = str(file), max(deadline - time.perf_counter(), 0.0)
        values |= {
            "time_limit": f"{seconds:.9g}" if math.isfinite(seconds) else _NO_LIMIT,
            "seed": problem.seed,
            "limits": len(problem.instance.limits),
        }
        try:
            process = subprocess.Popen(
                self.command.filled({**problem.options, **values}),
                cwd=self.command.folder,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
            )
        except (OSError, ValueError) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            if isinstance(error, FileNotFoundError):  # the program itself is there
                cause = "its first line names no interpreter that exists, or ends as on Windows"
            return Solution(status="unavailable", message=f"the program cannot start: {cause}")
        printout, tree = Printout(problem), ProcessTree(process.pid)
        with process:
            try:
                if is_late := not _follow(process, printout, deadline):
                    tree.terminate()
                    _follow(process, printout, deadline + grace(problem.time_limit))
                code = process.poll()
            finally:
                tree.kill()
            for _ in range(_LAST_CHUNKS):
                if not _read(process, printout, 0.0):
                    break
        printout.close(is_whole=code == 0)
        ending = _ending(code, is_late)
        return replace(ending, message="; ".join(filter(None, [ending.message, printout.hint])))


def program_in(solver: Solver) -> Program | None:
    return solver.solve if isinstance(solver.solve, Program) else None


def require_posix() -> None:
    if os.name != "posix":
        raise InputError("programs need Linux or macOS, so on Windows run this in WSL")


def _follow(process: "subprocess.Popen[bytes]", printout: Printout, deadline: float) -> bool:
    """Whether it ended before the deadline. A child may keep the pipe open after that."""
    while process.poll() is None:
        if (left := deadline - time.perf_counter()) <= 0:
            return False
        if _read(process, printout, min(left, _POLL_S)) is None:
            try:
                process.wait(min(left, 1e6))
            except subprocess.TimeoutExpired:
                return False
    return True


def _read(process: "subprocess.Popen[bytes]", printout: Printout, seconds: float) -> int | None:
    """How many bytes came; None at the pipe's end."""
    assert process.stdout is not None
    if not select.select([process.stdout], [], [], seconds)[0]:
        return 0
    printout.feed(chunk := os.read(process.stdout.fileno(), _CHUNK))
    return len(chunk) or None


def _ending(code: int | None, is_late: bool) -> Solution:
    if is_late:
        how = "ignored SIGTERM at the time limit, and was killed" if code is None else ""
        return Solution(
            status="timeout", message=f"the program {how or 'was stopped at the time limit'}"
        )
    if not code:
        return Solution()
    return Solution(status="error", message=f"the program {ending_of(code)}")
