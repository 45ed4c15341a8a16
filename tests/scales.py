"""Small tables whose numbers have awkward sizes, and all their matchings in exact arithmetic."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pandas as pd
from enumeration import exact_z
from limited import all_matchings
from scipy import stats


def written(values):
    """As decimals of twelve digits, which robustz takes as they stand."""
    return np.array([float(f"{value:.11e}") for value in values])


def exactly(values):
    return np.array([Fraction(repr(float(value))) for value in values])


def with_outliers(rng, values, count=1, largest=15):
    values, size = values.copy(), 10.0 ** rng.integers(3, largest + 1)
    sizes = size if rng.random() < 0.5 else 10.0 ** rng.integers(3, largest + 1, size=count)
    values[rng.choice(len(values), count, replace=False)] = sizes * rng.choice([1, 1, -1], count)
    return values


def heavy_tailed(rng, count):
    return np.array([float(f"{value:.4g}") for value in 10 ** rng.uniform(0, 8, count)])


OUTCOMES = {
    "plain": lambda rng, y, t: y,
    "tiny": lambda rng, y, t: y * 10.0 ** -rng.choice([6, 12, 100]),
    "huge": lambda rng, y, t: y * 10.0 ** rng.choice([6, 12, 100]),
    "far from zero": lambda rng, y, t: (100 * y).round() + 1e9 * t,
    "an outlier": lambda rng, y, t: with_outliers(rng, y),
    "two outliers": lambda rng, y, t: with_outliers(rng, y, 2, largest=9),
    "coarse, with an outlier": lambda rng, y, t: with_outliers(rng, y.round()),
    "a heavy tail": lambda rng, y, t: heavy_tailed(rng, len(y)),
    "all negative": lambda rng, y, t: np.where(t, -heavy_tailed(rng, len(y)), np.abs(y) / 10),
}
COLUMNS = {
    "plain": lambda rng, x: (x, 1.0),
    "tiny": lambda rng, x: (x * 1e-12, 1e-12),
    "huge": lambda rng, x: (x * 1e15, 1e15),
    "offset": lambda rng, x: (x + 1e7, 1.0),
    "an outlier": lambda rng, x: (with_outliers(rng, x), 1.0),
}


class Case(NamedTuple):
    frame: pd.DataFrame
    arguments: dict
    distances: np.ndarray
    """Infinite where a pair is forbidden."""
    width: float
    """Of the balance on c."""


def random_case(rng):
    t = np.repeat([1, 0], rng.integers(3, [6, 7]))
    y = (rng.normal(size=len(t)) + rng.choice([0, 1]) * t).round(2)
    y = written(OUTCOMES[rng.choice(list(OUTCOMES))](rng, y, t))
    c, unit = COLUMNS[rng.choice(list(COLUMNS))](rng, rng.normal(size=len(t)).round(1))
    a = rng.permutation(60)[: len(t)] + 20.0
    a = COLUMNS[rng.choice(list(COLUMNS))](rng, a)[0]
    frame = pd.DataFrame({"t": t, "y": y, "a": written(a), "c": written(c)})
    arguments, rows = {}, int(t.sum())
    if rng.random() < 0.6:
        arguments["covariates"] = ["a"]
        a = exactly(frame.a)
        centred = np.concatenate([a[:rows] - a[:rows].mean(), a[rows:] - a[rows:].mean()])
        deviation = math.sqrt((centred * centred).sum() / (len(t) - 1))
        distances = np.abs(np.subtract.outer(a[:rows], a[rows:])).astype(float) / deviation
    else:
        distances = rng.uniform(0.1, 3, (rows, len(t) - rows)).round(2) * rng.choice([1, 1e-12])
        is_penalised = rng.random(distances.shape) < 0.15
        is_penalised[np.diag_indices(3)] = False
        distances[is_penalised] = rng.choice([1e6, 3e14, 1e15, 1e100, np.inf])
        listed = [(i, rows + j, distances[i, j]) for i, j in np.ndindex(distances.shape)]
        arguments["pairs"] = listed
    limits, width = (
        rng.choice(["slack", "balance", "both", "neither"], p=[0.3, 0.3, 0.3, 0.1]),
        math.inf,
    )
    if limits in ("slack", "both"):
        arguments["slack"] = float(rng.choice([0, 0.1, 0.5, 0.9]))
    if limits in ("balance", "both"):
        width = float(rng.choice([0.1, 0.3, 1]))
        if rng.random() < 0.5:
            arguments["balance"] = {"c": (width := float(written([width * unit])[0]))}
        else:
            arguments["balance"] = {"c": f"{width}sd"}
            own = exactly(frame.c[: rows if frame.c[:rows].nunique() > 1 else None])
            width *= math.sqrt(((own - own.mean()) ** 2).sum() / (len(own) - 1))
    allowed = np.isfinite(distances)
    largest = max(n for n in range(3, rows + 1) if len(all_matchings(allowed, n)))
    arguments["n"] = int(rng.choice([largest, rng.integers(2, largest + 1)]))
    return Case(frame, arguments, distances, width)


class Listing(NamedTuple):
    """One entry for each matching."""

    pairs: np.ndarray
    z: np.ndarray
    mean: np.ndarray
    slack: np.ndarray
    imbalance: np.ndarray
    """As a share of the width."""
    least_distance: float
    interval: np.ndarray
    """The two ends of the paired t interval."""


def list_matchings(case, alpha=0.2):
    frame, n, rows = case.frame, case.arguments["n"], len(case.distances)
    pairs = all_matchings(np.isfinite(case.distances), n)
    i, j = pairs.T
    y, c = exactly(frame.y), exactly(frame.c)
    differences = (y[:rows][i] - y[rows:][j]).T
    z = [exact_z(n, row.sum(), (row * row).sum()) for row in differences]
    imbalance = np.abs((c[:rows][i] - c[rows:][j]).sum(axis=0) / n).astype(float) / case.width
    distance = case.distances[i, j].sum(axis=0)
    means = (differences.sum(axis=1) / n).astype(float)
    slack = distance / distance.min() - 1
    centred = differences - differences.sum(axis=1, keepdims=True) / n
    errors = np.sqrt(((centred * centred).sum(axis=1) / (n * (n - 1))).astype(float))
    interval = means + np.outer([-1, 1], stats.t.isf(alpha / 2, n - 1) * errors)
    return Listing(pairs, np.array(z), means, slack, imbalance, distance.min() / n, interval)
