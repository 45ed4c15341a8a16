"""The pooled answer, and the estimators behind it."""

import json
import math
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as formulas
from limited import middle_sized, sample_of
from scipy import stats

import robustz
from robustz.analysis.computing.chance import _correction
from robustz.core.rounding import Outcomes
from robustz.effects.estimators import MeanDifference
from robustz.effects.sets import MatchedSets

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_a_set_is_a_treated_unit_and_the_mean_of_its_controls():
    outcomes = Outcomes(np.array([5.0, 9.0, 100.0, 4.0]), np.array([1.0, 2.0, 6.0, 3.0]))
    sets = MatchedSets(np.array([[3, 3], [0, 0], [1, 2], [0, 1]]), outcomes)
    assert sets.weights.tolist() == [1, 0.5, 1, 0.5]
    expected = [3.5, 3, 1]
    assert MeanDifference(10)(sets) == pytest.approx((10 + np.mean(expected), stats.sem(expected)))


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_the_answer_is_multiple_outputation_of_the_reruns(alternative):
    frame = middle_sized(0, 25, 30).assign(a=lambda rows: rows.a.round())
    caliper = [{"column": "a", "width": 0.5}]
    matchings = sample_of(frame, covariates=["a"], calipers=caliper).closeness.greedy_matchings(
        50, 3
    )
    y = frame.y.to_numpy()
    differences = [y[pairs[:, 0]] - y[25 + pairs[:, 1]] for pairs in matchings]
    means = np.array([each.mean() for each in differences])
    within = np.mean([stats.sem(each) ** 2 for each in differences])
    error = math.sqrt(within - (1 - 1 / 50) * means.var(ddof=1))
    t = stats.t(np.mean([len(each) for each in differences]) - 1, means.mean(), error)
    p = {"greater": t.cdf(0), "less": t.sf(0), "two-sided": 2 * min(t.cdf(0), t.sf(0))}

    design = {"covariates": ["a"], "calipers": {"a": 0.5}, "reruns": 50, "seed": 3}
    test = robustz.robust_test(frame, "t", "y", alpha=0.1, alternative=alternative, **design)
    assert means.var() > 0.05 * within
    assert asdict(test.answer) == {
        "effect": "difference",
        "estimate": pytest.approx(means.mean()),
        "standard_error": pytest.approx(error),
        "ci_low": pytest.approx(t.ppf(0.05)),
        "ci_high": pytest.approx(t.ppf(0.95)),
        "p": pytest.approx(p[alternative]),
        "over": "reruns",
        "count": 50,
        "matching_share": pytest.approx(means.var(ddof=1) / within),
    }
    assert test.reruns.estimate.median == pytest.approx(np.sort(means)[24])


@pytest.mark.parametrize("seed", range(3))
def test_with_exact_strata_it_is_the_stratified_difference(seed):
    rng = np.random.default_rng(seed)
    site = rng.integers(5, size=900)
    treated = rng.random(900) < 0.1 + 0.05 * site
    frame = pd.DataFrame({"site": site, "t": treated, "y": site + treated + rng.normal(size=900)})
    groups = frame.groupby(["t", "site"]).y
    means, variances, sizes = groups.mean(), groups.var(), groups.size()
    weights = sizes[True] / sizes[True].sum()
    error = math.sqrt((weights**2 * (variances / sizes).groupby("site").sum()).sum())

    answer = robustz.robust_test(frame, "t", "y", exact="site", draws=2000).answer
    assert (answer.over, answer.count) == ("draws", 2000)
    assert answer.estimate == pytest.approx(weights @ (means[True] - means[False]), abs=error / 12)
    assert answer.standard_error == pytest.approx(error, rel=0.05)


@pytest.mark.parametrize("reference", ["t", "normal", "mcnemar"])
def test_where_every_rerun_is_the_same_it_is_that_matchings_test(reference):
    x = np.arange(30.0)
    y = 1 * (np.random.default_rng(0).random(60) < np.repeat([0.7, 0.3], 30))
    frame = pd.DataFrame({"t": np.repeat([1, 0], 30), "x": [*x, *(x + 0.1)], "y": y})
    test = robustz.robust_test(frame, "t", "y", covariates=["x"], reference=reference, reruns=9)
    for name in ("estimate", "standard_error", "ci_low", "ci_high", "p"):
        assert getattr(test.answer, name) == pytest.approx(getattr(test.closest, name))
    assert test.answer.matching_share == 0


def test_the_variance_keeps_a_quarter_of_one_matchings():
    controls = np.random.default_rng(0).normal(size=2000)
    frame = pd.DataFrame({"t": [1] * 20 + [0] * 2000, "y": [*[0] * 20, *controls]})
    answer = robustz.robust_test(frame.assign(k=frame.index % 2), "t", "y", exact="k").answer
    assert answer.matching_share > 0.8
    assert answer.standard_error == pytest.approx(controls.std() / math.sqrt(20) / 2, rel=0.05)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_it_scales_with_the_outcome(scale):
    frame = middle_sized(0, 25, 30)
    plain, scaled = (
        robustz.robust_test(frame.assign(y=frame.y * factor), "t", "y", covariates="a", reruns=20)
        for factor in (1, scale)
    )
    assert scaled.answer.standard_error / scale == pytest.approx(plain.answer.standard_error)
    assert scaled.answer.p == pytest.approx(plain.answer.p)


def test_a_null_moves_only_p():
    def answer(null):
        frame = middle_sized(0, 25, 30)
        return robustz.robust_test(frame, "t", "y", covariates="a", reruns=20, null=null).answer

    plain = answer(0)
    at_the_end = answer(plain.ci_high)
    assert (at_the_end.estimate, at_the_end.p) == pytest.approx((plain.estimate, 0.05))


@pytest.mark.parametrize("design", [{}, {"covariates": ["a"], "reruns": 0}])
def test_without_a_reference_set_there_is_none(design):
    test = robustz.robust_test(middle_sized(0, 8, 14), "t", "y", n="max", draws=40, **design)
    assert test.answer is json.loads(test.to_json())["answer"] is None


def confounded(rows):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 2)), columns=["a", "b"])
    treated = frame.a + frame.b + 2 * rng.logistic(size=rows) > 3
    return frame.assign(t=1 * treated, y=3 * frame.a + 3 * frame.b + rng.normal(size=rows))


def test_the_correction_is_that_of_a_regression():
    frame = confounded(200).sort_values("t", ascending=False, ignore_index=True)
    sample, n = sample_of(frame, covariates=["a", "b"]), int(frame.t.sum())
    slopes = formulas.ols("y ~ t + a + b", frame).fit().params[["a", "b"]]
    left = (frame.y - frame[["a", "b"]] @ slopes).to_numpy()
    differences = left[:n] - left[n : 2 * n]
    sets = MatchedSets(np.column_stack([range(n)] * 2), sample.outcomes)
    error = stats.sem(differences) * math.sqrt(198 / 196)
    assert _correction(sample)(sets) == pytest.approx((differences.mean(), error))


def test_draws_at_the_edge_of_a_balance_do_not_bias_the_answer():
    test = robustz.robust_test(confounded(1500), "t", "y", covariates=["a", "b"], balance="0.1sd")
    assert test.answer.over == "draws"
    assert test.draws.mean_difference.low > 0.3
    assert test.answer.ci_low < 0 < test.answer.ci_high < 0.3


def test_a_p_that_another_seed_could_turn_has_a_caution():
    frame = middle_sized(0, 25, 30).assign(a=lambda rows: rows.a.round())
    design = {"covariates": ["a"], "calipers": {"a": 0.5}, "reruns": 50}
    answer = robustz.robust_test(frame, "t", "y", **design).answer
    for null, is_borderline in ((answer.ci_low, True), (answer.estimate, False)):
        cautions = robustz.robust_test(frame, "t", "y", null=null, **design).cautions
        assert any("another seed could move" in text for text in cautions) == is_borderline
