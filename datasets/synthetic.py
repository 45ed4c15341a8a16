"""Seeded artificial data, which is the same on every machine and needs no download.

The dataset ``synthetic`` lets a benchmark vary one property of an instance at a time. The
library's simulated studies are whole tables, in which ``t`` is the treatment, ``y`` the outcome,
and the other columns are covariates.
"""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.special import expit

from robustz.core.instance import Instance
from robustz.core.rounding import Outcomes
from robustz.datasets.pairing import Condition, pair_up
from robustz.helpers.settings import Settings

TREATED_SHARE = 0.2
"""The share of the rows of a `registry` that are treated."""


class Synthetic(Settings):
    """The parameters of a synthetic instance."""

    size: int = Field(default=100, ge=2, le=10_000_000)
    """Units in each group."""
    density: float = Field(default=0.05, gt=0, le=1)
    """The expected share of all pairs that is allowed."""
    effect: float = 0.5
    """Added to treated outcomes, in standard deviations of the noise."""
    ties: float = Field(default=0.0, ge=0)
    """Outcomes are rounded to multiples of this; 0 leaves them continuous."""
    seed: int = Field(default=0, ge=0)
    max_class_pairs: int | None = Field(default=None, gt=0)


def generate(parameters: Synthetic) -> Instance:
    """Return an instance whose units lie uniformly in the unit square, with a caliper on each axis.

    An outcome is the sum of the unit's coordinates, standard normal noise, and any effect.
    """
    rng = _generator(parameters.seed)
    places = rng.random_sample((2, parameters.size, 2))  # by group, unit and axis
    outcomes = places.sum(axis=2) + rng.standard_normal((2, parameters.size))
    outcomes[0] += parameters.effect
    if parameters.ties:
        outcomes = (outcomes / parameters.ties).round() * parameters.ties
    # Two uniform values lie within w with probability 1 − (1 − w)², and both axes must.
    width = 1 - math.sqrt(1 - math.sqrt(parameters.density))
    treated, control = places
    calipers = [Condition("place", treated[:, axis], control[:, axis], width) for axis in (0, 1)]
    return pair_up(Outcomes(*outcomes), calipers, parameters.max_class_pairs)


class Simulation(Settings):
    """A simulated study of the library."""

    family: str
    rows: int
    seed: int
    parameters: dict[str, int] = Field(default_factory=dict)
    """Any that the family takes besides."""

    def table(self, seed: int | None) -> pd.DataFrame:
        """Return its rows, or with a ``seed`` another draw of them."""
        rng = _generator(self.seed if seed is None else seed)
        rows = _FAMILIES[self.family](rng, self.rows, **self.parameters)
        return rows.round(4)  # last digits vary by machine


def _generator(seed: int) -> np.random.RandomState:
    """Return NumPy's legacy generator, whose stream is promised never to change."""
    return np.random.RandomState(np.random.MT19937(seed))


def _kang_schafer(rng: np.random.RandomState, rows: int) -> pd.DataFrame:
    """Simulate Kang and Schafer (2007): no effect, and confounders seen only in distorted form."""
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
    """Simulate ten normal covariates that raise both the outcome and the chance of treatment."""
    covariates = rng.standard_normal((10, rows))
    confounder = covariates.sum(axis=0) / np.sqrt(10)
    is_treated = rng.random_sample(rows) < expit(0.8 * confounder - 1.2)
    outcomes = confounder + 0.2 * is_treated + rng.standard_normal(rows)
    named = {f"x{place}": column for place, column in enumerate(covariates, 1)}
    return pd.DataFrame({"t": is_treated, "y": outcomes, **named})


def registry(
    rng: np.random.RandomState | np.random.Generator, rows: int, effect: float = 0.2
) -> pd.DataFrame:
    """Simulate a registry with six confounders of mixed kinds, and a constant effect in SDs."""
    age, income, noise = rng.normal(size=(3, rows))
    female = rng.random(rows) < 0.5
    smoker = rng.random(rows) < 0.25
    visits = rng.poisson(2, rows)
    region = rng.choice(4, size=rows)
    leaning = 0.5 * age - 0.3 * income + 0.3 * female + 0.4 * smoker + 0.15 * visits + 0.1 * region
    leaning += rng.logistic(size=rows)
    treated = leaning > np.quantile(leaning, 1 - TREATED_SHARE)
    y = 0.5 * age - 0.3 * income + 0.4 * smoker + 0.1 * visits + 0.1 * region + noise
    columns = {
        "t": treated.astype(int),
        "y": (y / y.std() + effect * treated).round(4),
        "age": (50 + 12 * age).round(1),
        "female": female.astype(int),
        "income": np.exp(10 + 0.5 * income).round(),
        "visits": visits,
        "smoker": smoker.astype(int),
        "region": np.array(["east", "north", "south", "west"])[region],
    }
    return pd.DataFrame(columns)


def many_covariates(rng: np.random.RandomState, rows: int, count: int) -> pd.DataFrame:
    """Simulate many weak confounders, half normal and half binary, and a small effect."""
    covariates = rng.standard_normal((count, rows))
    covariates[1::2] = rng.random_sample(covariates[1::2].shape) < 0.3
    standardised = (covariates.T - covariates.mean(axis=1)) / covariates.std(axis=1)
    on_treatment, on_outcome = rng.random_sample((2, count)) * math.sqrt(3 / count)
    leaning = 0.8 * standardised @ on_treatment + rng.logistic(size=rows)
    is_treated = leaning > np.quantile(leaning, 1 - TREATED_SHARE)
    outcomes = standardised @ on_outcome + 0.2 * is_treated + rng.standard_normal(rows)
    named = {f"x{place}": column for place, column in enumerate(covariates, 1)}
    return pd.DataFrame({"t": is_treated, "y": outcomes, **named})


_FAMILIES: dict[str, Callable[..., pd.DataFrame]] = {
    "kang-schafer": _kang_schafer,
    "linear": _linear,
    "many-covariates": many_covariates,
    "registry": registry,
}
