"""Advice in the user's own language: messages name flags, which are arguments in Python and R."""

import json
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

from robustz.helpers.errors import InputError
from robustz.helpers.options import Option

_OUTPUTS = {"--plot": "plot()", "--json": "results"}
# What is in quotes is the user's own text. An apostrophe follows a letter, and so opens nothing.
_QUOTED_OR_FLAG = re.compile(
    r"""(?<!\w)(['"]).*?\1(?!\w)"""
    r"|(?<![\w-])(?P<flag>--[a-z]+(?:-[a-z]+)*)(?= (?P<number>\d+(?:\.\d+)?)\b| (?P<word>[a-z-]+)|)"
)


class Dialect:
    """That of the command line, in which all messages are written."""

    def spell(self, text: str) -> str:
        return text

    def covariates(self, columns: Iterable[str]) -> str:
        return shlex.join(word for column in columns for word in ("--covariate", column))

    @contextmanager
    def errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            error.args = (self.spell(str(error)),)
            raise


@dataclass(frozen=True)
class Arguments(Dialect):
    """That of a language in which the options are a function's arguments."""

    options: Mapping[str, Option]
    equals: str
    true: str
    sequence: str
    """With ``{}`` for the items."""

    def spell(self, text: str) -> str:
        names = {option.flag_for(name): name for name, option in self.options.items()}
        pieces, end = [], 0
        for found in _QUOTED_OR_FLAG.finditer(text):
            if found["flag"] in names:
                argument, typed = self._argument(names[found["flag"]], found)
            elif found["flag"] in _OUTPUTS:
                argument, typed = _OUTPUTS[found["flag"]], ""
            else:
                continue
            pieces += [text[end : found.start()], f"`{argument}`"]
            end = found.end() + (len(typed) + 1 if typed else 0)
        return "".join([*pieces, text[end:]])

    def covariates(self, columns: Iterable[str]) -> str:
        items = ", ".join(json.dumps(column, ensure_ascii=False) for column in columns)
        return f"covariates{self.equals}{self.sequence.format(items)}"

    def _argument(self, name: str, found: re.Match[str]) -> tuple[str, str]:
        """With the word after the flag, if that is its value."""
        option = self.options[name]
        if not option.metavar:
            return f"{name}{self.equals}{self.true}", ""
        if number := found["number"]:
            return f"{name}{self.equals}{number}", number
        if (word := found["word"]) in (*option.metavar.split("|"), *option.words):
            return f'{name}{self.equals}"{word}"', word
        return name, ""
