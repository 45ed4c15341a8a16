"""Running the command that builds a program."""

import subprocess
from pathlib import Path

from robustz.helpers.errors import InputError
from robustz.helpers.processes import ending_of
from robustz.sweep.config import SweepConfig
from robustz.sweep.plan import find_solver

_LINES_QUOTED, _LONGEST_QUOTE = 4, 600


def build_programs(config: SweepConfig, folder: Path) -> None:
    for (home, command), label in builds_of(config, folder).items():
        build(command, home, label)


def builds_of(config: SweepConfig, folder: Path) -> dict[tuple[Path, str], str]:
    """Each folder and command once, with a solver that needs it."""
    return {
        (Path(find_solver(solver.name, folder).location), solver.build): solver.labels[0]
        for solver in config.solvers
        if solver.build
    }


def build(command: str, home: Path, what: str, group: int | None = None) -> None:
    """In a shell, since builds have several steps. The config is as trusted as the program."""
    done = subprocess.run(
        command,
        shell=True,
        cwd=home,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
        process_group=group,
        check=False,
    )
    if done.returncode:
        lines = [" ".join(line.split()) for line in done.stdout.splitlines() if line.strip()]
        # A compiler's first error is the cause, and what follows it only its effects.
        quoted = [line for line in lines if "error" in line.lower()] or lines[-_LINES_QUOTED:]
        output = " | ".join(quoted[:_LINES_QUOTED])[:_LONGEST_QUOTE] or "it printed nothing"
        raise InputError(
            f"the build of {what} failed: {command!r} {ending_of(done.returncode)}: {output}"
        )
