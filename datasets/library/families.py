"""Seeded tables for the library. Their values are rounded, so that every machine has the same."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit

from robustz.datasets.library.recipes import Simulation


def simulate(simulation: Simulation) -> pd.DataFrame:
    # The legacy generator, because NumPy promises that its stream never changes.
    rng = np.random.RandomState(np.random.MT19937(simulation.seed))
    return _FAMILIES[simulation.family](rng, simulation.rows).round(4)


def _kang_schafer(rng: np.random.RandomState, rows: int) -> pd.DataFrame:
    """Kang and Schafer (2007): no effect, and covariates that are seen only in distorted form."""
    a, b, c, d = rng.standard_normal((4, rows))
    columns = {
        "t": rng.random_sample(rows) < expit(-a + 0.5 * b - 0.25 * c - 0.1 * d),
        "y": 210 + 27.4 * a + 13.7 * (b + c + d) + rng.standard_normal(rows),
        "x1": np.exp(a / 2),
        "x2": b / (1 + np.exp(a)) + 10,
        "x3": (a * c / 25 + 0.6) ** 3,
        "x4": (b + d + 20) ** 2,
    }
    return pd.DataFrame(columns)


def _linear(rng: np.random.RandomState, rows: int) -> pd.DataFrame:
    """Ten normal covariates that raise both the outcome and the chance of treatment."""
    covariates = rng.standard_normal((10, rows))
    confounder = covariates.sum(axis=0) / np.sqrt(10)
    is_treated = rng.random_sample(rows) < expit(0.8 * confounder - 1.2)
    outcomes = confounder + 0.2 * is_treated + rng.standard_normal(rows)
    named = {f"x{place}": column for place, column in enumerate(covariates, 1)}
    return pd.DataFrame({"t": is_treated, "y": outcomes, **named})


_FAMILIES: dict[str, Callable[[np.random.RandomState, int], pd.DataFrame]] = {
    "kang-schafer": _kang_schafer,
    "linear": _linear,
}
