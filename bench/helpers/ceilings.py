"""The largest input that robustz takes, and readers that refuse more before memory runs out.

docs/reference/ceilings.md states the same limits.
"""

import io
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

from robustz.helpers.errors import InputError

MOST_BYTES = 2 * 10**9
"""Of a file, once it is unpacked."""
MOST_CELLS = MOST_BYTES // 8
"""Of a table in a format that can store many in few bytes."""
MOST_SETTINGS_BYTES = 10 * 10**6
DEEPEST_NESTING = 100
MOST_MATCHINGS = 100_000
"""Of draws, and of reruns."""
MOST_CONTROLS_IN_A_SET = 1_000
MOST_REPEATS = 100_000
MOST_LEVELS = 1_000
"""Of a covariate, each of which becomes a column of numbers."""

_KEEP_LESS = "save only the rows and columns that you use"

Parsed = TypeVar("Parsed")


def require_size(size: int, name: str, most: int | None = None) -> None:
    """Refuse more bytes than a table may have, or than ``most``."""
    limit, remedy = (MOST_BYTES, f"; {_KEEP_LESS}") if most is None else (most, "")
    if size > limit:
        raise InputError(
            f"{name} is too large: the limit is {limit // 10**6:,} MB, once unpacked{remedy}"
        )


def require_cells(rows: int, columns: int, name: str) -> None:
    """Refuse a table that spans too many cells."""
    if rows * columns > MOST_CELLS:
        raise InputError(
            f"{name} is too large: it spans {rows:,} rows and {columns:,} columns, and the limit "
            f"is {MOST_CELLS:,} cells; {_KEEP_LESS}"
        )


def read_within(path: Path, most: int | None = None) -> bytes:
    """Return a file's content, unless it is too large. A pipe's size is known only by reading."""
    require_size(path.stat().st_size, path.name, most)
    content = bytearray()
    with path.open("rb") as file:
        while chunk := file.read(2**24):
            content += chunk
            require_size(len(content), path.name, most)
    return bytes(content)


def unpack_within(
    content: bytes, opener: Callable[[io.BytesIO], io.BufferedIOBase], name: str
) -> bytes:
    """Decompress a file, unless it is too large. It is measured first, which takes no memory."""
    size = 0
    with opener(io.BytesIO(content)) as stream:
        while chunk := stream.read(2**20):
            size += len(chunk)
            require_size(size, name)
    with opener(io.BytesIO(content)) as stream:
        return stream.read()


def require_archive_size(archive: zipfile.ZipFile, name: str) -> None:
    """Refuse an archive that unpacks to too many bytes."""
    require_size(sum(member.file_size for member in archive.infolist()), name)


def parse_nested(parse: Callable[[], Parsed], name: str) -> Parsed:
    """Return what a parser of TOML or JSON gives, unless its tables and lists nest too deeply."""
    too_deep = InputError(f"{name} is nested too deeply: the limit is {DEEPEST_NESTING} levels")
    try:
        parsed = parse()
    except RecursionError:
        raise too_deep from None
    level: list[object] = [parsed]
    for _ in range(DEEPEST_NESTING):
        level = [member for each in level for member in _members(each)]
    if any(isinstance(each, dict | list) for each in level):
        raise too_deep
    return parsed


def _members(value: object) -> Iterable[object]:
    if isinstance(value, dict):
        return value.values()
    return value if isinstance(value, list) else ()
