"""Finding the header below titles and empty rows, by the columns that the caller wants."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from robustz.datasets.tables.spellings import fold

ROWS_SEARCHED = 200


class Header(NamedTuple):
    """Ordered so that the likelier header is the greater."""

    wanted_names: int
    width: int
    row: int


def find_header(rows: Sequence[Sequence[object]], wanted: Collection[str]) -> Header:
    """The first row with the most wanted names; failing that, the first of the widest rows."""
    names = {fold(name) for name in wanted}
    best = Header(0, 0, 0)
    for row, cells in enumerate(rows[:ROWS_SEARCHED]):
        texts = [text for text in map(fold, cells) if text]
        candidate = Header(len(names.intersection(texts)), len(texts), row)
        if candidate[:2] > best[:2]:
            best = candidate
    return best
