"""How alike the groups are before matching, and in given matchings."""

from collections.abc import Mapping

import pandas as pd

from robustz.datasets.balance import standard_deviation
from robustz.datasets.building import Sample
from robustz.helpers.arrays import Ints

BEFORE = "before"


def balance_table(sample: Sample, matchings: Mapping[str, Ints]) -> pd.DataFrame:
    """A row for each term: the groups' means, then standardised differences, and their limit."""
    count, rows = len(sample.treated_rows), []
    for (name, values, _), width in sample.terms:
        treated, control = values[:count], values[count:]
        deviation = standard_deviation(values, count) or 1.0
        differences = {BEFORE: treated.mean() - control.mean()}
        for label, pairs in matchings.items():
            differences[label] = (treated[pairs[:, 0]] - control[pairs[:, 1]]).mean()
        limit = float("nan") if width is None else width / deviation
        standardised = [difference / deviation for difference in differences.values()]
        rows.append([name, treated.mean(), control.mean(), *standardised, limit])
    columns = ["covariate", "treated_mean", "control_mean", BEFORE, *matchings, "limit"]
    return pd.DataFrame(rows, columns=columns)
