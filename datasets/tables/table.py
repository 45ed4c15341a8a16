"""A table whose columns are found by name and read as numbers or as labels."""

import unicodedata
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from robustz.arrays import Floats, Ints
from robustz.datasets.tables import numerals
from robustz.errors import InputError, abridged, unknown_name
from robustz.settings import Settings

MISSING_MARKS = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", ".", "?", "-")
_ROWS_OF_EVIDENCE = 2000


class FileFormat(Settings):
    """What to assume where a file does not say. None means: work it out."""

    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: tuple[str, ...] = MISSING_MARKS

    @property
    def chosen_missing(self) -> tuple[str, ...]:
        """For formats with a missing value of their own, in which NA is just text."""
        return () if self.missing == MISSING_MARKS else self.missing


def tidy(text: object) -> str:
    """Text without stray or invisible spaces, and with accents composed."""
    visible = str(text).replace("\u200b", "").replace("\ufeff", "")
    return " ".join(unicodedata.normalize("NFC", visible).split())


def fold(text: object) -> str:
    return tidy(text).casefold()


def spelling(value: object) -> str:
    """A cell as a label. A number is spelt alike whether it was stored as 7 or as 7.0."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return tidy(value)


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    """Indexed by what messages call a row: for a file, its number in a spreadsheet."""
    name: str
    missing: Collection[str] = ()
    decimal: str | None = None
    separator: str | None = None
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    """Stata's names for a column's codes."""
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        names = pd.Series([tidy(name) for name in self.frame.columns if tidy(name)], dtype=object)
        if names.duplicated().any():
            repeated = abridged(map(repr, names[names.duplicated()].unique()))
            raise InputError(f"{self.name} has duplicate headers: {repeated}; rename or remove one")

    def column(self, name: str) -> "pd.Series[Any]":
        """The column of this name, or the only one that differs from it in case or spacing."""
        headers = [tidy(header) for header in self.frame.columns]
        found = [i for i, header in enumerate(headers) if header == tidy(name)]
        found = found or [i for i, header in enumerate(headers) if fold(header) == fold(name)]
        if len(found) > 1:
            choices = abridged(repr(headers[i]) for i in found)
            raise InputError(f"duplicate headers: {name!r} could be {choices}; give its exact case")
        if not found:
            if "," in name and all(fold(part) in map(fold, headers) for part in name.split(",")):
                raise InputError(f"unknown column {name!r}; give the flag once for each column")
            error = unknown_name("column", name, filter(None, headers), f" in {self.name}")
            garbled = self.separator and not "".join([name, *headers]).isascii()
            raise InputError(
                f"{error} (if letters look wrong, set --encoding)" if garbled else str(error)
            )
        return self.frame.iloc[:, found[0]]

    def labels(self, name: str) -> tuple[Ints, list[str]]:
        """Each row's position among the column's distinct labels; −1 where it is missing."""
        raw_codes, values = _factorize(self.column(name), name)
        texts = pd.Series([spelling(value) for value in values.tolist()], dtype=object)
        codes, labels = pd.factorize(texts.mask(texts.isin(["", *self.missing])))
        return np.append(codes, -1)[raw_codes].astype(np.int64), list(labels)

    def numbers(self, name: str) -> Floats:
        """The column as floats, with NaN where a value is missing."""
        codes = pd.to_numeric(pd.Series(list(self.missing), dtype=object), errors="coerce")
        values = self._numbers(name)
        return np.where(np.isin(values, codes.to_numpy(float)), np.nan, values)

    def is_single(self, name: str) -> bool:
        """Whether the column is stored in less than double precision."""
        return _is_single(self.column(name))

    def _numbers(self, name: str) -> Floats:
        column = self.column(name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        if column.dtype.kind in "biuf":
            return _as_floats(column)
        # Each distinct value is parsed once, and stands for its first row.
        codes = _factorize(column, name)[0]
        distinct = column.iloc[np.flatnonzero(~pd.Series(codes).duplicated() & (codes >= 0))]
        values = np.full(len(distinct) + 1, np.nan)
        typed = np.zeros(len(distinct), bool)
        if distinct.dtype == object:
            typed = distinct.map(lambda cell: isinstance(cell, Real | Decimal)).to_numpy(bool)
            values[:-1][typed] = distinct[typed].to_numpy(float)
        texts = self._texts(distinct[~typed])
        present = (~texts.isin(["", *self.missing])).to_numpy()
        values[np.flatnonzero(~typed)[present]] = self._parse(name, texts[present])
        return values[codes]

    def rows(self, positions: Iterable[int]) -> str:
        """Rows as a message names them."""
        labels = self.frame.index[list(positions)]
        return f"row{'s' if len(labels) > 1 else ''} {abridged(labels)}"

    def _texts(self, column: "pd.Series[Any]") -> "pd.Series[str]":
        return column.astype("string[pyarrow]").fillna("").str.strip()

    def _parse(self, name: str, texts: "pd.Series[str]") -> Floats:
        if (days := numerals.as_days(texts)) is not None:
            self.notes.append(f"the dates in column {name!r} are read as days")
            return days
        if numerals.are_percentages(texts):
            self.notes.append(f"the percentages in column {name!r} are read as shares: 5% is 0.05")
        readings = numerals.Readings(texts)
        marks = [mark for mark in readings.marks if self.decimal in (None, mark)]
        if not marks:
            row, value, reason = readings.first_fault(self.decimal)
            raise InputError(
                f"column {name!r} must be numeric, but row {row} has {value!r}{reason}"
            )
        if len(marks) > 1 and (example := readings.ambiguous_example()):
            marks = [self._settle_decimal_mark(name, readings, *example)]
        return readings.values(marks[0])

    def _settle_decimal_mark(
        self, name: str, readings: numerals.Readings, row: object, value: str
    ) -> str:
        """Whether 1.234 or 1,234 is near one or near a thousand."""
        sample = self.frame.head(_ROWS_OF_EVIDENCE)
        evidence = set()
        for _, column in sample.items():
            if pd.api.types.is_string_dtype(column):
                texts = self._texts(column)
                marks = numerals.Readings(texts[~texts.isin(["", *self.missing])]).marks
                evidence.update(marks if len(marks) == 1 else [])
        is_point = "," not in value
        if is_point and self.separator == ",":
            if "," not in evidence or "." in evidence:
                return "."
        elif len(evidence) == 1 or (is_point and self.separator != ";" and readings.all_marked()):
            mark = evidence.pop() if len(evidence) == 1 else "."
            role = "a decimal mark" if mark in value else "a thousands separator"
            self.notes.append(
                f"{value!r} in column {name!r} is read with {role}; --decimal changes that"
            )
            return mark
        raise InputError(
            f"{value!r} in column {name!r}, row {row}, is ambiguous: its mark may be decimal or "
            "separate thousands; say which mark is decimal with --decimal . or --decimal ,"
        )


def _factorize(column: "pd.Series[Any]", name: str) -> tuple[Ints, "pd.Index[Any]"]:
    try:
        return pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise InputError(f"column {name!r} holds lists or other nested values") from None


def _is_single(column: "pd.Series[Any]") -> bool:
    return column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) < 8


def _as_floats(column: "pd.Series[Any]") -> Floats:
    if _is_single(column):
        # Through its shortest decimal, or a single-precision 7.8 would become 7.80000019.
        return column.to_numpy(np.float32, na_value=np.nan).astype(str).astype(float)
    return column.to_numpy(np.float64, na_value=np.nan)
