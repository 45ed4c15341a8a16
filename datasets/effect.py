"""The effect that a study estimates: its estimator, and the outcomes that the worst case is of.

Only a mean difference is linear in the pairs. So whatever the effect, each unit also has one number
whose mean difference the solver can bound: its outcome, or for a censored time its pseudo-value.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from robustz.core.instance import as_outcomes
from robustz.core.rounding import Outcomes
from robustz.core.statistic import unit_scaled
from robustz.datasets.balance import centred_on_median
from robustz.datasets.covariates import Term, terms_of
from robustz.datasets.study import Design
from robustz.datasets.tables.table import Table
from robustz.datasets.treatment import GroupRows
from robustz.datasets.used_columns import UsedColumns
from robustz.effects.estimators import (
    AdjustedDifference,
    Estimate,
    Estimator,
    MeanDifference,
    Ratio,
    RiskRatio,
)
from robustz.effects.sets import MatchedSets
from robustz.effects.survival import HazardRatio, Survival, usual_horizon
from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.errors import InputError
from robustz.helpers.options import flag

EffectKind = Literal["difference", "risk-ratio", "hazard-ratio", "adjusted", "custom"]
OwnFunction = Callable[[pd.DataFrame], Any]
"""The analyst's estimator, from one matching's rows to an estimate and its standard error."""

_LARGEST_LOGARITHM = 700


@dataclass(frozen=True)
class Effect:
    """What is estimated on each matching."""

    kind: EffectKind
    estimator: Estimator
    is_binary: bool
    """Whether every outcome is 0 or 1."""
    survival: Survival | None = None
    """If the outcome is a censored time, those of all the units, the treated first."""
    horizon: float | None = None
    """The end of their restricted mean."""

    @property
    def is_ratio(self) -> bool:
        """Whether the estimator gives a logarithm, which is tested and pooled, but not shown."""
        return isinstance(self.estimator, Ratio)

    def shown(self, value: float) -> float:
        """Return a value of the estimator's as it is reported."""
        if not self.is_ratio:
            return value
        return math.inf if value > _LARGEST_LOGARITHM else math.exp(value)


def read_effect(
    table: Table,
    design: Design,
    columns: UsedColumns,
    groups: GroupRows,
    own_function: OwnFunction | None,
) -> tuple[Effect, Outcomes]:
    """Return the effect, and the outcomes whose differences are those of its worst case."""
    outcomes = as_outcomes(*groups.split(columns.outcomes), table.is_single(design.outcome))
    observed = outcomes.of_all
    is_binary = columns.events is None and bool(np.isin(observed, (0, 1)).all())
    survival = horizon = None
    if columns.events is not None:
        _require_times(table, design.outcome, observed, groups.stacked)
        survival = Survival(observed, columns.events[groups.stacked] == 1)
        arms = [
            survival.of(slice(len(groups.treated))),
            survival.of(slice(len(groups.treated), None)),
        ]
        horizon = _horizon(design, arms)
        # From one curve for both groups, they would mislead wherever the censoring differs.
        treated, control = (arm.pseudo_values(horizon) for arm in arms)
        outcomes = as_outcomes(treated, control)

    kind: EffectKind
    estimator: Estimator
    if own_function is not None:
        if design.effect or design.adjust:
            raise InputError(
                f"your estimator decides the effect; leave out {flag('--effect')} and "
                f"{flag('--adjust')}"
            )
        kind, estimator = "custom", OwnEstimator(own_function, table, groups.stacked)
    elif design.adjust:
        covariates = as_matrix(terms_of(columns.covariates, groups.stacked))
        kind, estimator = "adjusted", AdjustedDifference(covariates, design.null)
    elif design.effect == "risk-ratio":
        if not is_binary:
            raise InputError(
                f"a risk ratio needs an outcome of 0 and 1, or yes and no, but {design.outcome!r} "
                f"has the value {observed[~np.isin(observed, (0, 1))][0]:g}"
            )
        kind, estimator = "risk-ratio", RiskRatio(design.is_for_controls, observed == 1)
    elif survival and design.effect != "difference":
        kind, estimator = "hazard-ratio", HazardRatio(design.is_for_controls, survival)
    else:
        kind, estimator = "difference", MeanDifference(design.null)
    effect = Effect(kind, estimator, is_binary, survival, horizon)
    if effect.is_ratio and design.null:
        raise InputError(f"a ratio is tested against 1; {flag('--null')} is for a difference")
    return effect, _as_tested(outcomes, design)


def as_matrix(terms: Sequence[Term]) -> Floats:
    """Return the terms as the columns of a regression, each centred and about as large as 1."""
    return np.column_stack([unit_scaled(centred_on_median(term.values)) for term in terms])


def _as_tested(outcomes: Outcomes, design: Design) -> Outcomes:
    """Return outcomes in which a pair's difference is treated less control, and less the null."""
    if design.is_for_controls:  # the groups have changed places
        outcomes = outcomes._replace(treated=0.0 - outcomes.treated, control=0.0 - outcomes.control)
    if not design.null:
        return outcomes
    shifted = as_outcomes(outcomes.treated - design.null, outcomes.control)
    return shifted._replace(
        noise=max(shifted.noise, outcomes.noise), moved=shifted.moved + outcomes.moved
    )


def _require_times(table: Table, name: str, times: Floats, rows: Ints) -> None:
    header = table.header(name)
    if header in table.dates_read and header not in table.units:
        raise InputError(
            f"column {name!r} holds dates; with {flag('--event')}, the outcome is the time from "
            "the start of follow-up"
        )
    if (times < 0).any():
        raise InputError(f"the time {name!r} is negative in {table.rows(np.sort(rows[times < 0]))}")


def _horizon(design: Design, arms: list[Survival]) -> float:
    """Return the stated horizon or the usual one, if both groups reach it."""
    if not any(arm.events.any() for arm in arms):
        raise InputError(f"no unit has the event {design.event!r}")
    reached = min(float(arm.times.max()) for arm in arms)
    if not reached:
        raise InputError(f"every time {design.outcome!r} in one of the groups is 0")
    if design.horizon is not None and design.horizon > reached:
        raise InputError(
            f"one group's times end at {reached:g}, so nothing is known of it up to a horizon of "
            f"{design.horizon:g}; lower {flag('--horizon')}"
        )
    return design.horizon or usual_horizon(*arms)


def listing(sets: MatchedSets, rows: Ints) -> pd.DataFrame:
    """Return a line for each member of each set, set by set. ``rows`` are the units' in the table.

    The columns are its ``row``, its ``set`` from 1, its ``weight``, and whether it ``is_first``.
    """
    members = sets.members
    assert members.sets is not None
    order = np.argsort(members.sets, kind="stable")
    columns = rows[members.numbers], members.sets + 1, members.weights, members.is_treated
    names = "row", "set", "weight", "is_first"
    return pd.DataFrame({name: values[order] for name, values in zip(names, columns, strict=True)})


class OwnEstimator:
    """Hands each matching to the analyst's function, as rows of their table."""

    def __init__(self, function: OwnFunction, table: Table, rows: Ints) -> None:
        if not callable(function):
            raise InputError(f"estimator must be a function, not {type(function).__name__}")
        self._function = function
        self._rows = rows
        renamed = {name: f"original_{name}" for name in ("set", "weight") if name in table.frame}
        for name, new_name in renamed.items():
            table.notes.append(f"your estimator gets the table's column {name!r} as {new_name!r}")
        self._frame = table.frame.rename(columns=renamed)

    def __call__(self, sets: MatchedSets) -> Estimate:
        lines = listing(sets, self._rows)
        rows = self._frame.iloc[lines["row"].to_numpy()]
        given = self._function(
            rows.assign(set=lines["set"].to_numpy(), weight=lines["weight"].to_numpy())
        )
        try:
            value, error = map(float, given)
        except (TypeError, ValueError):
            raise InputError(
                "your estimator must return two numbers, an estimate and its standard error, "
                f"and not {given!r:.60}"
            ) from None
        if error < 0:
            raise InputError(f"your estimator returned the negative standard error {error:g}")
        return Estimate(value, error if math.isfinite(value + error) else math.inf)
