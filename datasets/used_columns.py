"""Reading every column that a design uses, and choosing the rows that become units.

All the columns are read before anything is computed, because a missing value in any one of them
takes its row out of the study. A code for "no answer", such as −999, would count as a
measurement, so it is refused until the user says whether it is missing or real.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import compress, product, takewhile

import numpy as np
import pandas as pd

from robustz.datasets.balance import read_balance_requests, split_function
from robustz.datasets.columns import (
    by_row,
    read_amounts,
    read_coordinates,
    read_events,
    read_key,
    read_outcomes,
)
from robustz.datasets.covariates import (
    Covariate,
    Reading,
    is_stored_as_categories,
    read_covariates,
    read_quantity,
)
from robustz.datasets.listed_pairs import UnitIds, read_ids
from robustz.datasets.study import PROPENSITY, Caliper, Design
from robustz.datasets.tables.spellings import fold, spelling
from robustz.datasets.tables.table import Table
from robustz.datasets.treatment import CONTROL, LEFT_OUT, TREATED, GroupRows, Levels, read_treatment
from robustz.helpers.arrays import Bools, Floats, Ints
from robustz.helpers.errors import InputError
from robustz.helpers.options import flag
from robustz.helpers.text import abridged, counted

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


@dataclass(frozen=True)
class UsedColumns:
    """The columns that a design uses, with a value for each row of the table. NaN is missing.

    A fitted propensity score is not among them: it can be fitted only once the rows are chosen.
    """

    roles: Floats
    """`TREATED`, `CONTROL` or `LEFT_OUT`."""
    levels: Levels
    outcomes: Floats
    events: Floats | None
    """If the outcome is a time, 1 where it ended in the event, and 0 where it was censored."""
    covariates: list[Covariate]
    balanced: list[Covariate]
    distance: Covariate | None
    """The column whose difference is the distance, if one is."""
    compared: list[Covariate]
    """All of those three, by which matchings are compared."""
    keys: dict[str, Floats]
    calipers: dict[Caliper, Floats]
    ids: UnitIds | None
    uses_propensity: bool
    """Whether a key, a caliper, a balance or the distance is on the fitted score."""

    def baseline(self) -> list[tuple[str, Floats]]:
        """Return the name and the values of every column but the treatment and the outcome."""
        columns = list(self.keys.items())
        columns += [(covariate.name, covariate.values) for covariate in self.compared]
        columns += [(caliper.column, values) for caliper, values in self.calipers.items()]
        if self.ids is not None and self.ids.column:
            columns.append((self.ids.column, self.ids.ranks))
        return columns

    def readings(self, rows: Ints) -> list[Reading]:
        """Return how each covariate, and each other balanced column, was read."""
        # One column can be read both as numbers and as categories.
        distinct = {
            (covariate.name, covariate.levels is None): covariate
            for covariate in (*self.covariates, *self.balanced)
        }
        return [covariate.reading(rows) for covariate in distinct.values()]


def read_used_columns(table: Table, design: Design, needs_ids: bool) -> UsedColumns:
    """Read the design's columns. With ``needs_ids``, rows are numbered if it names no ids."""
    for name in design.columns:
        if fold(name) != PROPENSITY:  # which gets better advice below
            table.column(name)  # refuses an unknown name
    roles, levels = read_treatment(table, design)
    outcomes = read_outcomes(table, design.outcome)
    covariates = read_covariates(table, design.covariates)

    balanced_names = [split_function(table, balance.column).column for balance in design.balance]
    distance_names = [design.distance_column] if design.distance_column else []
    if design.propensity and table.has(PROPENSITY):
        raise InputError(
            f"{table.name} already has a column {PROPENSITY!r}; leave out {flag('--propensity')} "
            "to use that one, or rename it"
        )
    names_the_score = PROPENSITY in map(fold, [*design.columns, *balanced_names, *distance_names])
    if names_the_score and not (design.propensity or table.has(PROPENSITY)):
        raise InputError(
            f"there is no column {PROPENSITY!r}; add {flag('--propensity')} to fit one"
        )

    balances = compress(design.balance, [not design.is_fitted(name) for name in balanced_names])
    balanced = [each.covariate for each in read_balance_requests(table, list(balances), covariates)]
    distance = None
    if design.distance_column and not design.is_fitted(design.distance_column):
        distance = read_quantity(table, design.distance_column)
    compared = [*covariates, *balanced, *([distance] if distance else [])]
    roles_of_columns = {
        "treatment": design.treatment,
        "outcome": design.outcome,
        "event": design.event,
    }
    for covariate in compared:
        for role, held in roles_of_columns.items():
            if held and table.has(held) and table.header(covariate.name) == table.header(held):
                raise InputError(
                    f"the {role} {covariate.name!r} cannot be a covariate, a distance, or balanced"
                )

    keys = {name: read_key(table, name) for name in design.exact if not design.is_fitted(name)}
    calipers = {}
    for caliper in design.calipers:
        if not design.is_fitted(caliper.column):
            may_be_dates = caliper.scale == 1 and caliper.decimals is None
            read = read_coordinates if may_be_dates else read_amounts
            calipers[caliper] = read(table, caliper.column)
    ids = read_ids(table, design.id) if design.id or needs_ids else None
    caliper_names = [caliper.column for caliper in design.calipers]
    matched_on = [*design.exact, *caliper_names, *balanced_names, *distance_names]
    return UsedColumns(
        roles=roles,
        levels=levels,
        outcomes=outcomes,
        events=None if design.event is None else read_events(table, design.event),
        covariates=covariates,
        balanced=balanced,
        distance=distance,
        compared=compared,
        keys=keys,
        calipers=calipers,
        ids=ids,
        uses_propensity=any(map(design.is_fitted, matched_on)),
    )


def select_rows(table: Table, design: Design, columns: UsedColumns) -> tuple[GroupRows, int]:
    """Return the rows of each group, and how many rows are dropped for missing values.

    Raises InputError for an empty group, and for values that must not be used: infinite ones,
    codes such as −999, and missing ones unless the design says to drop them.
    """
    is_incomplete = _find_incomplete_rows(table, design, columns)
    dropped = int(is_incomplete.sum())
    groups = GroupRows(
        treated=np.flatnonzero((columns.roles == TREATED) & ~is_incomplete),
        control=np.flatnonzero((columns.roles == CONTROL) & ~is_incomplete),
    )
    for group, rows in (("treated", groups.treated), ("control", groups.control)):
        if not len(rows):
            message = f"the {group} group is empty: column {design.treatment!r} has no {group} row"
            if dropped:
                message += f" after dropping {counted(dropped, 'row')} with missing values"
            raise InputError(message)

    for name, values in _columns_of_numbers(table, design, columns).items():
        header = table.header(name)
        is_calendar_date = header in table.dates_read and header not in table.units
        if not is_calendar_date:
            _refuse_sentinels(table, name, values, groups.stacked)
    return groups, dropped


def _find_incomplete_rows(table: Table, design: Design, columns: UsedColumns) -> Bools:
    """Return a mask of the rows that lack a value. Refuse infinite values in the other rows."""
    used = [(design.treatment, columns.roles), (design.outcome, columns.outcomes)]
    if design.event is not None and columns.events is not None:
        used.append((design.event, columns.events))
    used += columns.baseline()
    is_in_study = columns.roles != LEFT_OUT
    missing = {name: np.isnan(values) & is_in_study for name, values in used}
    is_incomplete: Bools = np.any(list(missing.values()), axis=0)
    if is_incomplete.any() and not design.drop_missing:
        places = [
            f"{name!r} ({table.rows(np.flatnonzero(is_missing))})"
            for name, is_missing in missing.items()
            if is_missing.any()
        ]
        message = (
            f"missing values in {abridged(places, 8)}; {flag('--drop-missing')} leaves out the "
            f"{counted(is_incomplete.sum(), 'affected row')}, and {flag('--missing')} says which "
            "texts mean missing"
        )
        raise InputError("; ".join([message, *dict.fromkeys(table.notes_on_missing)]))
    for name, values in used:
        infinite = np.flatnonzero(np.isinf(values) & is_in_study & ~is_incomplete)
        if len(infinite):
            raise InputError(f"column {name!r} is infinite in {table.rows(infinite)}")
    return is_incomplete


def _columns_of_numbers(table: Table, design: Design, columns: UsedColumns) -> dict[str, Floats]:
    """Return the used columns in which a code for missing could pass for a number."""
    numeric = {design.outcome: columns.outcomes}
    numeric |= {caliper.column: values for caliper, values in columns.calipers.items()}
    numeric |= {each.name: each.values for each in columns.compared if each.levels is None}
    if design.treated_above is not None:
        numeric[design.treatment] = read_amounts(table, design.treatment)
    for name in columns.keys:
        codes, labels = table.labels(name)
        numbers = pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy(float)
        if np.isfinite(numbers).all() and not is_stored_as_categories(table, name):
            numeric.setdefault(name, by_row(numbers, codes, np.nan))
    return numeric


def _refuse_sentinels(table: Table, name: str, values: Floats, rows: Ints) -> None:
    """Refuse a value in these rows that looks like a code for missing.

    Either its label says so, or it is all nines or labelled in words, and lies far from the rest.
    """
    header = table.header(name)
    value_labels = table.names_of_codes(name)
    distinct, counts = np.unique(values[rows], return_counts=True)

    def words_for(value: float) -> str:
        label = value_labels.get(spelling(value), "")
        return label if _LETTER.search(label) else ""

    def is_suspect(value: float) -> bool:
        is_labelled = bool(words_for(value)) and len(distinct) > 2
        return is_labelled or bool(_ALL_NINES.fullmatch(_as_typed(value)))

    reasons = {
        value: f"the other values run from {others[0]:g} to {others[-1]:g}"
        for value, others in _far_suspects(distinct, counts, is_suspect)
    }
    if value_labels:
        for value in distinct.tolist():
            if _NO_ANSWER.fullmatch(words_for(value)):
                reasons.setdefault(value, "its label says so")

    for value, reason in reasons.items():
        code = _as_typed(value)
        words = words_for(value)
        if float(code) in table.missing.kept_codes(header) or table.missing.is_kept(header, words):
            continue
        label = f", labelled {words!r}," if words else ""
        declaration = f"{name}={code}"
        raise InputError(
            f"{code} in column {name!r}{label} looks like a code for missing, since {reason} "
            f"({table.rows(rows[values[rows] == value])}). If it is, name it with "
            f"{flag('--missing')}, as {declaration!r}; if it is real data, name it with "
            f"{flag('--not-missing')}"
        )


def _far_suspects(
    distinct: Floats, counts: Ints, is_suspect: Callable[[float], bool]
) -> Iterator[tuple[float, Floats]]:
    """Yield each suspect extreme that is farther from the other values than their whole range.

    It comes with those values. Several codes may stand together, as 998 and 999 do, or at both
    ends, so every way to set some aside at each end is tried.
    """

    def may_be_code(value: float) -> bool:
        return is_suspect(value) or bool(_NEARLY_NINES.fullmatch(_as_typed(value)))

    lowest = list(takewhile(may_be_code, distinct[:_MOST_CODES_AT_AN_END].tolist()))
    highest = list(takewhile(may_be_code, distinct[::-1][:_MOST_CODES_AT_AN_END].tolist()))
    for below, above in product(range(len(lowest) + 1), range(len(highest) + 1)):
        aside = lowest[:below] + highest[:above]
        rest = slice(below, len(distinct) - above)
        others = distinct[rest]
        if not len(others):
            continue
        # Where every step of a scale has a label, any few could pass for the other values.
        are_the_bulk = len(others) > 1 and 2 * counts[rest].sum() > counts.sum()
        if len(aside) > 1 and not are_the_bulk:
            continue
        least, greatest = others[0], others[-1]
        if all(max(least - value, value - greatest) > greatest - least for value in aside):
            yield from ((value, others) for value in aside if is_suspect(value))


def _as_typed(value: float) -> str:
    """Spell a number as it was typed: single precision turns 999.9 into 999.900024."""
    with np.errstate(over="ignore"):
        single = np.float32(value)
    is_widened_single = value % 1 != 0 and float(single) == value
    return str(single) if is_widened_single else spelling(value)
