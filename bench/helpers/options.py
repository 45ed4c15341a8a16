"""Options that are declared once, on a setting's field, for the command line and for Python."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_type_hints


@dataclass(frozen=True)
class Option:
    """Stands in a field's ``Annotated``. The field's name is also the key and the argument."""

    metavar: str
    """Empty for a switch."""
    help: str
    flag: str = ""
    """Unless it is the name, with hyphens."""
    kind: Literal["text", "number", "whole", "count", "seconds", "probability"] = "text"
    words: tuple[str, ...] = ()
    """Values that are words, and that the ``metavar`` does not list."""
    repeats: bool = False
    read: Callable[[Any], Any] = lambda given: given
    """From what a user types or passes, to what a study file would hold."""
    read_flag: Callable[[Any], Any] | None = None
    """In its place, where the command line has a form of its own."""
    in_python: Literal["value", "table", "absent"] = "value"
    """A file on the command line is a table in Python. Some options concern files alone."""

    def flag_for(self, name: str) -> str:
        return self.flag or f"--{name.replace('_', '-')}"


def options_of(*owners: type) -> dict[str, Option]:
    hints = (get_type_hints(owner, include_extras=True).items() for owner in owners)
    return {
        name: mark
        for fields in hints
        for name, hint in fields
        for mark in getattr(hint, "__metadata__", ())
        if isinstance(mark, Option)
    }


def read_options(owner: type, given: Mapping[str, Any], as_flags: bool = False) -> dict[str, Any]:
    """The values of those that are given and are the ``owner``'s."""
    readers = {
        name: (as_flags and option.read_flag) or option.read
        for name, option in options_of(owner).items()
    }
    return {name: readers[name](value) for name, value in given.items() if name in readers}


def several(given: object) -> list[Any]:
    """None, one, or many."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(given)
    return [] if given is None else [given]
