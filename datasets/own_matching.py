"""The analyst's own matching, in the forms in which matching programs leave it."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from robustz.datasets.conditions import Condition, within
from robustz.datasets.listed_pairs import (
    find_rows,
    id_columns,
    label_counts,
    read_id_column,
    read_ids,
    rows_with_ids,
)
from robustz.datasets.pairing import Pairing
from robustz.datasets.study import Design
from robustz.datasets.tables.spellings import fold
from robustz.datasets.tables.table import Table
from robustz.datasets.treatment import CONTROL, LEFT_OUT, TREATED
from robustz.helpers.arrays import Bools, Floats, Ints
from robustz.helpers.errors import InputError
from robustz.helpers.wording import counted

UNNAMED = "your matching"
"""The name of a matching that is given in memory."""
_ONE_TO_ONE = "robustz tests 1:1 matchings without replacement"
# psmatch2 leaves each neighbour's `_id` in `_n1`, `_n2` and so on, and their number in `_nn`.
_NEIGHBOUR = re.compile(r"_n\d+")
_PSMATCH2_ID, _NEIGHBOUR_COUNT = "_id", "_nn"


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
    def is_a_pair(codes: Ints, _: list[str]) -> Bools:
        treated = np.bincount(codes[codes >= 0], roles[codes >= 0] == TREATED)
        controls = np.bincount(codes[codes >= 0], roles[codes >= 0] == CONTROL)
        is_pair: Bools = (label_counts(codes) == 2) & (treated < 2) & (controls < 2)
        return is_pair

    codes, labels = read_id_column(table, name, is_a_pair)
    members, sizes = np.flatnonzero(codes >= 0), label_counts(codes)
    if len(odd := np.flatnonzero((sizes != 2) & (sizes != 0))):
        size, rows = sizes[odd[0]], table.rows(np.flatnonzero(codes == odd[0]))
        advice = "if that value means unmatched, name it with --missing"
        if len(odd) > 1 or size < 2:
            advice = _ONE_TO_ONE if size > 2 else "its partner is not in the table"
        raise InputError(
            f"the set {labels[odd[0]]!r} in column {name!r} has {counted(size, 'unit')}, not two "
            f"({rows}); {advice}"
        )
    # The treated unit first, even if one of the two lacks its treatment.
    order = np.lexsort([-np.nan_to_num(roles[members], nan=0.5), codes[members]])
    return members[order].reshape(-1, 2)


def _from_partners(table: Table, name: str, id_name: str | None, roles: Floats) -> Ints:
    is_psmatch2 = bool(_NEIGHBOUR.fullmatch(table.header(name))) and table.has(_PSMATCH2_ID)
    id_name = _PSMATCH2_ID if is_psmatch2 else id_name
    if id_name is None:
        raise InputError(f"column {name!r} holds the partners' ids; name the units' own with --id")
    ids = read_ids(table, id_name)
    codes, labels = read_id_column(table, name, lambda _, own: rows_with_ids(own, ids) >= 0)
    named = np.append(rows_with_ids(labels, ids), -1)[codes]
    role_of_named = np.append(roles, LEFT_OUT)[named]
    # A row that lacks its treatment but names a control is a pair that is lost, and is counted.
    is_treated = (roles == TREATED) | (np.isnan(roles) & (role_of_named == CONTROL))
    treated = np.flatnonzero(is_treated & (codes >= 0))
    rows = np.column_stack([treated, find_rows(table, name, ids, id_name, treated)])

    _refuse_further_partner_columns(table, name, ids, roles)
    if is_psmatch2:
        _refuse_tied_neighbours(table, name, treated)
    else:  # psmatch2's controls name partners only for the effect on the controls
        controls = np.flatnonzero((roles == CONTROL) & (role_of_named == TREATED))
        if len(extra := controls[named[named[controls]] != controls]):
            raise InputError(
                f"in column {name!r}, the control in {table.rows(extra[:1])} names the treated "
                f"unit in {table.rows(named[extra[:1]])}, which does not name it; give each "
                f"treated row its one partner's id, since {_ONE_TO_ONE}"
            )
    return rows


def _refuse_further_partner_columns(
    table: Table, name: str, ids: "pd.Series[str]", roles: Floats
) -> None:
    """Refuse ``_n1`` beside ``_n2``, or ``match`` beside ``match2``, if that names controls too."""

    def stem(header: str) -> str:
        return fold(header).rstrip("0123456789").rstrip("_. ")

    own = table.header(name)
    for header in map(str, table.frame.columns):
        if header != own and stem(header) == stem(own):
            codes, labels = table.for_ids().labels(header)
            named = np.append(rows_with_ids(labels, ids), -1)[codes]
            names_a_control = (roles == TREATED) & (np.append(roles, LEFT_OUT)[named] == CONTROL)
            if names_a_control.any():
                raise InputError(
                    f"column {name!r} is only a part of your matching: column {header!r} names "
                    f"further partners ({table.rows(np.flatnonzero(names_a_control))}), and "
                    f"{_ONE_TO_ONE}; if that is another matching, leave its column out of the table"
                )


def _refuse_tied_neighbours(table: Table, name: str, treated: Ints) -> None:
    """With its option ``ties``, psmatch2 uses several controls, and names only the first."""
    if table.has(_NEIGHBOUR_COUNT):
        counts = table.for_ids().numbers(_NEIGHBOUR_COUNT)[treated]
        if len(tied := treated[counts > 1]):
            raise InputError(
                f"column {name!r} is only a part of your matching: column {_NEIGHBOUR_COUNT!r} "
                f"counts several controls for the treated in {table.rows(tied)}, and "
                f"{_ONE_TO_ONE}; match again with noreplacement, and without ties"
            )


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
