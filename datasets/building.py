"""From a table and a design to an instance, with every way that can fail named."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from robustz.core.instance import Instance, as_outcomes
from robustz.core.limits import Limit, kinds_of_units
from robustz.core.measures import Distance, Listed
from robustz.core.rounding import Outcomes
from robustz.datasets.balance import sample_deviation
from robustz.datasets.blinding import Blinding, tie_order
from robustz.datasets.closeness import Closeness, Space
from robustz.datasets.columns import read_amounts, read_distances, read_key, read_outcomes
from robustz.datasets.conditions import Condition, share_removed
from robustz.datasets.design_limits import Quality
from robustz.datasets.kinds import is_stored_as_categories
from robustz.datasets.listed_pairs import (
    DISTANCE_COLUMN,
    listed_distances,
    locate_pairs,
    read_ids,
    signatures,
)
from robustz.datasets.own_matching import (
    OwnMatching,
    read_own_matching,
    require_allowed,
    same_treated,
)
from robustz.datasets.pairing import Pairing
from robustz.datasets.sample import Sample
from robustz.datasets.sentinels import refuse_sentinels
from robustz.datasets.study import PROPENSITY, Caliper, Design
from robustz.datasets.tables.spellings import R_MISSING, fold
from robustz.datasets.tables.table import Table
from robustz.datasets.treatment import CONTROL, LEFT_OUT, TREATED, read_treatment
from robustz.helpers.arrays import Bools, Floats, Ints
from robustz.helpers.errors import InputError
from robustz.helpers.wording import abridged, counted

_COMMON_SUPPORT = "a propensity that is neither 0 nor 1"
_AS_CLOSE = "the total distance is no greater than in your matching"


def build_sample(
    table: Table,
    design: Design,
    listed: Table | None = None,
    matching: Table | None = None,
    space: Space | None = None,
) -> Sample:
    """Make a study's sample from its table.

    ``listed`` has the allowed pairs, and ``matching`` the analyst's own. ``space`` has another
    program's distance, which counts unless the design names one.
    """
    if fold(design.distance) == PROPENSITY and design.covariates and not table.has(PROPENSITY):
        design = design.model_copy(update={"propensity": True})
    for name in design.columns:
        if fold(name) != PROPENSITY:  # `Quality` says how to get that one
            table.column(name)
    roles, levels = read_treatment(table, design)
    outcomes, quality = read_outcomes(table, design.outcome), Quality(table, design)
    keys = {name: read_key(table, name) for name in design.exact if not design.is_fitted(name)}
    plain = (caliper for caliper in design.calipers if not design.is_fitted(caliper.column))
    axes = {caliper: _caliper_values(table, caliper) for caliper in plain}
    used = [(design.treatment, roles), (design.outcome, outcomes), *keys.items(), *quality.used]
    used += [(caliper.column, values) for caliper, values in axes.items()]
    ids = read_ids(table, design.id) if design.id or listed else None
    if design.id and ids is not None:
        used.append((design.id, np.asarray(ids.rank().astype(float), np.float64)))
    incomplete = _check_values(table, used, roles != LEFT_OUT, design.drop_missing)
    treated, control = _groups(roles, incomplete, design)
    rows = np.concatenate([treated, control])
    measured = {design.outcome: outcomes, **{c.column: values for c, values in axes.items()}}
    _refuse_codes_for_missing(table, design, measured | quality.measured, keys, rows)
    own = read_own_matching(table, design, matching, roles, (treated, control))

    logits = quality.propensity(rows, len(treated)) if design.propensity else None
    if logits is not None:
        scores = np.where(np.isinf(logits), np.nan, logits)
        table = replace(table, frame=table.frame.assign(**{PROPENSITY: scores}))
    conditions = list(_conditions(design, keys, axes, logits, quality, (treated, control)))

    pairs, given, units = None, None, (len(treated), len(control))
    if listed and ids is not None:
        left_out = incomplete | (roles == LEFT_OUT)
        pairs, places = locate_pairs(listed, ids, design.id, treated, control, left_out)
        if design.max_class_pairs and len(pairs) > design.max_class_pairs:
            raise InputError(f"{listed.name} lists {len(pairs):,} pairs, over --max-class-pairs")
        if listed.has(DISTANCE_COLUMN):
            given, pairs = listed_distances(listed, pairs, places, units)
    distance: tuple[Distance | Listed, str] | None
    if given and listed and design.distance is None:
        distance = given, f"as given in {listed.name}"
    elif space and design.distance is None:
        distance = space.distance(treated, control), space.description
    else:
        distance = quality.distance(rows, len(treated))
    pairing = Pairing(conditions, pairs, design.max_class_pairs)
    settled = as_outcomes(outcomes[treated], outcomes[control], table.is_single(design.outcome))
    is_binary = bool(np.isin(np.concatenate(settled[:2]), (0, 1)).all())
    settled = _less_the_null(settled, design.null)
    columns = [values[rows] for _, values in used[2:]]
    blinding = Blinding(pairing, cache(partial(_tie_order, columns, pairs, given, own, settled)))
    closeness = Closeness(distance[0], distance[1], settled, blinding) if distance else None
    among_all = closeness
    if own:
        require_allowed(own, pairing, table, (treated, control))
        pairing = replace(pairing, conditions=[*conditions, same_treated(own, units)])
        blinding = replace(blinding, pairing=pairing)
        closeness = closeness and replace(closeness, blinding=blinding)
    own_pairs = own.pairs if own else None
    balanced = quality.balanced(table, rows, len(treated), own_pairs)
    instance, slack = _instance(
        settled, pairing, balanced.limits, closeness, design.slack, own_pairs
    )
    rules = ([_AS_CLOSE] if slack != design.slack else []) + balanced.rules

    dropped = int(incomplete.sum())
    lacking = f"{counted(dropped, 'row')} with missing values"
    notes = [*table.notes, *([f"dropped {lacking}"] if dropped else [])]
    return Sample(
        instance,
        treated,
        control,
        dropped,
        tuple(dict.fromkeys(notes)),
        (*(each.name for each in conditions), *([listed.name] if listed else [])),
        design,
        levels,
        settled,
        blinding,
        limits=tuple(rules),
        closeness=closeness,
        terms=tuple(balanced.shown),
        propensity=logits,
        readings=tuple(quality.readings(rows)),
        source=table.name,
        own=own_pairs,
        lost_pairs=own.lost if own else 0,
        slack=slack,
        among_all=among_all,
        is_binary=is_binary,
        has_assumed_distance=bool(distance) and not (given or space or design.distance),
    )


def _conditions(
    design: Design,
    keys: Mapping[str, Floats],
    axes: Mapping[Caliper, Floats],
    logits: Floats | None,
    quality: Quality,
    groups: tuple[Ints, Ints],
) -> Iterator[Condition]:
    """``keys`` and ``axes`` lack the fitted score, which is in the ``logits``."""
    (treated, control), scores = groups, np.empty(0)
    if logits is not None:
        scores, sure = (
            np.where(np.isinf(logits), np.nan, logits),
            np.sign(logits) * np.isinf(logits),
        )
        restricted = (*design.exact, *(caliper.column for caliper in design.calipers))
        is_used = quality.uses_propensity or any(map(design.is_fitted, restricted))
        if is_used and np.isinf(logits).any():
            yield Condition(_COMMON_SUPPORT, sure[treated], sure[control])
    for name in design.exact:
        key = keys.get(name, np.nan_to_num(scores))
        yield Condition(f"the exact key {name!r}", key[treated], key[control])
    for caliper in design.calipers:
        values = axes.get(caliper, scores)
        yield _caliper_condition(caliper, values[treated], values[control])


def _less_the_null(outcomes: Outcomes, null: float) -> Outcomes:
    if not null:
        return outcomes
    less = as_outcomes(outcomes.treated - null, outcomes.control)
    return less._replace(noise=max(less.noise, outcomes.noise), moved=less.moved + outcomes.moved)


def _tie_order(
    columns: list[Floats],
    listed: Ints | None,
    distances: Listed | None,
    own: OwnMatching | None,
    outcomes: Outcomes,
) -> tuple[Ints, Ints]:
    """The outcome comes last, and only tells apart rows that nothing else does."""
    units = len(outcomes.treated), len(outcomes.control)
    is_left_out = [np.concatenate(same_treated(own, units)[1:3])] if own else []
    of_pairs = [] if listed is None else signatures(listed, distances, units)
    return tie_order([*columns, *of_pairs, *is_left_out, np.concatenate(outcomes[:2])], units[0])


def _groups(roles: Floats, incomplete: Bools, design: Design) -> tuple[Ints, Ints]:
    """The rows of the treated and of the control units."""
    treated, control = (
        np.flatnonzero((roles == role) & ~incomplete) for role in (TREATED, CONTROL)
    )
    dropped = int(incomplete.sum())
    for rows, group in ((treated, "treated"), (control, "control")):
        if not len(rows):
            after = (
                f" after dropping {counted(dropped, 'row')} with missing values" if dropped else ""
            )
            raise InputError(
                f"the {group} group is empty: column {design.treatment!r} has no {group} row{after}"
            )
    return treated, control


def _instance(
    outcomes: Outcomes,
    pairing: Pairing,
    balance: list[Limit],
    closeness: Closeness | None,
    slack: float | None,
    own: Ints | None,
) -> tuple[Instance, float | None]:
    """With its slack, which the ``own`` matching sets unless one is given."""
    measures = [limit._measure for limit in balance]
    if closeness and (slack is not None or own is not None):
        measures.append(closeness.distance)
    instance = pairing.instance(outcomes, kinds_of_units(measures))
    if not instance.max_pairs:
        share, culprit = max((share_removed(c, pairing.listed), c.name) for c in pairing.conditions)
        raise InputError(
            f"no pair is allowed; {culprit} removes most: {share:.1%} of the pairs on its own"
        )
    close = [closeness.limit(slack)] if closeness and slack is not None else []
    if closeness and slack is None and own is not None:
        close, slack = [closeness.limit_to_match(own)], closeness.slack_of(own)
    return replace(instance, limits=(*close, *balance)), slack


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
            f"{counted(incomplete.sum(), 'affected row')}, and --missing says which texts mean "
            "missing"
            + "".join(f"; {note}" for note in dict.fromkeys(table.notes) if str(R_MISSING) in note)
        )
    for name, values in used:
        if len(rows := np.flatnonzero(np.isinf(values) & in_study & ~incomplete)):
            raise InputError(f"column {name!r} is infinite in {table.rows(rows)}")
    return incomplete


def _refuse_codes_for_missing(
    table: Table, design: Design, measured: Mapping[str, Floats], keys: Iterable[str], rows: Ints
) -> None:
    """Look in every used column of numbers: the ``measured`` ones, the keys and any dose."""
    columns = dict(measured)
    if design.treated_above is not None:
        columns[design.treatment] = read_amounts(table, design.treatment)
    for name in keys:
        codes, labels = table.labels(name)
        numbers = pd.to_numeric(pd.Series(labels), errors="coerce").to_numpy(float)
        if np.isfinite(numbers).all() and not is_stored_as_categories(table, name):
            columns.setdefault(name, np.append(numbers, np.nan)[codes])
    for name, values in columns.items():
        header = table.header(name)
        if header not in table.dates_read or header in table.units:
            refuse_sentinels(table, name, values, rows)


def _caliper_values(table: Table, caliper: Caliper) -> Floats:
    is_plain = caliper.scale == 1 and caliper.decimals is None
    return (read_distances if is_plain else read_amounts)(table, caliper.column)


def _caliper_condition(caliper: Caliper, treated: Floats, control: Floats) -> Condition:
    values = np.concatenate([treated, control]) * caliper.scale
    if caliper.decimals is not None:
        values = values.round(caliper.decimals)
    width = caliper.width
    if caliper.unit == "sd":
        width *= sample_deviation(values)
    typed = f"{caliper.width:g}sd " if caliper.unit == "sd" else ""
    name = f"the {typed}caliper on {caliper.column!r} (width {width:g})"
    values = np.nan_to_num(values)
    return Condition(name, values[: len(treated)], values[len(treated) :], width)
