"""Deciding from the treatment column which rows are treated and which are controls.

Swapping the groups would reverse the sign of every finding without any other symptom. So the
column is read unaided only where it is plain (0 and 1, or yes and no), and otherwise the user is
asked to name the treated value. Stata's and SPSS's value labels must agree with their codes.
"""

import re
from typing import NamedTuple

import numpy as np

from robustz.datasets.columns import by_row, read_amounts
from robustz.datasets.study import Design
from robustz.datasets.tables.spellings import fold, spelling, truths
from robustz.datasets.tables.table import Table
from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.errors import InputError, unknown_name
from robustz.helpers.options import flag
from robustz.helpers.text import abridged

# A row's role. They are floats, so that NaN can stand for a missing treatment.
TREATED = 1.0
CONTROL = 0.0
LEFT_OUT = -1.0

_WORD = re.compile(r"[^\W\d_]+")
# A label with any of these words speaks of the controls.
_CONTROL_WORD = re.compile(
    r"no|non\w*|not|never|without|false|un(treated|exposed)|[ck]ontroll?[se]?|placebo|sham|usual"
    r"|standard|comparison|comparator|reference|baseline|wait\w*|nein|falsch|faux|falso"
)
# But only a label with no other word speaks of the treated: "conventional treatment" does not.
_TREATED_LABEL = re.compile(
    r"(yes|true|treated|treatment|treat|intervention|exposed|experimental|ja|oui|sí)( group| arm)?"
)


class Levels(NamedTuple):
    """What the treatment column holds for each group, in words."""

    treated: str
    control: str


class GroupRows(NamedTuple):
    """The positions in the table of the treated units and of the control units."""

    treated: Ints
    control: Ints

    @property
    def stacked(self) -> Ints:
        """The rows of all the units, the treated first."""
        return np.concatenate([self.treated, self.control])

    def swapped(self) -> "GroupRows":
        """Return the groups in each other's place, as the effect on the controls needs them."""
        return GroupRows(self.control, self.treated)

    def split(self, column: Floats) -> tuple[Floats, Floats]:
        """Return a column's values for the treated units, and for the controls."""
        return column[self.treated], column[self.control]

    def units_in(self, rows: Ints, row_count: int) -> Ints:
        """Return each row's unit within its group, or −1 if the row is not in use."""
        unit_of_row = np.full(row_count, -1)
        for group in self:
            unit_of_row[group] = np.arange(len(group))
        units: Ints = unit_of_row[rows]
        return units


def read_treatment(table: Table, design: Design) -> tuple[Floats, Levels]:
    """Return each row's role, which is NaN where the value is missing, and the groups' levels."""
    name = design.treatment
    if (dose := design.treated_above) is not None:
        doses = read_amounts(table, name)
        roles = np.where(np.isnan(doses), np.nan, doses > dose)
        return roles, Levels(f"above {dose:.15g}", f"at most {dose:.15g}")

    codes, labels = table.labels(name)
    value_labels = table.names_of_codes(name)
    roles = _roles_by_code_or_value_label(table, design, codes, labels)

    def describe(role: float) -> str:
        present = sorted(labels[code] for code in np.unique(codes[roles == role]))
        return " or ".join(
            f"{value_labels[code]} (code {code})" if value_labels.get(code, code) != code else code
            for code in present
        )

    return roles, Levels(describe(TREATED), describe(CONTROL))


def _roles_by_code_or_value_label(
    table: Table, design: Design, codes: Ints, stored: list[str]
) -> Floats:
    """Return the roles, where the user may have named the groups by code or by value label.

    ``stored`` are the column's distinct values, and ``codes`` each row's place among them.
    """
    name = design.treatment
    value_labels = table.names_of_codes(name)
    labelled = [value_labels.get(value, value) for value in stored]
    if labelled == stored:
        return _roles(table, design, codes, stored)

    legend = abridged(
        f"{value} is labelled {value_labels[value]!r}"
        for value in sorted(stored)
        if value in value_labels
    )
    is_in_words = any(map(_WORD.search, labelled))
    if design.treated is None and set(stored) == {"0", "1"} and is_in_words:
        if _leaning(value_labels.get("1", "")) <= _leaning(value_labels.get("0", "")):
            raise InputError(
                f"it is not plain who is treated in column {name!r}, where {legend}; name the "
                f"treated group's label with {flag('--treated')}"
            )
        return _roles(table, design, codes, stored)

    readings = []
    failures = []
    for values in (labelled, stored):
        try:
            readings.append(_roles(table, design, codes, values))
        except InputError as failure:
            failures.append(failure)
    if not readings:
        raise failures[0]
    if len(readings) == 1:
        return readings[0]

    # Both readings work. The one that has the user's values literally wins: that 1 can stand for
    # yes makes neither the label "Yes" nor the code 1 ambiguous.
    by_label, by_code = readings
    wanted = {_plain(value) for value in (design.treated, design.control) if value is not None}
    if not wanted <= set(map(_plain, stored)):
        return by_label
    are_labels_too = wanted <= set(map(_plain, labelled))
    if are_labels_too and not np.array_equal(by_label, by_code, equal_nan=True):
        raise InputError(
            f"the groups in column {name!r} are ambiguous: its codes and its value labels give "
            f"different ones ({legend}); choose with {flag('--value-labels')} codes|labels"
        )
    return by_code


def _leaning(label: str) -> int:
    """Return 1 if a value label plainly means treated, −1 if it means a control, and else 0."""
    words = _WORD.findall(fold(label))
    if any(map(_CONTROL_WORD.fullmatch, words)):
        return -1
    return 1 if _TREATED_LABEL.fullmatch(" ".join(words)) else 0


def _roles(table: Table, design: Design, codes: Ints, labels: list[str]) -> Floats:
    """Return each row's role, if the column's distinct values are taken to be these labels."""
    name = design.treatment
    digit_of = truths(map(_plain, labels)) or {}

    def meaning_of(value: object) -> str:
        """Return a value's one spelling, which in a column of yes and no is 1 or 0."""
        return digit_of.get(_plain(value), _plain(value))

    meanings = [meaning_of(label) for label in labels]
    if design.control is None and len(set(meanings)) > 2:
        rarest = int(np.bincount(codes[codes >= 0]).argmin())
        if design.treated is None:
            remedy = (
                f"name two with {flag('--treated')} and {flag('--control')}, or split at a dose "
                f"with {flag('--treated-above')}"
            )
        else:
            remedy = (
                f"name the controls' value with {flag('--control')}, and the others are left out"
            )
        raise InputError(
            f"treatment column {name!r} has {len(set(meanings))} values, not two: "
            f"{abridged(map(repr, labels))} ({labels[rarest]!r} is in "
            f"{table.rows(np.flatnonzero(codes == rarest))}); {remedy}"
        )
    if design.treated is None and not set(meanings) <= {"0", "1"}:
        label_of = dict(zip(meanings, labels, strict=True))
        raise InputError(
            f"treatment column {name!r} has {' and '.join(map(repr, label_of.values()))}; name the "
            f"treated one with {flag('--treated')}"
        )
    for group, value in (("treated", design.treated), ("control", design.control)):
        if value is not None and labels and meaning_of(value) not in meanings:
            raise unknown_name(f"{group} value", spelling(value), labels, f" in column {name!r}")

    if design.control is None:
        role_of = dict.fromkeys(meanings, CONTROL)
    else:
        role_of = {meaning_of(design.control): CONTROL}
    role_of["1" if design.treated is None else meaning_of(design.treated)] = TREATED
    roles = np.array([role_of.get(meaning, LEFT_OUT) for meaning in meanings], np.float64)
    return by_row(roles, codes, np.nan)


def _plain(value: object) -> str:
    """Return one spelling for 1, 1.0 and 1,00, and one for Yes and YES."""
    text = fold(spelling(value))
    whole = re.fullmatch(r"\+?0*(\d+)(?:[.,]0+)?", text)
    return whole[1] if whole else text
