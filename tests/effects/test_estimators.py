"""The estimators, against R's values and against plain computations.

expected.csv has what lm, glm and coxph give for cohort.csv, with the package sandwich's errors.
"""

import json
import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as formulas
from conftest import ROOT
from statsmodels.duration.survfunc import SurvfuncRight

import robustz
from robustz.core.rounding import Outcomes
from robustz.effects.estimators import AdjustedDifference, RiskRatio
from robustz.effects.sets import MatchedSets, WeightedUnits
from robustz.effects.survival import HazardRatio, Survival, usual_horizon

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COHORT = ROOT / "tests/data/designs/cohort.csv"
EXPECTED = list(pd.read_csv(COHORT.with_name("expected.csv")).itertuples(index=False, name=None))
MATCHINGS = {
    "one": {"set_column": "one"},
    "three": {"set_column": "three"},
    "partner": {"partner_column": "partner", "id": "id"},
}
EFFECTS = {
    "difference": {"outcome": "y"},
    "risk-ratio": {"outcome": "sick", "effect": "risk-ratio"},
    "adjusted": {"outcome": "y", "adjust": True},
    "hazard-ratio": {"outcome": "months", "event": "died"},
}
COVARIATES = ["age", "stage", "marker"]


@pytest.mark.parametrize(("design", "effect", "estimate", "error"), EXPECTED)
def test_one_matching_has_rs_figures(design, effect, estimate, error):
    options = MATCHINGS[design] | EFFECTS[effect]
    test = robustz.robust_test(
        pd.read_csv(COHORT), "t", covariates=COVARIATES, distance="score", reruns=5, **options
    )
    assert (test.yours.estimate, test.yours.standard_error) == pytest.approx(
        (estimate, error), abs=1e-7
    )
    assert (test.answer.effect, test.answer.count) == (effect, 5)


@pytest.mark.slow
@pytest.mark.parametrize(("design", "effect", "estimate", "error"), EXPECTED)
def test_and_so_has_the_command(cli, design, effect, estimate, error):
    flags = [f"--covariate={name}" for name in COVARIATES]
    for name, value in (MATCHINGS[design] | EFFECTS[effect]).items():
        flags.append(f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}"))
    done = cli(
        "test", COHORT, "--treatment=t", "--distance=score", *flags, "--json", "--time-limit=2"
    )
    yours = json.loads(done.out)["yours"]
    assert (yours["estimate"], yours["standard_error"]) == pytest.approx(
        (estimate, error), abs=1e-7
    )


def restricted_mean(times, events, horizon):
    area, height, before = 0.0, 1.0, 0.0
    for time in sorted(set(times[events & (times < horizon)])):
        area += height * (time - before)
        height *= 1 - (events & (times == time)).sum() / (times >= time).sum()
        before = time
    return area + height * (horizon - before)


@pytest.mark.parametrize("seed", range(30))
def test_pseudo_values_are_a_plain_jackknife(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 40)
    times = rng.integers(0, rng.choice([3, 10, 1000]), n) + 0.5 * (seed % 2)
    times[0] += 1
    events, horizon = rng.random(n) < rng.choice([0.2, 0.7, 1]), times.max() * rng.choice([0.6, 1])
    whole = restricted_mean(times, events, horizon)
    expected = [
        n * whole - (n - 1) * restricted_mean(np.delete(times, k), np.delete(events, k), horizon)
        for k in range(n)
    ]
    assert Survival(times, events).pseudo_values(horizon) == pytest.approx(expected, abs=1e-6)


def test_without_censoring_they_are_the_times_even_in_a_registry():
    times = np.random.default_rng(0).integers(1, 5000, 100_000) * 1.0
    values = Survival(times, np.ones(len(times), bool)).pseudo_values(3650)
    assert np.abs(values - times.clip(max=3650)).max() < 1e-5


def test_a_weighted_curve_is_kaplan_meiers():
    rng = np.random.default_rng(0)
    times, events, weights = rng.integers(20, size=60) * 1.0, rng.random(60) < 0.6, rng.random(60)
    expected = SurvfuncRight(times, events, freq_weights=weights)
    found = Survival(times, events).curve(weights, expected.surv_times + 0.5)
    assert found == pytest.approx(expected.surv_prob)


def test_the_usual_horizon_is_round_and_a_tenth_of_each_group_reach_it():
    early, late = (Survival(np.arange(1, 101) * step, np.ones(100, bool)) for step in (13.7, 50))
    assert usual_horizon(early, late) == 1200


@pytest.mark.parametrize(
    ("events", "expected"),
    [([1, 0, 0, 0], math.inf), ([0, 0, 1, 0], -math.inf), ([0] * 4, math.nan)],
)
def test_a_ratio_without_an_event_in_a_group_has_no_error(events, expected):
    units, events = WeightedUnits(np.arange(4), np.ones(4), 2), np.array(events, bool)
    for ratio in RiskRatio(False, events), HazardRatio(False, Survival(2.0 - events, events)):
        assert ratio.among(units) == pytest.approx((expected, math.inf), nan_ok=True)


def test_a_hazard_ratio_far_from_1_is_still_found():
    times = np.concatenate([np.arange(200.0), 198.5 + np.arange(200)])
    units = WeightedUnits(np.arange(400), np.ones(400), 200)
    found = HazardRatio(False, Survival(times, np.ones(400, bool))).among(units)
    frame = pd.DataFrame({"time": times, "t": units.is_treated * 1})
    expected = formulas.phreg("time ~ t", frame, ties="efron").fit().params[0]
    assert found.value == pytest.approx(expected, rel=1e-6)


def test_a_category_that_the_controls_lack_gets_no_slope_of_its_own():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": np.repeat([1, 0], 20), "x": rng.normal(size=40), "rare": 0.0})
    frame = frame.assign(y=rng.normal(size=40), rare=1.0 * (frame.index < 3), constant=0.1)
    covariates = frame[["x", "rare", "constant"]].to_numpy()
    frame[["x", "rare"]] -= frame[["x", "rare"]][:20].mean()
    sets = MatchedSets(np.column_stack([range(20)] * 2), Outcomes(*np.split(frame.y.to_numpy(), 2)))
    expected = formulas.ols("y ~ t * x + rare", frame).fit().params["t"]
    assert AdjustedDifference(covariates, 0.0)(sets).value == pytest.approx(expected)
