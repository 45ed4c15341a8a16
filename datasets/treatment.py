"""Which rows are treated and which are controls."""

import re
from collections.abc import Callable

import numpy as np

from robustz.arrays import Floats
from robustz.datasets.study import Design
from robustz.datasets.tables.table import Table, fold, spelling
from robustz.errors import InputError, abridged, unknown_name

TREATED, CONTROL, LEFT_OUT = 1.0, 0.0, -1.0

_SYNONYMS = {
    **dict.fromkeys(["true", "yes", "y", "t", "wahr", "vrai", "verdadero"], "1"),
    **dict.fromkeys(["false", "no", "n", "f", "falsch", "faux", "falso"], "0"),
}


def read_treatment(table: Table, design: Design) -> Floats:
    """TREATED, CONTROL or LEFT_OUT for each row; NaN where the value is missing."""
    name = design.treatment
    if design.treated_above is not None:
        doses = table.numbers(name)
        return np.where(np.isnan(doses), np.nan, doses > design.treated_above)

    codes, labels = table.labels(name)
    stata_names = table.value_labels.get(str(table.column(name).name), {})
    named = [stata_names.get(label, label) for label in labels]
    wanted = [_plain(value) for value in (design.treated, design.control) if value is not None]
    # Stata's labels count where the values asked for are not among its codes.
    if not (wanted and set(wanted) <= set(map(_plain, labels))):
        meaning = _vocabulary(named)
        labels = (
            named if set(map(meaning, wanted or ["0", "1"])) <= set(map(meaning, named)) else labels
        )
    meaning = _vocabulary(labels)
    meanings = [meaning(label) for label in labels]
    if design.control is None and len(set(meanings)) > 2:
        counts = np.bincount(codes[codes >= 0])
        rarest = int(counts.argmin())
        raise InputError(
            f"treatment column {name!r} has {len(set(meanings))} values, not two: "
            f"{abridged(map(repr, labels))} ({labels[rarest]!r} is in "
            f"{table.rows(np.flatnonzero(codes == rarest))}); name two with --treated and "
            "--control, or split at a dose with --treated-above"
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
    words = set(map(_plain, labels))
    letters = {word for word in words if len(word) == 1 and word.isalpha()}
    if words <= {"0", "1", *_SYNONYMS} and (letters <= {"y", "n"} or letters <= {"t", "f"}):
        return lambda value: _SYNONYMS.get(_plain(value), _plain(value))
    return _plain


def _plain(value: object) -> str:
    """One spelling for 1, 1.0 and 1,00, and for Yes and YES."""
    text = fold(spelling(value))
    whole = re.fullmatch(r"\+?0*(\d+)(?:[.,]0+)?", text)
    return whole[1] if whole else text
