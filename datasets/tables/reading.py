"""Opening a table, whatever its format. The content decides, not the file's extension."""

import bz2
import csv
import gzip
import io
import lzma
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from robustz.datasets.tables import arrow, workbooks
from robustz.datasets.tables.delimited import read_delimited
from robustz.datasets.tables.file_format import FileFormat
from robustz.datasets.tables.packages import package_of, read_package
from robustz.datasets.tables.spellings import MISSING_MARKS, spelling, tidy
from robustz.datasets.tables.stored import Stored
from robustz.datasets.tables.table import Table
from robustz.helpers.ceilings import read_within, unpack_within
from robustz.helpers.errors import InputError, one_line
from robustz.helpers.text import FLAW, FlawedTextError, decode, known_codec

_COMPRESSIONS: dict[bytes, Callable[[io.BytesIO], io.BufferedIOBase]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\0|\]\0\0\x80\0": lzma.open,
    rb"\(\xb5/\xfd": partial(pa.input_stream, compression="zstd"),
}
_R = re.compile(
    rb"RD[ABX][23]\r?\n[ABX]\r?\n|[BX]\n(\0\0\0[\2\3]|[\2\3]\0\0\0)|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}"
)
_CPORT = b"**COMPRESSED**"
_PICKLES = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")


def read_table(
    path: Path, wanted: Collection[str], form: FileFormat, helpful: Collection[str] = ()
) -> Table:
    """``wanted`` names some columns, by which the header, separator and sheet are found.

    Among sheets that have them all, the one with most of the ``helpful`` names is taken.
    """
    try:
        content = read_within(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return parse_table(content, path.name, wanted, form, helpful)


def parse_table(
    content: bytes,
    name: str,
    wanted: Collection[str],
    form: FileFormat,
    helpful: Collection[str] = (),
) -> Table:
    table = partial(Table, name=name, decimal=form.decimal, date_order=form.date_order)
    encoding = form.encoding and known_codec(form.encoding)
    try:
        content = _decompressed(content, name)
        if content.startswith((arrow.PARQUET, *arrow.FEATHER, arrow.STREAM)):
            return _typed(arrow.read_arrow(content, name, encoding), table, form)
        if package := package_of(content):
            found = read_package(content, name, package, encoding)
            return _typed(found, partial(table, may_be_garbled=True), form)
        if _R.match(content):
            from robustz.datasets.tables.r_frames import read_r

            found = read_r(content, name, wanted, helpful, form.sheet, encoding)
            return _typed(found, partial(table, may_be_garbled=True), form)
        if content.startswith(workbooks.SIGNATURES):
            frame = workbooks.read_workbook(content, name, wanted, helpful, form.sheet)
            return table(_without_empty_rows(frame, name)).with_missing(form, MISSING_MARKS)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        raise InputError(f"{name} is damaged or not a table ({one_line(error)})") from None
    if content.startswith(_CPORT):
        raise InputError(
            f"{name} is a SAS CPORT file; save it as .sas7bdat, or with the XPORT engine"
        )
    if content.startswith(_PICKLES):
        raise InputError(
            f"{name} is a Python pickle, which can run code when it is read; "
            "save the table with to_parquet() or to_csv()"
        )
    found, separator = _read_text(content, name, wanted, form)
    text = table(found.frame, separator=separator, faults=found.faults, may_be_garbled=True)
    return text.with_missing(form, MISSING_MARKS)


def _decompressed(content: bytes, name: str) -> bytes:
    openers = (opener for mark, opener in _COMPRESSIONS.items() if re.match(mark, content))
    if opener := next(openers, None):
        return unpack_within(lambda: opener(io.BytesIO(content)), name)
    return content


def _typed(found: Stored, table: Callable[..., Table], form: FileFormat) -> Table:
    """Make the table of a file that has types. The user may let only codes or labels count."""
    frame, faults, labels, units = found
    if form.value_labels == "labels":
        for name, own in labels.items():
            cells = frame[name].astype(object)
            frame[name] = cells.map(lambda code, own=own: own.get(spelling(code), code))
    numbered = frame.set_axis(pd.RangeIndex(1, len(frame) + 1))
    typed = table(numbered, value_labels=labels, units=units, faults=faults).with_missing(form)
    return replace(typed, value_labels={}) if form.value_labels else typed


def _read_text(
    content: bytes, name: str, wanted: Collection[str], form: FileFormat
) -> tuple[Stored, str]:
    """The cells, and their separator. A stray byte is the fault of its own column alone."""

    def read(text: str) -> tuple[Stored, str]:
        frame, separator = read_delimited(text, name, wanted, form.separator)
        return Stored(_without_empty_rows(frame, name), {}, {}, {}), separator

    try:
        return read(decode(content, name, form.encoding))
    except FlawedTextError as flawed:
        with suppress(InputError, csv.Error):
            found, separator = read(flawed.text)
            if any(map(Table(found.frame, name).has, wanted)):
                return _with_flaws(found, flawed), separator
        raise


def _with_flaws(found: Stored, flawed: FlawedTextError) -> Stored:
    frame = found.frame.copy()
    for place, (header, column) in enumerate(found.frame.items()):
        if len(cells := column[column.str.contains(FLAW, regex=False)]):
            found.faults[str(header)] = flawed.fault_of(cells.iloc[0])
            frame.isetitem(place, column.str.replace(FLAW, "\ufffd").array)
    return found._replace(frame=frame)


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
