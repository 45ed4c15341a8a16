"""Small random tables with limits, and all their matchings, worked out without the package."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from enumeration import KINDS, exact_z
from scipy.spatial.distance import cdist

from robustz.analysis.computing.running import EVERY_FIGURE
from robustz.analysis.dataframes import PYTHON
from robustz.analysis.result import as_text
from robustz.datasets.building import build_sample
from robustz.datasets.study import Design
from robustz.datasets.tables.file_format import FileFormat
from robustz.datasets.tables.table import Table

NINES = ["9", "99"]
"""A small random table can have one far from its other values."""


def sample_of(frame, listed=None, **design):
    design = Design(treatment="t", outcome="y", **design)
    table = Table(frame, "the table").with_missing(FileFormat(not_missing=NINES))
    return build_sample(table, design, listed and Table(*listed))


def within_groups(columns, t):
    return columns - np.array([columns[t == group].mean(axis=0) for group in (0, 1)])[t]


def distances_of(frame, covariates):
    """Mahalanobis, with the covariance pooled within the groups."""
    parts = (frame[name].to_numpy() for name in covariates)
    columns = np.column_stack(
        [part if part.dtype.kind in "biuf" else part[:, None] == np.unique(part) for part in parts]
    ).astype(float)
    t = frame.t.to_numpy()
    centred = within_groups(columns, t)
    inverse = np.linalg.pinv(np.atleast_2d(np.cov(centred.T)), 1e-10, hermitian=True)
    return cdist(columns[t == 1], columns[t == 0], "mahalanobis", VI=inverse)


def all_matchings(allowed, n):
    """(count, n, 2)."""
    found = [()]
    for unit, row in enumerate(allowed):
        found += [
            (*pairs, (unit, partner))
            for pairs in found
            if len(pairs) < n
            for partner in set(np.flatnonzero(row).tolist()) - {pair[1] for pair in pairs}
        ]
    return np.array([pairs for pairs in found if len(pairs) == n])


class Listing(NamedTuple):
    """One entry for each matching of n allowed pairs."""

    z: np.ndarray
    mean: np.ndarray
    distance: np.ndarray
    is_balanced: np.ndarray

    def meets(self, slack):
        most = math.inf if slack is None else (1 + slack) * self.distance.min() * (1 + 1e-9)
        return self.is_balanced & (self.distance <= most + 1e-12)


def list_matchings(frame, design, n):
    def sides(name):
        values = frame[name].to_numpy()
        return values[is_treated], values[~is_treated]

    is_treated = frame.t.to_numpy() == 1
    allowed, (treated, control) = np.abs(np.subtract.outer(*sides("s"))), sides("y")
    i, j = all_matchings(allowed <= design["calipers"][0]["width"], n).T
    differences = (treated[i] - control[j]).T
    z = [exact_z(n, sum(row), sum(d * d for d in row)) for row in differences.tolist()]
    is_balanced = np.ones(len(z), bool)
    for each in design.get("balance", ()):
        first, second = sides(each["column"])
        width = each["width"] * (first.std(ddof=1) if each["unit"] == "sd" else 1)
        is_balanced &= np.abs((first[i] - second[j]).mean(axis=0)) <= width + 1e-11
    distance = distances_of(frame, design["covariates"])[i, j].sum(axis=0)
    return Listing(np.array(z), differences.mean(axis=1), distance, is_balanced)


def middle_sized(seed, treated=25, control=50, effect=0.5, places=2):
    rng = np.random.default_rng(seed)
    t = np.repeat([1, 0], [treated, control])
    a, b = rng.normal(0.3 * t).round(2), rng.integers(4, size=len(t))
    y = (a + 0.3 * b + effect * t + rng.normal(size=len(t))).round(places)
    return pd.DataFrame({"t": t, "y": y, "a": a, "b": b, "c": rng.choice(list("pqr"), len(t))})


def whole(test):
    """The analysis behind a result, with every figure."""
    return test._after(*EVERY_FIGURE)


def in_full(test):
    """The summary and the details, on one line."""
    with PYTHON.in_force():
        return " ".join(as_text(whole(test), shows_details=True).split())


def random_table(rng, kind, limits, largest=5):
    """A table and a design, whose ``limits`` are "slack", "balance" or "both"."""
    levels, effect = KINDS[kind]
    while True:
        t = np.repeat([1, 0], rng.integers(3, largest + 1, size=2))
        y = rng.integers(levels, size=len(t)) + effect * t
        a, b = (rng.integers(rng.choice([2, 4, 100]), size=len(t)) for _ in range(2))
        s, centred = rng.integers(4, size=len(t)), within_groups(np.column_stack([a, b]), t)
        if np.linalg.matrix_rank(centred) == 2 and centred[t == 1].any(axis=0).all():
            break
    s[[0, 1, -2, -1]] = [0, 3, 0, 3]
    frame = pd.DataFrame({"t": t, "y": y, "a": a, "b": b, "s": s})
    design = {
        "covariates": ["a", "b"],
        "calipers": [{"column": "s", "width": rng.choice([1, 2, 3])}],
    }
    if limits != "balance":
        design["slack"] = rng.choice([0, 0, 0.05, 0.2, 0.5, 0.9])
    if limits != "slack":
        design["balance"] = [
            {"column": name, "width": rng.choice([0, 0.1, 0.25, 0.5, 1]), "unit": unit}
            for name, unit in zip(
                "ab"[: rng.integers(1, 3)], rng.choice(["sd", "sd", "raw"], 2), strict=False
            )
        ]
    return frame, design
