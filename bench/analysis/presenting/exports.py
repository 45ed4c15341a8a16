"""A test's result for other programs: as JSON, and its matchings as rows of the analyst's table."""

from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from robustz.analysis.computing.analysis import Analysis, MatchingName
from robustz.analysis.computing.verdict import holds_from
from robustz.analysis.presenting.conclusion import caution_texts
from robustz.datasets.study import PROPENSITY


def as_record(analysis: Analysis) -> dict[str, Any]:
    """Return all that the JSON holds. A figure that has not been worked out is None."""
    sample, request, estimates = analysis.sample, analysis.request, analysis.estimates
    instance, graph = sample.instance, sample.instance.classes
    parts = {
        "closest": estimates.closest,
        "yours": estimates.yours,
        "draws": estimates.draws and estimates.draws.summary,
        "reruns": estimates.reruns and estimates.reruns.summary,
        "mean_difference": estimates.mean_difference,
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
        "treated": len(instance.treated_outcomes),
        "control": len(instance.control_outcomes),
        "treated_with_partner": int(graph.treated.sizes.sum()),
        "control_with_partner": int(graph.control.sizes.sum()),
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
    """Return two rows of the ``frame`` for each pair of a matching, the treated unit's first."""
    sample, graph = analysis.sample, analysis.sample.instance.classes
    pairs = analysis.pairs(name, n)
    treated_rows = sample.treated_rows[pairs[:, 0]]
    control_rows = sample.control_rows[pairs[:, 1]]
    rows = np.column_stack([treated_rows, control_rows]).ravel()
    table = frame.iloc[rows].copy()
    if sample.propensity is not None:
        table[PROPENSITY] = sample.propensity[rows]
    differences = sample.design.null + graph.differences_between(*graph.classes_of(pairs))
    added: dict[str, Any] = {
        "pair": np.repeat(np.arange(1, len(pairs) + 1), 2),
        "role": ["treated", "control"] * len(pairs),
        "difference": np.repeat(differences, 2),
    }
    for position, (column, values) in enumerate(added.items()):
        table.insert(position, unused_name(column, table), values)
    return table


def unused_name(name: str, table: pd.DataFrame) -> str:
    """Return a name for an added column that none of the user's columns has."""
    while name in table.columns:
        name = f"robustz_{name}"
    return name
