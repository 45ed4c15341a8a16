"""Covariates as columns of numbers: a category becomes one indicator for each of its levels."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from robustz.datasets.columns import read_distances, read_key
from robustz.datasets.tables.table import Table
from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.errors import InputError, abridged

_FACTOR = re.compile(r"\s*factor\((.+)\)\s*", re.DOTALL)
_MOST_LEVELS = 200
# The share of a column's spread that the earlier columns must leave unexplained.
_INDEPENDENT = 1e-7


class Term(NamedTuple):
    """One column of numbers, for the units in use: the treated, and then the controls."""

    name: str
    values: Floats
    covariate: str


class Covariate(NamedTuple):
    name: str
    values: Floats
    """For each row of the table: a number, or a level's position. NaN where it is missing."""
    levels: dict[int, str] | None = None

    def terms(self, rows: Ints) -> list[Term]:
        values = self.values[rows]
        if self.levels is None:
            return [Term(self.name, values, self.name)]
        present = sorted(map(int, np.unique(values)), key=self.levels.__getitem__)
        if len(present) > _MOST_LEVELS:
            raise InputError(
                f"column {self.name!r} has {len(present):,} categories, too many for a covariate "
                f"(the most is {_MOST_LEVELS}); group them, or match on it with --exact"
            )
        if len(present) == len(values) > 2:
            raise InputError(
                f"column {self.name!r} has a different category in every row, so it cannot tell "
                "which units are alike; leave it out, or give it as --id"
            )
        # Of two levels, either says all.
        return [
            Term(f"{self.name}:{self.levels[level]}", 1.0 * (values == level), self.name)
            for level in (present[1:] if len(present) == 2 else present)
        ]


def column_of(table: Table, name: str) -> str:
    """The column that ``COL`` or ``factor(COL)`` names."""
    factor = _FACTOR.fullmatch(name)
    return factor[1] if factor and not table.has(name) else name


def read_covariate(table: Table, name: str) -> Covariate:
    column = column_of(table, name)
    table.column(column)
    if column == name and not _is_declared_category(table, name):
        try:
            return Covariate(name, read_distances(table, name))
        except InputError as error:
            # A few stray words among numbers are slips, not categories.
            labels = table.labels(name)[1]
            if 2 * sum(bool(re.fullmatch(r"[-+$€£]?[\d.,/: %-]+", x)) for x in labels) > len(
                labels
            ):
                raise InputError(f"{error}; if it holds categories, write factor({name})") from None
    return read_category(table, column)


def read_category(table: Table, name: str) -> Covariate:
    keys, (codes, labels), names = (
        read_key(table, name),
        table.labels(name),
        table.names_of_codes(name),
    )
    distinct, rows = np.unique(keys[codes >= 0], return_index=True)
    shown = (labels[code] for code in codes[codes >= 0][rows])
    levels = {int(key): names.get(label, label) for key, label in zip(distinct, shown, strict=True)}
    return Covariate(name, keys, levels)


def standardised(terms: Sequence[Term]) -> Floats:
    """With mean 0 and the largest size 1, so that no square overflows."""
    matrix = np.column_stack([term.values - term.values[0] for term in terms])
    matrix -= matrix.mean(axis=0)
    sizes = np.abs(matrix).max(axis=0)
    scaled: Floats = matrix / np.where(sizes > 0, sizes, 1.0)
    return scaled


def independent_columns(
    terms: Sequence[Term], centred: Floats, use: str, notes: list[str]
) -> list[int]:
    """The columns that are neither constant nor made of earlier ones, with a note on the others."""
    triangle, kept = np.asarray(np.linalg.qr(centred, mode="r")), list[int]()
    last_of = {term.covariate: place for place, term in enumerate(terms)}
    for place, term in enumerate(terms):
        column, earlier = triangle[:, place], triangle[:, kept]
        weights = np.linalg.lstsq(earlier, column)[0]
        size = float(np.linalg.norm(column))
        # A category's last level always follows from its others.
        is_last_level = (
            last_of[term.covariate] == place and term.covariate == terms[place - 1].covariate
        )
        if not np.ptp(term.values):
            notes.append(f"the covariate {term.covariate!r} is constant, and is left out")
        elif size <= _INDEPENDENT:
            notes.append(
                f"{term.name!r} is constant within each group, and is left out of {use}; the "
                "groups have no value of it in common, so no matching can tell its effect from the "
                "treatment's"
            )
        elif np.linalg.norm(column - earlier @ weights) > _INDEPENDENT * size:
            kept.append(place)
        elif not is_last_level:
            shares = np.abs(weights) * np.linalg.norm(earlier, axis=0) / size
            others = (
                terms[k].covariate for k, share in zip(kept, shares, strict=True) if share > 1e-6
            )
            names = abridged(map(repr, dict.fromkeys(others)))
            notes.append(
                f"{term.name!r} is collinear with {names}; it adds nothing, and is left out"
            )
    if not kept:
        names = abridged(map(repr, dict.fromkeys(term.covariate for term in terms)))
        raise InputError(
            f"every covariate ({names}) is constant within each group, so {use} cannot be computed"
        )
    return kept


def _is_declared_category(table: Table, name: str) -> bool:
    """A pandas category, or codes of Stata or SPSS that all have words for labels."""
    if isinstance(table.column(name).dtype, pd.CategoricalDtype):
        return True
    names = table.names_of_codes(name)
    if not names or not all(label in names for label in table.labels(name)[1]):
        return False
    return bool(pd.to_numeric(pd.Series(list(names.values())), errors="coerce").isna().any())
