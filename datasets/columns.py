"""Reading a table's column for its role in a study: as amounts, outcomes, coordinates or keys.

A table gives a column as numbers or as labels. What those mean depends on the role: value labels
may overrule their codes, 20240131 may be a date, and 7 and 7.0 are one key. Wherever the reading
is a choice, a note on the table tells the user.
"""

import re
import unicodedata
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from robustz.datasets.tables import dates
from robustz.datasets.tables.spellings import fold, looks_missing, truths
from robustz.datasets.tables.table import Table
from robustz.helpers.arrays import Floats, Ints, Scalar
from robustz.helpers.errors import InputError, unknown_name
from robustz.helpers.options import flag
from robustz.helpers.text import abridged

_PLAIN_NUMBER = re.compile(r"[+-]?(0|[1-9]\d{0,14})([.,]\d+)?")  # not 007, which is a code
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WHOLE = re.compile(r"[+-]?\d+")
_ROUNDED_ID = re.compile(r"\d([.,]\d+)?[eE]\+?(1[1-9]|[2-9]\d)")  # such as 1.23457E+15
_LARGEST_EXACT = 2**53
_CENSORED = re.compile(r"cens(?!us|e)|cnsr", re.IGNORECASE)


def by_row(by_label: NDArray[Scalar], codes: Ints, missing: float) -> NDArray[Scalar]:
    """Return ``by_label[codes]``, in which the code −1 picks ``missing``.

    That turns a value for each of `Table.labels` into one for each row.
    """
    return np.append(by_label, np.array([missing], by_label.dtype))[codes]


def read_amounts(table: Table, name: str) -> Floats:
    """Read a column as numbers. Value labels that are numbers, or yes and no, replace the codes."""
    values = table.numbers(name)
    value_labels = table.names_of_codes(name)
    if not value_labels:
        return values
    codes, labels = table.labels(name)
    words = [fold(value_labels.get(label, label)) for label in labels]
    digit_of = truths(words) or {}
    texts = pd.Series([digit_of.get(word, word) for word in words], dtype=object)
    labelled_values = by_row(pd.to_numeric(texts, errors="coerce").to_numpy(float), codes, np.nan)

    has_code = ~np.isnan(values)
    has_numeric_label = ~np.isnan(labelled_values)
    has_word_label = has_code & ~has_numeric_label
    is_recoded = has_code & has_numeric_label & (labelled_values != values)
    if has_word_label.any() and 2 * len(np.unique(values[is_recoded])) > len(labels):
        row = int(has_word_label.argmax())
        raise InputError(
            f"the value labels of column {name!r} are numbers that differ from its codes, but "
            f"{table.rows([row])} has {value_labels[labels[codes[row]]]!r}; name that with "
            f"{flag('--missing')}, or choose {flag('--value-labels', 'codes')}"
        )
    if (has_code != has_numeric_label).any():
        if labelled_codes := [label for label in labels if label in value_labels]:
            code = max(labelled_codes, key=lambda label: abs(float(label)))
            table.notes.append(
                f"column {name!r} is read by its codes, such as {code} for {value_labels[code]!r}; "
                f"if one stands for no answer, name it with {flag('--missing')}"
            )
        return values
    if is_recoded.any():
        table.notes.append(
            f"column {name!r} is read by its value labels, which differ from its codes; "
            f"{flag('--value-labels', 'codes')} changes that"
        )
    return labelled_values


def read_outcomes(table: Table, name: str) -> Floats:
    """Read amounts of which only the differences matter.

    Whole numbers that are too long for a float are therefore counted from the least of them.
    """
    values = read_amounts(table, name)
    if not (np.abs(values[np.isfinite(values)]) >= _LARGEST_EXACT).any():
        return values
    codes, labels = table.labels(name)
    if table.column(name).dtype.kind == "f" or not all(map(_WHOLE.fullmatch, labels)):
        return values
    whole = list(map(int, labels))
    least = min(whole)
    table.notes.append(f"column {name!r} is counted from {least}, so that no digit is lost")
    return by_row(np.array([float(number - least) for number in whole]), codes, np.nan)


def read_events(table: Table, named: str) -> Floats:
    """Read ``COL`` or ``COL=VALUE`` as 1 where a time ended in the event, and 0 where it did not.

    Programs differ in their codes, so without a value the column must be 0 and 1, or yes and no.
    """
    name, _, wanted = (named, "", "") if table.has(named) else named.partition("=")
    codes, labels = table.labels(name)
    value_labels = table.names_of_codes(name)
    if wanted:
        spellings = [{label, value_labels.get(label, label)} for label in labels]
        is_event = [_as_a_value(wanted) in map(_as_a_value, each) for each in spellings]
        if not any(is_event):
            raise unknown_name("event", wanted, set().union(*spellings), f" in column {name!r}")
        return by_row(np.array(is_event, float), codes, np.nan)

    events = None
    with suppress(InputError):
        events = read_amounts(table, name)
    # In a column such as CDISC's CNSR a 1 marks a censored time, but in R's `cens` an event.
    may_be_reversed = _CENSORED.search(f"{name} {value_labels.get('1', '')}")
    if events is None or may_be_reversed or not np.isin(events[codes >= 0], (0, 1)).all():
        values = abridged(repr(value_labels.get(label, label)) for label in sorted(labels))
        raise InputError(
            f"it is not plain which value of column {name!r} is the event, among {values}; name "
            f"it, as in {flag('--event', f'{name}=VALUE')}"
        )
    return events


def _as_a_value(text: str) -> str:
    text = text.strip()
    return _one_spelling(text) if _PLAIN_NUMBER.fullmatch(text) else fold(text)


def read_coordinates(table: Table, name: str) -> Floats:
    """Read a column along which units are near or far, so that 20240131 is next to 20240201."""
    values = read_outcomes(table, name)
    days = dates.from_digits(values)
    if days is None:
        return values
    table.dates_read[table.header(name)] = "days"
    table.notes.append(f"the numbers in column {name!r} are read as dates, like 20240131, in days")
    return days


def read_key(table: Table, name: str) -> Floats:
    """Return a number for each distinct value, whatever the rows' order; NaN where it is missing.

    In a column of nothing but numbers, two spellings of one number are the same value.
    """
    codes, labels = table.labels(name)
    if all(map(_PLAIN_NUMBER.fullmatch, labels)):
        spellings = list(map(_one_spelling, labels))
    else:
        spellings = labels
        _note_doubtful_keys(table, name, labels)
    _note_shared_value_label(table, name, labels)
    key_of_label, _ = pd.factorize(np.array(spellings, object), sort=True)
    return by_row(key_of_label.astype(np.float64), codes, np.nan)


def _one_spelling(number: str) -> str:
    """Spell 7, 7.0 and 7,00 alike. 1,000 stays as it is, since it may be one or a thousand."""
    if _MAYBE_THOUSANDS.fullmatch(number):
        return number
    return f"={float(number.replace(',', '.')) + 0.0}"


def _note_shared_value_label(table: Table, name: str, labels: list[str]) -> None:
    value_labels = table.names_of_codes(name)
    used = pd.Series([value_labels[code] for code in labels if code in value_labels], dtype=object)
    shared = used[used.duplicated()]
    if len(shared):
        table.notes.append(
            f"several codes in column {name!r} have the label {shared.iloc[0]!r}, and count as "
            f"different keys; {flag('--value-labels', 'labels')} joins them"
        )


def _note_doubtful_keys(table: Table, name: str, labels: list[str]) -> None:
    """Note keys that look alike, a key that looks missing, and long ids that were rounded."""
    first_spelling: dict[str, str] = {}
    for label in sorted(labels):
        other = first_spelling.setdefault(_as_a_person_reads(label), label)
        if other != label:
            table.notes.append(
                f"{other!r} and {label!r} in column {name!r} count as different keys"
            )
            break
    if label := min(filter(looks_missing, labels), default=""):
        table.notes.append(
            f"{label!r} in column {name!r} is a key or category like any other, so its rows "
            f"count as alike; if it means missing, name it with {flag('--missing')}"
        )
    column = table.column(name)
    cells = column.dropna().unique() if column.dtype.kind in "fO" else []
    is_rounded = any(isinstance(cell, float) and abs(cell) >= _LARGEST_EXACT for cell in cells)
    if is_rounded or any(map(_ROUNDED_ID.fullmatch, labels)):
        table.notes.append(
            f"column {name!r} holds long numbers that were rounded when the table was made, so "
            "different keys may have merged; store them as text"
        )


def _as_a_person_reads(label: str) -> str:
    """Return a label without its case, the width of its letters, or a final full stop."""
    return unicodedata.normalize("NFKC", label).casefold().rstrip(".。 ")
