"""Which rows are treated and which are controls."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robustz.datasets.columns import read_amounts
from robustz.datasets.study import Design
from robustz.datasets.tables.spellings import fold, spelling, truths
from robustz.datasets.tables.table import Table
from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.errors import InputError, unknown_name
from robustz.helpers.wording import abridged

TREATED, CONTROL, LEFT_OUT = 1.0, 0.0, -1.0

_WORD = re.compile(r"[^\W\d_]+")
# A label with any of these words speaks of the controls.
_OF_CONTROLS = re.compile(
    r"no|non\w*|not|never|without|false|un(treated|exposed)|[ck]ontroll?[se]?|placebo|sham|usual"
    r"|standard|comparison|comparator|reference|baseline|wait\w*|nein|falsch|faux|falso"
)
# But only a label with no other word speaks of the treated: "conventional treatment" does not.
_OF_THE_TREATED = re.compile(
    r"(yes|true|treated|treatment|treat|intervention|exposed|experimental|ja|oui|sí)( group| arm)?"
)


class Levels(NamedTuple):
    """What the treatment column holds for each group, in words."""

    treated: str
    control: str


def read_treatment(table: Table, design: Design) -> tuple[Floats, Levels]:
    """Return each row's role, which is NaN where the value is missing, and the groups' levels."""
    name = design.treatment
    if (dose := design.treated_above) is not None:
        doses = read_amounts(table, name)
        roles = np.where(np.isnan(doses), np.nan, doses > dose)
        return roles, Levels(f"above {dose:.15g}", f"at most {dose:.15g}")

    codes, labels = table.labels(name)
    names = table.names_of_codes(name)
    roles = _roles_by_code_or_label(table, design, codes, labels)

    def level(role: float) -> str:
        present = sorted(labels[code] for code in np.unique(codes[roles == role]))
        return " or ".join(
            f"{names[code]} (code {code})" if names.get(code, code) != code else code
            for code in present
        )

    return roles, Levels(level(TREATED), level(CONTROL))


def _roles_by_code_or_label(table: Table, design: Design, codes: Ints, labels: list[str]) -> Floats:
    """The values that are asked for may be codes or value labels, if that leaves no doubt."""
    name, names = design.treatment, table.names_of_codes(design.treatment)
    named = [names.get(label, label) for label in labels]
    if named == labels:
        return _roles(table, design, codes, labels)

    meanings = abridged(
        f"{code} is labelled {names[code]!r}" for code in sorted(labels) if code in names
    )
    is_in_words = any(map(_WORD.search, named))
    if design.treated is None and set(labels) == {"0", "1"} and is_in_words:
        zero, one = (_side(names.get(code, "")) for code in "01")
        if zero >= one:
            raise InputError(
                f"it is not plain who is treated in column {name!r}, where {meanings}; name the "
                "treated group's label with --treated"
            )
        return _roles(table, design, codes, labels)

    readings, faults = [], []
    for spellings in (named, labels):
        try:
            readings.append(_roles(table, design, codes, spellings))
        except InputError as fault:
            faults.append(fault)
    if not readings:
        raise faults[0]
    wanted = {_plain(value) for value in (design.treated, design.control) if value is not None}
    # That 1 can stand for yes makes neither the label "Yes" nor the code 1 ambiguous.
    if not wanted <= set(map(_plain, labels)):
        return readings[0]
    is_literal = wanted <= set(map(_plain, named))
    if is_literal and not np.array_equal(readings[0], readings[-1], equal_nan=True):
        raise InputError(
            f"the groups in column {name!r} are ambiguous: its codes and its value labels give "
            f"different ones ({meanings}); choose with --value-labels codes|labels"
        )
    return readings[-1]


def _side(label: str) -> int:
    """Return 1 if a value label plainly means treated, −1 if it means a control, and else 0."""
    words = _WORD.findall(fold(label))
    if any(map(_OF_CONTROLS.fullmatch, words)):
        return -1
    return 1 if _OF_THE_TREATED.fullmatch(" ".join(words)) else 0


def _roles(table: Table, design: Design, codes: Ints, labels: list[str]) -> Floats:
    name = design.treatment
    meaning = _vocabulary(labels)
    meanings = [meaning(label) for label in labels]
    if design.control is None and len(set(meanings)) > 2:
        counts = np.bincount(codes[codes >= 0])
        rarest = int(counts.argmin())
        remedy = "name two with --treated and --control, or split at a dose with --treated-above"
        if design.treated is not None:
            remedy = "name the controls' value with --control, and the others are left out"
        raise InputError(
            f"treatment column {name!r} has {len(set(meanings))} values, not two: "
            f"{abridged(map(repr, labels))} ({labels[rarest]!r} is in "
            f"{table.rows(np.flatnonzero(codes == rarest))}); {remedy}"
        )
    if design.treated is None and not set(meanings) <= {"0", "1"}:
        values = " and ".join(map(repr, dict(zip(meanings, labels, strict=True)).values()))
        raise InputError(
            f"treatment column {name!r} has {values}; name the treated one with --treated"
        )
    for role, value in (("treated", design.treated), ("control", design.control)):
        if value is not None and labels and meaning(value) not in meanings:
            raise unknown_name(f"{role} value", spelling(value), labels, f" in column {name!r}")

    treated = "1" if design.treated is None else meaning(design.treated)
    controls = set(meanings) if design.control is None else {meaning(design.control)}
    roles = [TREATED if m == treated else CONTROL if m in controls else LEFT_OUT for m in meanings]
    return np.array([*roles, np.nan])[codes]


def _vocabulary(labels: list[str]) -> Callable[[object], str]:
    """Gives yes and no one spelling each, if the labels are nothing but those."""
    meaning = truths(map(_plain, labels)) or {}
    return lambda value: meaning.get(_plain(value), _plain(value))


def _plain(value: object) -> str:
    """One spelling for 1, 1.0 and 1,00, and for Yes and YES."""
    text = fold(spelling(value))
    whole = re.fullmatch(r"\+?0*(\d+)(?:[.,]0+)?", text)
    return whole[1] if whole else text
