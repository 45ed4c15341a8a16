"""The library's one file of figures: each problem's digest, tag, best Z and best bound."""

import os
from pathlib import Path
from typing import Literal, get_args

import tomli_w
from pydantic import ConfigDict

from robustz.configs import FOLDER
from robustz.datasets.library.recipes import cookbook
from robustz.helpers.errors import unknown_name
from robustz.helpers.files import write_atomically
from robustz.helpers.settings import Settings, read_toml, validate

Difficulty = Literal["easy", "hard", "open"]
DIFFICULTIES: tuple[Difficulty, ...] = get_args(Difficulty)
TAGS = ("all", *DIFFICULTIES, "quick", "real", "simulated", "plain", "slack", "balance")
_HEADER = "# Written by `robustz fold-in`. docs/library.md describes the fields.\n\n"


class Entry(Settings):
    model_config = ConfigDict(allow_inf_nan=True)

    digest: str
    n: int
    class_pairs: int
    difficulty: Difficulty | None = None
    exact_s: float | None = None
    z: float | None = None
    z_by: str = ""
    bound: float | None = None
    bound_by: str = ""


def best_known_file() -> Path:
    return Path(os.environ.get("ROBUSTZ_BEST_KNOWN") or _shipped()).expanduser()


def read_entries() -> dict[str, Entry]:
    """A file of the user's own starts as a copy of the shipped one."""
    path = best_known_file() if best_known_file().exists() else _shipped()
    return {
        name: validate(Entry, fields, f"{name!r} in {path.name}")
        for name, fields in read_toml(path).items()
    }


def write_entries(entries: dict[str, Entry]) -> None:
    tables = {name: entries[name].model_dump(exclude_defaults=True) for name in sorted(entries)}
    write_atomically(best_known_file(), _HEADER + tomli_w.dumps(tables))


def tags_of(name: str, entry: Entry | None) -> list[str]:
    recipe = cookbook().problems[name]
    kinds = {"slack": recipe.slack is not None, "balance": recipe.balance is not None}
    kinds |= {"plain": not any(kinds.values()), "quick": recipe.quick}
    origin = "simulated" if cookbook().studies[recipe.study].simulation else "real"
    measured = [entry.difficulty] if entry and entry.difficulty else []
    return [*measured, origin, *(tag for tag, holds in kinds.items() if holds)]


def select(wanted: str) -> list[str]:
    """The problem of that name, or those that have each of the tags, as in ``open+real``."""
    if wanted in cookbook().problems:
        return [wanted]
    entries, tags = read_entries(), set(wanted.split("+"))
    for tag in tags - set(TAGS):
        raise unknown_name("problem or tag", tag, [*TAGS, *cookbook().problems], " of the library")
    return [
        name for name in cookbook().problems if tags <= {"all", *tags_of(name, entries.get(name))}
    ]


def _shipped() -> Path:
    return FOLDER / "library" / "best-known.toml"
