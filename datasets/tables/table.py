"""A table whose columns are found by name and read as numbers or as labels."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import Decimal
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
from robustz.helpers.wording import abridged

_ROWS_OF_EVIDENCE = 2000
# Also as single precision is read, through its shortest decimal.
_R_MISSING_NUMBERS = (R_MISSING, float(str(np.float32(R_MISSING))))


@dataclass(frozen=True)
class Table:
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
        """The name as the table spells it. Two names mean one column just if these agree."""
        return str(self.column(name).name)

    def names_of_codes(self, name: str) -> dict[str, str]:
        return self.value_labels.get(self.header(name), {})

    def has(self, name: str) -> bool:
        return fold(name) in map(fold, self.frame.columns)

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
            garbled = self.may_be_garbled and not "".join([name, *headers]).isascii()
            raise InputError(
                f"{error} (if letters look wrong, set --encoding)" if garbled else str(error)
            )
        if fault := self.faults.get(str(self.frame.columns[found[0]])):
            raise InputError(f"column {name!r} in {self.name} cannot be read: {fault}")
        return self.frame.iloc[:, found[0]]

    def labels(self, name: str) -> tuple[Ints, list[str]]:
        """Each row's position among the column's distinct labels; −1 where it is missing."""
        raw_codes, values = _factorize(self.column(name), name)
        texts = pd.Series([spelling(value) for value in values.tolist()], dtype=object)
        is_missing = texts.isin(self.missing.texts(self.header(name)))
        is_missing |= self._is_missing_code(name, texts)
        codes, labels = pd.factorize(texts.mask(is_missing | self._spell_r_missing(name, texts)))
        return np.append(codes, -1)[raw_codes].astype(np.int64), list(labels)

    def numbers(self, name: str) -> Floats:
        """The column as floats, with NaN where a value is missing."""
        values = self._numbers(name)
        if unit := self.units.get(self.header(name)):
            self.dates_read[self.header(name)] = unit
            self.notes.append(f"column {name!r} is read in {unit}")
        codes = self.missing.codes(self.header(name))
        is_missing = np.isin(values, codes) | self._are_r_missing(name, values)
        return np.where(is_missing, np.nan, values)

    def _are_r_missing(self, name: str, values: Floats) -> Bools:
        found: Bools = np.isin(values, _R_MISSING_NUMBERS)
        if found.any():
            self.notes.append(
                f"{R_MISSING} in column {name!r} counts as missing, since it is R's NA for integers"
            )
        return found

    def _spell_r_missing(self, name: str, texts: "pd.Series[Any]") -> Bools:
        values, likely = np.zeros(len(texts)), np.array([t.startswith("-2") for t in texts], bool)
        values[likely] = pd.to_numeric(texts[likely], errors="coerce").to_numpy(float)
        return self._are_r_missing(name, values)

    def _is_missing_code(self, name: str, texts: "pd.Series[Any]") -> Bools:
        if not len(codes := self.missing.codes(self.header(name))):
            return np.zeros(len(texts), bool)
        return np.isin(pd.to_numeric(texts, errors="coerce").to_numpy(float), codes)

    def is_single(self, name: str) -> bool:
        """Whether the column is stored in less than double precision."""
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
        # Each distinct value is parsed once, and stands for its first row.
        codes = _factorize(column, name)[0]
        distinct = column.iloc[np.flatnonzero(~pd.Series(codes).duplicated() & (codes >= 0))]
        values = np.full(len(distinct) + 1, np.nan)
        typed = np.zeros(len(distinct), bool)
        if distinct.dtype == object:
            typed = distinct.map(lambda cell: isinstance(cell, Real | Decimal)).to_numpy(bool)
            values[:-1][typed] = distinct[typed].to_numpy(float)
        try:
            texts = self._texts(distinct[~typed])
        except UnicodeError:
            raise InputError(f"column {name!r} must be numeric, but holds raw bytes") from None
        # Among dates, or yes and no, R's missing integer would be a stray word.
        is_r_missing = (texts == str(R_MISSING)).to_numpy(bool)
        values[np.flatnonzero(~typed)[is_r_missing]] = R_MISSING
        present = ~texts.isin(self.missing.texts(self.header(name))).to_numpy() & ~is_r_missing
        values[np.flatnonzero(~typed)[present]] = self._parse(name, texts[present])
        return values[codes]

    def rows(self, positions: Iterable[int]) -> str:
        """Rows as a message names them."""
        labels = self.frame.index[list(positions)]
        return f"row{'s' if len(labels) > 1 else ''} {abridged(labels)}"

    def _note_dates(self, name: str, unit: str) -> None:
        self.dates_read[self.header(name)] = unit
        self.notes.append(f"the dates in column {name!r} are read as {unit}")

    def _texts(self, column: "pd.Series[Any]") -> "pd.Series[str]":
        return column.astype("string[pyarrow]").fillna("").str.strip()

    def _parse(self, name: str, texts: "pd.Series[str]") -> Floats:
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
        for header, column in sample.items():
            if pd.api.types.is_string_dtype(column):
                with suppress(UnicodeError):  # raw bytes are no evidence
                    texts = self._texts(column)
                    present = texts[~texts.isin(self.missing.texts(str(header)))]
                    marks = numerals.Readings(present).marks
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
