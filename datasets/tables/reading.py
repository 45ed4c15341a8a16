"""Opening a table, whatever its format. The content decides, not the file's extension."""

import gzip
import io
from collections.abc import Collection
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from robustz.datasets.tables import arrow
from robustz.datasets.tables.delimited import read_delimited
from robustz.datasets.tables.file_format import FileFormat
from robustz.datasets.tables.header import find_header
from robustz.datasets.tables.packages import Labelled, package_of, read_package
from robustz.datasets.tables.spellings import fold, spelling, tidy
from robustz.datasets.tables.table import Table
from robustz.helpers.errors import InputError, abridged, one_line, unknown_name
from robustz.helpers.text import decode

_WORKBOOK = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_UNREADABLE = {
    (b"RDX", b"X\n\0\0\0"): "in R's own format; save it with write.csv or arrow::write_feather",
    (b"**COMPRESSED**",): "a SAS CPORT file; save it as .sas7bdat, or with the XPORT engine",
}


def read_table(path: Path, wanted: Collection[str], form: FileFormat) -> Table:
    """``wanted`` names some columns, by which the header, separator and sheet are found."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return parse_table(content, path.name, wanted, form)


def parse_table(content: bytes, name: str, wanted: Collection[str], form: FileFormat) -> Table:
    table = partial(Table, name=name, decimal=form.decimal, date_order=form.date_order)
    try:
        if content.startswith(b"\x1f\x8b"):
            content = gzip.decompress(content)
        if content.startswith((arrow.PARQUET, *arrow.FEATHER, arrow.STREAM)):
            return table(_numbered(arrow.read_arrow(content)), missing=form.chosen_missing)
        if package := package_of(content):
            frame, labels, units = _with_chosen_labels(
                read_package(content, package, form.encoding), form
            )
            return table(
                _numbered(frame), missing=form.chosen_missing, value_labels=labels, units=units
            )
        if content.startswith(_WORKBOOK):
            frame = _read_workbook(content, name, wanted, form.sheet)
            return table(_without_empty_rows(frame, name), missing=form.missing)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        raise InputError(f"{name} is damaged or not a table ({one_line(error)})") from None
    for signature, advice in _UNREADABLE.items():
        if content.startswith(signature):
            raise InputError(f"{name} is {advice}")
    text = decode(content, name, form.encoding)
    frame, separator = read_delimited(text, name, wanted, form.separator)
    return table(_without_empty_rows(frame, name), missing=form.missing, separator=separator)


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _with_chosen_labels(found: Labelled, form: FileFormat) -> Labelled:
    """The user can say that a label means missing, or that only codes or labels count."""
    for name, labels in found.value_labels.items():
        column = found.frame[name]
        if form.value_labels == "labels":
            found.frame[name] = column.astype(object).map(
                lambda code, own=labels: own.get(spelling(code), code)
            )
        elif codes := [code for code, label in labels.items() if label in form.chosen_missing]:
            found.frame[name] = column.mask(column.map(spelling).isin(codes))
    return found._replace(value_labels={}) if form.value_labels else found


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
