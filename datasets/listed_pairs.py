"""Units' ids, and a user's own list of allowed pairs."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from robustz.core.measures import Listed
from robustz.datasets.tables.spellings import fold
from robustz.datasets.tables.table import Table
from robustz.helpers.arrays import Bools, Floats, Ints, frozen
from robustz.helpers.errors import InputError

INDEX = "the index"
"""The column of ids that is made for a DataFrame that names none."""
PAIR_COLUMNS = ("treated", "control")
DISTANCE_COLUMN = "distance"
_LARGEST_DISTANCE = 1e150


def read_ids(table: Table, name: str | None) -> "pd.Series[str]":
    """Each row's id. Without an id column, rows are numbered from 1."""
    if name is None:
        return pd.Series(np.arange(1, len(table.frame) + 1)).astype("string")
    codes, labels = read_id_column(table, name, lambda codes, _: label_counts(codes) == 1)
    if (is_repeated := label_counts(codes) > 1).any():
        repeated = int(is_repeated.argmax())
        rows = table.rows(np.flatnonzero(codes == repeated))
        raise InputError(f"duplicate id {labels[repeated]!r} in column {name!r}, {rows}")
    return pd.Series(np.array([*labels, None], object)[codes], dtype="string")


def read_id_column(
    table: Table, name: str, could_be_id: Callable[[Ints, list[str]], Bools]
) -> tuple[Ints, list[str]]:
    """Read a column of ids as `Table.labels` does, but spare those that are codes for missing.

    ``--missing 99`` is meant for answers, and must not take pair or patient number 99 away. So
    such a number is missing here only if it could be no id, which ``could_be_id`` says by label.
    """
    codes, labels = table.for_ids().labels(name)
    if table.missing == table.missing.for_ids():
        return codes, labels
    is_code = np.zeros(len(labels), bool)
    is_code[codes[(codes >= 0) & (table.labels(name)[0] < 0)]] = True
    is_id = could_be_id(codes, labels)
    for place in np.flatnonzero(is_code & is_id):
        table.notes.append(
            f"{labels[place]!r} in column {name!r} is read as an id, and not as missing; "
            "--missing with the column's name, as COL=VALUE, changes that"
        )
    return np.where(np.append(is_code & ~is_id, False)[codes], -1, codes), labels


def label_counts(codes: Ints) -> Ints:
    """Return how many rows have each label."""
    return np.bincount(codes[codes >= 0])


def locate_pairs(
    listed: Table,
    ids: "pd.Series[str]",
    id_name: str | None,
    treated: Ints,
    control: Ints,
    left_out: Bools,
) -> tuple[Ints, Ints]:
    """The listed pairs as treated and control indices, and the positions of their rows.

    Those with a unit that is left out are left out too.
    """
    sides = []
    for name, group, rows in zip(
        id_columns(listed, ids), PAIR_COLUMNS, (treated, control), strict=True
    ):
        row, unit = find_rows(listed, name, ids, id_name, what=f"{group} id"), np.full(len(ids), -1)
        unit[rows] = np.arange(len(rows))
        if (is_other := (unit[row] < 0) & ~left_out[row]).any():
            first = int(is_other.argmax())
            raise _fault(
                listed, first, f"{group} id {ids[row[first]]!r} is not a {group} unit", id_name
            )
        sides.append(unit[row])
    pairs = np.column_stack(sides)
    kept = np.flatnonzero((pairs >= 0).all(axis=1))
    if not len(kept):
        raise InputError(
            f"no pair is allowed: {listed.name} lists none among the rows that are kept"
        )
    return pairs[kept], kept


def find_rows(
    listed: Table,
    name: str,
    ids: "pd.Series[str]",
    id_name: str | None,
    places: Ints | None = None,
    what: str = "id",
) -> Ints:
    """The row that each id in a column of ``listed`` names, in some ``places`` or in all."""
    codes, labels = listed.for_ids().labels(name)
    places = np.arange(len(codes)) if places is None else places
    found = np.append(rows_with_ids(labels, ids), -1)[codes[places]]
    for faulty, fault in ((codes[places] < 0, "is missing"), (found < 0, "is not in the table")):
        if faulty.any():
            first = int(places[faulty.argmax()])
            raise _fault(listed, first, f"{what} {[*labels, ''][codes[first]]!r} {fault}", id_name)
    rows: Ints = found
    return rows


def rows_with_ids(labels: list[str], ids: "pd.Series[str]") -> Ints:
    """Return the row that each label is the id of, or −1."""
    known = ids.dropna()
    found = pd.Index(known).get_indexer(pd.Index(labels))
    if (found < 0).any() and (whole := pd.Index(known.map(_as_whole))).is_unique:
        found = np.where(found < 0, whole.get_indexer(pd.Index(map(_as_whole, labels))), found)
    rows: Ints = np.append(known.index.to_numpy(), -1)[found]
    return rows


def _as_whole(id: str) -> str:
    """Beside a missing value pandas writes 127 as 127.0, and R writes 100000 as 1e+05."""
    if power := re.fullmatch(r"([1-9])e\+(0\d|1[0-4])", id):
        return power[1] + "0" * int(power[2])
    return re.sub(r"^(-?\d+)[.,]0$", r"\1", id)


def _fault(listed: Table, place: int, fault: str, id_name: str | None) -> InputError:
    meaning = f"values of {id_name!r}" if id_name else "data rows counted from 1, without --id"
    if id_name == INDEX:
        meaning = "the labels of the table's rows, unless --id names their column"
    return InputError(f"{listed.name}, {listed.rows([place])}: the {fault} (ids are {meaning})")


def listed_distances(
    listed: Table, pairs: Ints, rows: Ints, units: tuple[int, int]
) -> tuple[Listed, Ints]:
    """The distances of the pairs in these ``rows``, and the pairs that they do not forbid."""
    values = listed.numbers(DISTANCE_COLUMN)[rows]
    if len(bad := rows[~((values >= 0) & ((values < _LARGEST_DISTANCE) | (values == np.inf)))]):
        raise InputError(
            f"{listed.name}, {listed.rows(bad)}: a distance must be a number of at least 0 and "
            f"below {_LARGEST_DISTANCE:g}, or inf to forbid the pair"
        )
    codes, firsts, same = np.unique(
        pairs[:, 0] * units[1] + pairs[:, 1], return_index=True, return_inverse=True
    )
    if len(again := np.flatnonzero(values != values[firsts][same])):
        both = rows[[firsts[same[again[0]]], again[0]]]
        raise InputError(f"{listed.name}, {listed.rows(both)}: one pair has two distances")
    if not (is_finite := values[firsts] < np.inf).any():
        raise InputError(f"no pair is allowed: every distance in {listed.name} is infinite")
    kept = firsts[is_finite]
    return Listed(frozen(np.array(units)), frozen(codes[is_finite]), frozen(values[kept])), pairs[
        kept
    ]


def signatures(pairs: Ints, distances: Listed | None, units: tuple[int, int]) -> list[Floats]:
    """Two numbers for each unit, the treated first, that tell its pairs from another's."""
    ends = (pairs + np.array([0, units[0]])).T.ravel()
    values = np.tile(distances.of(*pairs.T), 2) if distances else np.zeros(len(ends))
    order = np.argsort(values)  # so that row order cannot move a sum's last digit
    sums = np.bincount(ends[order], values[order], sum(units))
    return [each.astype(float) for each in (np.bincount(ends, minlength=sum(units)), sums)]


def id_columns(listed: Table, ids: "pd.Series[str]") -> list[str]:
    headers = [str(header) for header in listed.frame.columns]
    headers = [header for header in headers if fold(header) != DISTANCE_COLUMN]
    named = [[h for h in headers if fold(h).startswith(group)] for group in PAIR_COLUMNS]
    if all(len(found) == 1 for found in named):
        return [found[0] for found in named]
    if len(headers) != 2 or ids.isin(headers).any():
        raise InputError(
            f"{listed.name} needs a header that names the columns 'treated' and 'control'"
        )
    return headers
