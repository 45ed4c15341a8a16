"""Covariates as columns of numbers: a category becomes one indicator for each of its levels."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from robustz.datasets.columns import read_key
from robustz.datasets.kinds import Kind, read_quantity
from robustz.datasets.tables.table import Table
from robustz.helpers.arrays import Bools, Floats, Ints
from robustz.helpers.ceilings import MOST_LEVELS
from robustz.helpers.errors import InputError
from robustz.helpers.wording import abridged, counted

_FACTOR = re.compile(r"\s*factor\((.+)\)\s*", re.DOTALL)


class Term(NamedTuple):
    """One column of numbers, for the units in use: the treated, and then the controls."""

    name: str
    values: Floats
    covariate: str
    labels: dict[float, str] | None = None
    """For an indicator, the level that a value stands for."""

    def levels(self) -> dict[str, Bools]:
        """The units in each level that it marks. Two numbers are two levels too."""
        labels = self.labels
        if labels is None:
            ends = self.values.min(), self.values.max()
            labels = {end: f"{end:g}" for end in ends} if np.isin(self.values, ends).all() else {}
        return {label: self.values == value for value, label in labels.items()}


class Reading(NamedTuple):
    """How a covariate was read, for the user to check."""

    name: str
    kind: Kind
    levels: int
    """How many different values it has, in the rows in use."""
    description: str


class Covariate(NamedTuple):
    name: str
    values: Floats
    """For each row of the table: a number, or a level's position. NaN where it is missing."""
    levels: dict[int, str] | None = None
    date_unit: str = ""

    def reading(self, rows: Ints) -> Reading:
        present = np.unique(self.values[rows])
        count = len(present)
        if self.levels is not None:
            names = abridged(map(repr, sorted(self.levels[int(level)] for level in present)), 4)
            noun = "category" if count == 1 else "categories"
            return Reading(self.name, "categories", count, f"{count:,} {noun}: {names}")
        distinct = counted(count, "distinct value")
        if self.date_unit:
            span = f"{present[-1] - present[0]:,.6g} {self.date_unit}"
            return Reading(self.name, "dates", count, f"dates, {distinct} over {span}")
        span = f"from {present[0] + 0.0:.7g} to {present[-1] + 0.0:.7g}"
        return Reading(self.name, "numbers", count, f"numbers, {distinct} {span}")

    def terms(self, rows: Ints) -> list[Term]:
        values = self.values[rows]
        if self.levels is None:
            return [Term(self.name, values, self.name)]
        present = sorted(map(int, np.unique(values)), key=self.levels.__getitem__)
        if len(present) > MOST_LEVELS:
            raise InputError(
                f"column {self.name!r} has {len(present):,} categories, too many for a covariate "
                f"(the most is {MOST_LEVELS:,}); group them, or make it an --exact key and no "
                "covariate"
            )
        if len(present) == len(values) > 2:
            raise InputError(
                f"column {self.name!r} has a different category in every row, so it cannot tell "
                "which units are alike; leave it out, or give it as --id"
            )
        # Of two levels, either says all.
        other = {0.0: repr(self.levels[present[0]])} if len(present) == 2 else {}
        return [
            Term(
                f"{self.name}:{self.levels[level]}",
                1.0 * (values == level),
                self.name,
                other | {1.0: repr(self.levels[level])},
            )
            for level in (present[1:] if len(present) == 2 else present)
        ]


def column_of(table: Table, name: str) -> str:
    """The column that ``COL`` or ``factor(COL)`` names."""
    factor = _FACTOR.fullmatch(name)
    return factor[1] if factor and not table.has(name) else name


def identity(table: Table, name: str) -> tuple[str, bool]:
    """The same for all spellings of a covariate, and for those alone."""
    column = column_of(table, name)
    return table.header(column), column != name


def read_covariate(table: Table, name: str) -> Covariate:
    column = column_of(table, name)
    if column == name and (values := read_quantity(table, name)) is not None:
        return Covariate(name, values, date_unit=table.dates_read.get(table.header(name), ""))
    return read_category(table, column)


def read_category(table: Table, name: str) -> Covariate:
    keys, (codes, labels), names = (
        read_key(table, name),
        table.labels(name),
        table.names_of_codes(name),
    )
    key_of = np.empty(len(labels), np.int64)
    key_of[codes[codes >= 0]] = keys[codes >= 0]
    # Of several spellings of one number, the first in the alphabet names the level.
    spellings = sorted(zip(labels, key_of.tolist(), strict=True), reverse=True)
    levels = {key: names.get(label, label) for label, key in spellings}
    # Two codes may share a label.
    repeats = Counter(levels.values())
    for label, key in spellings:
        if repeats[names.get(label, label)] > 1:
            levels[key] = f"{names.get(label, label)} ({label})"
    return Covariate(name, keys, levels)
