"""A worse Z: at once for a deterministic solver, and across seeds for a random one."""

from dataclasses import replace

import numpy as np
from scipy.stats import rankdata

from robustz.core.problem import sign_of
from robustz.core.statistic import exceeds
from robustz.helpers.arrays import Floats
from robustz.regression.evidence import (
    Caution,
    Finding,
    Thresholds,
    Value,
    by_solver,
    cautions_about,
)
from robustz.regression.significance import falls, holm, least_rank_p_value
from robustz.store.results import Row

_EACH_Z, _MEDIAN_Z = "Z", "the median Z over seeds"


def improvements(values: list[Value], thresholds: Thresholds) -> list[Finding]:
    """What would be worse with the two sides swapped."""
    by_place = {(value.key.solver, value.key.place): value for value in values}
    better = []
    for finding in judge_quality([value.swapped() for value in values], thresholds)[0]:
        if value := by_place.get((finding.solver, finding.where)):
            old, new = (_middle(_scores(rows)) for rows in (value.old, value.new))
            measure = _EACH_Z if finding.p_value is None else _MEDIAN_Z
            better.append(_finding(value, old, new, measure, finding.p_value))
        else:
            better.append(replace(finding, what="better Z over seeds"))
    return better


def judge_quality(
    values: list[Value], thresholds: Thresholds
) -> tuple[list[Finding], list[Caution]]:
    findings, random = [], []
    for value in values:
        old, new = _scores(value.old), _scores(value.new)
        is_reseeded = len(old) == len(new) == 1 and value.old[0].seed != value.new[0].seed
        if _varies(old) or _varies(new) or is_reseeded:
            random += [value] if _changed(value) else []
        elif exceeds(old.min(), new.min()):
            # Each side gave one Z whatever the seed, so this cannot be put down to chance.
            findings.append(_finding(value, float(old.min()), float(new.min()), _EACH_Z))

    p_values = holm([falls(_scores(value.old), _scores(value.new)) for value in random])
    for value, p_value in zip(random, p_values, strict=True):
        old_middle, new_middle = (_middle(_scores(rows)) for rows in (value.old, value.new))
        if p_value < thresholds.significance:
            findings.append(_finding(value, old_middle, new_middle, _MEDIAN_Z, p_value))

    groups = by_solver(random)
    pooled = holm([falls(*_mean_ranks(own)) for own in groups.values()])
    for (solver, own), p_value in zip(groups.items(), pooled, strict=True):
        if p_value < thresholds.significance and len(own) > 1:
            what = f"worse Z over seeds (p = {p_value:.1g})"
            findings.append(
                Finding("quality", solver, f"{len(own)} values together", what, p_value=p_value)
            )

    powerless = (
        value.key
        for value in random
        if least_rank_p_value(len(value.old), len(value.new)) * len(random)
        >= thresholds.significance
    )
    return findings, list(
        cautions_about(powerless, "quality", "Z changed, with too few seeds to judge it")
    )


def _scores(rows: list[Row]) -> Floats:
    """Z, signed so that higher is better."""
    return np.array([sign_of(row.sense) * row.z for row in rows if row.z is not None])


def _varies(scores: Floats) -> bool:
    return exceeds(scores.max(), scores.min())


def _middle(scores: Floats) -> float:
    return float(np.sort(scores)[(len(scores) - 1) // 2])


def _changed(value: Value) -> bool:
    """Whether any seed gives another Z or, with no seed in common, any Z differs at all."""
    old = dict(zip((row.seed for row in value.old), _scores(value.old), strict=True))
    shared = [
        (old[row.seed], z)
        for row, z in zip(value.new, _scores(value.new), strict=True)
        if row.seed in old
    ]
    if not shared:
        return _varies(_scores(value.old + value.new))
    return any(exceeds(max(pair), min(pair)) for pair in shared)


def _mean_ranks(values: list[Value]) -> tuple[Floats, Floats]:
    """Each seed's mean rank over the values. One seed's values are not independent samples."""
    ranks: tuple[dict[int, list[float]], ...] = ({}, {})
    for value in values:
        rows = [(0, row) for row in value.old] + [(1, row) for row in value.new]
        scores = _scores(value.old + value.new)
        for (side, row), rank in zip(rows, rankdata(scores) / (len(rows) + 1), strict=True):
            ranks[side].setdefault(row.seed, []).append(float(rank))
    old, new = (np.array([np.mean(own) for own in side.values()]) for side in ranks)
    return old, new


def _finding(
    value: Value, old: float, new: float, measure: str, p_value: float | None = None
) -> Finding:
    sign = sign_of(value.key.sense)
    evidence = "" if p_value is None else f" (p = {p_value:.1g})"
    what = f"{measure} went from {sign * old:.7g} to {sign * new:.7g}{evidence}"
    return Finding("quality", value.key.solver, value.key.place, what, p_value=p_value)
