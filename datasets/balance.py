"""Balance: how far apart the matched groups' means may be, in a column or a function of one."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robustz.core.limits import Limit
from robustz.core.measures import Imbalance
from robustz.datasets.covariates import Covariate, Term, read_category, read_covariate
from robustz.datasets.study import EVERY_COVARIATE, Balance
from robustz.datasets.tables.spellings import fold
from robustz.datasets.tables.table import Table
from robustz.helpers.arrays import Floats, Ints, frozen
from robustz.helpers.errors import InputError, unknown_name

_FUNCTION = re.compile(r"(.+?)\s*(?:(\^|@)\s*(\d+|\d*\.\d+)|(:)(.+))\s*", re.DOTALL)


class Wish(NamedTuple):
    """One ``--balance``, with its column read."""

    balance: Balance
    covariate: Covariate
    operator: str = ""
    """``^`` for a power, ``@`` for a quantile, and ``:`` for a category."""
    operand: str = ""

    def terms(self, rows: Ints) -> list[Term]:
        name, values, levels = self.covariate
        if not self.operator:
            return self.covariate.terms(rows)
        values, label = values[rows], f"{name}{self.operator}{self.operand}"
        if levels is not None and self.operator == ":":
            return [Term(label, 1.0 * (values == self._level(levels)), name)]
        if levels is not None:
            raise InputError(f"cannot balance {label!r}: column {name!r} holds categories")
        number = float(self.operand)
        if self.operator == "@":
            if not 0 < number < 1:
                raise InputError(f"the quantile in {label!r} must lie between 0 and 1, like 0.5")
            return [Term(label, (values <= np.quantile(values, number)).astype(float), name)]
        with np.errstate(all="ignore"):
            powers = values**number
        if not (np.abs(powers) < 1e150).all():
            raise InputError(f"cannot balance {label!r}: some values are undefined or too large")
        return [Term(label, powers, name)]

    def _level(self, levels: dict[int, str]) -> int:
        for spell in (str.strip, fold):
            for level, label in levels.items():
                if spell(label) == spell(self.operand):
                    return level
        raise unknown_name(
            "category", self.operand, levels.values(), f" of {self.covariate.name!r}"
        )


def split_function(table: Table, text: str) -> tuple[str, str, str]:
    """A column, an operator and its operand. A column's own name wins over any other reading."""
    parts = _FUNCTION.fullmatch(text)
    if parts is None or table.has(text):
        return text, "", ""
    return parts[1], parts[2] or parts[4], parts[3] or parts[5]


def read_wishes(table: Table, wanted: Sequence[Balance], known: Sequence[Covariate]) -> list[Wish]:
    """``known`` are the covariates. One that has a width of its own keeps it."""
    by_name, wishes = {fold(covariate.name): covariate for covariate in known}, []
    for balance in wanted:
        if balance.column != EVERY_COVARIATE:
            name, operator, operand = split_function(table, balance.column)
            read = read_category if operator == ":" else read_covariate
            same = by_name.get(fold(name)) if operator != ":" else None
            wishes.append(Wish(balance, same or read(table, name), operator, operand))
    named = {fold(wish.covariate.name) for wish in wishes if not wish.operator}
    others = [covariate for covariate in known if fold(covariate.name) not in named]
    every = [balance for balance in wanted if balance.column == EVERY_COVARIATE]
    return [*(Wish(balance, covariate) for balance in every for covariate in others), *wishes]


def standard_deviation(values: Floats, treated: int) -> float:
    """The treated group's before matching, as in MatchIt; if that is 0, all the units'."""
    group = values[:treated] if np.ptp(values[:treated]) else values
    # Sorted, so that row order cannot move the last digit.
    return float(np.sort(group).std(ddof=1)) if np.ptp(group) else 0.0


def width_of(balance: Balance, term: Term, treated: int, notes: list[str]) -> float:
    if balance.unit == "raw":
        return balance.width
    if np.ptp(term.values) and not np.ptp(term.values[:treated]):
        notes.append(f"{term.name!r} is constant among the treated, so its SD is that of all rows")
    return balance.width * standard_deviation(term.values, treated)


def balance_limit(term: Term, width: float, treated: int) -> Limit:
    # Counted from one of its own values, so that a large offset adds no rounding.
    values = term.values - np.sort(term.values)[len(term.values) // 2]
    measure = Imbalance(frozen(values[:treated]), frozen(values[treated:]))
    return Limit(f"the mean difference in {term.name!r}", measure, -width, width)
