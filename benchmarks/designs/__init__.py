"""Whether the pooled answer keeps its level under every effect and every design."""

import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import robustz
from benchmarks.common import Figure
from robustz.report.sheet import Sheet

_STUDIES, _ROWS, _RERUNS, _WORKERS, _MOST_FALSE = 1000, 600, 200, 2, 0.065
COVARIATES = ["a", "b", "c"]
_EFFECTS: dict[str, dict[str, Any]] = {
    "difference": {"outcome": "y"},
    "risk ratio": {"outcome": "sick", "effect": "risk-ratio"},
    "adjusted": {"outcome": "y", "adjust": True},
    "hazard ratio": {"outcome": "time", "event": "died"},
    "hazard ratio, uneven censoring": {"outcome": "uneven_time", "event": "uneven_died"},
    "restricted mean, uneven censoring": {
        "outcome": "uneven_time",
        "event": "uneven_died",
        "effect": "difference",
    },
}
_DESIGNS: dict[str, dict[str, Any]] = {
    "1:1": {},
    "1:3": {"ratio": 3},
    "with replacement": {"replace": True},
    "on the controls": {"estimand": "atc"},
}


def level(scratch: Path, out: Path) -> Iterator[Figure | Sheet]:
    """Yield how often the answer rejects a true null, beside how often one matching does."""
    with ProcessPoolExecutor(_WORKERS, get_context("spawn")) as pool:
        for effect, design in product(_EFFECTS, _DESIGNS):
            trial = partial(rejections, _EFFECTS[effect] | _DESIGNS[design])
            pooled, one = np.mean(list(pool.map(trial, range(_STUDIES), chunksize=10)), axis=0)
            yield Figure(
                f"{effect}, {design}",
                f"{pooled:.1%}; one matching {one:.1%}",
                f"at most {_MOST_FALSE:.1%}, or as one matching",
                round(pooled, 9) <= max(_MOST_FALSE, round(one, 9)),
            )


def rejections(options: dict[str, Any], seed: int) -> tuple[bool, float]:
    """Return whether one study's answer rejects, and the share of its reruns that do."""
    on_the_score: dict[str, Any] = {"distance": "propensity", "calipers": {"propensity": "0.2sd"}}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        test = robustz.robust_test(
            cohort(_ROWS, seed),
            "t",
            covariates=COVARIATES,
            reruns=_RERUNS,
            threads=1,
            **on_the_score,
            **options,
        )
        assert test.answer
        assert test.reruns
        return test.answer.p <= 0.05, test.reruns.share_rejecting


def cohort(rows: int, seed: int) -> pd.DataFrame:
    """Return a table with each kind of outcome, none of which the treatment changes.

    In the uneven times, the treated are censored at three times the controls' rate.
    """
    rng = np.random.default_rng(seed)
    covariates = rng.normal(size=(rows, len(COVARIATES)))
    is_treated = rng.logistic(size=rows) < covariates @ [0.5, 0.4, -0.3] - 1.5
    prognosis = covariates @ [0.4, 0.2, -0.1]
    frame = pd.DataFrame(covariates, columns=COVARIATES).assign(
        t=1 * is_treated,
        y=prognosis + rng.normal(size=rows),
        sick=1 * (rng.logistic(size=rows) < 2 * prognosis - 1),
    )
    death = rng.exponential(365 * np.exp(-prognosis))
    for prefix, rate in (("", 1.0), ("uneven_", np.where(is_treated, 3.0, 1.0))):
        leaves = rng.exponential(1000, rows) / rate
        frame[f"{prefix}time"] = np.ceil(np.minimum(death, leaves))
        frame[f"{prefix}died"] = 1 * (death <= leaves)
    return frame
