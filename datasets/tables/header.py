"""Finding the sheet, and its header below any titles, by the columns that the caller wants."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from robustz.datasets.tables.spellings import fold
from robustz.helpers.errors import InputError, unknown_name
from robustz.helpers.wording import abridged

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


def fitting_sheets(headers: Mapping[str, Sequence[str]], wanted: Collection[str]) -> list[str]:
    """Those that have every wanted column."""
    needed = len(set(map(fold, wanted)))
    return [title for title, names in headers.items() if _count(wanted, names) == needed > 0]


def choose_sheet(
    headers: Mapping[str, Sequence[str]],
    wanted: Collection[str],
    helpful: Collection[str],
    chosen: str | None,
    file: str,
    kind: str,
) -> str:
    """The ``chosen`` one, or the only one that fits, or else the nearest to fitting."""
    if chosen is not None:
        named = [title for title in headers if title == chosen]
        named = named or [title for title in headers if fold(title) == fold(chosen)]
        if len(named) != 1:
            raise unknown_name(kind, chosen, headers, f" in {file}")
        return named[0]
    if fitting := {t: _count(helpful, headers[t]) for t in fitting_sheets(headers, wanted)}:
        best = [title for title, count in fitting.items() if count == max(fitting.values())]
        if len(best) > 1:
            titles = abridged(map(repr, best))
            raise InputError(
                f"{file} has these columns in {kind}s {titles}; choose one with --sheet"
            )
        return best[0]
    return max(headers, key=lambda t: (_count(wanted, headers[t]), sum(map(bool, headers[t]))))


def _count(wanted: Collection[str], names: Sequence[str]) -> int:
    return len(set(map(fold, wanted)).intersection(map(fold, names)))
