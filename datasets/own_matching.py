"""Reading the analyst's own matching, in the forms in which matching programs leave it.

It may be a list of pairs, a column with an id that each set shares (MatchIt's ``subclass``), or
columns with each treated unit's partners (psmatch2's ``_n1``, ``_n2``). Each becomes a list of
pairs, in which a unit with several partners comes several times. What is only a part of a matching,
or could be read in two ways, is refused.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from robustz.datasets.columns import by_row
from robustz.datasets.listed_pairs import (
    PAIR_COLUMNS,
    UnitIds,
    id_columns,
    label_counts,
    read_ids,
    without_missing_codes,
)
from robustz.datasets.pairing import Condition, Pairing
from robustz.datasets.study import Design
from robustz.datasets.tables.spellings import fold
from robustz.datasets.tables.table import Table
from robustz.datasets.treatment import CONTROL, LEFT_OUT, TREATED, GroupRows
from robustz.datasets.used_columns import UsedColumns
from robustz.helpers.arrays import Bools, Floats, Ints, group_rows
from robustz.helpers.errors import InputError
from robustz.helpers.options import flag
from robustz.helpers.text import abridged, counted

UNNAMED_MATCHING = "your matching"
"""The name of a matching that is given in memory."""
_LOOSEN = "loosen that condition or leave it out, so that your own matching counts"
_PUT_BACK = (
    "the table has no unmatched control, and an SD is that of the rows that are there; if others "
    "were dropped, put them back (in MatchIt, match.data(m, drop.unmatched = FALSE))"
)
# psmatch2 leaves each neighbour's `_id` in `_n1`, `_n2` and so on, and their number in `_nn`.
_PSMATCH2_NEIGHBOUR = re.compile(r"_n\d+")
_PSMATCH2_ID = "_id"
_PSMATCH2_NEIGHBOUR_COUNT = "_nn"


class OwnMatching(NamedTuple):
    """The matching that the analyst brought, among the units that are in use."""

    pairs: Ints
    """If it is for the controls, those come first in a pair."""
    is_for_controls: bool
    source: str
    """Its file or column. Empty if it was given in memory."""
    lost_pairs: int
    """How many more pairs it had, in rows with missing values."""

    def same_treated(self, groups: GroupRows) -> Condition:
        """Return an exact key that only this matching's treated units share with the controls.

        Under it, every matching estimates the effect on the same units.
        """
        is_unmatched = np.ones(len(groups.treated))
        is_unmatched[self.pairs[:, 0]] = 0.0
        where = f", in {self.source}" if self.source else ""
        units = "controls" if self.is_for_controls else "treated units"
        name = f"the {np.count_nonzero(is_unmatched == 0):,} {units} of your matching{where}"
        return Condition(name, is_unmatched, np.zeros(len(groups.control)))

    def require_allowed(self, pairing: Pairing, table: Table, groups: GroupRows) -> None:
        """Refuse the matching if one of its pairs is not allowed."""
        treated, control = self.pairs.T

        def breach(
            rule: str, count: int, example: int, detail: str = "", remedy: str = _LOOSEN
        ) -> InputError:
            rows = table.rows([groups.treated[treated[example]], groups.control[control[example]]])
            return InputError(
                f"your matching breaks {rule} in {counted(count, 'pair')}, such as {rows}"
                f"{detail}; {remedy}"
            )

        for condition in pairing.conditions:
            broken = np.flatnonzero(~condition.allows(self.pairs))
            if len(broken):
                gaps = np.abs(condition.treated[treated] - condition.control[control])
                worst = int(broken[gaps[broken].argmax()])
                detail = f", which are {gaps[worst]:.6g} apart" if condition.width else ""
                lacks_rows = "sd caliper" in condition.name and len(control) == len(groups.control)
                remedy = _PUT_BACK if lacks_rows else _LOOSEN
                raise breach(condition.name, len(broken), worst, detail, remedy)
        if pairing.listed is not None:
            listed_codes = pairing.listed[:, 0] * len(groups.control) + pairing.listed[:, 1]
            broken = np.flatnonzero(~np.isin(treated * len(groups.control) + control, listed_codes))
            if len(broken):
                raise breach("the list of allowed pairs", len(broken), int(broken[0]))


class _RowPairs(NamedTuple):
    """A matching as rows of the table, each treated row beside a control's."""

    pairs: Ints
    looks_for_controls: bool = False
    """Whether its form shows that partners were found for the controls."""


def read_own_matching(
    table: Table, design: Design, file: Table | None, columns: UsedColumns, groups: GroupRows
) -> OwnMatching | None:
    """Read the matching from the file or from the column that the design names, if there is one."""
    if sum(each is not None for each in (file, design.set_column, design.partner_column)) > 1:
        raise InputError(
            f"give only one of {flag('--matching')}, {flag('--set-column')} and "
            f"{flag('--partner-column')}"
        )
    roles = columns.roles
    if file is not None:
        found = _from_file(table, file, design.id)
        source = "" if file.name == UNNAMED_MATCHING else file.name
    elif design.set_column is not None:
        keys = list(columns.keys.values())
        found = _from_sets(table, design.set_column, roles, keys, is_sure=design.ratio is not None)
        source = f"column {design.set_column!r}"
    elif design.partner_column is not None:
        found = _from_partners(table, design.partner_column, design, roles)
        source = f"column {design.partner_column!r}"
    else:
        return None
    name = f"the matching in {source}" if source else UNNAMED_MATCHING
    _require_distinct_pairs(table, found.pairs, roles, name)

    pairs = groups.units_in(found.pairs, len(roles))
    pairs = pairs[(pairs >= 0).all(axis=1)]
    if lost_pairs := len(found.pairs) - len(pairs):
        table.notes.append(f"your matching loses {counted(lost_pairs, 'pair')} with missing values")
    is_for_controls = design.is_for_controls if design.estimand else found.looks_for_controls
    if is_for_controls:
        pairs, groups = pairs[:, ::-1], groups.swapped()
    if (set_count := len(np.unique(pairs[:, 0]))) < 2:
        noun = "pair" if set_count == len(pairs) else "set"
        raise InputError(f"{name} has {counted(set_count, noun)}; Z needs 2")
    if len(np.unique(pairs[:, 1])) == len(groups.control):
        partner = "treated unit" if is_for_controls else "control"
        table.notes.append(
            f"your matching uses every {partner} in the table, which leaves few other matchings; "
            "if the unmatched rows were dropped, as MatchIt's match.data() does unless it is given "
            "drop.unmatched = FALSE, put them back"
        )
    return OwnMatching(pairs[np.lexsort(pairs.T[::-1])], is_for_controls, source, lost_pairs)


def _from_file(table: Table, file: Table, id_name: str | None) -> _RowPairs:
    """Return the pairs in a list of them, or in a file that ``--matchings`` wrote.

    The latter has a row for each unit, with its pair or set, its role, and its id or row's number.
    """
    set_column = _written_column(file, "pair", "set")
    role_column = _written_column(file, "role")
    file_id = id_name if id_name and file.has(id_name) else None
    unit_column = file_id or _written_column(file, "row")
    if not (set_column and role_column and unit_column):
        ids = read_ids(table, id_name)
        sides = [ids.rows_named_in(file, name) for name in id_columns(file, ids)]
        return _RowPairs(np.column_stack(sides))
    rows = read_ids(table, file_id).rows_named_in(file, unit_column)
    codes, labels = file.labels(role_column)
    is_treated = by_row(np.array([label == "treated" for label in labels], bool), codes, False)
    found = _from_sets(file, set_column, np.where(is_treated, TREATED, CONTROL), [], is_sure=True)
    return found._replace(pairs=rows[found.pairs])


def _written_column(file: Table, *names: str) -> str | None:
    """Return the header of a column that robustz added, which stands before the table's own.

    It has a prefix if the name was taken.
    """
    headers = map(str, file.frame.columns)
    return next((each for each in headers if fold(each).removeprefix("robustz_") in names), None)


def _from_sets(
    table: Table, name: str, roles: Floats, keys: Sequence[Floats], is_sure: bool
) -> _RowPairs:
    """Return the pairs within the sets of rows that share a value in a column.

    Unless it ``is_sure`` that every value is a set, one that may mean unmatched is refused.
    """
    codes, labels = table.for_ids().labels(name)
    treated_counts, control_counts = _counts_by_role(codes, roles)
    sizes = label_counts(codes)
    is_one_sided = np.maximum(treated_counts, control_counts) == sizes
    could_be_a_set = ~is_one_sided & ~_stands_out(sizes)
    label_of_row = without_missing_codes(table, name, codes, labels, could_be_a_set)
    sets = label_of_row
    if keys and (np.minimum(treated_counts, control_counts) > 1).any():
        sets = _within_strata(label_of_row, roles, keys)

    # A row that lacks its treatment takes the role that its set still needs. It is dropped later.
    has_no_treated = by_row(_counts_by_role(sets, roles)[0] == 0, sets, False)
    is_first_unknown = ~pd.Series(np.where(np.isnan(roles), sets, -1)).duplicated().to_numpy()
    unknown_role = np.where(has_no_treated & is_first_unknown, TREATED, CONTROL)
    roles = np.where(np.isnan(roles), unknown_role, np.where(roles == TREATED, TREATED, CONTROL))
    treated_counts, control_counts = _counts_by_role(sets, roles)
    sizes = treated_counts + control_counts

    def refusal(number: int, advice: str) -> InputError:
        rows = np.flatnonzero(sets == number)
        return InputError(
            f"the set {labels[label_of_row[rows[0]]]!r} in column {name!r} has "
            f"{counted(treated_counts[number], 'treated unit')} and "
            f"{counted(control_counts[number], 'control')} ({table.rows(rows)}); {advice}"
        )

    as_missing = flag("--missing", f"{name}=VALUE")
    if_unmatched = f"if that value means unmatched, name it with {as_missing}"
    fewer = np.minimum(treated_counts, control_counts)
    for faulty in np.flatnonzero((fewer != 1) & (sizes > 0))[:1]:
        if sizes[faulty] == 1:
            raise refusal(faulty, "its partner is not in the table")
        if np.count_nonzero(fewer > 1) > 1:
            raise refusal(
                faulty,
                "a set must have one treated unit, or one control. If the ids start again in each "
                f"stratum, give that as an {flag('--exact')} key",
            )
        raise refusal(faulty, if_unmatched)
    if treated_counts.max(initial=0) > 1 and control_counts.max(initial=0) > 1:
        raise refusal(
            int(treated_counts.argmax()),
            "other sets have several controls, as in full matching, which robustz does not test",
        )
    for largest in np.flatnonzero(_stands_out(sizes) & (not is_sure)).tolist():
        is_zero = labels[label_of_row[sets == largest][0]] in ("0", "0.0")
        if is_zero or (sets >= 0).all():
            ratio = flag("--ratio", int(sizes[largest]) - 1)
            raise refusal(largest, f"{if_unmatched}; if it is a set, give {ratio}")

    members = pd.DataFrame({"set": sets, "row": np.arange(len(sets))})[sets >= 0]
    is_treated = roles[sets >= 0] == TREATED
    pairs = members[is_treated].merge(members[~is_treated], on="set")[["row_x", "row_y"]]
    return _RowPairs(pairs.to_numpy(np.int64), bool(treated_counts.max(initial=0) > 1))


def _stands_out(sizes: Ints) -> Bools:
    """Return which set, if any, is larger than all the others."""
    return sizes > np.sort(sizes)[-2:][:1]


def _counts_by_role(sets: Ints, roles: Floats) -> tuple[Ints, Ints]:
    """Return how many treated rows each set has, and how many controls."""
    treated, control = (
        np.bincount(sets[(sets >= 0) & (roles == role)], minlength=sets.max() + 1)
        for role in (TREATED, CONTROL)
    )
    return treated, control


def _within_strata(sets: Ints, roles: Floats, keys: Sequence[Floats]) -> Ints:
    """Split the sets by the exact keys, as ids that start again in each stratum need.

    A row that lacks a key belongs to none, and takes with it any set that it may have completed.
    """
    lacks_a_key = np.isnan(keys).any(axis=0)
    members = np.flatnonzero((sets >= 0) & ~lacks_a_key)
    split = np.full(len(sets), -1)
    split[members], _ = group_rows(sets[members], *(key[members] for key in keys))
    is_one_sided = by_row(np.minimum(*_counts_by_role(split, roles)) == 0, split, False)
    return np.where(is_one_sided & np.isin(sets, sets[lacks_a_key]), -1, split)


def _from_partners(table: Table, name: str, design: Design, roles: Floats) -> _RowPairs:
    """Return the pairs that a column of partners' ids names, with those that continue it."""
    is_psmatch2 = _PSMATCH2_NEIGHBOUR.fullmatch(table.header(name)) and table.has(_PSMATCH2_ID)
    id_name = _PSMATCH2_ID if is_psmatch2 else design.id
    if id_name is None:
        raise InputError(
            f"column {name!r} holds the partners' ids; name the units' own with {flag('--id')}"
        )
    ids = read_ids(table, id_name)
    names = [name]
    if is_psmatch2 or design.ratio != 1:
        names += _further_partner_columns(table, name, ids, roles)

    def named_by(role: float, is_strict: bool = True) -> Ints:
        pairs = np.vstack([_partners(table, each, ids, roles, role, is_strict) for each in names])
        return pairs if role == TREATED else pairs[:, ::-1]

    first, second = (CONTROL, TREATED) if design.is_for_controls else (TREATED, CONTROL)
    pairs = named_by(first)
    if not len(pairs) and len(pairs := named_by(second)) and design.estimand is None:
        raise InputError(
            f"only controls name a partner in column {name!r}; give {flag('--estimand', 'att')} "
            f"if they were found for the treated, or {flag('--estimand', 'atc')} if the treated "
            "were found for them"
        )
    if is_psmatch2:  # whose other group names partners only for the other estimand
        _refuse_tied_neighbours(table, name, pairs[:, int(design.is_for_controls)])
        return _RowPairs(pairs)
    _refuse_one_sided_partners(table, name, pairs, named_by(second, is_strict=False))
    if len(names) > 1:
        headers = abridged(map(repr, names))
        if _repeats(pairs).any():
            raise InputError(
                f"the columns {headers} name one partner twice, so they may be different "
                f"matchings; {flag('--ratio', 1)} reads {name!r} alone"
            )
        table.notes.append(f"your matching is read from the columns {headers}")
    return _RowPairs(pairs)


def _partners(
    table: Table, name: str, ids: UnitIds, roles: Floats, role: float, is_strict: bool
) -> Ints:
    """Return each row of this role beside the row whose id it has in a column.

    If it ``is_strict``, an unknown id is refused. If not, only ids of the other group count.
    """
    codes, labels = table.for_ids().labels(name)
    row_of_label = ids.rows_with(labels)
    codes = without_missing_codes(table, name, codes, labels, could_be_id=row_of_label >= 0)
    partner = by_row(row_of_label, codes, -1)
    names_the_other_group = by_row(roles, partner, LEFT_OUT) == TREATED + CONTROL - role
    if is_strict:
        # A row that lacks its treatment but names a partner is a pair that is lost, and is counted.
        is_naming = ((roles == role) & (codes >= 0)) | (np.isnan(roles) & names_the_other_group)
    else:
        is_naming = (roles == role) & names_the_other_group
    rows = np.flatnonzero(is_naming)
    for row in rows[partner[rows] < 0][:1]:
        raise ids.error_at(table, row, f"id {labels[codes[row]]!r} is not in the table")
    return np.column_stack([rows, partner[rows]])


def _further_partner_columns(table: Table, name: str, ids: UnitIds, roles: Floats) -> list[str]:
    """Return ``_n2`` for ``_n1``, or ``match2`` for ``match``, if that names partners too."""

    def stem(header: str) -> str:
        return fold(header).rstrip("0123456789").rstrip("_. ")

    def names_partners(header: str) -> bool:
        sides = (_partners(table, header, ids, roles, role, False) for role in (TREATED, CONTROL))
        return any(map(len, sides))

    given = table.header(name)
    headers = map(str, table.frame.columns)
    alike = (header for header in headers if header != given and stem(header) == stem(given))
    return list(filter(names_partners, alike))


def _refuse_tied_neighbours(table: Table, name: str, naming: Ints) -> None:
    """Refuse a matching by psmatch2's option ``ties``, which does not name all the partners."""
    if not table.has(_PSMATCH2_NEIGHBOUR_COUNT):
        return
    counts = table.for_ids().numbers(_PSMATCH2_NEIGHBOUR_COUNT)
    rows, named = np.unique(naming, return_counts=True)
    if len(tied := rows[counts[rows] > named]):
        raise InputError(
            f"column {name!r} is only a part of your matching: column "
            f"{_PSMATCH2_NEIGHBOUR_COUNT!r} counts more partners than are named in "
            f"{table.rows(tied)}; match again without ties"
        )


def _refuse_one_sided_partners(table: Table, name: str, pairs: Ints, of_the_others: Ints) -> None:
    """Refuse a pair that only the partners' group names, since the column then lacks some."""
    is_known = _repeats(np.vstack([pairs, of_the_others]))[len(pairs) :]
    for pair in of_the_others[~is_known][:1]:
        raise InputError(
            f"in column {name!r}, one of {table.rows(pair)} names the other, which does not name "
            f"it; put further partners in further columns, or give a {flag('--set-column')}"
        )


def _repeats(pairs: Ints) -> Bools:
    """Return which pairs have come before."""
    return pd.DataFrame(pairs).duplicated().to_numpy(bool)


def _require_distinct_pairs(table: Table, row_pairs: Ints, roles: Floats, name: str) -> None:
    """Refuse a pair that is not of a treated row and a control, and one that comes twice."""
    for group, role, rows in zip(PAIR_COLUMNS, (TREATED, CONTROL), row_pairs.T, strict=True):
        has_other_role = (roles[rows] != role) & ~np.isnan(roles[rows])
        if has_other_role.any():
            first = has_other_role.argmax()
            raise InputError(
                f"{name} pairs {table.rows(row_pairs[first])}, but "
                f"{table.rows([rows[first]])} is not a {group} unit"
            )
    for pair in row_pairs[_repeats(row_pairs)][:1]:
        raise InputError(f"{name} has the pair of {table.rows(pair)} twice")
