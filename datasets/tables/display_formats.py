"""Which display formats of Stata, SPSS and SAS say that a number is a date or a time.

Only whole names count, since a SAS user's own format may begin like a built-in one.
"""

import re
from typing import NamedTuple

from robustz.datasets.tables.stored import DAY, SECOND, Column, as_dates
from robustz.helpers.arrays import Floats


class Formats(NamedTuple):
    origin: str
    dates: dict[str, float]
    """By format, the milliseconds in each unit since the origin."""
    units: dict[str, str]
    """By format, the unit of what counts time and is no date."""

    def read(self, counts: Floats, shown: str) -> Column | None:
        """None if the format says nothing about time."""
        for form, milliseconds in self.dates.items():
            if re.fullmatch(form, shown, re.IGNORECASE):
                return as_dates(counts, milliseconds, self.origin)
        for form, unit in self.units.items():
            if re.fullmatch(form, shown, re.IGNORECASE):
                return Column(counts, unit=unit)
        return None


def _with_width(*names: str) -> str:
    return rf"(?:{'|'.join(names)})\d*(?:\.\d*)?"


_STATA_PERIODS = {"y": "years", "h": "half-years", "q": "quarters", "m": "months", "w": "weeks"}
_STATA_PERIODS |= {"b": "business days"}
# What follows the letter only says how to show the date.
STATA = Formats(
    "1960-01-01",
    {"%-?t?d.*": DAY, "%-?tc.*": 1.0},
    {f"%-?t{letter}.*": unit for letter, unit in _STATA_PERIODS.items()},
)

SPSS = Formats(
    "1582-10-14",
    {_with_width("[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR"): SECOND},
    {_with_width("[DM]?TIME"): "seconds"},
)

_LANGUAGE = (
    "(?:EUR|AFR|CAT|CRO|CSY|DAN|DES|DEU|ENG|ESP|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG|RUS"
    "|SLO|SVE)"
)
_ISO = "(?:B|E|IS)8601"
_SAS_DATES = _with_width(
    "DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON",
    "(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ",
    "WEEKDAT[EX]|WORDDAT[EX]|WEEKDAY|(?:YY)?WEEK[UVW]|H(?:EB)?DATE|MINGUO|NENGO",
    "NLDATE(?:(?:MD|YM|YQ)?[LMS]?|MN|WN?|YR|YW)",
    f"{_ISO}DA|{_LANGUAGE}DF(?:DD|DE|DN|DWN|MN|MY|WDX|WKX)",
)
_SAS_DATETIMES = _with_width(
    "DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WEEKV|WKDATX|YEAR|YYQC)",
    "NLDATM(?:(?:MD|YM|YQ)?[LMS]?|AP|DT|MN|TM|TZ|W[NZ]?|YR|YW|Z)",
    f"{_ISO}(?:D[NTXZ]|LX)|{_LANGUAGE}DFDT",
)
_SAS_TIMES = _with_width(f"TIME|TIMEAMPM|HHMM|HOUR|MMSS|TOD|NLTIME|NLTIMAP|{_ISO}(?:T[MXZ]|LZ)")
SAS = Formats("1960-01-01", {_SAS_DATES: DAY, _SAS_DATETIMES: SECOND}, {_SAS_TIMES: "seconds"})
