"""What may be published without describing an individual."""

import math

import numpy as np
import pandas as pd

from robustz.analysis.computing.analysis import Analysis
from robustz.analysis.computing.balance_table import mean_of_known
from robustz.datasets.covariates import Reading, Term
from robustz.helpers.arrays import Floats

FEWEST_UNITS = 10
"""No mean is published of fewer, and no category is named that has fewer."""


def is_rare_category(term: Term) -> bool:
    """Return whether a term marks so few units that its name might be theirs, as a family's is."""
    is_one_of_many = term.labels is not None and len(term.labels) == 1
    return is_one_of_many and term.values.sum() < FEWEST_UNITS


def public_name(term: Term) -> str:
    return f"{term.covariate}: a rare category" if is_rare_category(term) else term.name


def public_mean(values: Floats) -> float:
    """Return the mean of the known values, or NaN if they are too few."""
    return mean_of_known(values) if np.isfinite(values).sum() >= FEWEST_UNITS else math.nan


def public_reading(reading: Reading) -> str:
    """Say how a covariate was read, without its least and greatest values, which are two units'."""
    count = f"{reading.levels:,} " if reading.kind == "categories" else ""
    return f"{reading.name!r} as {count}{reading.kind}"


def public_balance(analysis: Analysis) -> pd.DataFrame:
    """Return the balance table. The least balanced of a covariate's rare categories has its row."""
    table, treated = analysis.balance, len(analysis.sample.treated_rows)
    terms = [term for term, _ in analysis.sample.terms]
    table["covariate"] = [public_name(term) for term in terms]
    table["treated_mean"] = [public_mean(term.values[:treated]) for term in terms]
    table["control_mean"] = [public_mean(term.values[treated:]) for term in terms]
    imbalance = table[list(analysis.matchings)].abs().max(axis=1).fillna(0.0)
    return table.loc[imbalance.groupby(table["covariate"]).idxmax().sort_values()]
