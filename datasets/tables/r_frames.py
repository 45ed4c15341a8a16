"""The data frames in R's .rds and .RData files."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd
from rdata.parser import CharFlags, RObject, RObjectType

from robustz.datasets.tables.decoding import Decoder
from robustz.datasets.tables.header import choose_sheet, fitting_sheets
from robustz.datasets.tables.r_objects import attributes, classes, expanded, parse, tagged
from robustz.datasets.tables.spellings import spelling, tidy
from robustz.datasets.tables.stored import DAY, SECOND, Column, Stored, as_dates
from robustz.helpers.errors import InputError

_ROW_NAMES = "row.names"
_PLAIN = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL, RObjectType.RAW, RObjectType.STR)
_UNITS = {"secs": "seconds", "mins": "minutes"}
_MISSING_INTEGER64 = np.iinfo(np.int64).min


def read_r(
    content: bytes,
    name: str,
    wanted: Collection[str],
    helpful: Collection[str],
    sheet: str | None,
    encoding: str | None,
) -> Stored:
    saved = parse(content)
    reader = _Reader(Decoder(encoding, saved.extra.encoding))
    if content.startswith(b"RD"):
        objects = {reader.decoder.name(title): each for title, each in tagged(saved.object)}
    elif _is_frame(saved.object):
        return reader.table(saved.object, name)
    else:
        objects = dict(reader.members(saved.object))
    frames = dict(reader.frames(objects))
    if not frames:
        raise InputError(f"{name} holds no data frame; make one with as.data.frame, and save that")
    headers = {title: reader.header(frame) for title, frame in frames.items()}
    outermost = {title: names for title, names in headers.items() if title in objects}
    # Lists often hold parts or copies of a table that lies beside them.
    if sheet is None and fitting_sheets(outermost, wanted):
        headers = outermost
    return reader.table(frames[choose_sheet(headers, wanted, helpful, sheet, name, "table")], name)


def _is_frame(found: RObject) -> bool:
    return b"data.frame" in classes(found)


class _Reader:
    def __init__(self, decoder: Decoder) -> None:
        self.decoder = decoder

    def frames(
        self, objects: dict[str, RObject], within: str = ""
    ) -> Iterator[tuple[str, RObject]]:
        for title, found in objects.items():
            if _is_frame(found):
                yield within + title, found
            else:
                yield from self.frames(dict(self.members(found)), f"{within}{title}$")

    def members(self, found: RObject) -> Iterator[tuple[str, RObject]]:
        """Of a plain list. A fitted model also holds a data frame, but not the user's."""
        if found.info.type is RObjectType.VEC and classes(found) <= {b"list"}:
            titles = self._attribute(found, b"names") or [""] * len(found.value)
            for number, (title, member) in enumerate(zip(titles, found.value, strict=True), 1):
                yield title or str(number), member

    def header(self, frame: RObject) -> list[str]:
        names = self._attribute(frame, b"names")
        return names if _ROW_NAMES in names else [*names, _ROW_NAMES]

    def table(self, frame: RObject, name: str) -> Stored:
        names, vectors = self._attribute(frame, b"names"), expanded(frame).value
        rows, row_names = self._rows(frame)
        if not (rows and names):
            raise InputError(f"{name} holds a data frame without rows or without columns")
        columns = [
            (n, self._column(expanded(v), rows)) for n, v in zip(names, vectors, strict=True)
        ]
        if row_names is not None and _ROW_NAMES not in names:
            columns.insert(0, (_ROW_NAMES, self._column(row_names, rows)))
        return Stored.of(columns)

    def _rows(self, frame: RObject) -> tuple[int, RObject | None]:
        """Their number, and their names unless they are only counted from 1."""
        names = expanded(attributes(frame)[b"row.names"])
        if np.ma.is_masked(names.value):  # R's short form is NA and the count
            return abs(int(names.value[1])), None
        is_counted = names.info.type is RObjectType.INT and np.array_equal(
            names.value, np.arange(1, len(names.value) + 1)
        )
        return len(names.value), None if is_counted else names

    def _column(self, vector: RObject, rows: int) -> Column:
        kind, own = vector.info.type, classes(vector)
        if kind not in _PLAIN or len(vector.value) != rows:
            odd = {
                RObjectType.CPLX: "complex numbers",
                RObjectType.ALTREP: "a package's own vector",
            }
            what = odd.get(kind, "a list, a matrix or other nested values")
            return Column(self._shown(vector, rows), f"it holds {what}")
        column = self._plain(vector)
        if b"factor" in own:
            return self._factor(vector, b"ordered" in own)
        if kind is RObjectType.STR or not own:
            return self._labelled(column, vector)
        if b"Period" in own:
            return column._replace(fault="it holds lubridate's periods; use as.numeric on them")
        counts = column.values.to_numpy(float, na_value=np.nan)
        if b"Date" in own:
            return as_dates(counts, DAY)
        if b"POSIXct" in own:
            return _in_zone(
                as_dates(counts, SECOND), "".join(self._attribute(vector, b"tzone")[:1])
            )
        if b"difftime" in own:
            unit = "".join(self._attribute(vector, b"units"))
            return column._replace(unit=_UNITS.get(unit, unit))
        return self._labelled(column, vector)

    def _plain(self, vector: RObject) -> Column:
        """The values as they are stored, whatever the class."""
        values = vector.value
        if vector.info.type is RObjectType.STR:
            return self._texts(values)
        if vector.info.type is not RObjectType.REAL:
            whole = pd.Series(np.ma.getdata(values)).convert_dtypes()
            return Column(whole.mask(np.ma.getmaskarray(values)))
        if b"integer64" in classes(vector):
            bits = values.view(np.int64)
            return Column(pd.Series(pd.arrays.IntegerArray(bits, bits == _MISSING_INTEGER64)))
        # R's NA is a signalling NaN, of which NumPy would warn in every sum.
        return Column(pd.Series(np.where(np.isnan(values), np.nan, values)))

    def _texts(self, cells: list[RObject]) -> Column:
        """Each string may be marked with an encoding of its own."""
        marks = np.array([cell.info.gp for cell in cells], int) & (
            CharFlags.LATIN1 | CharFlags.UTF8
        )
        # By Latin-1, R means Windows-1252.
        decoders = {CharFlags.LATIN1: Decoder(None, "cp1252"), CharFlags.UTF8: Decoder(None)}
        raws = np.array([cell.value for cell in cells], object)
        values, fault = np.full(len(cells), None, object), ""
        for mark in np.unique(marks).tolist():
            marked = marks == mark
            own = raws.copy()
            own[~marked] = None
            part = decoders.get(mark, self.decoder).column(own.tolist())
            values[marked], fault = part.values[marked], fault or part.fault
        return Column(pd.Series(values, dtype=object), fault)

    def _attribute(self, found: RObject, name: bytes) -> list[str]:
        texts = attributes(found).get(name)
        return [text or "" for text in self._plain(expanded(texts)).values] if texts else []

    def _factor(self, vector: RObject, is_ordered: bool) -> Column:
        levels = self._plain(expanded(attributes(vector)[b"levels"]))
        places, distinct = pd.factorize(levels.values)  # a level may itself be NA
        codes = np.ma.filled(vector.value, 0)
        if ((codes < 0) | (codes > len(places))).any():
            return self._plain(vector)._replace(fault="it is a factor with codes beyond its levels")
        values = pd.Categorical.from_codes(np.append(-1, places)[codes], distinct, is_ordered)
        return Column(values, levels.fault.replace("row ", "level "))

    def _labelled(self, column: Column, vector: RObject) -> Column:
        """With what haven keeps of Stata's and SPSS's value labels and codes for missing."""
        own = {
            name: expanded(found)
            for name, found in attributes(vector).items()
            if name in (b"labels", b"na_values", b"na_range")
        }
        known = {n: self._plain(v).values for n, v in own.items() if v.info.type in _PLAIN}
        values = column.values
        if b"na_values" in known:
            values = values.mask(values.isin(known[b"na_values"]))
        if b"na_range" in known:
            values = values.mask(values.between(*known[b"na_range"]).fillna(False))
        labels = {}
        if b"labels" in known:
            named = zip(known[b"labels"], self._attribute(own[b"labels"], b"names"), strict=False)
            labels = {spelling(c): tidy(text) for c, text in named if pd.notna(c) and tidy(text)}
        return column._replace(values=values, value_labels=labels)

    def _shown(self, vector: RObject, rows: int) -> list[str | None]:
        """A text for each row of a column that holds more than one value in each."""
        if vector.info.type is not RObjectType.VEC:
            cells = self._flat(vector)
            parts = [cells[row::rows] for row in range(rows)]
        elif classes(vector) & {b"data.frame", b"POSIXlt"} or len(vector.value) != rows:
            fields = [self._flat(field) for field in vector.value]
            parts = [[cell for field in fields for cell in field[row::rows]] for row in range(rows)]
        else:
            parts = [self._flat(cell) for cell in vector.value]
        return [" ".join(map(spelling, part)) or None for part in parts]

    def _flat(self, found: RObject) -> list[Any]:
        found = expanded(found)
        if found.info.type is RObjectType.VEC:
            return [cell for member in found.value for cell in self._flat(member)]
        if found.info.type in _PLAIN:
            return list(self._column(found, len(found.value)).values)
        return list(found.value) if found.info.type is RObjectType.CPLX else []


def _in_zone(instants: Column, zone: str) -> Column:
    if instants.fault:
        return instants
    try:
        return Column(pd.Series(instants.values).dt.tz_localize("UTC").dt.tz_convert(zone))
    except (LookupError, ValueError, OSError):
        lack = f"its time zone {zone!r} is unknown" if zone else "it names no time zone"
        return instants._replace(unit=f"UTC, since {lack}")
