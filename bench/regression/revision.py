"""An old revision in an environment of its own, measured in turns with the present code."""

import os
import site
import subprocess
import sys
import sysconfig
import tempfile
import venv
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import tomli_w

from robustz.datasets.library.recipes import PREFIX as LIBRARY
from robustz.helpers.errors import InputError
from robustz.helpers.files import write_atomically
from robustz.helpers.settings import read_toml
from robustz.plugins import registry
from robustz.store.folder import MANIFEST, Run, open_run
from robustz.store.manifest import git, repository_of
from robustz.sweep.config import SolverChoice, SweepConfig
from robustz.sweep.lockstep import Player, alternate
from robustz.sweep.plan import find_solver, study_folder

_LOAD = "import robustz, sys; robustz.load_dataset(sys.argv[1])"
_LIST_SOLVERS = (
    "from importlib.metadata import entry_points;"
    f"print(*entry_points(group={registry.ENTRY_POINT_GROUP!r}).names)"
)


@dataclass(frozen=True)
class Revision:
    commit: str
    repository: Path
    checkout: Path
    python: Path
    solvers: frozenset[str]

    def measure_in_turns(
        self, config: SweepConfig, folder: Path, old_out: Path, new_out: Path
    ) -> tuple[Run, Run]:
        present = _with_absolute_paths(config, folder).model_copy(
            update={"workers": 1, "scheduler": None}
        )
        past = present.only_on([each.title for each in present.datasets if self._knows(each.name)])
        solvers = [solver for solver in map(self._as_it_was, past.solvers) if solver]
        if not solvers:
            raise InputError(f"revision {self.commit[:8]} has none of the config's solvers")
        sides = (
            (
                f"revision {self.commit[:8]}",
                self.python,
                past.model_copy(update={"solvers": solvers}),
                old_out,
            ),
            ("the present code", Path(sys.executable), present, new_out),
        )
        with ExitStack() as stack:
            players = []
            for number, (name, python, settings, out) in enumerate(sides):
                # Defaults are left out, so that a revision need not know the keys added since.
                path = self.checkout.with_name(f"sweep-{number}.toml")
                values = settings.model_dump(exclude_defaults=True, exclude_none=True)
                write_atomically(path, tomli_w.dumps(values))
                players.append(Player(name, python, path, out, stack))
            alternate(players)
        # Once installed, the old side cannot tell which commit it is.
        manifest = open_run(old_out).manifest
        manifest.environment.commit, manifest.environment.uncommitted_changes = self.commit, False
        write_atomically(old_out / MANIFEST, manifest.model_dump_json(indent=2) + "\n")
        return open_run(old_out), open_run(new_out)

    def _knows(self, dataset: str) -> bool:
        """The library may have been added since, or one of its problems."""
        if not dataset.startswith(LIBRARY):
            return True
        command = [str(self.python), "-P", "-c", _LOAD, dataset]
        return not subprocess.run(command, capture_output=True, check=False).returncode

    def _as_it_was(self, solver: SolverChoice) -> SolverChoice | None:
        address = registry.find(solver.name)
        if not address.is_file:
            return solver if solver.name in self.solvers else None
        path = Path(address.location)
        if not path.is_relative_to(self.repository):
            return solver
        old = self.checkout / path.relative_to(self.repository)
        if old.is_file():
            return solver.model_copy(update={"name": f"{old}:{address.attribute}"})
        return None if git(path.parent, "ls-files", "--", path.name) else solver


@contextmanager
def installed_revision(reference: str, config: SweepConfig, folder: Path) -> Iterator[Revision]:
    addresses = (find_solver(solver.name, folder) for solver in config.solvers)
    repository = repository_of(Path(address.location) for address in addresses if address.is_file)
    if repository is None:
        raise InputError(
            "--against needs a git repository: run it in one, or keep the plug-ins in one"
        )
    commit = git(repository, "rev-parse", "--verify", "--end-of-options", f"{reference}^{{commit}}")
    if not commit:
        raise InputError(f"{reference!r} is not a commit in {repository}")
    with tempfile.TemporaryDirectory(prefix="robustz-revision-") as scratch:
        checkout = Path(scratch, "checkout")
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
        solvers = _run("start the revision", python, "-P", "-c", _LIST_SOLVERS).split()
        yield Revision(commit, repository.resolve(), checkout, python, frozenset(solvers))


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
            if path.suffix.lower() == ".toml" and path.is_file()
            else dataset.name
        )
        datasets.append(dataset.model_copy(update={"name": name, "label": dataset.title}))
    return config.model_copy(update={"solvers": solvers, "datasets": datasets})


def _run(purpose: str, *command: str | os.PathLike[str]) -> str:
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        raise InputError(f"could not {purpose}: {' '.join(done.stderr.strip().splitlines()[-3:])}")
    return done.stdout
