"""A column of a file that has types, converted apart from the others.

One that cannot be converted keeps its fault, which matters only if the column is used.
"""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustz.helpers.arrays import Bools, Floats

_FIRST_DAY, _END_OF_DAYS = np.datetime64("0001-01-01"), np.datetime64("10000-01-01")
_UNIX_ORIGIN = "1970-01-01"
DAY, SECOND = 86_400_000.0, 1000.0
"""In milliseconds."""


class Column(NamedTuple):
    values: Any
    fault: str = ""
    """Why it cannot be used. Its values are then only fit to be shown."""
    value_labels: Mapping[str, str] = MappingProxyType({})
    unit: str = ""
    """Of a column that counts time in anything but dates."""


class Stored(NamedTuple):
    """A table's values, and by column name what else is known."""

    frame: pd.DataFrame
    faults: dict[str, str]
    value_labels: dict[str, dict[str, str]]
    units: dict[str, str]

    @classmethod
    def of(cls, columns: Sequence[tuple[str, Column]]) -> "Stored":
        frame = pd.DataFrame({place: column.values for place, (_, column) in enumerate(columns)})
        return cls(
            without_overflowing_zones(frame).set_axis(
                [name for name, _ in columns], axis="columns"
            ),
            {name: column.fault for name, column in columns if column.fault},
            {name: dict(column.value_labels) for name, column in columns if column.value_labels},
            {name: column.unit for name, column in columns if column.unit},
        )


def as_dates(counts: Floats, milliseconds: float, origin: str = _UNIX_ORIGIN) -> Column:
    """From counts of so many milliseconds since the origin."""
    start = np.datetime64(origin, "ms")
    low, high = (
        (day - start) / np.timedelta64(1, "ms") / milliseconds for day in (_FIRST_DAY, _END_OF_DAYS)
    )
    beyond: Bools = (counts < low) | (counts >= high)
    elapsed = (np.where(beyond, np.nan, counts) * milliseconds).round()
    stamps = start + elapsed.astype("timedelta64[ms]")
    if not beyond.any():
        return Column(stamps)
    shown = np.where(beyond, counts.astype(object), pd.Series(stamps).to_numpy(object))
    return Column(shown, f"row {beyond.argmax() + 1} has a date outside the years 1 to 9999")


def without_overflowing_zones(frame: pd.DataFrame) -> pd.DataFrame:
    """Where a zone moves a time past the end of the calendar, only the clock's reading is kept."""
    for place, kind in enumerate(frame.dtypes):
        if isinstance(kind, pd.DatetimeTZDtype):
            column = frame.iloc[:, place]
            try:
                str(column.min()), str(column.max())
            except (ValueError, OverflowError, NotImplementedError):
                frame.isetitem(place, column.dt.as_unit("us").dt.tz_localize(None).to_numpy())
    return frame
