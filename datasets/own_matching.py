"""Reading the analyst's own matching, in the forms in which matching programs leave it.

It may be a list of pairs, a column with an id that each pair shares (MatchIt's ``subclass``), or a
column with each treated unit's partner (psmatch2's ``_n1``). Those programs also make matchings
with replacement or with several controls, which are refused here rather than read in part.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from robustz.datasets.columns import by_row
from robustz.datasets.listed_pairs import (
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
from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.errors import InputError
from robustz.helpers.options import flag
from robustz.helpers.text import counted

UNNAMED_MATCHING = "your matching"
"""The name of a matching that is given in memory."""
_ONE_TO_ONE = "robustz tests 1:1 matchings without replacement"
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
        name = f"the {len(self.pairs):,} treated units of your matching{where}"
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


def read_own_matching(
    table: Table, design: Design, file: Table | None, roles: Floats, groups: GroupRows
) -> OwnMatching | None:
    """Read the matching from the file or from the column that the design names, if there is one.

    ``roles`` has the treatment of each row of the table.
    """
    if sum(each is not None for each in (file, design.set_column, design.partner_column)) > 1:
        raise InputError(
            f"give only one of {flag('--matching')}, {flag('--set-column')} and "
            f"{flag('--partner-column')}"
        )
    if file is not None:
        row_pairs = _from_file(table, file, design.id)
        source = "" if file.name == UNNAMED_MATCHING else file.name
    elif design.set_column is not None:
        row_pairs = _from_sets(table, design.set_column, roles)
        source = f"column {design.set_column!r}"
    elif design.partner_column is not None:
        row_pairs = _from_partners(table, design.partner_column, design.id, roles)
        source = f"column {design.partner_column!r}"
    else:
        return None
    name = f"the matching in {source}" if source else UNNAMED_MATCHING
    _require_one_to_one(table, row_pairs, roles, name)

    pairs = groups.units_in(row_pairs, len(roles))
    pairs = pairs[(pairs >= 0).all(axis=1)]
    if lost_pairs := len(row_pairs) - len(pairs):
        table.notes.append(f"your matching loses {counted(lost_pairs, 'pair')} with missing values")
    if len(pairs) < 2:
        raise InputError(f"{name} has {counted(len(pairs), 'pair')}; Z needs 2")
    if len(pairs) == len(groups.control):
        table.notes.append(
            "your matching uses every control in the table, which leaves few other matchings; if "
            "the unmatched rows were dropped, as MatchIt's match.data() does unless it is given "
            "drop.unmatched = FALSE, put them back"
        )
    return OwnMatching(pairs[np.argsort(pairs[:, 0])], source, lost_pairs)


def _from_file(table: Table, file: Table, id_name: str | None) -> Ints:
    """Return the pairs of rows in a list of pairs, or in a file that ``--matchings`` wrote.

    The latter has a row for each unit, with its pair, its role, and its id or its row's number.
    """
    pair_column = _written_column(file, "pair")
    role_column = _written_column(file, "role")
    file_id = id_name if id_name and file.has(id_name) else None
    unit_column = file_id or _written_column(file, "row")
    if not (pair_column and role_column and unit_column):
        ids = read_ids(table, id_name)
        return np.column_stack([ids.rows_named_in(file, name) for name in id_columns(file, ids)])
    rows = read_ids(table, file_id).rows_named_in(file, unit_column)
    codes, labels = file.labels(role_column)
    is_treated = by_row(np.array([label == "treated" for label in labels], bool), codes, False)
    return rows[_from_sets(file, pair_column, np.where(is_treated, TREATED, CONTROL))]


def _written_column(file: Table, name: str) -> str | None:
    """Return the header of a column that robustz added. It has a prefix if the name was taken."""
    return next(filter(file.has, (f"robustz_{name}", name)), None)


def _from_sets(table: Table, name: str, roles: Floats) -> Ints:
    """Return the pairs of rows that share a value in a column, each with the treated row first."""
    codes, labels = table.for_ids().labels(name)
    has_set = codes >= 0
    treated_counts = np.bincount(codes[has_set], roles[has_set] == TREATED)
    control_counts = np.bincount(codes[has_set], roles[has_set] == CONTROL)
    could_be_pair = (label_counts(codes) == 2) & (treated_counts < 2) & (control_counts < 2)
    codes = without_missing_codes(table, name, codes, labels, could_be_pair)

    sizes = label_counts(codes)
    not_pairs = np.flatnonzero((sizes != 2) & (sizes != 0))
    if len(not_pairs):
        first = not_pairs[0]
        if sizes[first] < 2:
            advice = "its partner is not in the table"
        elif len(not_pairs) > 1:
            advice = _ONE_TO_ONE
        else:
            advice = f"if that value means unmatched, name it with {flag('--missing')}"
        raise InputError(
            f"the set {labels[first]!r} in column {name!r} has {counted(sizes[first], 'unit')}, "
            f"not two ({table.rows(np.flatnonzero(codes == first))}); {advice}"
        )
    members = np.flatnonzero(codes >= 0)
    # A row that lacks its treatment sorts between the two roles, and so takes the one that is left.
    role_ranks = np.nan_to_num(roles[members], nan=(TREATED + CONTROL) / 2)
    return members[np.lexsort([-role_ranks, codes[members]])].reshape(-1, 2)


def _from_partners(table: Table, name: str, id_name: str | None, roles: Floats) -> Ints:
    """Return each treated row beside the row whose id it has in a column."""
    is_psmatch2 = _PSMATCH2_NEIGHBOUR.fullmatch(table.header(name)) and table.has(_PSMATCH2_ID)
    if is_psmatch2:
        id_name = _PSMATCH2_ID
    if id_name is None:
        raise InputError(
            f"column {name!r} holds the partners' ids; name the units' own with {flag('--id')}"
        )
    ids = read_ids(table, id_name)
    codes, labels = table.for_ids().labels(name)
    row_of_label = ids.rows_with(labels)
    codes = without_missing_codes(table, name, codes, labels, could_be_id=row_of_label >= 0)
    partner = by_row(row_of_label, codes, -1)
    partner_role = by_row(roles, partner, LEFT_OUT)

    # A row that lacks its treatment but names a control is a pair that is lost, and is counted.
    is_treated = (roles == TREATED) | (np.isnan(roles) & (partner_role == CONTROL))
    treated = np.flatnonzero(is_treated & (codes >= 0))
    unknown = treated[partner[treated] < 0]
    if len(unknown):
        problem = f"id {labels[codes[unknown[0]]]!r} is not in the table"
        raise ids.error_at(table, unknown[0], problem)

    _refuse_further_partner_columns(table, name, ids, roles)
    if is_psmatch2:
        _refuse_tied_neighbours(table, name, treated)
    else:  # psmatch2's controls name partners only for the effect on the controls
        controls = np.flatnonzero((roles == CONTROL) & (partner_role == TREATED))
        _refuse_one_sided_partners(table, name, controls, partner)
    return np.column_stack([treated, partner[treated]])


def _refuse_further_partner_columns(table: Table, name: str, ids: UnitIds, roles: Floats) -> None:
    """Refuse ``_n1`` beside ``_n2``, or ``match`` beside ``match2``, if that names controls too."""

    def stem(header: str) -> str:
        return fold(header).rstrip("0123456789").rstrip("_. ")

    partner_header = table.header(name)
    for header in map(str, table.frame.columns):
        if header == partner_header or stem(header) != stem(partner_header):
            continue
        codes, labels = table.for_ids().labels(header)
        partner = by_row(ids.rows_with(labels), codes, -1)
        names_a_control = (roles == TREATED) & (by_row(roles, partner, LEFT_OUT) == CONTROL)
        if names_a_control.any():
            raise InputError(
                f"column {name!r} is only a part of your matching: column {header!r} names "
                f"further partners ({table.rows(np.flatnonzero(names_a_control))}), and "
                f"{_ONE_TO_ONE}; if that is another matching, leave its column out of the table"
            )


def _refuse_tied_neighbours(table: Table, name: str, treated: Ints) -> None:
    """Refuse a matching by psmatch2's option ``ties``, which names only one of several controls."""
    if not table.has(_PSMATCH2_NEIGHBOUR_COUNT):
        return
    counts = table.for_ids().numbers(_PSMATCH2_NEIGHBOUR_COUNT)
    tied = treated[counts[treated] > 1]
    if len(tied):
        raise InputError(
            f"column {name!r} is only a part of your matching: column "
            f"{_PSMATCH2_NEIGHBOUR_COUNT!r} counts several controls for the treated in "
            f"{table.rows(tied)}, and {_ONE_TO_ONE}; match again with noreplacement, and without "
            "ties"
        )


def _refuse_one_sided_partners(table: Table, name: str, controls: Ints, partner: Ints) -> None:
    """Refuse one of these controls if the treated unit that it names does not name it back."""
    one_sided = controls[partner[partner[controls]] != controls]
    if len(one_sided):
        control = one_sided[0]
        raise InputError(
            f"in column {name!r}, the control in {table.rows([control])} names the treated "
            f"unit in {table.rows([partner[control]])}, which does not name it; give each "
            f"treated row its one partner's id, since {_ONE_TO_ONE}"
        )


def _require_one_to_one(table: Table, row_pairs: Ints, roles: Floats, name: str) -> None:
    """Refuse a pair that is not of a treated row and a control, and a row that is used twice."""
    treated, control = row_pairs.T
    sides = ("treated", TREATED, treated, control), ("control", CONTROL, control, treated)
    for group, role, rows, partners in sides:
        has_other_role = (roles[rows] != role) & ~np.isnan(roles[rows])
        if has_other_role.any():
            first = has_other_role.argmax()
            raise InputError(
                f"{name} pairs {table.rows(row_pairs[first])}, but "
                f"{table.rows([rows[first]])} is not a {group} unit"
            )
        is_repeat = pd.Series(rows).duplicated().to_numpy()
        if is_repeat.any():
            reused = rows[is_repeat.argmax()]
            its_partners = partners[rows == reused]
            raise InputError(
                f"{name} uses the {group} unit in {table.rows([reused])} "
                f"in {len(its_partners)} pairs, with {table.rows(its_partners)}; {_ONE_TO_ONE}"
            )
