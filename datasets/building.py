"""Making a study's sample from its table and its design.

`build_sample` takes the steps in order: it reads the columns, chooses the rows, fits any
propensity score, finds the allowed pairs and the sets' structure, and sets the limits on distance
and balance.
"""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from robustz.core.instance import Instance
from robustz.core.limits import Distance, Limit, Listed, kinds_of_units
from robustz.core.rounding import Outcomes
from robustz.datasets.balance import (
    balance_terms,
    centred_on_median,
    implied_terms,
    sample_deviation,
)
from robustz.datasets.closeness import Closeness, ClosenessOfSets, ExternalDistance, mahalanobis
from robustz.datasets.effect import OwnFunction, read_effect
from robustz.datasets.listed_pairs import ListedPairs, read_listed_pairs
from robustz.datasets.own_matching import read_own_matching
from robustz.datasets.pairing import Condition, Pairing
from robustz.datasets.propensity import Propensity, fit_propensity
from robustz.datasets.sample import Sample
from robustz.datasets.structure import Structure, stated_structure, structure_of
from robustz.datasets.study import PROPENSITY, Caliper, Design
from robustz.datasets.tables.spellings import fold
from robustz.datasets.tables.table import Table
from robustz.datasets.treatment import GroupRows
from robustz.datasets.used_columns import UsedColumns, read_used_columns, select_rows
from robustz.helpers.arrays import Floats, Ints, frozen
from robustz.helpers.errors import InputError
from robustz.helpers.options import flag
from robustz.helpers.text import counted


def build_sample(
    table: Table,
    design: Design,
    listed: Table | None = None,
    matching: Table | None = None,
    external_distance: ExternalDistance | None = None,
    estimator: OwnFunction | None = None,
) -> Sample:
    """Make a study's sample from its table, or raise InputError with the reason why not.

    ``listed`` has the allowed pairs, and ``matching`` the analyst's own matching. An
    ``external_distance`` counts unless the design names a distance, or the list gives one.
    """
    if fold(design.distance) == PROPENSITY and design.covariates and not table.has(PROPENSITY):
        design = design.model_copy(update={"propensity": True})

    # The units and their outcomes.
    columns = read_used_columns(table, design, needs_ids=listed is not None)
    groups, dropped_rows = select_rows(table, design, columns)
    own_matching = read_own_matching(table, design, matching, columns, groups)
    own_pairs = own_matching.pairs if own_matching else None
    propensity = None
    if design.propensity:
        propensity = fit_propensity(table, columns.covariates, groups)
        table = replace(table, frame=table.frame.assign(**{PROPENSITY: propensity.as_column()}))
    if own_matching and own_matching.is_for_controls:
        design = design.model_copy(update={"estimand": "atc"})
    if design.is_for_controls:
        groups = groups.swapped()
    effect, outcomes = read_effect(table, design, columns, groups, estimator)
    conditions = _conditions(design, columns, propensity, groups)
    pair_rules = [condition.name for condition in conditions]
    listed_pairs = None
    if listed is not None and columns.ids is not None:
        listed_pairs = read_listed_pairs(listed, columns.ids, groups, design)
        pair_rules.append(listed.name)
    distance = _distance(
        table, design, columns, groups, propensity, listed_pairs, external_distance
    )
    is_distance_supplied = external_distance or (listed_pairs and listed_pairs.distances)

    # The allowed pairs. An own matching narrows them to its treated units.
    baseline = [values[groups.stacked] for _, values in columns.baseline()]
    same_treated = [own_matching.same_treated(groups)] if own_matching else []
    if columns.events is not None:  # they are outcomes too, and only break the last ties
        baseline += [columns.outcomes[groups.stacked], columns.events[groups.stacked]]
    order = cache(partial(_blind_order, baseline, listed_pairs, same_treated, outcomes))
    pairs = listed_pairs.pairs if listed_pairs else None
    pairing = Pairing(conditions, pairs, design.max_class_pairs, order)
    if own_matching:
        own_matching.require_allowed(pairing, table, groups)
        structure = structure_of(own_matching.pairs, design, pairing, groups)
    else:
        structure = stated_structure(design, pairing, groups)
    closeness_of_all_treated = _closeness(distance, outcomes, pairing, structure)
    closeness = closeness_of_all_treated if distance else None
    if own_matching:
        pairing = replace(pairing, conditions=conditions + same_treated)
        closeness = replace(closeness, pairing=pairing) if closeness else None

    # The limits. An own matching sets the width of each covariate that has no stated one.
    terms = balance_terms(table, design, columns.covariates, groups)
    implied = {}
    if own_pairs is not None and structure.size:
        implied = implied_terms(table, design, columns.covariates, groups, terms, own_pairs)
    terms |= implied
    limits = [limit for each in terms.values() if (limit := each.limit(len(groups.treated)))]
    if design.slack is not None and design.slack >= 1:
        table.notes.append(
            f"a slack of {design.slack:g} is {100 * design.slack:g}%; 5% is written 0.05"
        )
    if structure.size is None and (design.slack is not None or design.balance):
        raise InputError(
            f"{flag('--slack')} and {flag('--balance')} need sets of one size, and these cannot "
            f"all be 1:{structure.ratio}; leave them out, or lower the ratio"
        )
    limited = closeness if structure.size else None
    instance, slack = _instance(outcomes, pairing, limits, limited, design.slack, own_pairs)

    if dropped_rows:
        table.notes.append(f"dropped {counted(dropped_rows, 'row')} with missing values")
    return Sample(
        instance=instance,
        design=design,
        source=table.name,
        treated_rows=groups.treated,
        control_rows=groups.control,
        dropped_rows=dropped_rows,
        levels=columns.levels,
        outcomes=outcomes,
        effect=effect,
        structure=structure,
        notes=tuple(dict.fromkeys(table.notes)),
        pair_rules=tuple(pair_rules),
        pairing=pairing,
        readings=tuple(columns.readings(groups.stacked)),
        propensity=propensity.rounded() if propensity else None,
        closeness=closeness,
        closeness_of_all_treated=closeness_of_all_treated,
        has_assumed_distance=bool(distance) and not (is_distance_supplied or design.distance),
        slack=slack,
        balance_terms=tuple(terms.values()),
        has_implied_balance=bool(implied),
        own_pairs=own_pairs,
        lost_pairs=own_matching.lost_pairs if own_matching else 0,
    )


def _conditions(
    design: Design, columns: UsedColumns, propensity: Propensity | None, groups: GroupRows
) -> list[Condition]:
    """Return the exact keys and the calipers that a pair must meet."""
    conditions = []
    # A key or a caliper that is not among the columns is on the fitted score.
    scores = propensity.as_column() if propensity else np.empty(0)
    if propensity and columns.uses_propensity:
        # Only treated rows have +1 and only controls −1, so as a key this leaves them no partner.
        certainty = propensity.certainty()
        if certainty.any():
            name = "a propensity that is neither 0 nor 1"
            conditions.append(Condition(name, *groups.split(certainty)))
    for name in design.exact:
        key = columns.keys.get(name, np.nan_to_num(scores))
        conditions.append(Condition(f"the exact key {name!r}", *groups.split(key)))
    for caliper in design.calipers:
        values = columns.calipers.get(caliper, scores)
        conditions.append(_caliper_condition(caliper, values, groups))
    return conditions


def _caliper_condition(caliper: Caliper, column: Floats, groups: GroupRows) -> Condition:
    """Return a caliper's condition, with its width in the units of the scaled column."""
    values = column[groups.stacked] * caliper.scale
    if caliper.decimals is not None:
        values = values.round(caliper.decimals)
    width = caliper.width
    kind = "caliper"
    if caliper.unit == "sd":
        width *= sample_deviation(values)
        kind = f"{caliper.width:g}sd caliper"
    treated, control = np.split(np.nan_to_num(values), [len(groups.treated)])
    return Condition(f"the {kind} on {caliper.column!r} (width {width:g})", treated, control, width)


def _distance(
    table: Table,
    design: Design,
    columns: UsedColumns,
    groups: GroupRows,
    propensity: Propensity | None,
    listed: ListedPairs | None,
    external: ExternalDistance | None,
) -> tuple[Distance | Listed, str] | None:
    """Return the study's distance and its description, if it has one."""
    if design.distance is None and listed and listed.distances:
        return listed.distances, f"as given in {listed.source}"
    if design.distance is None and external:
        coordinates = external.coordinates[groups.stacked]
        description = external.description
    elif columns.distance:
        coordinates = centred_on_median(columns.distance.values[groups.stacked])[:, None]
        description = f"the difference in {columns.distance.name!r}"
    elif design.distance_column and propensity:
        coordinates = centred_on_median(propensity.as_distance()[groups.stacked])[:, None]
        description = "the difference in the propensity score's logit"
    elif columns.covariates:
        coordinates, description = mahalanobis(columns.covariates, groups, table.notes)
    elif design.slack is not None:
        raise InputError(
            f"a slack needs a distance: name each covariate with {flag('--covariate')}, or a "
            f"column with {flag('--distance')}, or give {flag('--pairs')} a file with a column "
            "'distance'"
        )
    else:
        return None
    treated, control = np.split(coordinates, [len(groups.treated)])
    return Distance(frozen(treated), frozen(control)), description


def _closeness(
    distance: tuple[Distance | Listed, str] | None,
    outcomes: Outcomes,
    pairing: Pairing,
    structure: Structure,
) -> Closeness | None:
    """Return what reruns are made from. Only plain pairs have draws, and can do without."""
    if structure.is_paired:
        return Closeness(*distance, outcomes, pairing, structure) if distance else None
    # If all the allowed controls are equally near, a rerun takes any at random.
    nowhere = (frozen(np.zeros((len(side), 1))) for side in (outcomes.treated, outcomes.control))
    measure, description = distance or (Distance(*nowhere), "none")
    return ClosenessOfSets(measure, description, outcomes, pairing, structure)


def _blind_order(
    baseline: list[Floats], listed: ListedPairs | None, keys: list[Condition], outcomes: Outcomes
) -> tuple[Ints, Ints]:
    """Return each group's units in an order that looks random, but follows from their values.

    They are sorted by all that is known of them, the outcome last, and then shuffled with a fixed
    seed. Sorting by a hash of each row would keep equal rows together, and so equal outcomes too.
    """
    columns = list(baseline)
    treated_count = len(outcomes.treated)
    unit_count = treated_count + len(outcomes.control)
    if listed:  # units may differ in nothing but their pairs' number and total distance
        treated, control = listed.pairs.T
        ends = np.concatenate([treated, treated_count + control])
        columns.append(np.bincount(ends, minlength=unit_count).astype(float))
        if listed.distances:
            distances = np.tile(listed.distances.of(treated, control), 2)
            order = np.argsort(distances)  # so that row order cannot move a sum's last digit
            columns.append(np.bincount(ends[order], distances[order], unit_count).astype(float))
    columns += [np.concatenate([key.treated, key.control]) for key in keys]
    columns.append(outcomes.of_all)

    rng = np.random.default_rng(0)
    treated_order = np.lexsort([column[:treated_count] for column in reversed(columns)])
    control_order = np.lexsort([column[treated_count:] for column in reversed(columns)])
    return rng.permutation(treated_order), rng.permutation(control_order)


def _instance(
    outcomes: Outcomes,
    pairing: Pairing,
    balance: list[Limit],
    closeness: Closeness | None,
    slack: float | None,
    own_pairs: Ints | None,
) -> tuple[Instance, float | None]:
    """Return the instance with its limits, and its slack: the given one, or the own matching's."""
    measures = [limit._measure for limit in balance]
    if closeness and (slack is not None or own_pairs is not None):
        measures.append(closeness.distance)
    instance = pairing.instance(outcomes, kinds_of_units(measures))
    limits = list(balance)
    if closeness and slack is not None:
        limits.insert(0, closeness.limit(slack))
    elif closeness and own_pairs is not None:
        limits.insert(0, closeness.limit_to_match(own_pairs))
        slack = closeness.slack_of(own_pairs)
    return replace(instance, limits=tuple(limits)), slack
