"""What a run was: its config, its data, and the software and machine that ran it."""

import platform
import subprocess
from collections.abc import Collection, Iterable
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field

from robustz.core.library_problem import LibraryProblem
from robustz.core.problem import Sense
from robustz.helpers.resources import total_cores, total_memory

FORMAT_VERSION = 4

_PACKAGES = ("robustz", "numpy", "scipy", "numba", "pyomo", "highspy", "pyscipopt", "gurobipy")


class Machine(BaseModel):
    processor: str
    cores: int
    memory_gb: int
    system: str

    def __str__(self) -> str:
        return f"{self.processor}, {self.cores} cores, {self.memory_gb} GB, {self.system}"


class Environment(BaseModel):
    started: datetime
    versions: dict[str, str]
    commit: str | None
    uncommitted_changes: bool = False
    machine: Machine

    @property
    def revision(self) -> str:
        if self.commit is None:
            return f"the run of {self.started:%Y-%m-%d %H:%M}"
        return self.commit[:8] + ("+changes" if self.uncommitted_changes else "")


class DatasetEntry(BaseModel):
    instance: str
    source: str
    credit: str = ""
    notes: list[str] = []
    treated: int
    control: int
    pairs: int
    class_pairs: int
    max_pairs: int
    limits: list[str] = Field(default=[], exclude_if=lambda names: not names)
    library: LibraryProblem | None = Field(default=None, exclude_if=lambda problem: not problem)
    is_users: bool = Field(default=False, exclude_if=lambda is_users: not is_users)
    """Whether it was read from a file of the user's."""


class SolverEntry(BaseModel):
    name: str
    options: dict[str, Any]
    code: str


class Series(BaseModel):
    """Solves that a sweep set out to do."""

    dataset: str
    solver: str
    sense: Sense
    n: str
    repeats: int
    setup: str


class Invocation(BaseModel):
    config: dict[str, Any]
    environment: Environment


class Manifest(Invocation):
    format_version: int = Field(default=1, ge=1)
    """The oldest version that can hold this folder's content."""
    datasets: dict[str, DatasetEntry]
    solvers: dict[str, SolverEntry]
    earlier: list[Invocation] = []
    """The invocations that wrote to this folder before the last one."""
    planned: list[Series] = []
    merge_notes: list[str] = Field(default=[], exclude_if=lambda notes: not notes)
    """How the runs differed that were merged into this one."""

    @property
    def listed(self) -> dict[tuple[str, str, int], LibraryProblem]:
        """The library's problems, by instance, sense and n."""
        problems = ((entry.instance, entry.library) for entry in self.datasets.values())
        return {(instance, each.sense, each.n): each for instance, each in problems if each}

    @property
    def has_users_data(self) -> bool:
        return any(entry.is_users for entry in self.datasets.values())

    @property
    def title(self) -> str | None:
        """The latest that any invocation gave."""
        titles = (invocation.config.get("title") for invocation in [self, *reversed(self.earlier)])
        return next(filter(None, titles), None)

    def after(self, old: "Manifest") -> "Manifest":
        """This manifest, for a folder that already has one."""
        earlier = [*old.earlier, Invocation(config=old.config, environment=old.environment)]
        datasets, solvers = old.datasets | self.datasets, old.solvers | self.solvers
        # A label's new code or data replaces its old rows, in both senses.
        subjects = {(s.dataset, s.solver): s.setup.partition("-")[0] for s in self.planned}
        planned = {
            (s.dataset, s.solver, s.sense): s
            for s in [*old.planned, *self.planned]
            if s.setup.startswith(subjects.get((s.dataset, s.solver), ""))
        }
        merged = {"earlier": earlier, "datasets": datasets, "solvers": solvers}
        merged |= {"planned": list(planned.values()), "merge_notes": old.merge_notes}
        version = max(self.format_version, old.format_version)
        return self.model_copy(update=merged | {"format_version": version})

    def without(self, labels: Collection[str]) -> "Manifest":
        solvers = {label: entry for label, entry in self.solvers.items() if label not in labels}
        planned = [series for series in self.planned if series.solver not in labels]
        return self.model_copy(update={"solvers": solvers, "planned": planned})


def git(folder: Path, *arguments: str) -> str | None:
    """Git's output, or None if it fails or is not installed."""
    try:
        done = subprocess.run(["git", "-C", folder, *arguments], capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return done.stdout.decode(errors="replace").strip()


def repository_of(places: Iterable[Path]) -> Path | None:
    """The git repository under test: a solver's, the working folder's, or robustz's own."""
    own = Path(__file__)
    candidates = [
        *((place, ".") if place.is_dir() else (place.parent, place.name) for place in places),
        (Path(), ""),
        (own.parent, own.name),
    ]
    for folder, name in candidates:
        tracked = git(folder, "ls-files", "--", name) if name else git(folder, "rev-parse", "HEAD")
        if tracked and (top := git(folder, "rev-parse", "--show-toplevel")):
            return Path(top)
    return None


def current_environment(repository: Path | None, distributions: Iterable[str] = ()) -> Environment:
    versions = {"python": platform.python_version()}
    for package in (*_PACKAGES, *distributions):
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return Environment(
        started=datetime.now(UTC).replace(microsecond=0),
        versions=versions,
        commit=git(repository, "rev-parse", "HEAD") if repository else None,
        uncommitted_changes=bool(repository and git(repository, "status", "--porcelain", "-uno")),
        machine=current_machine(),
    )


def current_machine() -> Machine:
    processor = platform.processor()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line for line in lines if line.startswith("model name")).partition(":")[2]
    return Machine(
        processor=processor.strip() or "unknown processor",
        cores=total_cores(),
        memory_gb=round(total_memory() / 2**30),
        system=f"{platform.system()} {platform.machine()}",
    )
