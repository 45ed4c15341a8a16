"""How often the answer claims an effect where there is none, in small studies."""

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

_STUDIES, _WORKERS, _MOST_CLAIMS = 2000, 2, 0.065
_PAIRS, _OUTCOMES = (6, 10, 20, 100), ("normal", "0/1")
_DESIGNS: dict[str, dict[str, Any]] = {
    "a covariate": {"covariates": ["x"]},
    "exact strata": {"exact": ["site"]},
}


def level(scratch: Path, out: Path) -> Iterator[Figure]:
    with ProcessPoolExecutor(_WORKERS, get_context("spawn")) as pool:
        for design, outcome, pairs in product(_DESIGNS, _OUTCOMES, _PAIRS):
            study = partial(_claims_an_effect, design, outcome, pairs)
            share = sum(pool.map(study, range(_STUDIES), chunksize=50)) / _STUDIES
            yield Figure(
                f"{design}, a {outcome} outcome, {pairs} pairs",
                f"{share:.2%}",
                f"at most {_MOST_CLAIMS:.1%}",
                share <= _MOST_CLAIMS,
            )


def _claims_an_effect(design: str, outcome: str, pairs: int, seed: int) -> bool:
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        test = robustz.robust_test(
            _null_study(outcome, pairs, seed), "t", "y", n="max", threads=1, **_DESIGNS[design]
        )
    analysis = test._run.analysis
    assert analysis.answer
    # With too few pairs that differ, no output gives a p.
    return analysis.answer.p <= 0.05 and analysis.has_reliable_p


def _null_study(outcome: str, pairs: int, seed: int) -> pd.DataFrame:
    """Return two controls for each treated unit, and an outcome that the treatment leaves alone."""
    rng, rows = np.random.default_rng([pairs, seed]), np.arange(3 * pairs)
    x, site = rng.normal(size=len(rows)), rows % 2
    latent = 0.5 * x + 0.5 * site + rng.normal(size=len(rows))
    y = latent if outcome == "normal" else 1 * (latent > 0.25)
    return pd.DataFrame({"t": 1 * (rows < pairs), "y": y, "x": x, "site": site})
