"""An old revision in an environment of its own, measured in turns with the present code."""

import math
import os
import site
import subprocess
import sys
import sysconfig
import tempfile
import venv
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import tomli_w

from robustz.datasets.catalog import INSTANCE_SUFFIX
from robustz.datasets.library.recipes import PREFIX as LIBRARY
from robustz.helpers.errors import InputError
from robustz.helpers.files import write_atomically
from robustz.helpers.settings import read_toml
from robustz.plugins import registry
from robustz.plugins.programs.command import PREFIX as PROGRAM
from robustz.regression.checkout import Checkout, is_tracked
from robustz.store.folder import MANIFEST, Run, open_run
from robustz.store.manifest import git, repository_of
from robustz.sweep.building import build, builds_of
from robustz.sweep.config import SolverChoice, SweepConfig
from robustz.sweep.lockstep import LockstepRun, alternate
from robustz.sweep.plan import find_solver, places_of, study_folder

_CONFIG = "robustz-in-turns.toml"
_LOAD = "import robustz, sys; robustz.load_dataset(sys.argv[1])"
_LIST_SOLVERS = (
    "from importlib.metadata import entry_points;"
    f"print(*entry_points(group={registry.ENTRY_POINT_GROUP!r}).names)"
)


class Revision:
    def __init__(self, checkout: Checkout, python: Path, config_folder: Path) -> None:
        self._checkout, self._python, self._folder = checkout, python, config_folder.resolve()
        self._installed = _run("start the revision", python, "-P", "-c", _LIST_SOLVERS).split()
        self._knows = cache(self._can_load)
        self.left_out: set[str] = set()
        """The names of solvers that it is not to run."""

    def has(self, solver: SolverChoice) -> bool:
        return self._as_it_was(solver) is not None

    def build(self, config: SweepConfig) -> None:
        checkout = self._checkout
        for (home, command), label in builds_of(config, self._folder).items():
            if (old := checkout.mirror(home)) != home and old.is_dir():
                build(command, old, f"{label} in revision {checkout.commit[:8]}")

    def measure_in_turns(
        self, config: SweepConfig, out: Path, deadline: float = math.inf
    ) -> tuple[Run, Run]:
        """The old run, in the folder ``against``, and the new. The programs are built by now."""
        commit, old_out = self._checkout.commit, out / "against"
        present = config.model_copy(update={"workers": 1, "scheduler": None})
        present = _with_absolute_paths(present, self._folder)
        past = present.only_on([each.title for each in present.datasets if self._knows(each.name)])
        solvers = [solver for solver in map(self._as_it_was, past.solvers) if solver]
        if not solvers:
            raise InputError(f"revision {commit[:8]} has none of the config's solvers")
        with ExitStack() as stack:
            old = self._old_run(past.model_copy(update={"solvers": solvers}), old_out, stack)
            file = self._checkout.folder.with_name(f"present-{_CONFIG}")
            arguments = [*_saved(present, file, out), f"--beside={self._folder}"]
            new = LockstepRun("the present code", Path(sys.executable), arguments, Path(), stack)
            alternate([old, new], deadline)
        # Once installed, the old side cannot tell which commit it is.
        manifest = open_run(old_out).manifest
        manifest.environment.commit, manifest.environment.uncommitted_changes = commit, False
        write_atomically(old_out / MANIFEST, manifest.model_dump_json(indent=2) + "\n")
        return open_run(old_out), open_run(out)

    def _old_run(self, config: SweepConfig, out: Path, stack: ExitStack) -> LockstepRun:
        """A program runs beside its config or in the working folder, so both have their mirrors."""
        checkout, here = self._checkout, Path.cwd()
        has_programs = any(solver.name.startswith(PROGRAM) for solver in config.solvers)
        if self._folder.is_relative_to(checkout.repository):
            arguments = _saved(config, checkout.mirror(self._folder) / _CONFIG, out)
        else:
            arguments = _saved(config, checkout.folder.with_name(_CONFIG), out)
            arguments += [f"--beside={self._folder}"] if has_programs else []
        if has_programs and checkout.mirror(here).is_dir() and is_tracked(here):
            here = checkout.mirror(here)
        return LockstepRun(f"revision {checkout.commit[:8]}", self._python, arguments, here, stack)

    def _can_load(self, dataset: str) -> bool:
        """The library may have been added since, or one of its problems."""
        if not dataset.startswith(LIBRARY):
            return True
        command = [str(self._python), "-P", "-c", _LOAD, dataset]
        return not subprocess.run(command, capture_output=True, check=False).returncode

    def _as_it_was(self, solver: SolverChoice) -> SolverChoice | None:
        if solver.name in self.left_out:
            return None
        if solver.name in registry.installed():
            return solver if solver.name in self._installed else None
        return self._checkout.as_it_was(solver, self._folder)


def repository_under_test(config: SweepConfig, folder: Path) -> Path | None:
    found = repository_of(places_of(find_solver(each.name, folder) for each in config.solvers))
    return found and found.resolve()


@contextmanager
def installed_revision(reference: str, repository: Path | None, folder: Path) -> Iterator[Revision]:
    """``folder`` is the config's."""
    if repository is None:
        raise InputError(
            "--against needs a git repository: run it in one, or keep the solvers in one"
        )
    commit = git(repository, "rev-parse", "--verify", "--end-of-options", f"{reference}^{{commit}}")
    if not commit:
        raise InputError(f"{reference!r} is not a commit in {repository}")
    with tempfile.TemporaryDirectory(prefix="robustz-revision-") as scratch:
        checkout = Path(scratch, "checkout").resolve()
        _run(
            "check out the revision",
            "git",
            "clone",
            "--shared",
            "--no-checkout",
            "--",
            repository,
            checkout,
        )
        _run("check out the revision", "git", "-C", checkout, "checkout", "--detach", commit)
        python = _environment(Path(scratch, "environment"))
        if _is_installable(checkout):
            install = (python, "-m", "pip", "install", checkout)
            try:
                _run("install the revision", *install, "--no-build-isolation", "--no-index")
            except InputError:
                _run("install the revision", *install)
        yield Revision(Checkout(commit, repository, checkout), python, folder)


def _saved(config: SweepConfig, file: Path, out: Path) -> list[str]:
    """The arguments that run it. A revision need not know the keys that were added since."""
    values = config.model_dump(exclude_defaults=True, exclude_none=True)
    for solver in values.get("solvers", []):
        solver.pop("build", None)
    write_atomically(file, tomli_w.dumps(values))
    return [str(file), f"--out={out.absolute()}"]


def _environment(folder: Path) -> Path:
    """A new environment that falls back on this one's packages, so that only the code differs."""
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}))
    shared = [
        *site.getsitepackages(),
        *([site.getusersitepackages()] if site.ENABLE_USER_SITE else []),
    ]
    write_atomically(
        packages / "shared.pth",
        "".join(f"import site; site.addsitedir({path!a})\n" for path in shared),
    )
    return folder / "bin" / "python"


def _is_installable(checkout: Path) -> bool:
    project = checkout / "pyproject.toml"
    declared = project.is_file() and {"project", "build-system"} & read_toml(project).keys()
    return bool(declared) or (checkout / "setup.py").is_file()


def _with_absolute_paths(config: SweepConfig, folder: Path) -> SweepConfig:
    solvers, datasets = [], []
    for solver in config.solvers:
        address = find_solver(solver.name, folder)
        name = f"{address.location}:{address.attribute}" if address.is_file else solver.name
        solvers.append(
            solver.model_copy(update={"name": name, "label": solver.label or solver.name})
        )
    for dataset in config.datasets:
        path = study_folder(dataset, folder) / dataset.name
        name = (
            str(path.resolve())
            if path.suffix.lower() in (".toml", INSTANCE_SUFFIX) and path.is_file()
            else dataset.name
        )
        datasets.append(dataset.model_copy(update={"name": name, "label": dataset.title}))
    return config.model_copy(update={"solvers": solvers, "datasets": datasets})


def _run(purpose: str, *command: str | os.PathLike[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        raise InputError(f"could not {purpose}: {' '.join(done.stderr.strip().splitlines()[-3:])}")
    return done.stdout
