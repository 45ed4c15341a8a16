"""The one place that decides whether a covariate holds numbers, dates or categories.

| The column | Holds |
| --- | --- |
| A pandas category, or R's factor | categories |
| Codes that all have labels, mostly in words | categories |
| Anything else that reads as numbers or as dates | those |
| A few numbers and bands, such as 0, 1, 2 and 3+ | categories |
| Mostly numbers or dates, but not only | nothing: it is refused |
| Other text | categories |
"""

import re
from collections import Counter
from typing import Literal

import numpy as np
import pandas as pd

from robustz.datasets.columns import read_distances
from robustz.datasets.tables.dates import look_like_dates
from robustz.datasets.tables.table import Table
from robustz.helpers.arrays import Bools, Floats
from robustz.helpers.errors import InputError

Kind = Literal["numbers", "dates", "categories"]

# However it is signed, grouped or decorated; or a time of day. A band such as 18-34 is neither.
_SIGN, _CURRENCY = r"[-+\u2212\u2013(]?", r"\s?[$€£¥₹]?\s?"
_DIGITS = r"[.,]?\d[\d.,'\u2019 ]*(?:[eE][-+]?\d+)?"
_NUMBER = re.compile(
    rf"{_SIGN}{_CURRENCY}{_SIGN}{_DIGITS}{_CURRENCY}[%)-]?|\d\d?(?::\d\d){{1,2}}(?: ?[ap]m)?",
    re.IGNORECASE,
)
_BAND = re.compile(
    rf"[<>≤≥]=? ?{_DIGITS}|{_DIGITS}(?:\+|(?:-|–|to) ?{_DIGITS}|(?:or|and) [a-z]+)", re.IGNORECASE
)
_WITH_UNIT = re.compile(rf"({_SIGN}{_DIGITS}?) ?((?:[^\W\d_]|°)\D*\d?)")
# Few enough to be meant as categories, even if they look like measurements.
_FEW = 12
_LEAST_ROWS_IN_A_LEVEL = 3


def read_quantity(table: Table, name: str) -> Floats | None:
    """The column's numbers, or its dates as numbers. None if it holds categories."""
    if not is_stored_as_categories(table, name):
        try:
            return read_distances(table, name)
        except InputError as fault:
            _refuse_slips(table, name, fault)
    codes, labels = table.labels(name)
    if len(labels) > max(_FEW, (rows := int((codes >= 0).sum())) / _LEAST_ROWS_IN_A_LEVEL):
        table.notes.append(
            f"column {name!r} is read as {len(labels):,} categories in {rows:,} rows; if it holds "
            "measurements, store them as plain numbers or dates"
        )
    return None


def is_stored_as_categories(table: Table, name: str) -> bool:
    """Return whether the file says so, whatever the values look like."""
    is_factor = isinstance(table.column(name).dtype, pd.CategoricalDtype)
    return is_factor or _has_named_codes(table, name)


def _has_named_codes(table: Table, name: str) -> bool:
    """Stata's and SPSS's codes for words. Labels that no row uses say nothing."""
    if not (names := table.names_of_codes(name)):
        return False
    codes = table.labels(name)[1]
    if not all(code in names for code in codes):
        return False
    labels = [names[code] for code in codes]
    # As in 25 for "25 years".
    rests = Counter(
        names[code].removeprefix(code) for code in codes if names[code].startswith(code)
    )
    numeric = max([sum(map(bool, map(_NUMBER.fullmatch, labels))), *rests.values()])
    return 2 * numeric <= len(labels)


def _refuse_slips(table: Table, name: str, fault: InputError) -> None:
    """A few stray words among numbers or dates are slips, and do not make categories of them."""
    codes, labels = table.labels(name)
    is_date = look_like_dates(pd.Series(labels, dtype="string[pyarrow]"))
    is_number: Bools = np.array([bool(_NUMBER.fullmatch(label)) for label in labels], bool)
    fits, advice = is_date | is_number, f"if it holds categories, write factor({name})"
    if fits.all():
        raise InputError(f"{fault}; {advice}")
    is_band = np.array([bool(_BAND.fullmatch(label)) for label in labels], bool)
    are_counts = (is_number | is_band).all()  # such as 0, 1, 2 and 3+
    if (2 * fits.sum() > len(labels) and not are_counts) or fits.sum() > _FEW:
        row = int(np.append(~fits, False)[codes].argmax())
        wanted = "hold dates" if is_date.sum() > is_number.sum() else "be numeric"
        raise InputError(
            f"column {name!r} must {wanted}, but {table.rows([row])} has {labels[codes[row]]!r}; "
            f"mend that, or name it with --missing; {advice}"
        )
    units = Counter(found[2] for found in map(_WITH_UNIT.fullmatch, labels) if found)
    for unit, count in units.most_common(1):
        if count > _FEW and 2 * count > len(labels):
            raise InputError(
                f"column {name!r} holds numbers with the unit {unit!r}; take the unit out; {advice}"
            )
