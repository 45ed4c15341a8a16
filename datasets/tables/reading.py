"""Opening a table, whatever its format. The content decides, not the file's extension."""

import gzip
import io
import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from robustz.datasets.tables.delimited import read_delimited
from robustz.datasets.tables.header import find_header
from robustz.datasets.tables.table import FileFormat, Table, fold, spelling, tidy
from robustz.errors import InputError, abridged, one_line, unknown_name
from robustz.text import decode

_WORKBOOK = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01")


def read_table(path: Path, wanted: Collection[str], form: FileFormat) -> Table:
    """``wanted`` names some columns, by which the header, separator and sheet are found."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return parse_table(content, path.name, wanted, form)


def parse_table(content: bytes, name: str, wanted: Collection[str], form: FileFormat) -> Table:
    try:
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        if content.startswith(b"PAR1"):
            return _read_parquet(content, name, form)
        if _STATA.match(content):
            return _read_stata(content, name, form)
        if content.startswith(_WORKBOOK):
            frame = _read_workbook(content, name, wanted, form.sheet)
            return Table(_without_empty_rows(frame, name), name, form.missing, form.decimal)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        raise InputError(f"{name} is damaged or not a table ({one_line(error)})") from None
    text = decode(content, name, form.encoding)
    frame, separator = read_delimited(text, name, wanted, form.separator)
    return Table(_without_empty_rows(frame, name), name, form.missing, form.decimal, separator)


def _read_parquet(content: bytes, name: str, form: FileFormat) -> Table:
    frame = pd.read_parquet(io.BytesIO(content))
    if any(frame.index.names):
        frame = frame.reset_index()
    return Table(
        frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), name, form.chosen_missing, form.decimal
    )


def _read_stata(content: bytes, name: str, form: FileFormat) -> Table:
    frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
    try:
        labelled = pd.read_stata(io.BytesIO(content))
    except ValueError:  # two codes share a label
        labelled = frame
    value_labels = {
        str(column): {spelling(c): spelling(v) for c, v in zip(frame[column], labels, strict=True)}
        for column, labels in labelled.select_dtypes("category").items()
    }
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    return Table(frame, name, form.chosen_missing, form.decimal, value_labels=value_labels)


def _read_workbook(
    content: bytes, name: str, wanted: Collection[str], sheet: str | None
) -> pd.DataFrame:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    titles = [title for title in book.sheet_names if sheet is None or fold(title) == fold(sheet)]
    if not titles:
        raise unknown_name("sheet", str(sheet), book.sheet_names, f" in {name}")
    sheets = {t: book.get_sheet_by_name(t).to_python(skip_empty_area=False) for t in titles}
    headers = {title: find_header(rows, wanted) for title, rows in sheets.items()}
    complete = [t for t in titles if headers[t].wanted_names == len(set(map(fold, wanted))) > 0]
    if len(complete) > 1:
        names = abridged(map(repr, complete))
        raise InputError(f"{name} has these columns in sheets {names}; choose one with --sheet")
    title = max(titles, key=lambda title: headers[title][:2])
    if not headers[title].width:
        raise InputError(f"{name} is empty")
    rows, header = sheets[title], headers[title].row
    names_of_columns = [spelling(cell) for cell in rows[header]]
    index = pd.RangeIndex(header + 2, len(rows) + 1)
    return pd.DataFrame(rows[header + 1 :], index, names_of_columns, dtype=object)


def _without_empty_rows(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Drop the rows, and the nameless columns, that hold nothing."""
    empty_rows, kept = np.ones(len(frame), bool), []
    for header, column in frame.items():
        nameless = not tidy(header)
        if nameless or empty_rows.any():
            blank = (column.astype("string").str.strip() == "").to_numpy(bool, na_value=True)
            empty_rows &= blank
        kept.append(not (nameless and blank.all()))
    if empty_rows.all():
        raise InputError(f"{name} has a header but no rows")
    return frame.loc[~empty_rows, kept]
