"""Whether the pooled answer keeps its level, covers, has power, and outlasts another seed."""

import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

import robustz
from benchmarks.common import Figure
from robustz.report.sheet import Cell, Heading, Sheet

_STUDIES, _ROWS, _WORKERS = 1000, 600, 2
_MOST_FALSE, _LEAST_COVERED, _MOST_CHANGES = 0.065, 0.93, 0.25
_COVARIATES = ["a", "b", "c"]
_ON_THE_SCORE = {"distance": "propensity", "calipers": {"propensity": "0.2sd"}}


class Simulated(NamedTuple):
    """A kind of study, in which three covariates drive both the treatment and the outcome."""

    effect: float
    options: dict[str, Any] = _ON_THE_SCORE
    has_binary_covariates: bool = False
    log_odds: float = -1.2
    """Of being treated, for an average unit."""
    outcome: Literal["normal", "skewed", "0/1"] = "normal"


DESIGNS = {
    "continuous covariates": Simulated(0.26),
    "three binary covariates": Simulated(0.3, has_binary_covariates=True),
    "scarce controls": Simulated(0.3, log_odds=-0.1),
    "skewed outcome": Simulated(0.26, outcome="skewed"),
    "0/1 outcome": Simulated(0.12, outcome="0/1"),
    "draws under a slack": Simulated(0.26, _ON_THE_SCORE | {"slack": 0.1}),
    "draws under balance": Simulated(0.26, {"balance": "0.1sd"}),
}


class Trial(NamedTuple):
    """What happened in one study. For one matching, each is a share of the reference set."""

    one_rejects_the_truth: float
    rejects_the_truth: float
    covers: float
    one_finds_the_effect: float
    finds_the_effect: float
    one_changes: float
    changes: float
    is_over_draws: float


def honesty(scratch: Path, out: Path) -> Iterator[Figure | Sheet]:
    """Simulate each design's studies, and yield the answer's figures beside one matching's."""
    rows: list[list[Cell]] = []
    with ProcessPoolExecutor(_WORKERS, get_context("spawn")) as pool:
        for name, design in DESIGNS.items():
            trials = pool.map(partial(trial, design), range(_STUDIES), chunksize=10)
            rates = Trial(*np.mean(list(trials), axis=0).tolist())
            yield from _figures(name, rates)
            rows.append([name, *rates])
    titles = ["false rejections, one", "pooled", "covered", "power, one", "pooled"]
    titles += ["another seed differs, one", "pooled", "over draws"]
    columns = [Heading("design"), *(Heading(title, ".1%") for title in titles)]
    yield Sheet("rates", f"Of {_STUDIES:,} studies of {_ROWS} rows", columns, rows)


def _figures(name: str, rates: Trial) -> Iterator[Figure]:
    most_changes = _MOST_CHANGES * rates.one_changes
    for what, rate, least, most in (
        ("rejects a true null", rates.rejects_the_truth, 0.0, _MOST_FALSE),
        ("covers", rates.covers, _LEAST_COVERED, 1.0),
        ("finds the effect", rates.finds_the_effect, rates.one_finds_the_effect, 1.0),
        ("changes with the seed", rates.changes, 0.0, most_changes),
    ):
        target = f"at least {least:.1%}" if least else f"at most {most:.1%}"
        yield Figure(f"{name}: {what}", f"{rate:.1%}", target, least <= rate <= most)


def trial(design: Simulated, seed: int) -> Trial:
    """Test one study for no effect, and with another seed for the effect that it has."""
    frame = study(design, seed)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        (first, one_finds), (second, one_errs) = (
            _answer(frame, design, null=null, seed=own_seed)
            for null, own_seed in ((0.0, 2 * seed), (design.effect, 2 * seed + 1))
        )
    finds, finds_again = (not each.ci_low <= 0 <= each.ci_high for each in (first, second))
    return Trial(
        one_rejects_the_truth=one_errs,
        rejects_the_truth=second.p <= 0.05,
        covers=first.ci_low <= design.effect <= first.ci_high,
        one_finds_the_effect=one_finds,
        finds_the_effect=finds,
        one_changes=2 * one_finds * (1 - one_finds),
        changes=finds != finds_again,
        is_over_draws=first.over == "draws",
    )


def _answer(frame: pd.DataFrame, design: Simulated, **more: Any) -> tuple[robustz.Answer, float]:
    """Return the answer, and the share of the matchings behind it that reject."""
    test = robustz.robust_test(
        frame, "t", "y", covariates=_COVARIATES, threads=1, **design.options, **more
    )
    assert test.answer
    return test.answer, getattr(test, test.answer.over).share_rejecting


def study(design: Simulated, seed: int) -> pd.DataFrame:
    """Return a table in which the treatment has the same effect on every unit."""
    rng = np.random.default_rng(seed)
    covariates = rng.normal(size=(_ROWS, len(_COVARIATES)))
    if design.has_binary_covariates:
        covariates = np.sign(covariates)
    chance_of_treatment = 1 / (1 + np.exp(-design.log_odds - covariates @ [0.5, 0.4, -0.3]))
    is_treated = rng.random(_ROWS) < chance_of_treatment
    prognosis = covariates @ [0.4, 0.2, -0.1]
    if design.outcome == "0/1":
        risk = 0.7 / (1 + np.exp(-2 * prognosis)) + design.effect * is_treated
        outcome = 1.0 * (rng.random(_ROWS) < risk)
    else:
        is_skewed = design.outcome == "skewed"
        noise = rng.exponential(size=_ROWS) if is_skewed else rng.normal(size=_ROWS)
        outcome = prognosis + noise + design.effect * is_treated
    return pd.DataFrame(covariates, columns=_COVARIATES).assign(t=1 * is_treated, y=outcome)
