"""How alike the groups are before matching, and in given matchings."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from robustz.datasets.balance import standard_deviation
from robustz.datasets.sample import Sample
from robustz.helpers.arrays import Floats, Ints

BEFORE = "before"


def mean_of_known(values: Floats) -> float:
    """A propensity of 0 or 1 has no logit. The sum is exact, so row order cannot move it."""
    known = values[~np.isnan(values)]
    return math.fsum(known) / len(known) if len(known) else math.nan


def balance_table(sample: Sample, matchings: Mapping[Any, Ints]) -> pd.DataFrame:
    """A row for each term: the groups' means, then standardised differences, and their limit."""
    count, rows = len(sample.treated_rows), []
    for (name, values, *_), width in sample.terms:
        treated, control = values[:count], values[count:]
        deviation = standard_deviation(values, count) or 1.0
        differences = {BEFORE: mean_of_known(treated) - mean_of_known(control)}
        for label, pairs in matchings.items():
            differences[label] = mean_of_known(treated[pairs[:, 0]] - control[pairs[:, 1]])
        limit = float("nan") if width is None else width / deviation
        standardised = [difference / deviation for difference in differences.values()]
        rows.append([name, mean_of_known(treated), mean_of_known(control), *standardised, limit])
    columns = ["covariate", "treated_mean", "control_mean", BEFORE, *matchings, "limit"]
    return pd.DataFrame(rows, columns=columns)
