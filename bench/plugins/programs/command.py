"""A program's command line: its words, its placeholders, and the files that it names."""

import difflib
import json
import os
import re
import shlex
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from robustz.helpers.errors import InputError

PREFIX = "cmd:"
PLACEHOLDERS = ("instance", "n", "sense", "time_limit", "seed", "limits", "start")
_SCRIPTS = (".jar", ".jl", ".js", ".lua", ".pl", ".py", ".r", ".rb", ".sh")
_PLACEHOLDER = re.compile(r"\{([\w-]+)\}")


@dataclass(frozen=True)
class Command:
    text: str
    folder: Path
    """Where it runs."""

    @cached_property
    def words(self) -> list[str]:
        try:
            words = shlex.split(self.text)
        except ValueError as error:
            raise InputError(
                f"cannot split the command {self.text!r}: {str(error).lower()}"
            ) from None
        if not words:
            raise InputError(f"{PREFIX!r} needs a command, as in '{PREFIX}./search {{instance}}'")
        return [os.path.expanduser(word) for word in words]  # noqa: PTH111 (Path would drop "./")

    @property
    def placeholders(self) -> list[str]:
        return _PLACEHOLDER.findall(self.text)

    @property
    def labels(self) -> list[str]:
        """Names for it, from the shortest: the program or its script, and that with its flags."""
        fixed = [word for word in self.words if not _PLACEHOLDER.search(word)] or self.words
        scripts = (k for k, word in enumerate(fixed) if word.lower().endswith(_SCRIPTS))
        place = next(scripts, 0)
        stem = Path(fixed[place]).stem
        return [stem, " ".join([stem, *fixed[place + 1 :]]), PREFIX + self.text]

    @property
    def is_unbuilt(self) -> bool:
        """Whether the program is a file that does not exist."""
        return "/" in self.words[0] and not os.path.isfile(self.folder / self.words[0])  # noqa: PTH113

    def check_placeholders(self, options: Mapping[str, Any]) -> None:
        """Braces that look like none of ours stay as they are, since awk and others use them."""
        known = [*PLACEHOLDERS, *options]
        for name in set(self.placeholders) - set(known):
            if near := difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.55):
                raise InputError(
                    f"unknown placeholder {{{name}}} in the command; did you mean {{{near[0]}}}?"
                )

    def filled(self, values: Mapping[str, Any]) -> list[str]:
        """A value never becomes more than one word, whatever it holds."""

        def text_of(found: re.Match[str]) -> str:
            value = values.get(found[1], found[0])
            return value if isinstance(value, str) else json.dumps(value)

        return [_PLACEHOLDER.sub(text_of, word) for word in self.words]

    def files(self, options: Mapping[str, Any]) -> list[Path]:
        """The program, and each file that a word or a ``--flag=word`` names."""
        program, *rest = self.filled(options)
        names = [name for word in rest for name in (word, word.partition("=")[2])]
        paths = (self.folder / name for name in [self._locate(program), *names] if name)
        return list(dict.fromkeys(path for path in paths if os.path.isfile(path)))  # noqa: PTH113

    def why_unavailable(self, options: Mapping[str, Any]) -> str | None:
        program = self.filled(options)[0]
        if not (found := self._locate(program)):
            is_here = os.path.isfile(self.folder / program)  # noqa: PTH113 (a name may be too long)
            return f"the program {program!r} is not on the PATH" + (
                f"; write ./{program}" if is_here else ""
            )
        if not (self.folder / found).is_file():
            return f"the program {program!r} does not exist"
        if not os.access(self.folder / found, os.X_OK):
            return f"the program {program!r} is not executable"
        return None

    def _locate(self, program: str) -> str | None:
        return program if "/" in program else shutil.which(program)
