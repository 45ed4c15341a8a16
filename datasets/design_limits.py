"""What makes matchings equally good: a design's covariates, slack and balance, for its units."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from robustz.core.limits import Limit
from robustz.core.measures import Distance
from robustz.datasets.balance import (
    USUAL_BALANCE,
    balance_limit,
    from_the_median,
    read_wishes,
    split_function,
    width_of,
    width_to_match,
)
from robustz.datasets.closeness import mahalanobis
from robustz.datasets.columns import read_distances
from robustz.datasets.covariates import Covariate, Reading, Term, identity, read_covariate
from robustz.datasets.propensity import DECIMALS, fit_logits
from robustz.datasets.study import EVERY_COVARIATE, PROPENSITY, Design
from robustz.datasets.tables.spellings import fold
from robustz.datasets.tables.table import Table
from robustz.helpers.arrays import Floats, Ints, frozen
from robustz.helpers.errors import InputError
from robustz.helpers.wording import abridged

# Four would change which control is the nearest; all of them would differ between processors.
_DECIMALS_OF_A_DISTANCE = 8


class Shown(NamedTuple):
    """A row of the balance table."""

    term: Term
    width: float | None = None


@dataclass(frozen=True)
class Balanced:
    limits: list[Limit]
    rules: list[str]
    """The slack and the balance, in words."""
    shown: list[Shown]


class Quality:
    """It reads its columns first, since their missing values help to decide the units in use."""

    def __init__(self, table: Table, design: Design) -> None:
        self._table, self._design, self._logits = table, design, np.empty(0)
        names = {identity(table, name): name for name in design.covariates}.values()
        self._covariates = [read_covariate(table, name) for name in names]
        if design.propensity and table.has(PROPENSITY):
            raise InputError(
                f"{table.name} already has a column {PROPENSITY!r}; leave out --propensity to "
                "use that one, or rename it"
            )
        balanced = [split_function(table, each.column)[0] for each in design.balance]
        axis = [design.distance_column] if design.distance_column else []
        asked = [*design.columns, *balanced, *axis]
        if PROPENSITY in map(fold, asked) and not (design.propensity or table.has(PROPENSITY)):
            raise InputError(f"there is no column {PROPENSITY!r}; add --propensity to fit one")
        # The score does not exist yet, and has no missing value of its own.
        early = [
            b
            for b, name in zip(design.balance, balanced, strict=True)
            if not design.is_fitted(name)
        ]
        self.uses_propensity = any(map(design.is_fitted, [*balanced, *axis]))
        wishes = read_wishes(table, early, self._covariates)
        self._read = [*self._covariates, *(wish.covariate for wish in wishes)]
        axes = [_read_axis(table, name) for name in axis if not design.is_fitted(name)]
        self.used = [(each.name, each.values) for each in (*self._read, *axes)]
        self.measured = {c.name: c.values for c in (*self._read, *axes) if c.levels is None}
        """Those of the `used` columns that hold numbers or dates."""
        for name, _ in self.used:
            for role in ("treatment", "outcome"):
                if table.header(name) == table.header(getattr(design, role)):
                    raise InputError(
                        f"the {role} {name!r} cannot be a covariate, a distance, or balanced"
                    )

    def readings(self, rows: Ints) -> list[Reading]:
        """Of the covariates, and of the other columns that are balanced."""
        distinct = {(each.name, each.levels is None): each for each in self._read}
        return [covariate.reading(rows) for covariate in distinct.values()]

    def propensity(self, rows: Ints, treated: int) -> Floats:
        """For each row of the table; NaN for those not in use."""
        scores, rows = np.full(len(self._table.frame), np.nan), rows[self._sorted(rows, treated)]
        scores[rows] = fit_logits(self._terms(rows), treated, self._table.notes)
        self._logits = np.where(np.isinf(scores), np.nan, scores).round(_DECIMALS_OF_A_DISTANCE)
        rounded: Floats = scores.round(DECIMALS) + 0.0
        return rounded

    def distance(self, rows: Ints, treated: int) -> tuple[Distance, str] | None:
        """With its description. None without one. Any propensity score must have been fitted."""
        if name := self._design.distance_column:
            is_fitted = self._design.is_fitted(name)
            column = self._logits if is_fitted else _read_axis(self._table, name).values
            values = from_the_median(column[rows])[:, None]
            what = "the propensity score's logit" if is_fitted else repr(name)
            return Distance(*map(frozen, np.split(values, [treated]))), f"the difference in {what}"
        if not self._covariates:
            if self._design.slack is not None:
                raise InputError(
                    "a slack needs a distance: name each covariate with --covariate, or a column "
                    "with --distance, or give --pairs a file with a column 'distance'"
                )
            return None
        order = self._sorted(rows, treated)
        coordinates, used = mahalanobis(self._terms(rows[order]), treated, self._table.notes)
        distance = Distance(*map(frozen, np.split(coordinates[np.argsort(order)], [treated])))
        return distance, f"Mahalanobis on {abridged(map(repr, used), 10)}"

    def balanced(self, table: Table, rows: Ints, treated: int, own: Ints | None) -> Balanced:
        """``table`` has the propensity score by now. ``own`` is the analyst's matching."""
        terms = self._terms(rows)
        fitted = []
        if self._design.propensity:
            fitted = [Term(PROPENSITY, table.numbers(PROPENSITY)[rows], PROPENSITY)]
        shown = {term.name: Shown(term) for term in (*fitted, *terms)}
        for wish in read_wishes(table, self._design.balance, self._covariates):
            for term in wish.terms(rows):
                width = width_of(wish.balance, term, treated, table.notes)
                earlier = shown.get(term.name, Shown(term)).width
                shown[term.name] = Shown(term, width if earlier is None else min(width, earlier))
        rules = [
            f"{'every covariate' if each.column == EVERY_COVARIATE else repr(each.column)} is "
            f"balanced to {each.width:g}{' SD' if each.unit == 'sd' else ''}"
            for each in self._design.balance
        ]
        for each in self._design.balance:
            if each.column == EVERY_COVARIATE and each.unit == "raw" and each.width:
                table.notes.append(
                    f"a balance of {each.width:g} is in each covariate's own units; "
                    f"for standard deviations, write {each.width:g}sd"
                )
        # A pair agrees in an exact key, whose hundreds of levels then need no limit each.
        keys = set(map(table.header, self._design.exact))
        free = (term for term in terms if table.header(term.covariate) not in keys)
        unbounded = [term for term in free if shown[term.name].width is None]
        if own is not None and unbounded:
            shown |= {t.name: Shown(t, width_to_match(t, treated, own)) for t in unbounded}
            rules.append(
                f"every {'other ' if rules else ''}covariate is balanced to {USUAL_BALANCE} SD, "
                "or as well as in your matching"
            )
        if (slack := self._design.slack) is not None:
            rules.insert(0, f"the total distance is at most {100 * slack:g}% above the least")
            if slack >= 1:
                table.notes.append(f"a slack of {slack:g} is {100 * slack:g}%; 5% is written 0.05")
        limits = [
            balance_limit(term, width, treated)
            for term, width in shown.values()
            if width is not None
        ]
        return Balanced(limits, rules, list(shown.values()))

    def _sorted(self, rows: Ints, treated: int) -> Ints:
        """The units of each group by their covariates: row order must not move a last digit."""
        is_control = np.arange(len(rows)) >= treated
        return np.lexsort([*(each.values[rows] for each in self._covariates), is_control])

    def _terms(self, rows: Ints) -> list[Term]:
        return [term for covariate in self._covariates for term in covariate.terms(rows)]


def _read_axis(table: Table, name: str) -> Covariate:
    """A column whose difference is the distance."""
    values = read_distances(table, name)
    return Covariate(name, values, date_unit=table.dates_read.get(table.header(name), ""))
