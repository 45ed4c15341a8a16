"""A test's result for other programs: as JSON, and its matchings as rows of the analyst's table."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from robustz.analysis.computing.analysis import Analysis, MatchingName
from robustz.analysis.computing.verdict import holds_from
from robustz.analysis.presenting.conclusion import caution_texts
from robustz.datasets.study import PROPENSITY
from robustz.helpers.errors import InputError
from robustz.solvers.budget import Budget


def as_record(analysis: Analysis) -> dict[str, Any]:
    """Return all that the JSON holds. A figure that has not been worked out is None."""
    sample, request, estimates = analysis.sample, analysis.request, analysis.estimates
    instance, graph = sample.instance, sample.instance.classes
    treated, control = sample.as_named(graph.treated, graph.control)
    parts = {
        "closest": estimates.closest,
        "yours": estimates.yours,
        "draws": estimates.draws and estimates.draws.summary,
        "reruns": estimates.reruns and estimates.reruns.summary,
        "mean_difference": estimates.mean_difference,
        "risk_ratio": analysis.risk_ratio,
        "interval": estimates.robust_interval,
        "breakdown_slack": estimates.breakdown,
    }
    return {
        "answer": analysis.answer and asdict(analysis.answer),
        "outcome": sample.design.outcome,
        "treatment": sample.design.treatment,
        "treated_level": sample.levels.treated,
        "control_level": sample.levels.control,
        "alpha": request.alpha,
        "alternative": request.alternative,
        "reference": request.reference,
        "null": sample.design.null,
        "effect": sample.effect.kind,
        "horizon": sample.effect.horizon,
        "ratio": sample.structure.ratio,
        "replace": sample.structure.is_with_replacement,
        "estimand": sample.design.estimand or "att",
        "treated": len(treated.class_of),
        "control": len(control.class_of),
        "treated_with_partner": int(treated.sizes.sum()),
        "control_with_partner": int(control.sizes.sum()),
        "dropped_rows": sample.dropped_rows,
        "allowed_pairs": instance.pair_count,
        "class_pairs": graph.size,
        "max_pairs": instance.max_pairs,
        "robust_from": holds_from(analysis.verdicts, lambda verdict: verdict.robust),
        "every_rejects_from": holds_from(
            analysis.verdicts, lambda verdict: verdict.rejects == "every"
        ),
        "limits": sample.limit_rules,
        "covariates": [reading._asdict() for reading in sample.readings],
        "grade": analysis.grading.grade,
        "cautions": caution_texts(analysis),
        **{name: part and asdict(part) for name, part in parts.items()},
        "balance": analysis.balance.to_dict("records") if sample.balance_terms else [],
        "notes": analysis.notes,
        "results": [asdict(verdict) for verdict in analysis.verdicts],
    }


def matched_rows(
    analysis: Analysis, frame: pd.DataFrame, name: MatchingName, n: int | None = None
) -> pd.DataFrame:
    """Return a matching as rows of the ``frame``, set by set.

    Plain pairs get their ``pair``, ``role`` and ``difference``, and other sets their ``set``,
    ``role`` and ``weight``.
    """
    sample, graph = analysis.sample, analysis.sample.instance.classes
    pairs = analysis.pairs(name, n)
    pairs = pairs[np.argsort(pairs[:, 0], kind="stable")]
    lines = sample.listing(pairs)
    rows = lines.pop("row").to_numpy()
    table = frame.iloc[rows].copy()
    if sample.propensity is not None:
        table[PROPENSITY] = sample.propensity[rows]
    if sample.structure.is_paired:
        differences = sample.design.null + graph.differences_between(*graph.classes_of(pairs))
        lines = lines.rename(columns={"set": "pair", "weight": "difference"})
        lines["difference"] = np.repeat(differences, 2)
    for position, column in enumerate(lines.columns):
        table.insert(position, unused_name(column, table), lines[column].tolist())
    return table


def reference_listings(analysis: Analysis, budget: Budget) -> Iterator[pd.DataFrame]:
    """Yield each matching of the reference set as `Sample.listing` does, after its number."""
    if analysis.reference_set is None:
        raise InputError("this test has no reference set, since it has no reruns or draws to go by")
    for number, pairs in enumerate(analysis.reference_set.made.again(budget), start=1):
        lines = analysis.sample.listing(pairs)
        lines.insert(0, "matching", number)
        yield lines


def unused_name(name: str, table: pd.DataFrame) -> str:
    """Return a name for an added column that none of the user's columns has."""
    while name in table.columns:
        name = f"robustz_{name}"
    return name
