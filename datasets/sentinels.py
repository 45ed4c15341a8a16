"""Refusing a code for "no answer", such as −999, that would otherwise count as a measurement."""

import re
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

from robustz.datasets.tables.spellings import spelling
from robustz.datasets.tables.table import Table
from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.errors import InputError

_ALL_NINES = re.compile(r"-?9+(\.9+)?")
# Surveys count down from the nines for other kinds of no answer.
_NEARLY_NINES = re.compile(r"-?9+[5-8]")
_LETTER = re.compile(r"[^\W\d_]")
_NO_ANSWER = re.compile(
    r"(refus(ed|al)|missing|unknown|(do not|don.?t) know|no (answer|response)"
    r"|not (applicable|answered|ascertained|known|stated))\W*",
    re.IGNORECASE,
)
_MOST_CODES_AT_AN_END = 5


def refuse_sentinels(table: Table, name: str, values: Floats, rows: Ints) -> None:
    """Refuse a column whose ``values`` hold such a code in the ``rows`` that are in use."""
    header, labels = table.header(name), table.names_of_codes(name)
    distinct, counts = np.unique(values[rows], return_counts=True)

    def words_for(value: float) -> str:
        label = labels.get(spelling(value), "")
        return label if _LETTER.search(label) else ""

    def is_suspect(value: float) -> bool:
        is_labelled = bool(words_for(value)) and len(distinct) > 2
        return is_labelled or bool(_ALL_NINES.fullmatch(_written(value)))

    suspects = {
        value: f"the other values run from {others[0]:g} to {others[-1]:g}"
        for value, others in _far_codes(distinct, counts, is_suspect)
    }
    for value in distinct.tolist() if labels else ():
        if _NO_ANSWER.fullmatch(words_for(value)):
            suspects.setdefault(value, "its label says so")
    for value, reason in suspects.items():
        code, words = _written(value), words_for(value)
        if float(code) in table.missing.kept_codes(header) or table.missing.is_kept(header, words):
            continue
        label = f", labelled {words!r}," if words else ""
        raise InputError(
            f"{code} in column {name!r}{label} looks like a code for missing, since {reason} "
            f"({table.rows(rows[values[rows] == value])}). If it is, name it with --missing, as "
            f"{f'{name}={code}'!r}; if it is real data, name it with --not-missing"
        )


def _far_codes(
    distinct: Floats, counts: Ints, is_suspect: Callable[[float], bool]
) -> Iterator[tuple[float, Floats]]:
    """Yield each suspect extreme that is farther from the other values than their whole range.

    It comes with those values. Several codes may stand together, as 998 and 999 do, or at both
    ends, so each is also measured against what is left once the others are set aside.
    """

    def count_codes(end: Floats) -> int:
        are_codes = [is_suspect(x) or bool(_NEARLY_NINES.fullmatch(_written(x))) for x in end]
        return [*are_codes, False].index(False)

    lowest = distinct[:_MOST_CODES_AT_AN_END]
    highest = distinct[::-1][:_MOST_CODES_AT_AN_END]
    for below, above in product(range(count_codes(lowest) + 1), range(count_codes(highest) + 1)):
        rest = slice(below, len(distinct) - above)
        others = distinct[rest]
        # Where every step of a scale has a label, any few could pass for the other values.
        is_the_bulk = len(others) > 1 and 2 * counts[rest].sum() > counts.sum()
        if not (len(others) and (below + above == 1 or is_the_bulk)):
            continue
        aside = np.concatenate([lowest[:below], highest[:above]])
        gaps = np.maximum(others[0] - aside, aside - others[-1])
        if (gaps > others[-1] - others[0]).all():
            yield from ((value, others) for value in aside.tolist() if is_suspect(value))


def _written(value: float) -> str:
    """Spell a number as it was typed: single precision turns 999.9 into 999.900024."""
    with np.errstate(over="ignore"):
        single = np.float32(value)
    return spelling(value) if value % 1 == 0 or float(single) != value else str(single)
