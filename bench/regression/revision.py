"""An old revision in an environment of its own, measured in turns with other code."""

import json
import math
import os
import shutil
import site
import sys
import sysconfig
import venv
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib.metadata import distributions
from pathlib import Path
from urllib.parse import unquote, urlparse

import tomli_w

from robustz.datasets.catalog import INSTANCE_SUFFIX
from robustz.datasets.library.recipes import PREFIX as LIBRARY
from robustz.helpers.errors import InputError
from robustz.helpers.files import write_atomically
from robustz.helpers.scratch import Scratch, guarded_scratch
from robustz.helpers.settings import read_toml
from robustz.plugins import registry
from robustz.plugins.programs.command import PREFIX as PROGRAM
from robustz.regression import old_imports
from robustz.regression.checkout import Checkout, check_out, is_tracked
from robustz.regression.evidence import Side
from robustz.store.folder import MANIFEST, open_run, stored_manifest
from robustz.store.manifest import git, repository_of
from robustz.sweep.building import build, builds_of
from robustz.sweep.config import SolverChoice, SweepConfig
from robustz.sweep.lockstep import Launch, LockstepRun, alternate
from robustz.sweep.plan import find_solver, places_of, study_folder

AGAINST = "against"
"""The folder of the old side's run, within that of the new side's."""
_CONFIG = "robustz-in-turns.toml"
_LOAD = "import robustz, sys; robustz.load_dataset(sys.argv[1])"
_LIST_SOLVERS = (
    "from importlib.metadata import entry_points;"
    f"print(*entry_points(group={registry.ENTRY_POINT_GROUP!r}).names)"
)


class Revision:
    """A commit that is checked out and installed, with its programs built."""

    def __init__(self, checkout: Checkout, scratch: Scratch, config_folder: Path) -> None:
        self._checkout, self.scratch, self._folder = checkout, scratch, config_folder.resolve()
        self._name, self._refused = f"revision {checkout.commit[:8]}", scratch.folder / "refused"
        self._python = _install(checkout, scratch)
        self._installed = scratch.run("start it", self._python, "-P", "-c", _LIST_SOLVERS).split()
        self._knows = cache(self._can_load)
        self.left_out: set[str] = set()
        """The names of solvers that it is not to run."""

    def has(self, solver: SolverChoice) -> bool:
        return self._as_it_was(solver) is not None

    def measure_in_turns(
        self,
        config: SweepConfig,
        out: Path,
        deadline: float = math.inf,
        later: "Revision | None" = None,
    ) -> tuple[Side, Side]:
        """Run a sweep in turns with a ``later`` revision, or else with the working tree."""
        config = _with_absolute_paths(config, self._folder)
        config = config.model_copy(update={"workers": 1, "scheduler": None})
        present = _saved(config, self.scratch.folder / f"present-{_CONFIG}", out)
        present = [sys.executable, *present, f"--beside={self._folder}"]
        new = Launch("the present code", present, Path(), dict(os.environ), self.scratch.group)
        launches = self._launch(config, out / AGAINST), later._launch(config, out) if later else new
        with ExitStack() as stack:
            stack.callback(self._require_only_old_code)
            stack.callback((later or self)._require_only_old_code)
            alternate([LockstepRun(launch, stack) for launch in launches], deadline)
        # Once installed, the old side cannot tell which commit it is.
        manifest = stored_manifest(out / AGAINST)
        manifest.environment.commit = self._checkout.commit
        manifest.environment.uncommitted_changes = False
        write_atomically(out / AGAINST / MANIFEST, manifest.model_dump_json(indent=2) + "\n")
        return Side.of(open_run(out / AGAINST)), Side.of(open_run(out))

    def _launch(self, config: SweepConfig, out: Path) -> Launch:
        """Say how to run a config's solvers as they were, on the datasets that it knows."""
        checkout, here = self._checkout, Path.cwd()
        config = config.only_on([each.title for each in config.datasets if self._knows(each.name)])
        if not (solvers := [solver for solver in map(self._as_it_was, config.solvers) if solver]):
            raise InputError(f"{self._name} has none of the config's solvers")
        config = config.model_copy(update={"solvers": solvers})
        # A program runs beside its config or in the working folder, so both have their mirrors.
        has_programs = any(solver.name.startswith(PROGRAM) for solver in solvers)
        if self._folder.is_relative_to(checkout.repository):
            arguments = _saved(config, checkout.mirror(self._folder) / _CONFIG, out)
        else:
            arguments = _saved(config, self.scratch.folder / _CONFIG, out)
            arguments += [f"--beside={self._folder}"] if has_programs else []
        if has_programs and checkout.mirror(here).is_dir() and is_tracked(here):
            here = checkout.mirror(here)
        command = [str(self._python), *arguments]
        return Launch(self._name, command, here, self._variables(), self.scratch.group)

    def _variables(self) -> dict[str, str]:
        """Return an environment whose paths and imports lead to the checkout."""
        checkout, variables = self._checkout, dict(os.environ)
        for name, places in os.environ.items():
            if name.endswith("PATH"):
                variables[name] = os.pathsep.join(map(checkout.old_place, places.split(os.pathsep)))
        (hook := self.scratch.folder / "hook").mkdir(exist_ok=True)
        shutil.copy(old_imports.__file__, hook / "sitecustomize.py")
        return variables | {
            "PYTHONPATH": os.pathsep.join(filter(None, [str(hook), variables.get("PYTHONPATH")])),
            old_imports.TREE: str(checkout.repository),
            old_imports.CHECKOUT: str(checkout.folder),
            old_imports.REFUSED: str(self._refused),
        }

    def _require_only_old_code(self) -> None:
        if self._refused.exists():
            file = self._refused.read_text(encoding="utf-8").partition("\n")[0]
            raise InputError(
                f"{self._name} would import {file} from the working tree, and has no such file of "
                "its own; commit it, or have a package of the repository build it"
            )

    def _can_load(self, dataset: str) -> bool:
        """Return False for a problem of the library that has been added since."""
        with suppress(InputError):
            if dataset.startswith(LIBRARY):
                self.scratch.run("load it", self._python, "-P", "-c", _LOAD, dataset)
            return True
        return False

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
def installed_revision(
    reference: str, repository: Path | None, folder: Path, to_build: SweepConfig
) -> Iterator[Revision]:
    """Check out a revision, install it, and build the programs of the config in ``folder``."""
    if repository is None:
        raise InputError(
            "--against needs a git repository: run it in one, or keep the solvers in one"
        )
    commit = git(repository, "rev-parse", "--verify", "--end-of-options", f"{reference}^{{commit}}")
    if not commit:
        raise InputError(f"{reference!r} is not a commit in {repository}")
    with guarded_scratch("robustz-revision-") as scratch:
        checkout = Checkout(commit, repository, scratch.folder / "checkout")
        check_out(repository, commit, checkout.folder, scratch)
        revision = Revision(checkout, scratch, folder)
        for (home, command), label in builds_of(to_build, folder.resolve()).items():
            if (old := checkout.mirror(home)) != home and old.is_dir():
                build(command, old, f"{label} in revision {commit[:8]}", scratch.group)
        yield revision


def _install(checkout: Checkout, scratch: Scratch) -> Path:
    """Make an environment that has the checkout's packages, and falls back on this one's others."""
    venv.create(folder := scratch.folder / "environment", symlinks=True)
    shared = site.getsitepackages() + [site.getusersitepackages()] * bool(site.ENABLE_USER_SITE)
    write_atomically(
        Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}), "shared.pth"),
        "".join(f"import site; site.addsitedir({path!a})\n" for path in shared),
    )
    python = folder / "bin" / "python"
    for project in {checkout.folder, *map(checkout.mirror, _copied_projects())}:
        if project.is_relative_to(checkout.folder) and _is_installable(project):
            install = "install the revision", python, "-m", "pip", "install", project
            try:
                scratch.run(*install, "--no-build-isolation", "--no-index")
            except InputError:
                scratch.run(*install)
    return python


def _copied_projects() -> Iterator[Path]:
    """Yield the folders from which packages were installed as copies, which no import leads to."""
    for package in distributions():
        origin = json.loads(package.read_text("direct_url.json") or "{}")
        if "dir_info" in origin and not origin["dir_info"].get("editable"):
            yield Path(unquote(urlparse(origin["url"]).path)).resolve()


def _is_installable(folder: Path) -> bool:
    project = folder / "pyproject.toml"
    declared = project.is_file() and {"project", "build-system"} & read_toml(project).keys()
    return bool(declared) or (folder / "setup.py").is_file()


def _saved(config: SweepConfig, file: Path, out: Path) -> list[str]:
    """Write a config, without its builds, and return Python's arguments to run it in turns."""
    values = config.model_dump(exclude_defaults=True, exclude_none=True)
    for solver in values.get("solvers", []):
        solver.pop("build", None)
    write_atomically(file, tomli_w.dumps(values))
    return ["-P", "-m", "robustz", "run", "--lockstep", str(file), f"--out={out.absolute()}"]


def _with_absolute_paths(config: SweepConfig, folder: Path) -> SweepConfig:
    solvers, datasets = [], []
    for solver in config.solvers:
        address = find_solver(solver.name, folder)
        name = f"{address.location}:{address.attribute}" if address.is_file else solver.name
        label = solver.label or solver.name
        solvers.append(solver.model_copy(update={"name": name, "label": label}))
    for dataset in config.datasets:
        path = study_folder(dataset, folder) / dataset.name
        is_file = path.suffix.lower() in (".toml", INSTANCE_SUFFIX) and path.is_file()
        name = str(path.resolve()) if is_file else dataset.name
        datasets.append(dataset.model_copy(update={"name": name, "label": dataset.title}))
    return config.model_copy(update={"solvers": solvers, "datasets": datasets})
