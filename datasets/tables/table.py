"""A user's table, whose columns are found by name and read as numbers or as labels.

A column is converted only when it is used, so a flaw in any other does no harm. What had to be
assumed about a column is added to the table's notes, and what cannot be told is refused.
"""

from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from robustz.datasets.tables import dates, numerals
from robustz.datasets.tables.file_format import FileFormat
from robustz.datasets.tables.missing import Declared, MissingValues, splits
from robustz.datasets.tables.spellings import R_MISSING, fold, spelling, tidy
from robustz.helpers.arrays import Bools, Floats, Ints
from robustz.helpers.errors import InputError, unknown_name
from robustz.helpers.options import flag
from robustz.helpers.text import abridged

_ROWS_OF_EVIDENCE = 2000
# Also as single precision is read, through its shortest decimal.
_R_MISSING_NUMBERS = (R_MISSING, float(str(np.float32(R_MISSING))))


@dataclass(frozen=True)
class Table:
    """The cells as they were read, and all that decides what they mean."""

    frame: pd.DataFrame
    """Indexed by what messages call a row: for a file, its number in a spreadsheet."""
    name: str
    missing: MissingValues = field(default_factory=MissingValues)
    decimal: str | None = None
    separator: str | None = None
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    """Stata's, SPSS's and haven's names for a column's codes."""
    units: dict[str, str] = field(default_factory=dict)
    date_order: dates.Order | None = None
    notes: list[str] = field(default_factory=list)
    notes_on_missing: list[str] = field(default_factory=list)
    """Those of the notes that say why a value counts as missing."""
    dates_read: dict[str, str] = field(default_factory=dict)
    """The columns that have been read as dates, with the unit that they count in."""
    faults: dict[str, str] = field(default_factory=dict)
    """Why a column cannot be used. The frame holds what can be shown of it."""
    may_be_garbled: bool = False
    """Whether the headers were decoded by an encoding that the user can overrule."""

    def __post_init__(self) -> None:
        names = pd.Series([tidy(name) for name in self.frame.columns if tidy(name)], dtype=object)
        if names.duplicated().any():
            repeated = abridged(map(repr, names[names.duplicated()].unique()))
            raise InputError(f"{self.name} has duplicate headers: {repeated}; rename or remove one")

    def with_missing(self, form: FileFormat, usual: Collection[str] = ()) -> Self:
        """Apply what the user says of missing values. ``usual`` are the file type's own marks."""
        missing = MissingValues.of(form.missing, form.not_missing, usual, self._declared)
        by_label: list[Declared] = []
        for header, labels in self.value_labels.items():
            texts = missing.texts(header)
            by_label += (Declared(code, header) for code in labels if labels[code] in texts)
        return replace(self, missing=replace(missing, missing=[*missing.missing, *by_label]))

    def for_ids(self) -> Self:
        """Return the table as its ids are read, in which a code for missing is just a number."""
        return replace(self, missing=self.missing.for_ids())

    def _declared(self, text: str) -> Declared:
        """Read a value of ``--missing``, which may name its column as ``COL=VALUE``."""
        readings = list(splits(text))
        for name, value in readings:
            if self.has(name):
                return Declared(value, self.header(name))
        is_label = any(text in labels.values() for labels in self.value_labels.values())
        if readings and not is_label:
            headers = filter(None, map(tidy, self.frame.columns))
            raise unknown_name("column", readings[0][0], headers, f" in the value {text!r}")
        return Declared(text)

    def header(self, name: str) -> str:
        """Return a column's name as the table spells it, by which two names can be compared."""
        return str(self.column(name).name)

    def names_of_codes(self, name: str) -> dict[str, str]:
        """Return a column's value labels, by their codes."""
        return self.value_labels.get(self.header(name), {})

    def has(self, name: str) -> bool:
        """Return whether a column has this name, whatever its case and spacing."""
        return fold(name) in self._folded_headers

    def column(self, name: str) -> "pd.Series[Any]":
        """Return the column of this name, or the only one that differs in case or spacing."""
        headers, tidied, folded = self._headers, tidy(name), fold(name)
        found = [i for i, header in enumerate(headers) if header == tidied]
        found = found or [i for i, header in enumerate(self._folded_headers) if header == folded]
        if len(found) > 1:
            choices = abridged(repr(headers[i]) for i in found)
            raise InputError(f"duplicate headers: {name!r} could be {choices}; give its exact case")
        if not found:
            raise self._unknown_column(name, headers)
        if fault := self.faults.get(str(self.frame.columns[found[0]])):
            raise InputError(f"column {name!r} in {self.name} cannot be read: {fault}")
        return self.frame.iloc[:, found[0]]

    @cached_property
    def _headers(self) -> list[str]:
        return [tidy(header) for header in self.frame.columns]

    @cached_property
    def _folded_headers(self) -> list[str]:
        return [fold(header) for header in self.frame.columns]

    def _unknown_column(self, name: str, headers: list[str]) -> InputError:
        if "," in name and all(map(self.has, name.split(","))):
            return InputError(f"unknown column {name!r}; give the flag once for each column")
        error = unknown_name("column", name, filter(None, headers), f" in {self.name}")
        if self.may_be_garbled and not "".join([name, *headers]).isascii():
            return InputError(f"{error} (if letters look wrong, set {flag('--encoding')})")
        return error

    def labels(self, name: str) -> tuple[Ints, list[str]]:
        """Return each row's place among the distinct labels (−1 if missing), and the labels."""
        raw_codes, values = _factorize(self.column(name), name)
        texts = pd.Series([spelling(value) for value in values.tolist()], dtype=object)
        is_missing = texts.isin(self.missing.texts(self.header(name)))
        is_missing |= self._is_missing_code(name, texts)
        codes, labels = pd.factorize(texts.mask(is_missing | self._spell_r_missing(name, texts)))
        _require_one_encoding(labels, name)
        return np.append(codes, -1)[raw_codes].astype(np.int64), list(labels)

    def numbers(self, name: str) -> Floats:
        """Return the column as floats, with NaN where a value is missing."""
        values = self._numbers(name)
        if unit := self.units.get(self.header(name)):
            self.dates_read[self.header(name)] = unit
            self.notes.append(f"column {name!r} is read in {unit}")
        codes = self.missing.codes(self.header(name))
        is_missing = np.isin(values, codes) | self._are_r_missing(name, values)
        return np.where(is_missing, np.nan, values)

    def _are_r_missing(self, name: str, values: Floats) -> Bools:
        """Return which values are R's missing integer, with a note if any is."""
        found: Bools = np.isin(values, _R_MISSING_NUMBERS)
        if found.any():
            note = f"{R_MISSING} in column {name!r} counts as missing: it is R's NA for integers"
            self.notes.append(note)
            self.notes_on_missing.append(note)
        return found

    def _spell_r_missing(self, name: str, texts: "pd.Series[Any]") -> Bools:
        values = np.zeros(len(texts))
        likely = np.array([text.startswith("-2") for text in texts], bool)
        values[likely] = pd.to_numeric(texts[likely], errors="coerce").to_numpy(float)
        return self._are_r_missing(name, values)

    def _is_missing_code(self, name: str, texts: "pd.Series[Any]") -> Bools:
        if not len(codes := self.missing.codes(self.header(name))):
            return np.zeros(len(texts), bool)
        return np.isin(pd.to_numeric(texts, errors="coerce").to_numpy(float), codes)

    def is_single(self, name: str) -> bool:
        """Return whether the column is stored in less than double precision."""
        return _is_single(self.column(name))

    def _numbers(self, name: str) -> Floats:
        column = self.column(name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        if column.dtype.kind in "mM" and not isinstance(column.dtype, pd.ArrowDtype):
            self._note_dates(name, "days")
            return dates.from_stamps(column)
        if column.dtype.kind in "biuf":
            return _as_floats(column)
        # Each distinct value is read once, and stands for its first row.
        codes = _factorize(column, name)[0]
        distinct = column.iloc[np.flatnonzero(~pd.Series(codes).duplicated() & (codes >= 0))]
        return np.append(self._cell_by_cell(name, distinct), np.nan)[codes]

    def _cell_by_cell(self, name: str, cells: "pd.Series[Any]") -> Floats:
        """Read a column of texts, among which a spreadsheet may have true numbers too."""
        values = np.full(len(cells), np.nan)
        is_number = np.zeros(len(cells), bool)
        if cells.dtype == object:
            is_number = cells.map(lambda cell: isinstance(cell, Real | Decimal)).to_numpy(bool)
            values[is_number] = cells[is_number].to_numpy(float)
        try:
            texts = _as_texts(cells[~is_number])
        except UnicodeError:
            raise InputError(f"column {name!r} must be numeric, but holds raw bytes") from None
        places = np.flatnonzero(~is_number)
        # Among dates, or yes and no, R's missing integer would be a stray word.
        is_r_missing = (texts == str(R_MISSING)).to_numpy(bool)
        values[places[is_r_missing]] = R_MISSING
        is_present = ~texts.isin(self.missing.texts(self.header(name))).to_numpy() & ~is_r_missing
        values[places[is_present]] = self._parse(name, texts[is_present])
        return values

    def rows(self, positions: Iterable[int]) -> str:
        """Name the rows at these positions for a message, as in "rows 4, 7"."""
        labels = self.frame.index[list(positions)]
        return f"row{'s' if len(labels) > 1 else ''} {abridged(labels)}"

    def _note_dates(self, name: str, unit: str) -> None:
        self.dates_read[self.header(name)] = unit
        self.notes.append(f"the dates in column {name!r} are read as {unit}")

    def _parse(self, name: str, texts: "pd.Series[str]") -> Floats:
        """Read distinct texts as dates, as yes and no, or as numbers."""
        if counted := dates.from_texts(texts, self.date_order, name):
            self._note_dates(name, counted.unit)
            return counted.values
        if (truths := numerals.as_truths(texts)) is not None:
            return truths
        if numerals.are_percentages(texts):
            self.notes.append(f"the percentages in column {name!r} are read as shares: 5% is 0.05")
        readings = numerals.Readings(texts)
        marks = [mark for mark in readings.marks if self.decimal in (None, mark)]
        if not marks:
            fault = readings.first_fault(self.decimal)
            raise InputError(f"column {name!r} must be numeric, but {fault}")
        if len(marks) > 1 and (example := readings.first_marked()):
            return readings.values(self._settle_decimal_mark(name, example, readings.all_marked()))
        return readings.values(marks[0])

    def _settle_decimal_mark(self, name: str, example: numerals.Cell, all_marked: bool) -> str:
        """Return the decimal mark of a column like 1.234, which may be near one or a thousand."""
        elsewhere = self._certain_decimal_marks()
        has_point = "," not in example.text
        mark = None
        if has_point and self.separator == ",":
            if elsewhere != {","}:
                return "."
        elif len(elsewhere) == 1:
            [mark] = elsewhere
        elif has_point and all_marked and self.separator != ";":
            mark = "."
        cell = f"{example.text!r} in column {name!r}"
        if mark is None:
            raise InputError(
                f"{cell}, row {example.row}, is ambiguous: its mark may be decimal or separate "
                f"thousands; say which mark is decimal with {flag('--decimal', '.')} or "
                f"{flag('--decimal', ',')}"
            )
        role = "a decimal mark" if mark in example.text else "a thousands separator"
        self.notes.append(f"{cell} is read with {role}; {flag('--decimal')} changes that")
        return mark

    def _certain_decimal_marks(self) -> set[str]:
        """Return the marks of those columns of numbers that can be read in one way only."""
        certain = set()
        for header, column in self.frame.head(_ROWS_OF_EVIDENCE).items():
            if pd.api.types.is_string_dtype(column):
                with suppress(UnicodeError):  # raw bytes are no evidence
                    texts = _as_texts(column)
                    present = texts[~texts.isin(self.missing.texts(str(header)))]
                    marks = numerals.Readings(present).marks
                    certain.update(marks if len(marks) == 1 else [])
        return certain


def _require_one_encoding(labels: Iterable[str], name: str) -> None:
    """Refuse a label that stands both plain and garbled, as when files were joined end to end."""
    accented = {label for label in labels if not label.isascii()}
    for label in sorted(accented):
        for code_page in ("cp1252", "latin-1"):
            garbled = tidy(label.encode(errors="replace").decode(code_page, "backslashreplace"))
            if garbled in accented:
                raise InputError(
                    f"column {name!r} has both {label!r} and {garbled!r}, which are one text in "
                    "two encodings; save all the rows in the same one"
                )


def _as_texts(column: "pd.Series[Any]") -> "pd.Series[str]":
    return column.astype("string[pyarrow]").fillna("").str.strip()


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
