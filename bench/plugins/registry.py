"""Finding solvers: by entry point, as ``path/to/file.py:function``, or as ``cmd:COMMAND``."""

from dataclasses import dataclass
from functools import cache
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path

from robustz.helpers.errors import InputError, unknown_name
from robustz.plugins.declaration import Solver
from robustz.plugins.files import import_file
from robustz.plugins.programs.command import PREFIX, Command

ENTRY_POINT_GROUP = "robustz.solvers"
REFERENCE_SOLVER, START_SOLVER = "exact", "start"


class NoSuchFunctionError(InputError):
    """The user's slip, unlike whatever the plug-in's own code may raise."""


@dataclass(frozen=True)
class Address:
    """Where a solver's code lives. Finding it runs none of that code."""

    location: str
    """An absolute file path, a module's name, or the folder in which a program runs."""
    attribute: str
    """A function's name, or a program's command."""
    is_file: bool
    is_program: bool = False

    @property
    def command(self) -> Command | None:
        return Command(self.attribute, Path(self.location)) if self.is_program else None

    @property
    def home(self) -> Path | None:
        """The folder whose files travel with it to a cluster. An installed solver has none."""
        if self.is_program:
            return Path(self.location)
        return Path(self.location).parent if self.is_file else None


@cache
def installed() -> dict[str, EntryPoint]:
    # The built-in names win a clash, so that no package can replace the reference solver.
    points = sorted(
        entry_points(group=ENTRY_POINT_GROUP),
        key=lambda point: (point.name, _is_ours(point)),
    )
    return {point.name: point for point in points}


def is_built_in(name: str) -> bool:
    return name in installed() and _is_ours(installed()[name])


def _is_ours(point: EntryPoint) -> bool:
    return point.module.startswith("robustz.")


def find(name: str, folder: Path = Path()) -> Address:
    """The address of a named solver. A relative file is looked for in ``folder``."""
    if name in installed():
        return Address(installed()[name].module, installed()[name].attr or "solve", is_file=False)
    if name.startswith(PREFIX):
        beside, here = (
            Command(name.removeprefix(PREFIX), f) for f in (folder.resolve(), Path.cwd())
        )
        is_beside = any(file.is_relative_to(beside.folder) for file in beside.files({}))
        command = beside if is_beside or here.is_unbuilt else here
        return Address(str(command.folder), command.text, is_file=False, is_program=True)
    file, _, function = (name, "", "solve") if name.endswith(".py") else name.rpartition(":")
    if not file.endswith(".py"):
        module, function = (file, function) if file else (name, "solve")
        if (folder / f"{module}.py").is_file():
            raise InputError(f"unknown solver {name!r}; did you mean '{module}.py:{function}'?")
        if "{instance}" in name:
            raise InputError(f"unknown solver {name!r}; did you mean {PREFIX + name!r}?")
        raise unknown_name("solver", name, installed())
    path = (folder / Path(file).expanduser()).resolve()
    if not path.is_file():
        raise InputError(f"the solver file {path} does not exist")
    return Address(str(path), function, is_file=True)


def load(address: Address) -> Solver:
    """Import a solver. This runs its module, which may raise anything."""
    if command := address.command:
        from robustz.plugins.programs.running import Program, require_posix

        require_posix()
        starter = load(find(START_SOLVER)) if "start" in command.placeholders else None
        return Program(command, starter).as_solver()
    if address.is_file:
        target: object = import_file(Path(address.location))
        if not hasattr(target, address.attribute):
            functions = [name for name, value in vars(target).items() if callable(value)]
            where = f" in {address.location}"
            raise NoSuchFunctionError(
                *unknown_name("function", address.attribute, functions, where).args
            )
    else:
        target = import_module(address.location)
    for part in address.attribute.split("."):
        target = getattr(target, part)
    if not callable(target):
        raise NoSuchFunctionError(f"{address.location}:{address.attribute} is not a function")
    return target if isinstance(target, Solver) else Solver(target)
