"""Text tables: CSV, TSV and their relatives."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from functools import partial
from itertools import chain, islice

import pandas as pd
import pyarrow as pa

from robustz.datasets.tables.header import ROWS_SEARCHED, find_header
from robustz.helpers.errors import InputError
from robustz.helpers.wording import counted

_SEPARATORS = (",", ";", "\t", "|", " ")
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
_WITH_POINT = re.compile(r"-?\d*\.(\d\d?|\d{4,})|-?0\.\d+")
_CELLS_PER_BATCH = 200_000
_HEAD = 2**18
_LINES_PER_HEADER = 30


def read_delimited(
    text: str, name: str, wanted: Collection[str], separator: str | None
) -> tuple[pd.DataFrame, str]:
    """The cells as text, indexed by row number, and the separator."""
    csv.field_size_limit(2**31 - 1)
    separator = _SEPARATOR_NAMES.get(separator or "", separator)
    if separator is not None and (len(separator) != 1 or separator in '"\n\r'):
        raise InputError(f"the separator must be one character, tab or space, not {separator!r}")
    if hint := _EXCEL_HINT.match(text):
        separator, text = separator or hint[1], text[hint.end() - 1 :]
    lines = text[:_HEAD].split("\n")[: ROWS_SEARCHED + _LINES_PER_HEADER]
    # Each line is tried as a start, so that a stray quote in a title cannot hide the header.
    starts = ["\n".join(lines[line : line + _LINES_PER_HEADER]) for line in range(len(lines))]
    headers = {
        candidate: find_header([next(_rows(start, candidate), []) for start in starts], wanted)
        for candidate in ([separator] if separator else _SEPARATORS)
    }
    # Spaces also stand within names and titles, so they separate only if nothing else does.
    chosen = max(headers, key=lambda s: (headers[s].wanted_names, headers[s].width * (s != " ")))
    if not headers[chosen].width:
        raise InputError(f"{name} is empty")
    header = headers[chosen].row
    text = text.split("\n", header)[-1]
    is_quoted = all(line.startswith('"') for line in lines[header : header + 2])
    read = partial(_frame, header=header, name=name, separator=chosen, is_quoted=is_quoted)
    try:
        return read(_rows(text, chosen, strict=True)), chosen
    except csv.Error:
        pass
    # Spaces after a closing quote, or quotes that are only text, are harmless. A quote that
    # swallows the following rows is not.
    for number, line in enumerate(text.split("\n"), header + 1):
        cells = next(_rows(line + "\n", chosen), [])
        if cells and cells[-1].endswith("\n"):
            raise InputError(f"{name}, line {number}: a quotation mark is opened and not closed")
    return read(_rows(text, chosen)), chosen


def _rows(text: str, separator: str, strict: bool = False) -> Iterator[list[str]]:
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8")
    if separator == " ":
        lines = (line.strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _frame(
    rows: Iterator[list[str]], header: int, name: str, separator: str, is_quoted: bool
) -> pd.DataFrame:
    names, top = next(rows), list(islice(rows, ROWS_SEARCHED))
    if not top:
        raise InputError(f"{name} has a header but no rows")
    widest = max(map(len, top))
    if names[0] == "#" and widest == len(names) - 1:
        names = names[1:]  # NumPy writes its header as a comment
    named = max(place for place, title in enumerate(names, 1) if title.strip())
    # Between commas, a field too many could also be the end of a number with a decimal comma.
    if _has_row_names(top, len(names)) and (separator != "," or is_quoted or _has_points(top)):
        names = ["", *names]
    width, first, number = len(names), header + 2, 0
    # Cells go into one flat list: keeping millions of rows would busy the garbage collector.
    cells: list[str] = []
    batches = []
    for number, row in enumerate(chain(top, rows), first):
        cells += row if len(row) == width else _fitted(row, width, name, number, separator)
        if widest < named:
            widest = max(widest, len(row))
        if len(cells) >= _CELLS_PER_BATCH:
            batches.append(_columns(cells, width))
            cells = []
    if 0 < widest < named:
        raise InputError(
            f"{name} has {named} names in its header but at most {widest} fields "
            f"in a row; check the header, or set --separator"
        )
    batches.append(_columns(cells, width))
    columns = [pd.arrays.ArrowStringArray(pa.chunked_array(c)) for c in zip(*batches, strict=True)]
    frame = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(first, number + 1))
    return frame.set_axis(names, axis="columns")


def _columns(cells: list[str], width: int) -> list[pa.Array]:
    return [pa.array(cells[column::width], pa.large_string()) for column in range(width)]


def _has_row_names(rows: list[list[str]], width: int) -> bool:
    """R's write.table gives the rows' names no header."""
    filled = [row for row in rows if row]
    return (
        {len(row) for row in filled} == {width + 1}
        and len({row[0] for row in filled}) == len(filled)
        and any(row[-1].strip() for row in filled)
    )


def _has_points(rows: list[list[str]]) -> bool:
    """Whether rows are numbered, and have decimal points."""
    is_numbered = all(row[0].isdecimal() for row in rows if row)
    return is_numbered and any(_WITH_POINT.fullmatch(cell) for row in rows for cell in row)


def _fitted(row: list[str], width: int, name: str, number: int, separator: str) -> list[str]:
    if row and (row[0].partition(" ")[0] == "#" or (row[0].startswith("#") and len(row) == 1)):
        return [""] * width
    if any(cell.strip() for cell in row[width:]):
        raise InputError(
            f"{name}, row {number}, has {counted(len(row), 'field')} but the header has {width}; "
            f"quote values that contain {separator!r}, give a first column of row names a "
            "header, or set --separator"
        )
    return row[:width] + [""] * (width - len(row))
