"""Pairs that are named by their units' ids, as in a user's own list of allowed pairs.

Such a list states rules that keys and calipers cannot. It has a treated id and a control id in
each row, and perhaps their distance. Ids get mangled on the way, as when 127 becomes 127.0, and
some look like codes for missing, so finding the row of an id allows for both.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from robustz.core.limits import Listed
from robustz.datasets.columns import by_row
from robustz.datasets.study import Design
from robustz.datasets.tables.spellings import fold
from robustz.datasets.tables.table import Table
from robustz.datasets.treatment import GroupRows
from robustz.helpers.arrays import Bools, Floats, Ints, frozen
from robustz.helpers.errors import InputError
from robustz.helpers.options import flag

INDEX_COLUMN = "the index"
"""The name of the column of ids that is made for a DataFrame that names none."""
PAIR_COLUMNS = ("treated", "control")
DISTANCE_COLUMN = "distance"
_LARGEST_DISTANCE = 1e150


@dataclass(frozen=True)
class UnitIds:
    """The id of each row of a study's table."""

    values: "pd.Series[str]"
    """Indexed by the rows' positions. An id may be missing."""
    column: str | None
    """None if the ids are the rows' numbers, counted from 1."""

    @cached_property
    def ranks(self) -> Floats:
        """Each row's place in the order of the ids; NaN where it has none."""
        return np.asarray(self.values.rank().astype(float), np.float64)

    def rows_with(self, labels: list[str]) -> Ints:
        """Return the position of the row that each label is the id of, or −1."""
        known = self.values.dropna()
        found = pd.Index(known).get_indexer(pd.Index(labels))
        if (found < 0).any():
            whole = pd.Index(known.map(_as_whole_number))
            if whole.is_unique:
                found_as_whole = whole.get_indexer(pd.Index(map(_as_whole_number, labels)))
                found = np.where(found < 0, found_as_whole, found)
        rows: Ints = np.append(known.index.to_numpy(), -1)[found]
        return rows

    def rows_named_in(self, file: Table, name: str, what: str = "id") -> Ints:
        """Return the row that each id in a column of another table refers to, or refuse the id."""
        codes, labels = file.for_ids().labels(name)
        if (codes < 0).any():
            raise self.error_at(file, int((codes < 0).argmax()), f"{what} '' is missing")
        rows = self.rows_with(labels)[codes]
        if (rows < 0).any():
            first = int((rows < 0).argmax())
            raise self.error_at(file, first, f"{what} {labels[codes[first]]!r} is not in the table")
        return rows

    def error_at(self, file: Table, place: int, problem: str) -> InputError:
        """Return the error for a bad id in a row of ``file``, with a reminder of what ids are."""
        if self.column == INDEX_COLUMN:
            meaning = f"the labels of the table's rows, unless {flag('--id')} names their column"
        elif self.column:
            meaning = f"values of {self.column!r}"
        else:
            meaning = f"data rows counted from 1, without {flag('--id')}"
        return InputError(f"{file.name}, {file.rows([place])}: the {problem} (ids are {meaning})")


def read_ids(table: Table, name: str | None) -> UnitIds:
    """Read a column of distinct ids. Without its name, the rows are numbered from 1."""
    if name is None:
        return UnitIds(pd.Series(np.arange(1, len(table.frame) + 1)).astype("string"), None)
    codes, labels = table.for_ids().labels(name)
    codes = without_missing_codes(table, name, codes, labels, could_be_id=label_counts(codes) == 1)
    is_repeated = label_counts(codes) > 1
    if is_repeated.any():
        repeated = int(is_repeated.argmax())
        rows = table.rows(np.flatnonzero(codes == repeated))
        raise InputError(f"duplicate id {labels[repeated]!r} in column {name!r}, {rows}")
    return UnitIds(pd.Series(np.array([*labels, None], object)[codes], dtype="string"), name)


def without_missing_codes(
    table: Table, name: str, codes: Ints, labels: list[str], could_be_id: Bools
) -> Ints:
    """Return the codes of a column of ids, with −1 for the numbers that stand for missing.

    ``codes`` and ``labels`` are those of ``table.for_ids()``, where every number is an id.
    ``--missing 99`` is meant for answers, and must not take pair or patient number 99 away. So
    such a number is missing here only if it could be no id, which ``could_be_id`` says by label.
    """
    if table.missing == table.missing.for_ids():
        return codes
    ordinary_codes, _ = table.labels(name)
    is_declared_missing = np.zeros(len(labels), bool)
    is_declared_missing[codes[(codes >= 0) & (ordinary_codes < 0)]] = True
    for place in np.flatnonzero(is_declared_missing & could_be_id):
        table.notes.append(
            f"{labels[place]!r} in column {name!r} is read as an id, and not as missing; "
            f"{flag('--missing')} with the column's name, as COL=VALUE, changes that"
        )
    is_missing = by_row(is_declared_missing & ~could_be_id, codes, False)
    return np.where(is_missing, -1, codes)


def label_counts(codes: Ints) -> Ints:
    """Return how many rows have each label."""
    return np.bincount(codes[codes >= 0])


def _as_whole_number(label: str) -> str:
    """Undo how pandas writes 127 beside a missing value (127.0), and R writes 100000 (1e+05)."""
    if power := re.fullmatch(r"([1-9])e\+(0\d|1[0-4])", label):
        return power[1] + "0" * int(power[2])
    return re.sub(r"^(-?\d+)[.,]0$", r"\1", label)


class ListedPairs(NamedTuple):
    """The pairs of units that a list allows, any distances that it gives them, and its name."""

    pairs: Ints
    distances: Listed | None
    source: str


def read_listed_pairs(
    listed: Table, ids: UnitIds, groups: GroupRows, design: Design
) -> ListedPairs:
    """Read a list of pairs. A pair is skipped if one of its rows is not in use."""
    max_class_pairs = design.max_class_pairs
    headers = list(zip(PAIR_COLUMNS, id_columns(listed, ids), strict=True))
    if design.is_for_controls:  # the groups have changed places
        headers.reverse()
    sides = []
    for (group, name), others in zip(headers, groups.swapped(), strict=True):
        rows = ids.rows_named_in(listed, name, f"{group} id")
        misplaced = np.flatnonzero(np.isin(rows, others))
        if len(misplaced):
            problem = f"{group} id {ids.values[rows[misplaced[0]]]!r} is not a {group} unit"
            raise ids.error_at(listed, misplaced[0], problem)
        sides.append(rows)
    pairs = groups.units_in(np.column_stack(sides), len(ids.values))
    kept = np.flatnonzero((pairs >= 0).all(axis=1))
    if not len(kept):
        raise InputError(
            f"no pair is allowed: {listed.name} lists none among the rows that are kept"
        )
    if max_class_pairs and len(kept) > max_class_pairs:
        raise InputError(
            f"{listed.name} lists {len(kept):,} pairs, over {flag('--max-class-pairs')}"
        )
    if listed.has(DISTANCE_COLUMN):
        return _with_distances(listed, kept, pairs[kept], groups)
    return ListedPairs(pairs[kept], None, listed.name)


def id_columns(listed: Table, ids: UnitIds) -> list[str]:
    """Return the headers of the treated ids and of the control ids in a table of pairs.

    They begin with those words, or else are the only two columns besides any distance.
    """
    headers = [str(each) for each in listed.frame.columns if fold(each) != DISTANCE_COLUMN]
    candidates = [
        [header for header in headers if fold(header).startswith(group)] for group in PAIR_COLUMNS
    ]
    if all(len(found) == 1 for found in candidates):
        return [found[0] for found in candidates]
    # A header that is an id is the first pair of a file that has no header.
    if len(headers) != 2 or ids.values.isin(headers).any():
        raise InputError(
            f"{listed.name} needs a header that names the columns 'treated' and 'control'"
        )
    return headers


def _with_distances(listed: Table, rows: Ints, pairs: Ints, groups: GroupRows) -> ListedPairs:
    """Read the distances of the pairs in these rows of the list. An infinite one forbids a pair."""
    distances = listed.numbers(DISTANCE_COLUMN)[rows]
    is_in_range = (distances >= 0) & (distances < _LARGEST_DISTANCE)
    is_valid = is_in_range | (distances == np.inf)
    if not is_valid.all():
        raise InputError(
            f"{listed.name}, {listed.rows(rows[~is_valid])}: a distance must be a number of at "
            f"least 0 and below {_LARGEST_DISTANCE:g}, or inf to forbid the pair"
        )

    codes = pairs[:, 0] * len(groups.control) + pairs[:, 1]
    _, firsts, distinct_pair_of = np.unique(codes, return_index=True, return_inverse=True)
    first_mention = firsts[distinct_pair_of]
    conflicts = np.flatnonzero(distances != distances[first_mention])
    if len(conflicts):
        both = rows[[first_mention[conflicts[0]], conflicts[0]]]
        raise InputError(f"{listed.name}, {listed.rows(both)}: one pair has two distances")

    kept = firsts[is_in_range[firsts]]
    if not len(kept):
        raise InputError(f"no pair is allowed: every distance in {listed.name} is infinite")
    unit_counts = np.array([len(groups.treated), len(groups.control)])
    measure = Listed(frozen(unit_counts), frozen(codes[kept]), frozen(distances[kept]))
    return ListedPairs(pairs[kept], measure, listed.name)
