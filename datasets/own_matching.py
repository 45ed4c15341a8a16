"""The analyst's own matching, in the forms in which matching programs leave it."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from robustz.datasets.conditions import Condition, within
from robustz.datasets.listed_pairs import find_rows, id_columns, read_ids
from robustz.datasets.pairing import Pairing
from robustz.datasets.study import Design
from robustz.datasets.tables.table import Table
from robustz.datasets.treatment import CONTROL, TREATED
from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.errors import InputError
from robustz.helpers.wording import counted

UNNAMED = "your matching"
"""The name of a matching that is given in memory."""
_ONE_TO_ONE = "robustz tests 1:1 matchings without replacement"
# psmatch2 leaves each neighbour's `_id` in `_n1`, `_n2` and so on.
_NEIGHBOUR, _PSMATCH2_ID = re.compile(r"_n\d+"), "_id"


class OwnMatching(NamedTuple):
    pairs: Ints
    """Treated and control units, by treated unit."""
    source: str
    """Its file or column. Empty if it was given in memory."""
    lost: int
    """How many more pairs it had, in rows with missing values."""


def read_own_matching(
    table: Table, design: Design, file: Table | None, roles: Floats, groups: tuple[Ints, Ints]
) -> OwnMatching | None:
    """``roles`` are by row of the table, and ``groups`` are the rows in use."""
    if sum(each is not None for each in (file, design.set_column, design.partner_column)) > 1:
        raise InputError("give only one of --matching, --set-column and --partner-column")
    if file is not None:
        rows, source = (
            _from_a_file(table, file, design.id),
            "" if file.name == UNNAMED else file.name,
        )
    elif design.set_column is not None:
        rows, source = _from_sets(table, design.set_column, roles), f"column {design.set_column!r}"
    elif design.partner_column is not None:
        rows = _from_partners(table, design.partner_column, design.id, roles)
        source = f"column {design.partner_column!r}"
    else:
        return None
    name = f"the matching in {source}" if source else UNNAMED
    _require_one_to_one(table, rows, roles, name)
    unit = np.full(len(roles), -1)
    for group in groups:
        unit[group] = np.arange(len(group))
    pairs = unit[rows][(unit[rows] >= 0).all(axis=1)]
    if lost := len(rows) - len(pairs):
        table.notes.append(f"your matching loses {counted(lost, 'pair')} with missing values")
    if len(pairs) < 2:
        raise InputError(f"{name} has {counted(len(pairs), 'pair')}; Z needs 2")
    if len(pairs) == len(groups[1]):
        table.notes.append(
            "your matching uses every control in the table, which leaves few other matchings; if "
            "the unmatched rows were dropped, as MatchIt's match.data() does unless it is given "
            "drop.unmatched = FALSE, put them back"
        )
    return OwnMatching(pairs[np.argsort(pairs[:, 0])], source, lost)


def require_allowed(
    own: OwnMatching, pairing: Pairing, table: Table, groups: tuple[Ints, Ints]
) -> None:
    def refuse(broken: Ints, what: str, detail: str = "") -> None:
        first = table.rows(
            [group[k] for group, k in zip(groups, own.pairs[broken[0]], strict=True)]
        )
        raise InputError(
            f"your matching breaks {what} in {counted(len(broken), 'pair')}, such as {first}"
            f"{detail}; loosen that condition or leave it out, so that your own matching counts"
        )

    treated, control = own.pairs.T
    for name, first, second, width in pairing.conditions:
        gaps = np.abs(first[treated] - second[control])
        if len(broken := np.flatnonzero(~within(first[treated], second[control], width))):
            broken = broken[np.argsort(-gaps[broken], kind="stable")]
            refuse(broken, name, (f", which are {gaps[broken[0]]:.6g} apart" if width else ""))
    if pairing.listed is not None:
        given, listed = (
            each[:, 0] * len(groups[1]) + each[:, 1] for each in (own.pairs, pairing.listed)
        )
        if len(broken := np.flatnonzero(~np.isin(given, listed))):
            refuse(broken, "the list of allowed pairs")


def same_treated(own: OwnMatching, units: tuple[int, int]) -> Condition:
    """So that every matching estimates the effect on the same units."""
    is_left_out = np.ones(units[0])
    is_left_out[own.pairs[:, 0]] = 0.0
    where = f", in {own.source}" if own.source else ""
    name = f"the {len(own.pairs):,} treated units of your matching{where}"
    return Condition(name, is_left_out, np.zeros(units[1]))


def _from_a_file(table: Table, file: Table, id_name: str | None) -> Ints:
    """A list of pairs, or what ``--matchings`` wrote: a row for each unit."""
    pair, role, row = (_as_written(file, name) for name in ("pair", "role", "row"))
    by = id_name if id_name and file.has(id_name) else None
    if not (pair and role and (row or by)):
        ids = read_ids(table, id_name)
        return np.column_stack(
            [find_rows(file, each, ids, id_name) for each in id_columns(file, ids)]
        )
    rows = find_rows(file, by or row, read_ids(table, by), by)
    codes, labels = file.labels(role)
    is_treated = np.array([label == "treated" for label in labels] + [False])[codes]
    return rows[_from_sets(file, pair, np.where(is_treated, TREATED, CONTROL))]


def _as_written(file: Table, name: str) -> str:
    """Where the user's table had a column of that name, ours got a prefix."""
    return next((each for each in (f"robustz_{name}", name) if file.has(each)), "")


def _from_sets(table: Table, name: str, roles: Floats) -> Ints:
    codes, labels = table.labels(name)
    members = np.flatnonzero(codes >= 0)
    sizes = np.bincount(codes[members], minlength=len(labels))
    if len(odd := np.flatnonzero(sizes != 2)):
        size, rows = sizes[odd[0]], table.rows(np.flatnonzero(codes == odd[0]))
        advice = "if that value means unmatched, name it with --missing"
        if len(odd) > 1 or size < 2:
            advice = _ONE_TO_ONE if size > 2 else "its partner is not in the table"
        raise InputError(
            f"the set {labels[odd[0]]!r} in column {name!r} has {counted(size, 'unit')}, not two "
            f"({rows}); {advice}"
        )
    order = np.lexsort([roles[members] != TREATED, codes[members]])
    return members[order].reshape(-1, 2)


def _from_partners(table: Table, name: str, id_name: str | None, roles: Floats) -> Ints:
    if _NEIGHBOUR.fullmatch(table.header(name)) and table.has(_PSMATCH2_ID):
        id_name = _PSMATCH2_ID
    if id_name is None:
        raise InputError(f"column {name!r} holds the partners' ids; name the units' own with --id")
    treated = np.flatnonzero((roles == TREATED) & (table.labels(name)[0] >= 0))
    partners = find_rows(table, name, read_ids(table, id_name), id_name, treated)
    return np.column_stack([treated, partners])


def _require_one_to_one(table: Table, rows: Ints, roles: Floats, name: str) -> None:
    for own, role, group in zip(rows.T, (TREATED, CONTROL), ("treated", "control"), strict=True):
        if (is_other := (roles[own] != role) & ~np.isnan(roles[own])).any():
            raise InputError(
                f"{name} pairs {table.rows(rows[is_other.argmax()])}, but "
                f"{table.rows([own[is_other.argmax()]])} is not a {group} unit"
            )
        if (is_again := pd.Series(own).duplicated().to_numpy()).any():
            again = own == own[is_again.argmax()]
            partners = table.rows(rows[again, int(role == TREATED)])
            raise InputError(
                f"{name} uses the {group} unit in {table.rows(own[again][:1])} "
                f"in {again.sum()} pairs, with {partners}; {_ONE_TO_ONE}"
            )
