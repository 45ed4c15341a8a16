"""A table's columns in their roles: as outcomes, as calipers' values and as exact keys."""

import re
import unicodedata

import numpy as np
import pandas as pd

from robustz.datasets.tables import dates
from robustz.datasets.tables.spellings import fold, looks_missing, truths
from robustz.datasets.tables.table import Table
from robustz.helpers.arrays import Floats
from robustz.helpers.errors import InputError

_NUMBER = re.compile(r"[+-]?(0|[1-9]\d{0,14})([.,]\d+)?")  # not 007, which is a code
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WHOLE = re.compile(r"[+-]?\d+")
_ROUNDED_ID = re.compile(r"\d([.,]\d+)?[eE]\+?(1[1-9]|[2-9]\d)")
_LARGEST_EXACT = 2**53


def read_amounts(table: Table, name: str) -> Floats:
    """Numbers. Value labels that are themselves numbers, or yes and no, replace their codes."""
    values, names = table.numbers(name), table.names_of_codes(name)
    if not names:
        return values
    codes, labels = table.labels(name)
    named = [fold(names.get(label, label)) for label in labels]
    meaning = truths(named) or {}
    spelt = pd.Series([meaning.get(word, word) for word in named], dtype=object)
    meant = np.append(pd.to_numeric(spelt, errors="coerce").to_numpy(float), np.nan)[codes]
    if (is_word := np.isnan(meant) & ~np.isnan(values)).any():
        is_number = ~np.isnan(meant + values)
        is_recoded = is_number & (meant != values)
        if 2 * len(np.unique(values[is_recoded])) > len(labels):
            row = int(is_word.argmax())
            raise InputError(
                f"the value labels of column {name!r} are numbers that differ from its codes, but "
                f"{table.rows([row])} has {names[labels[codes[row]]]!r}; name that with --missing, "
                "or choose --value-labels codes"
            )
    if (np.isnan(meant) != np.isnan(values)).any():
        if labelled := [label for label in labels if label in names]:
            code = max(labelled, key=lambda label: abs(float(label)))
            table.notes.append(
                f"column {name!r} is read by its codes, such as {code} for {names[code]!r}; "
                "if one stands for no answer, name it with --missing"
            )
        return values
    if not np.array_equal(meant, values, equal_nan=True):
        table.notes.append(
            f"column {name!r} is read by its value labels, which differ from its codes; "
            "--value-labels codes changes that"
        )
    return meant


def read_outcomes(table: Table, name: str) -> Floats:
    """Amounts of which only the differences matter."""
    values = read_amounts(table, name)
    if not (np.abs(values[np.isfinite(values)]) >= _LARGEST_EXACT).any():
        return values
    codes, labels = table.labels(name)
    if table.column(name).dtype.kind == "f" or not all(map(_WHOLE.fullmatch, labels)):
        return values
    whole = list(map(int, labels))
    least = min(whole)
    table.notes.append(f"column {name!r} is counted from {least}, so that no digit is lost")
    return np.array([*(float(number - least) for number in whole), np.nan])[codes]


def read_distances(table: Table, name: str) -> Floats:
    """A caliper's values, in which 20240131 is a day before 20240201."""
    values = read_outcomes(table, name)
    if (days := dates.from_digits(values)) is None:
        return values
    table.dates_read[table.header(name)] = "days"
    table.notes.append(f"the numbers in column {name!r} are read as dates, like 20240131, in days")
    return days


def read_key(table: Table, name: str) -> Floats:
    """A code for each distinct value, whatever the rows' order; NaN where it is missing."""
    codes, labels = table.labels(name)
    spelt = labels
    if all(_NUMBER.fullmatch(label) for label in labels):
        spelt = [
            label
            if _MAYBE_THOUSANDS.fullmatch(label)
            else f"={float(label.replace(',', '.')) + 0.0}"
            for label in labels
        ]
    else:
        _note_doubtful_keys(table, name, labels)
    codes = np.append(pd.factorize(np.array(spelt, object), sort=True)[0], -1)[codes]
    names = table.names_of_codes(name)
    shown = pd.Series([names[label] for label in labels if label in names], dtype=object)
    for label in shown[shown.duplicated()][:1]:
        table.notes.append(
            f"several codes in column {name!r} have the label {label!r}, and count as different "
            "keys; --value-labels labels joins them"
        )
    return np.where(codes < 0, np.nan, codes)


def _to_a_reader(label: str) -> str:
    """Without its case, the width of its letters, or a final full stop."""
    return unicodedata.normalize("NFKC", label).casefold().rstrip(".。 ")


def _note_doubtful_keys(table: Table, name: str, labels: list[str]) -> None:
    first_spelling: dict[str, str] = {}
    for label in sorted(labels):
        if (other := first_spelling.setdefault(_to_a_reader(label), label)) != label:
            table.notes.append(
                f"{other!r} and {label!r} in column {name!r} count as different keys"
            )
            break
    if label := next(filter(looks_missing, sorted(labels)), ""):
        table.notes.append(
            f"{label!r} in column {name!r} is a key or category like any other, so its rows "
            "count as alike; if it means missing, name it with --missing"
        )
    column = table.column(name)
    cells = column.dropna().unique() if column.dtype.kind in "fO" else []
    is_rounded = any(isinstance(cell, float) and abs(cell) >= _LARGEST_EXACT for cell in cells)
    if is_rounded or any(map(_ROUNDED_ID.fullmatch, labels)):
        table.notes.append(
            f"column {name!r} holds long numbers that were rounded when the table was made, so "
            "different keys may have merged; store them as text"
        )
