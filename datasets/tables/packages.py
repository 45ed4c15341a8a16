"""The files of Stata, SPSS and SAS. Their own kinds of missing value are read as missing."""

import io
import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustz.datasets.tables.decoding import Decoder
from robustz.datasets.tables.display_formats import SAS, SPSS, STATA, Formats
from robustz.datasets.tables.spellings import spelling, tidy
from robustz.datasets.tables.stored import Column, Stored
from robustz.helpers.ceilings import require_cells

# ReadStat gives up on a whole file at one stray byte. In this encoding each byte is a character,
# so the bytes can be had back, and decoded column by column.
_BYTES = "ISO-8859-1"


class Package(NamedTuple):
    signature: re.Pattern[bytes]
    reader: str
    formats: Formats

    def read(self, content: bytes, **options: object) -> tuple[pd.DataFrame, Any]:
        import pyreadstat

        # Its own conversion knows only some spellings of each format, and leaves others as numbers.
        frame, about = getattr(pyreadstat, self.reader)(
            io.BytesIO(content), disable_datetime_conversion=True, **options
        )
        return frame, about


_PACKAGES = (
    Package(re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01"), "read_dta", STATA),
    Package(re.compile(rb"\$FL[23]"), "read_sav", SPSS),
    Package(re.compile(rb"\0{12}\xc2\xea\x81\x60"), "read_sas7bdat", SAS),
    Package(re.compile(rb"HEADER RECORD\*{7}LIB"), "read_xport", SAS),
)


def package_of(content: bytes) -> Package | None:
    return next((package for package in _PACKAGES if package.signature.match(content)), None)


def read_package(content: bytes, file: str, package: Package, encoding: str | None) -> Stored:
    decoder = Decoder(encoding, _declared_encoding(content, package))
    about = package.read(content, encoding=_BYTES, metadataonly=True)[1]
    require_cells(about.number_rows or 0, about.number_columns, file)
    long_texts = [
        name
        for name, width in about.variable_storage_width.items()
        if package.formats is STATA and not width
    ]
    others = [name for name in about.column_names if name not in long_texts]
    frame, found = package.read(content, encoding=_BYTES, usecols=others if long_texts else None)
    columns = []
    for name in about.column_names:
        stored = about.readstat_variable_types[name]
        if name in long_texts:
            column = _long_text(content, package, name, decoder, len(frame))
        elif stored == "string":
            column = decoder.column(_as_bytes(frame[name], _BYTES))
        else:
            numbers, shown = pd.to_numeric(frame[name]), about.original_variable_types[name]
            column = package.formats.read(numbers.to_numpy(float), shown or "") or Column(numbers)
            if stored == "float" and column.values.dtype.kind == "f":
                column = column._replace(values=column.values.astype(np.float32))
        labels = found.variable_value_labels.get(name, {})
        columns.append((decoder.name(name.encode(_BYTES)), _labelled(column, labels, decoder)))
    return Stored.of(columns)


def _declared_encoding(content: bytes, package: Package) -> str | None:
    import pyreadstat

    try:
        declared: str | None = package.read(content, metadataonly=True)[1].file_encoding
    except (pyreadstat.ReadstatError, UnicodeError):
        return None  # its own names and labels belie what it declares
    return declared


def _as_bytes(texts: "pd.Series[Any]", encoding: str) -> list[bytes | None]:
    return [text.encode(encoding) if isinstance(text, str) else None for text in texts.tolist()]


def _long_text(content: bytes, package: Package, name: str, decoder: Decoder, rows: int) -> Column:
    """Stata's strL, which pyreadstat takes for UTF-8, and pandas in old files for Latin-1."""
    try:
        texts = package.read(content, encoding=_BYTES, usecols=[name])[0][name]
        return decoder.column(_as_bytes(texts, "utf-8"))
    except UnicodeError:
        pass
    try:
        with warnings.catch_warnings(action="ignore", category=UnicodeWarning):
            frame = pd.read_stata(io.BytesIO(content), columns=[name], convert_categoricals=False)
        return decoder.column(_as_bytes(frame[name], _BYTES))
    except ValueError:
        return Column([None] * rows, "its long texts are not UTF-8")


def _labelled(column: Column, labels: dict[object, str], decoder: Decoder) -> Column:
    texts, flawed = decoder.texts([label.encode(_BYTES) for label in labels.values()])
    codes = [
        spelling(decoder.name(code.encode(_BYTES)) if isinstance(code, str) else code)
        for code in labels
    ]
    if flawed is not None and not column.fault:
        column = column._replace(fault=decoder.fault(f"the label of {codes[flawed]}"))
    named = {code: tidy(text) for code, text in zip(codes, texts, strict=True) if tidy(text)}
    return column._replace(value_labels=named)
