"""A commit's files beside the working tree's, and each solver as it was in that commit."""

import os
import shlex
from dataclasses import dataclass
from pathlib import Path

from robustz.helpers.errors import InputError
from robustz.helpers.scratch import Scratch
from robustz.helpers.settings import read_toml
from robustz.plugins import registry
from robustz.plugins.programs.command import PREFIX, Command
from robustz.store.manifest import git
from robustz.sweep.config import SolverChoice
from robustz.sweep.fingerprint import expand
from robustz.sweep.plan import find_solver


class _AddedSinceError(Exception):
    """Git has the file now, and the commit lacks it."""


@dataclass(frozen=True)
class Checkout:
    commit: str
    repository: Path
    folder: Path

    def mirror(self, path: Path) -> Path:
        """Its place in the checkout, if it lies in the repository."""
        if not path.is_relative_to(self.repository):
            return path
        return self.folder / path.relative_to(self.repository)

    def old_place(self, entry: str) -> str:
        """Return an entry of a variable such as PATH, turned to the checkout if that has it."""
        old = self.mirror(path := Path(entry).resolve())
        return str(old) if entry and old != path and old.exists() else entry

    def as_it_was(self, solver: SolverChoice, config_folder: Path) -> SolverChoice | None:
        """For a plug-in's file or a program, once it is built. None if it has been added since."""
        address = find_solver(solver.name, config_folder)
        try:
            if command := address.command:
                name = PREFIX + shlex.join(self._old_words(command, solver))
            else:
                name = f"{self._old_file(Path(address.location))}:{address.attribute}"
        except _AddedSinceError:
            return None
        files = expand(solver.depends_on, config_folder.resolve(), Path.cwd())
        kept = [file for file in files if self.mirror(file).exists() or not is_tracked(file)]
        depends_on = [str(self._old_file(file)) for file in kept]
        return solver.model_copy(update={"name": name, "depends_on": depends_on})

    def _old_file(self, file: Path) -> Path:
        """One that git does not have, such as a large table, serves both revisions."""
        if (old := self.mirror(file)).exists():
            return old
        if is_tracked(file):
            raise _AddedSinceError
        return file

    def _old_words(self, command: Command, solver: SolverChoice) -> list[str]:
        home, words, files = self.mirror(command.folder), [], {}
        if not home.is_dir() and is_tracked(command.folder):
            raise _AddedSinceError
        for place, word in enumerate(command.words):
            name = word.partition("=")[2] if word.startswith("-") else word
            file = Path(os.path.normpath(command.folder / name))
            if os.path.isfile(file) and (place or "/" in word):  # noqa: PTH113 (a word may be long)
                files[place] = file, (old := self._old_file(file))
                if Path(os.path.normpath(home / name)) != old:
                    word = word.removesuffix(name) + str(old)
            words.append(word)
        # To run today's program in its place would let any change pass.
        inside = {k: both for k, both in files.items() if both[0].is_relative_to(self.repository)}
        absent = [k for k, (file, old) in inside.items() if file == old and not _is_in_a_venv(file)]
        if absent and (absent[0] == 0 or all(file == old for file, old in inside.values())):
            cure = (
                "its build does not make it"
                if solver.build
                else 'give its entry in the config a command that makes it, as in build = "make"'
            )
            raise InputError(
                f"revision {self.commit[:8]} has no {command.words[absent[0]]}, which "
                f"{solver.labels[0]} needs and git does not hold; {cure}"
            )
        return words


def check_out(source: Path, commit: str, folder: Path, scratch: Scratch) -> None:
    """Check out a commit with its submodules, from the clones that are at hand."""
    purpose = f"check out {commit[:8]} of {source}"
    scratch.run(purpose, "git", "clone", "--shared", "--no-checkout", "--", source, folder)
    scratch.run(purpose, "git", "-C", folder, "checkout", "--detach", commit)
    listed = git(folder, "config", "--null", "--file=.gitmodules", "--get-regexp", r"\.path$")
    for entry in filter(None, (listed or "").split("\0")):
        setting, _, path = entry.partition("\n")
        name = setting.removeprefix("submodule.").removesuffix(".path")
        # Git keeps a submodule's clone under its name, even once it has been moved or removed.
        kept = source / (git(source, "rev-parse", "--git-path", f"modules/{name}") or "")
        clone = source / path if (source / path / ".git").exists() else kept
        if (pinned := git(folder, "rev-parse", f"HEAD:{path}")) and clone.is_dir():
            check_out(clone, pinned, folder / path, scratch)


def holds(repository: Path, solver: SolverChoice, config_folder: Path) -> bool:
    """Whether the solver's code is in the repository, so that each commit has its own."""
    address = find_solver(solver.name, config_folder)
    if command := address.command:
        files = [command.folder] if solver.build else command.files(solver.options)
    elif address.is_file:
        files = [Path(address.location)]
    else:
        package = registry.installed()[solver.name].dist
        return package is not None and package.name == _package_in(repository)
    return any(file.is_relative_to(repository) and is_tracked(file) for file in files)


def _package_in(repository: Path) -> str | None:
    project = repository / "pyproject.toml"
    return read_toml(project).get("project", {}).get("name") if project.is_file() else None


def is_tracked(path: Path) -> bool:
    """For a folder, whether any file in it is."""
    folder, name = (path, ".") if path.is_dir() else (path.parent, path.name)
    return bool(git(folder, "ls-files", "--", name))


def _is_in_a_venv(file: Path) -> bool:
    return (file.parent.parent / "pyvenv.cfg").is_file()
