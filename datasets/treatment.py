"""Which rows are treated and which are controls."""

import re
from collections.abc import Callable

import numpy as np

from robustz.datasets.columns import read_amounts
from robustz.datasets.study import Design
from robustz.datasets.tables.spellings import fold, spelling, truths
from robustz.datasets.tables.table import Table
from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.errors import InputError, unknown_name
from robustz.helpers.wording import abridged

TREATED, CONTROL, LEFT_OUT = 1.0, 0.0, -1.0


def read_treatment(table: Table, design: Design) -> Floats:
    """TREATED, CONTROL or LEFT_OUT for each row; NaN where the value is missing."""
    name = design.treatment
    if design.treated_above is not None:
        doses = read_amounts(table, name)
        return np.where(np.isnan(doses), np.nan, doses > design.treated_above)

    codes, labels = table.labels(name)
    names = table.names_of_codes(name)
    named = [names.get(label, label) for label in labels]
    if named == labels:
        return _roles(table, design, codes, labels)

    # The values asked for may be codes or value labels.
    readings, faults = [], []
    for spellings in (named, labels):
        try:
            readings.append(_roles(table, design, codes, spellings))
        except InputError as fault:
            faults.append(fault)
    if not readings:
        raise faults[0]
    wanted = {_plain(value) for value in (design.treated, design.control) if value is not None}
    # That 1 can stand for yes does not make the code 1 ambiguous.
    is_literal = wanted <= set(map(_plain, named))
    if is_literal and not np.array_equal(readings[0], readings[-1], equal_nan=True):
        meanings = abridged(
            f"{code} is labelled {names[code]!r}" for code in labels if code in names
        )
        raise InputError(
            f"the groups in column {name!r} are ambiguous: its codes and its value labels give "
            f"different ones ({meanings}); choose with --value-labels codes|labels"
        )
    return readings[-1]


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
