"""Options that are declared once, on a setting's field, and spelt in each user's own language.

What is the flag ``--time-limit 5`` on the command line is ``time_limit=5`` in Python and
``time_limit = 5`` in R. A message that advises an option calls `flag`, and so fits all three.
"""

import json
import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal, get_type_hints


@dataclass(frozen=True)
class Option:
    """How a field is set by the user. It stands in the field's ``Annotated``.

    The field's name is also the key in a study file, and the argument in Python and R.
    """

    metavar: str
    """Empty for a switch."""
    help: str
    flag: str = ""
    """Only if it is not the field's name with hyphens."""
    kind: Literal["text", "number", "whole", "count", "seconds", "probability"] = "text"
    repeats: bool = False
    read: Callable[[Any], Any] = lambda given: given
    """Turns what a user types or passes into what a study file would hold."""
    read_flag: Callable[[Any], Any] | None = None
    """Takes the place of ``read`` where the command line has a form of its own."""
    in_python: Literal["value", "table", "absent"] = "value"
    """A file on the command line is a table in Python. Some options concern files alone."""

    def flag_for(self, name: str) -> str:
        """Return the option's flag, given its field's name."""
        return self.flag or f"--{name.replace('_', '-')}"


def options_of(*models: type) -> dict[str, Option]:
    """Return the options that these classes declare, by the names of their fields."""
    return {
        name: mark
        for model in models
        for name, hint in get_type_hints(model, include_extras=True).items()
        for mark in getattr(hint, "__metadata__", ())
        if isinstance(mark, Option)
    }


def read_options(model: type, given: Mapping[str, Any], as_flags: bool = False) -> dict[str, Any]:
    """Return those of the given values that the model declares, as a study file would hold them."""
    readers = {
        name: option.read_flag if as_flags and option.read_flag else option.read
        for name, option in options_of(model).items()
    }
    return {name: readers[name](value) for name, value in given.items() if name in readers}


def several(given: object) -> list[Any]:
    """Return as a list an argument that may be None, one value or many."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(given)
    return [] if given is None else [given]


class Dialect:
    """A way to spell options. This one is the command line's."""

    def spell(self, flag: str, values: Sequence[object]) -> str:
        """Return the option as the user would type it, with any values."""
        return " ".join(f"{flag} {shlex.quote(str(value))}" for value in values) or flag

    def in_a_sentence(self, spelt: str) -> str:
        """Set a spelt option off from the words around it."""
        return spelt

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """Make `flag` speak this dialect within the block."""
        token = _IN_FORCE.set(self)
        try:
            yield
        finally:
            _IN_FORCE.reset(token)


@dataclass(frozen=True)
class Arguments(Dialect):
    """The dialect of a language in which the options are a function's arguments."""

    options: Mapping[str, Option]
    equals: str
    true: str
    sequence: str
    """With ``{}`` for the items."""
    outputs: Mapping[str, str]
    """For each flag that asks for an output, the part of the result that gives it."""

    def spell(self, flag: str, values: Sequence[object]) -> str:
        if flag in self.outputs:
            return self.outputs[flag]
        for name, option in self.options.items():
            if option.flag_for(name) == flag:
                return self._argument(name, option, values)
        return super().spell(flag, values)

    def in_a_sentence(self, spelt: str) -> str:
        return spelt if spelt.startswith("--") else f"`{spelt}`"

    def _argument(self, name: str, option: Option, values: Sequence[object]) -> str:
        if not option.metavar:
            return f"{name}{self.equals}{self.true}"
        if not values:
            return name
        items = ", ".join(json.dumps(value, ensure_ascii=False, default=int) for value in values)
        return f"{name}{self.equals}{self.sequence.format(items) if option.repeats else items}"


_IN_FORCE: ContextVar[Dialect] = ContextVar("dialect", default=Dialect())  # noqa: B039


def flag(name: str, *values: object) -> str:
    """Return an option for a sentence, as the user of the dialect in force would write it."""
    return _IN_FORCE.get().in_a_sentence(as_typed(name, *values))


def as_typed(name: str, *values: object) -> str:
    """Return an option as `flag` does, for a line of its own that the user can copy."""
    return _IN_FORCE.get().spell(name, values)
