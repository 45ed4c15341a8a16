"""Balance: how far apart the matched groups' means may be, in a column or a function of one."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robustz.core.limits import Limit
from robustz.core.measures import Imbalance
from robustz.core.statistic import unit_exponent
from robustz.datasets.covariates import (
    Covariate,
    Term,
    column_of,
    identity,
    read_category,
    read_covariate,
)
from robustz.datasets.study import EVERY_COVARIATE, Balance
from robustz.datasets.tables.spellings import fold
from robustz.datasets.tables.table import Table
from robustz.helpers.arrays import Floats, Ints, frozen
from robustz.helpers.errors import InputError, unknown_name

_FUNCTION = re.compile(r"(\^|@)\s*(\d+|\d*\.\d+)\s*|(:)(.+)", re.DOTALL)
_MOST_PLACES = 12
USUAL_BALANCE = 0.1
"""In standard deviations: the common rule of thumb."""


class Wish(NamedTuple):
    """One ``--balance``, with its column read."""

    balance: Balance
    covariate: Covariate
    operator: str = ""
    """``^`` for a power, ``@`` for a quantile, and ``:`` for a category."""
    operand: str = ""

    def terms(self, rows: Ints) -> list[Term]:
        name, values, levels, _ = self.covariate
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
            return [Term(label, (values <= np.nanquantile(values, number)).astype(float), name)]
        with np.errstate(all="ignore"):
            powers = values**number
        if not ((np.abs(powers) < 1e150) | np.isnan(values)).all():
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
    """A column, an operator and its operand. Of several readings, the longest column name wins."""
    readings = [
        (text[:place].rstrip(), parts[1] or parts[3], parts[2] or parts[4])
        for place in range(1, len(text))
        if (parts := _FUNCTION.fullmatch(text, place))
    ]
    whole = text, "", ""
    known = (each for each in (whole, *readings[::-1]) if table.has(column_of(table, each[0])))
    return next(known, readings[-1] if readings else whole)


def read_wishes(table: Table, wanted: Sequence[Balance], known: Sequence[Covariate]) -> list[Wish]:
    """``known`` are the covariates. One that has a width of its own keeps it."""
    by_header, wishes, named = {table.header(each.name): each for each in known}, [], set()
    for balance in wanted:
        if balance.column != EVERY_COVARIATE:
            name, operator, operand = split_function(table, balance.column)
            header, is_factor = identity(table, name)
            covariate = by_header.get(header)
            if (is_factor or operator == ":") and not (covariate and covariate.levels):
                covariate = read_category(table, column_of(table, name))
            wishes.append(
                Wish(balance, covariate or read_covariate(table, name), operator, operand)
            )
            named |= set() if operator else {header}
    others = [covariate for covariate in known if table.header(covariate.name) not in named]
    every = [balance for balance in wanted if balance.column == EVERY_COVARIATE]
    return [*(Wish(balance, covariate) for balance in every for covariate in others), *wishes]


def standard_deviation(values: Floats, treated: int) -> float:
    """The treated group's before matching, as in MatchIt; if that is 0, all the units'."""
    return sample_deviation(values[:treated]) or sample_deviation(values)


def sample_deviation(values: Floats) -> float:
    """Of the finite values. They are sorted, so that row order cannot move the last digit."""
    known = np.sort(values[np.isfinite(values)])
    if not len(known) or known[0] == known[-1]:
        return 0.0
    exponent = unit_exponent(known)
    return math.ldexp(np.ldexp(known, -exponent).std(ddof=1), exponent)


def width_of(balance: Balance, term: Term, treated: int, notes: list[str]) -> float:
    if balance.unit == "raw":
        return balance.width
    if sample_deviation(term.values) and not sample_deviation(term.values[:treated]):
        notes.append(f"{term.name!r} is constant among the treated, so its SD is that of all rows")
    return balance.width * standard_deviation(term.values, treated)


def width_to_match(term: Term, treated: int, pairs: Ints) -> float:
    """The usual width, or the imbalance that these pairs have if that is more."""
    values = from_the_median(term.values)
    own = abs(float((values[pairs[:, 0]] - values[treated + pairs[:, 1]]).mean()))
    return max(own, USUAL_BALANCE * standard_deviation(term.values, treated))


def from_the_median(values: Floats) -> Floats:
    """So that a large offset adds no rounding. A value that is not known becomes 0."""
    known = np.sort(values[np.isfinite(values)])
    centred: Floats = np.nan_to_num(values - known[len(known) // 2])
    if np.abs(known).max() >= 2**53:
        return centred
    # 2020.1 − 2019.3 is 0.8, and not the 0.7999999999999545 of binary arithmetic.
    places = (k for k in range(_MOST_PLACES) if (known.round(k) == known).all())
    return next((centred.round(k) + 0.0 for k in places), centred)


def balance_limit(term: Term, width: float, treated: int) -> Limit:
    values = from_the_median(term.values)
    measure = Imbalance(frozen(values[:treated]), frozen(values[treated:]))
    return Limit(f"the mean difference in {term.name!r}", measure, -width, width)
