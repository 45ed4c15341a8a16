"""Dates as people and programs spell them, counted in days or in their own periods."""

import re
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from robustz.helpers.arrays import Bools, Floats
from robustz.helpers.errors import InputError

Order = Literal["dmy", "mdy", "ymd"]

# By how their names begin in English, German, French and Spanish.
_MONTHS = (
    *("jan|jän|ene", "f[eé][bv]", "m[aä]r|mrz", "a[pvb]r", "ma[yi]", "jun|juin"),
    *("jul|juil", "aug|ao[uû]|ago", "sep", "o[ck]t", "nov", "d[eéi][cz]"),
)
_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+"
_TIME = (
    r"(?:t|,?\s+(?:at\s+)?|[:_])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[ap]\.?m\.?)?(?:\s*(?:z|[a-z]{3,5}|[+-]\d\d?(?::?\d\d)?))*(?:\[.*\])?$"
)
_GAP, _LETTERS = r"(?:[-/., ]|\bde\b|\bof\b)*", "[a-zäéû]{3,10}"
_NAME = rf"(?P<month>{_LETTERS})"
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?", r"(?P<year>\d{4}|\d\d)"
_PLAIN_FORMS = (
    r"(?P<year>\d{4})[-/. 年] ?(?P<month>\d\d?)[-/. 月] ?(?P<day>\d\d?)[.日]?",
    rf"(?P<year>\d{{4}}){_GAP}{_NAME}{_GAP}{_DAY}",
    rf"{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}",
    rf"{_NAME}{_GAP}{_DAY}[-/., ]+{_YEAR}",
)
_MARK, _TWO = r"[-/.] ?", r"\d\d?"
_ORDERED_FORMS: dict[Order, str] = {
    "dmy": rf"(?P<day>{_TWO}){_MARK}(?P<month>{_TWO}){_MARK}{_YEAR}",
    "mdy": rf"(?P<month>{_TWO}){_MARK}(?P<day>{_TWO}){_MARK}{_YEAR}",
    "ymd": rf"(?P<year>\d\d){_MARK}(?P<month>{_TWO}){_MARK}(?P<day>{_TWO})",
}
_FULL = r"(?P<year>\d{4})"
_PERIODS = {
    ("months", 12): (
        rf"{_FULL}[-/m](?P<part>{_TWO})",
        rf"(?P<part>{_TWO})[-/]{_FULL}",
        rf"(?P<part>{_LETTERS}){_GAP}{_FULL}",
    ),
    ("quarters", 4): (rf"{_FULL}[- ]?q(?P<part>\d)", rf"q(?P<part>\d)[-/ ]{_FULL}"),
    ("half-years", 2): (rf"{_FULL}[- ]?h(?P<part>\d)",),
    ("weeks", 52): (rf"{_FULL}w(?P<part>{_TWO})",),
}
_LIKE_A_DATE = re.compile(r"[^\d.,]|\..*\.")
_FIRST_YEAR_OF_PERIODS = 1960  # as in Stata, so that its files and its exports agree
_SECONDS_PER_DAY, _PLACES = 86_400, 9


class Counted(NamedTuple):
    values: Floats
    unit: str


def from_stamps(column: "pd.Series[Any]") -> Floats:
    """Days since 1970 on the clock of the dates' own zone, or the days that durations last."""
    if column.dtype.kind == "m":
        return _in_days(0.0, column.dt.total_seconds().to_numpy(float, na_value=np.nan))
    stamps = column.dt.tz_localize(None).to_numpy("datetime64[us]")
    midnights = stamps.astype("datetime64[D]")
    days = (midnights - np.datetime64(0, "D")) / np.timedelta64(1, "D")
    return _in_days(days, (stamps - midnights) / np.timedelta64(1, "s"))


def from_digits(numbers: Floats) -> Floats | None:
    """Days, if these are several numbers like 20240131."""
    known = np.unique(numbers[~np.isnan(numbers)])
    if len(known) < 3 or not 19e6 < known[0] <= known[-1] < 21e6 or (known % 1).any():
        return None
    days = _days(numbers // 10_000, numbers // 100 % 100, numbers % 100)
    return days if (np.isnan(days) == np.isnan(numbers)).all() else None


def from_texts(texts: "pd.Series[str]", order: Order | None, name: str) -> Counted | None:
    """None if the first text is nothing like a date. Others that are none raise InputError."""
    if not len(texts) or not _LIKE_A_DATE.search(texts.iloc[0]) or not _read(texts[:1], None)[1]:
        return None
    readings, _ = _read(texts, order)
    whole = {way: found for way, found in readings.items() if not np.isnan(found.values).any()}
    if not whole:
        faults = min((np.isnan(found.values) for found in readings.values()), key=np.sum)
        how = f" in the order {order}" if order else " of the same kind as the others"
        raise InputError(
            f"column {name!r} must be numeric or hold dates, but row {texts.index[faults][0]} has "
            f"{texts[faults].iloc[0]!r}, which is no date{how}"
        )
    first, *others = whole.values()
    for other in others:
        if (differs := other.values != first.values).any():
            flags = " or ".join(f"--date-order {way}" for way in whole)
            raise InputError(
                f"{texts[differs].iloc[0]!r} in column {name!r}, row {texts.index[differs][0]}, is "
                f"ambiguous: the order of day, month and year is not clear; say it with {flags}"
            )
    return first


def look_like_dates(texts: "pd.Series[str]") -> Bools:
    """Which texts have the shape of a date or a period, whether or not there is such a day."""
    plain = _plain(texts).str.replace(_TIME, "", regex=True)
    periods = [form for forms in _PERIODS.values() for form in forms]
    days = _fields(plain, [*_PLAIN_FORMS, *_ORDERED_FORMS.values()], "year", "month", "day")
    sums = days.sum(axis=0), _fields(plain, periods, "year", "part").sum(axis=0)
    has_every_field: Bools = np.isfinite(sums[0]) | np.isfinite(sums[1])
    return has_every_field


def _plain(texts: "pd.Series[str]") -> "pd.Series[str]":
    spaced = texts.str.lower().str.replace("[\u00a0\u202f]", " ", regex=True)
    return spaced.str.replace(_WEEKDAY, "", regex=True)


def _read(texts: "pd.Series[str]", order: Order | None) -> tuple[dict[str, Counted], bool]:
    """Each way to read the texts, with NaN where it fails; and whether any has a date's shape."""
    plain = _plain(texts)
    for (unit, per_year), forms in _PERIODS.items():
        if not np.isnan(_fields(plain[:1], forms, "year", "part")).any():
            year, part = _fields(plain, forms, "year", "part")
            count = (year - _FIRST_YEAR_OF_PERIODS) * per_year + part - 1
            exists = (part >= 1) & (part <= per_year)
            return {unit: Counted(np.where(exists, count, np.nan), unit)}, True

    seconds, plain = _seconds(plain), plain.str.replace(_TIME, "", regex=True)
    common = _fields(plain, _PLAIN_FORMS, "year", "month", "day")
    rest, readings, has_shape = np.flatnonzero(np.isnan(common).any(axis=0)), {}, False
    for way in [order] if order else _ORDERED_FORMS:
        fields = common.copy()
        fields[:, rest] = _fields(plain.iloc[rest], [_ORDERED_FORMS[way]], "year", "month", "day")
        has_shape |= not np.isnan(fields[:, 0]).any()
        days = _days(_with_century(fields[0]), fields[1], fields[2])
        readings[str(way)] = Counted(_in_days(days, seconds), "days")
    return readings, has_shape


def _fields(texts: "pd.Series[str]", forms: Sequence[str], *names: str) -> Floats:
    """A row for each name, from the first form that a text has. Months' names become numbers."""
    fields = np.full((len(names), len(texts)), np.nan)
    for form in forms:
        unread = np.flatnonzero(np.isnan(fields).any(axis=0))
        if len(unread):
            found = _extract(texts.iloc[unread], f"^{form}$")
            fields[:, unread] = [_numbers(found[name]) for name in names]
    return fields


def _extract(texts: "pd.Series[str]", pattern: str) -> dict[str, "pd.Series[str]"]:
    """By Arrow's own engine, which is many times quicker than pandas' loop."""
    found = pc.extract_regex(pa.array(texts, pa.large_string()), pattern)
    return {
        field.name: pd.Series(pc.struct_field(found, field.name), dtype="string[pyarrow]")
        for field in found.type
    }


def _numbers(parts: "pd.Series[str]") -> Floats:
    codes, distinct = pd.factorize(parts)
    return np.array([*map(_number, distinct), np.nan])[codes]


def _number(part: str) -> float:
    if part[:1].isdigit():
        return float(part.replace(",", "."))
    months = enumerate(_MONTHS, 1)
    return next((number for number, start in months if re.match(start, part)), np.nan)


def _seconds(texts: "pd.Series[str]") -> Floats:
    """The time of day as it is written. A zone or an offset is ignored."""
    found = _extract(texts, _TIME)
    hour, minute, second = (
        np.nan_to_num(_numbers(found[part])) for part in ("hour", "minute", "second")
    )
    morning, afternoon = (
        found["half"].str.startswith(half).to_numpy(bool, na_value=False) for half in "ap"
    )
    hour = np.where(morning | afternoon, hour % 12 + 12 * afternoon, hour)
    is_time = (hour <= 24) & (minute < 60) & (second < 61)
    return np.where(is_time, 3600 * hour + 60 * minute + second, np.nan)


def _with_century(years: Floats) -> Floats:
    """Years of two digits get the centuries that keep them closest together."""
    is_short = years < 100
    if not is_short.any():
        return years
    short = np.unique(years[is_short])
    first = short[np.diff(short, prepend=short[-1] - 100).argmax()]
    since_first = (years - first) % 100
    century = 2000 if first + since_first[is_short].max() < 69 else 1900
    return np.where(is_short, century + first + since_first, years)


def _days(year: Floats, month: Floats, day: Floats) -> Floats:
    """Since 1970; NaN where there is no such day."""
    months = np.nan_to_num((year - 1970) * 12 + month - 1).astype(np.int64).astype("datetime64[M]")
    starts = months, months + np.timedelta64(1, "M")
    first, following = (start.astype("datetime64[D]").astype(np.int64) for start in starts)
    exists = (year > 0) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= following - first)
    return np.where(exists, first + day - 1, np.nan)


def _in_days(days: Floats | float, seconds: Floats) -> Floats:
    """As short decimals, so that one time of day on two dates is a whole number of days apart."""
    rounded: Floats = (days + (seconds / _SECONDS_PER_DAY).round(_PLACES)).round(_PLACES)
    return rounded
