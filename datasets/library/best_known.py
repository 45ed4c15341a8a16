"""The library's file of figures, and the folder beside it with each best known matching."""

import os
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, get_args

import filelock
import tomli_w
from pydantic import ConfigDict

from robustz.configs import FOLDER
from robustz.core.primal import primal_gap
from robustz.datasets.library.recipes import Recipe, library_recipes
from robustz.helpers.errors import unknown_name
from robustz.helpers.files import write_atomically
from robustz.helpers.settings import Settings, read_toml, validate

Difficulty = Literal["easy", "hard", "open"]
DIFFICULTIES: tuple[Difficulty, ...] = get_args(Difficulty)
TAGS: tuple[str, ...]
TAGS = ("all", *DIFFICULTIES, "headroom", "quick", "real", "simulated", "plain", "slack", "balance")
TAGS += ("shape", "registry", "v1", "v2")
_LEAD_OVER_EXACT, _LASTING_GAP = 0.01, 0.02
_HEADER = "# Written by `robustz fold-in`. docs/reference/library.md describes the fields.\n\n"


class Entry(Settings):
    model_config = ConfigDict(allow_inf_nan=True)

    digest: str
    n: int
    class_pairs: int
    difficulty: Difficulty | None = None
    exact_s: float | None = None
    exact_z: float | None = None
    had_ten_minutes: bool = False
    z: float | None = None
    z_by: str = ""
    bound: float | None = None
    bound_by: str = ""

    @property
    def has_headroom(self) -> bool:
        if self.exact_z is None or self.z is None:
            return False
        is_wide = self.had_ten_minutes and primal_gap(self.z, self.bound) > _LASTING_GAP
        return is_wide or primal_gap(self.exact_z, self.z) >= _LEAD_OVER_EXACT


def best_known_file() -> Path:
    return Path(os.environ.get("ROBUSTZ_BEST_KNOWN") or _shipped()).expanduser()


def read_entries() -> dict[str, Entry]:
    """The shipped ones count for every problem that a file of the user's own lacks."""
    paths = dict.fromkeys(path for path in (_shipped(), best_known_file()) if path.exists())
    return {
        name: validate(Entry, fields, f"{name!r} in {path.name}")
        for path in paths
        for name, fields in read_toml(path).items()
    }


@contextmanager
def updating() -> Iterator[None]:
    """Wait for any other command that is changing the file, and hold it against the next."""
    file = best_known_file()
    file.parent.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(file.with_name(f".{file.name}.lock")):
        yield


def write_entries(entries: dict[str, Entry]) -> None:
    tables = {name: entries[name].model_dump(exclude_defaults=True) for name in sorted(entries)}
    write_atomically(best_known_file(), _HEADER + tomli_w.dumps(tables))


def read_matching(name: str, entry: Entry) -> str | None:
    """As a record packs it. A value that is the shipped one has the shipped matching."""
    files = [_matching_file(best_known_file(), name)]
    if not files[0].exists() and read_toml(_shipped()).get(name, {}).get("z") == entry.z:
        files.append(_matching_file(_shipped(), name))
    return next((file.read_text("ascii", "replace") for file in files if file.exists()), None)


def write_matching(name: str, packed: str) -> None:
    write_atomically(_matching_file(best_known_file(), name), textwrap.fill(packed, 100) + "\n")


def tags_of(name: str, entry: Entry | None) -> list[str]:
    recipe = library_recipes().problems[name]
    source = library_recipes().studies[recipe.study]
    kinds = {"slack": recipe.slack is not None, "balance": recipe.balance is not None}
    kinds |= {"plain": not any(kinds.values()), "shape": recipe.shape}
    kinds |= {"registry": source.is_a_registry, "quick": recipe.quick}
    measured: list[str] = [entry.difficulty] if entry and entry.difficulty else []
    measured += ["headroom"] if entry and entry.has_headroom else []
    origin = "simulated" if source.simulation else "real"
    return [*measured, origin, *(tag for tag, holds in kinds.items() if holds)]


def select(wanted: str) -> list[str]:
    """The problem of that name, or those that have each of the tags, as in ``open+real``."""
    if wanted in library_recipes().problems:
        return [wanted]
    entries, tags = read_entries(), set(wanted.split("+"))
    for tag in tags - set(TAGS):
        raise unknown_name(
            "problem or tag", tag, [*TAGS, *library_recipes().problems], " of the library"
        )
    return [
        name
        for name, recipe in library_recipes().problems.items()
        if tags <= {"all", *_versions_with(recipe), *tags_of(name, entries.get(name))}
    ]


def _versions_with(recipe: Recipe) -> list[str]:
    return [f"v{version}" for version in range(recipe.since, library_recipes().version + 1)]


def _matching_file(figures: Path, name: str) -> Path:
    return figures.with_suffix(".matchings") / f"{name}.txt"


def _shipped() -> Path:
    return FOLDER / "library" / "best-known.toml"
