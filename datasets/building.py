"""From a table and a design to an instance, with every way that can fail named."""

from dataclasses import dataclass

import numpy as np

from robustz.core.instance import Instance, as_outcomes
from robustz.datasets.columns import read_amounts, read_distances, read_key, read_outcomes
from robustz.datasets.conditions import Condition, share_removed
from robustz.datasets.listed_pairs import locate_pairs, read_ids
from robustz.datasets.pairing import keep_listed, pair_up
from robustz.datasets.study import Caliper, Design
from robustz.datasets.tables.table import Table
from robustz.datasets.treatment import CONTROL, LEFT_OUT, TREATED, read_treatment
from robustz.helpers.arrays import Bools, Floats, Ints
from robustz.helpers.errors import InputError, abridged


@dataclass(frozen=True)
class Sample:
    """An instance, and the rows of the table that its units are."""

    instance: Instance
    treated_rows: Ints
    control_rows: Ints
    dropped: int
    """Rows left out for missing values."""
    notes: tuple[str, ...]
    conditions: tuple[str, ...]
    """What a pair had to meet, in words."""


def build_sample(table: Table, design: Design, listed: Table | None = None) -> Sample:
    for name in design.columns:
        table.column(name)
    roles = read_treatment(table, design)
    outcomes = read_outcomes(table, design.outcome)
    keys = [(name, read_key(table, name)) for name in design.exact]
    covariates = [(caliper.column, _caliper_values(table, caliper)) for caliper in design.calipers]
    used = [(design.treatment, roles), (design.outcome, outcomes), *keys, *covariates]
    ids = read_ids(table, design.id) if design.id or listed else None
    if design.id and ids is not None:
        used.append((design.id, np.where(ids.isna(), np.nan, 0.0)))

    incomplete = _check_values(table, used, roles != LEFT_OUT, design.drop_missing)
    treated, control = (
        np.flatnonzero((roles == role) & ~incomplete) for role in (TREATED, CONTROL)
    )
    dropped = int(incomplete.sum())
    for rows, group in ((treated, "treated"), (control, "control")):
        if not len(rows):
            after = f" after dropping {dropped:,} rows with missing values" if dropped else ""
            raise InputError(
                f"the {group} group is empty: column {design.treatment!r} has no {group} row{after}"
            )

    conditions = [
        Condition(f"the exact key {name!r}", key[treated], key[control]) for name, key in keys
    ]
    for caliper, (_, values) in zip(design.calipers, covariates, strict=True):
        conditions.append(_caliper_condition(caliper, values[treated], values[control]))
    pairs = None
    settled = as_outcomes(outcomes[treated], outcomes[control], table.is_single(design.outcome))
    if listed is None or ids is None:
        instance = pair_up(settled, conditions, design.max_class_pairs)
    else:
        left_out = incomplete | (roles == LEFT_OUT)
        pairs = locate_pairs(listed, ids, design.id, treated, control, left_out)
        if len(pairs) > design.max_class_pairs:
            raise InputError(f"{listed.name} lists {len(pairs):,} pairs, over --max-class-pairs")
        instance = keep_listed(settled, conditions, pairs)
    if not instance.max_pairs:
        share, culprit = max((share_removed(c, pairs), c.name) for c in conditions)
        raise InputError(
            f"no pair is allowed; {culprit} removes most: {share:.1%} of the pairs on its own"
        )
    notes = [*table.notes, *([f"dropped {dropped:,} rows with missing values"] if dropped else [])]
    rules = [*(c.name for c in conditions), *([listed.name] if listed else [])]
    return Sample(instance, treated, control, dropped, tuple(dict.fromkeys(notes)), tuple(rules))


def _check_values(
    table: Table, used: list[tuple[str, Floats]], in_study: Bools, drop: bool
) -> Bools:
    """Refuse infinite values, and missing ones unless asked to drop them. Returns those rows."""
    missing = {name: np.isnan(values) & in_study for name, values in used}
    incomplete: Bools = np.any(list(missing.values()), axis=0)
    if incomplete.any() and not drop:
        places = (f"{n!r} ({table.rows(np.flatnonzero(m))})" for n, m in missing.items() if m.any())
        raise InputError(
            f"missing values in {abridged(places, 8)}; --drop-missing leaves out the "
            f"{incomplete.sum():,} affected row(s), and --missing says which texts mean missing"
        )
    for name, values in used:
        if len(rows := np.flatnonzero(np.isinf(values) & in_study & ~incomplete)):
            raise InputError(f"column {name!r} is infinite in {table.rows(rows)}")
    return incomplete


def _caliper_values(table: Table, caliper: Caliper) -> Floats:
    is_plain = caliper.scale == 1 and caliper.decimals is None
    return (read_distances if is_plain else read_amounts)(table, caliper.column)


def _caliper_condition(caliper: Caliper, treated: Floats, control: Floats) -> Condition:
    values = np.concatenate([treated, control]) * caliper.scale
    if caliper.decimals is not None:
        values = values.round(caliper.decimals)
    width = caliper.width
    if caliper.unit == "sd":
        # Sorted, so that row order cannot move the last digit.
        width *= float(np.sort(values).std(ddof=1))
    name = f"the caliper on {caliper.column!r} (width {width:g})"
    return Condition(name, values[: len(treated)], values[len(treated) :], width)
