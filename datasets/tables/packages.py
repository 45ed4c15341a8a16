"""The files of Stata, SPSS and SAS. Their own kinds of missing value are read as missing."""

import io
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustz.datasets.tables.spellings import spelling, tidy


class Package(NamedTuple):
    signature: re.Pattern[bytes]
    reader: str
    origin: str
    ticks: dict[str, int]
    """By display format, the milliseconds in each unit since the origin."""


_DAY, _SECOND = 86_400_000, 1000
_SAS_TICKS = {
    r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]|NLDATM|(E|B|IS)8601(D[NTXZ]|LX)|EURDFDT": _SECOND,
    r"DATE|DDMMYY|MMDDYY|YYMM|MMYY|MONYY|YYMON|YYQ|YEAR|WEEKDAT|WORDDAT|NLDATE|JULIAN": _DAY,
    r"(E|B|IS)8601DA|EURDF(DD|DE|MY)": _DAY,
}
_PACKAGES = (
    Package(
        re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01"),
        "read_dta",
        "1960-01-01",
        {r"%-?T?D": _DAY, r"%-?TC": 1},
    ),
    Package(
        re.compile(rb"\$FL[23]"),
        "read_sav",
        "1582-10-14",
        {r"[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR": _SECOND},
    ),
    Package(re.compile(rb"\0{12}\xc2\xea\x81\x60"), "read_sas7bdat", "1960-01-01", _SAS_TICKS),
    Package(re.compile(rb"HEADER RECORD\*{7}LIB"), "read_xport", "1960-01-01", _SAS_TICKS),
)
_STATA_PERIODS = {"y": "years", "h": "half-years", "q": "quarters", "m": "months", "w": "weeks"}
_STATA_PERIODS |= {"b": "business days"}
_CLOCK_TIME = re.compile(r"[DM]?TIME|HHMM|MMSS|TOD|(E|B|IS)8601TM")


class Labelled(NamedTuple):
    frame: pd.DataFrame
    value_labels: dict[str, dict[str, str]]
    units: dict[str, str]
    """Of the columns that count time in anything but dates."""


def package_of(content: bytes) -> Package | None:
    return next((package for package in _PACKAGES if package.signature.match(content)), None)


def read_package(content: bytes, package: Package, encoding: str | None) -> Labelled:
    import pyreadstat

    # Its own conversion knows only some spellings of each format, and leaves others as numbers.
    frame, about = getattr(pyreadstat, package.reader)(
        io.BytesIO(content), disable_datetime_conversion=True, encoding=encoding
    )
    units = {}
    for name, shown in about.original_variable_types.items():
        stored, shown = about.readstat_variable_types[name], (shown or "").upper()
        if stored == "string":
            continue
        frame[name] = column = pd.to_numeric(frame[name])
        ticks = [ticks for form, ticks in package.ticks.items() if re.match(form, shown)]
        if ticks:
            frame[name] = _as_stamps(column, package.origin, ticks[0])
        elif stored == "float":
            frame[name] = column.astype(np.float32)
        if period := re.match(r"%-?t([yhqmwb])", shown.lower()):
            units[name] = _STATA_PERIODS[period[1]]
        elif _CLOCK_TIME.match(shown):
            units[name] = "seconds"
    value_labels = {
        name: {spelling(code): tidy(label) for code, label in labels.items() if tidy(label)}
        for name, labels in about.variable_value_labels.items()
    }
    return Labelled(frame, value_labels, units)


def _as_stamps(counts: "pd.Series[Any]", origin: str, milliseconds: int) -> Any:
    elapsed = (counts.to_numpy(float, na_value=np.nan) * milliseconds).round()
    return np.datetime64(origin, "ms") + elapsed.astype("timedelta64[ms]")
