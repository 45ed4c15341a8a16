"""Small made-up studies in which a careless default gives a wrong or misleading result."""

import json
import shlex
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from limited import middle_sized, whole
from scipy import stats

import robustz
from robustz.analysis.presenting.paper import write_up

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CASES = ROOT / "tests/data/pitfalls"
PSMATCH2 = (
    "--treatment _treated --partner-column _n1 --distance _pscore --covariate age "
    "--covariate size --drop-missing"
)


def run(cli, name, flags=""):
    treatment = [] if "--treatment" in flags else ["--treatment", "t"]
    return cli("test", CASES / name, *treatment, "--outcome", "y", *shlex.split(flags))


def result(cli, name, flags=""):
    done = run(cli, name, f"{flags} --json")
    assert done.status == 0, done.err
    return json.loads(done.out)


def said(cli, name, flags=""):
    return " ".join(run(cli, name, flags).out.split())


def test_a_harmful_drug_is_found_to_have_an_effect(cli):
    flags = "--covariate age --caliper age=2 --n max"
    found = result(cli, "harm.csv", flags)
    assert (found["closest"]["rejects"], found["grade"]) == (True, "proved")
    assert found["closest"]["mean_difference"] == pytest.approx(-10, abs=1)

    blind = result(cli, "harm.csv", f"{flags} --alternative greater")
    assert blind["grade"] is None
    assert "clearly lower" in blind["cautions"][0]


@pytest.mark.parametrize("seed", range(5))
def test_by_default_p_is_that_of_the_paired_t_test_and_agrees_with_the_interval(seed):
    frame, own = middle_sized(seed, 8, 8, effect=1.0), [(unit, 8 + unit) for unit in range(8)]
    yours = robustz.robust_test(frame, "t", "y", matching=own, draws=0).yours
    assert yours.p == pytest.approx(stats.ttest_rel(frame.y[:8], frame.y[8:]).pvalue)
    assert yours.rejects == (not yours.ci_low <= 0 <= yours.ci_high)


def test_a_crude_difference_is_called_unadjusted_and_gets_no_grade(cli):
    assert result(cli, "confounded.csv")["grade"] is None
    text = said(cli, "confounded.csv")
    assert "unadjusted" in text
    assert "ATT" not in text
    assert "proved" not in text


def test_with_a_distance_the_grade_rests_on_the_reruns(cli):
    found = result(cli, "real-effect.csv", "--covariate age --n max")
    assert (found["closest"]["rejects"], found["grade"]) == (True, "fragile")
    dissent = 1 - found["reruns"]["share_rejecting"]
    text = said(cli, "real-effect.csv", "--covariate age --n max --details")
    assert f"{dissent:.0%} of the reruns" in text


@pytest.mark.parametrize("name", ["three-events.csv", "two-pairs.csv"])
@pytest.mark.parametrize("test", ["", "--alternative greater --reference normal"])
def test_a_few_differing_pairs_earn_no_grade(cli, name, test):
    found = result(cli, name, f"--exact site --n max {test}")
    assert found["grade"] is None
    assert "Too few pairs differ" in found["cautions"][0]


def test_a_test_that_does_not_reject_needs_no_hidden_bias(cli):
    flags = "--alternative less --reference t --alpha 0.2 --covariate a --slack 0.1 --n 3"
    closest = result(cli, "gamma.csv", flags)["closest"]
    assert (closest["rejects"], closest["gamma"]) == (False, 1)
    assert "Γ" not in said(cli, "gamma.csv", f"{flags} --details")


def test_extremes_that_are_significant_in_opposite_directions_are_said_to_be():
    frame = middle_sized(0, 10, 60, effect=0.0)
    loose, close = (
        robustz.robust_test(frame, "t", "y", covariates=["a", "b"], slack=slack, n="max")
        for slack in (None, 0.05)
    )
    assert "opposite directions" in " ".join(loose.cautions)
    assert "opposite directions" not in " ".join(close.cautions)


def test_a_code_of_1_that_is_labelled_control_is_not_taken_for_treated(cli):
    flags = "--treatment arm --covariate age --caliper age=3 --n max"
    run(cli, "arm.dta", flags).assert_refused("1 is labelled 'Control'", "0 is", "--treated")
    found = result(cli, "arm.dta", f"{flags} --treated 0")
    assert found["control_level"] == "Control (code 1)"
    assert found["closest"]["mean_difference"] > 3


@pytest.mark.parametrize("name", ["sentinel.csv", "sentinel.dta"])
def test_a_code_for_missing_is_no_outcome(cli, name):
    flags = "--covariate age --slack 0.05"
    run(cli, name, flags).assert_refused("-999", "--missing", "--not-missing")
    dropped = result(cli, name, f"{flags} --missing y=-999 --drop-missing")
    assert dropped["dropped_rows"] == 2
    assert dropped["closest"]["mean_difference"] == pytest.approx(4.7, abs=0.3)
    assert result(cli, name, f"{flags} --not-missing -999")["closest"]["mean_difference"] < -50


def test_a_code_for_missing_takes_no_pair_of_that_number(cli):
    flags = "--set-column subclass --covariate score --missing 99 --drop-missing"
    yours = result(cli, "set99.csv", f"{flags} --time-limit 0.1 --draws 0 --reruns 0")["yours"]
    assert (yours["n"], yours["mean_difference"]) == (120, pytest.approx(0.35583, abs=1e-5))


def test_a_decorated_number_is_not_read_as_a_negative_one(cli):
    run(cli, "decorated.csv", "--n max").assert_refused("row 2", "65-", "write -65")


def test_a_part_of_a_matching_does_not_pass_for_the_whole(cli):
    run(cli, "psmatch2-ties.dta", PSMATCH2).assert_refused("_nn")
    found = result(cli, "psmatch2-second-neighbour.dta", f"{PSMATCH2} --time-limit 0.5")
    assert found["yours"]["estimate"] == pytest.approx(1.0715, abs=1e-4)


@pytest.mark.slow
def test_there_are_draws_where_the_own_matching_meets_the_limits(cli):
    found = result(cli, "no-draws.dta", f"{PSMATCH2} --caliper _pscore=0.5 --time-limit 20")
    estimates = found["draws"]["mean_difference"]
    assert found["draws"]["count"] == 500
    assert estimates["low"] < found["yours"]["mean_difference"] < estimates["high"]
    assert not found["draws"]["mixed"]  # chains that start as one cannot show that


@pytest.mark.slow
def test_every_output_names_the_outcome_and_the_groups_and_has_every_caution():
    frame = middle_sized(0, 12, 12).rename(columns={"y": "pressure"})
    frame = frame.assign(t=frame.t.map({1: "placebo", 0: "drug"}), a=frame.a + 2 * frame.t)
    own = [(unit, 12 + unit) for unit in range(12)]
    test = robustz.robust_test(
        frame, "t", "pressure", treated="placebo", covariates=["a"], matching=own
    )
    test.report("report.html")
    test.plot("plot.svg")
    page, plot = (unescape(Path(name).read_text("utf-8")) for name in ("report.html", "plot.svg"))
    texts = [" ".join(str(test).split()), page, write_up(whole(test)), test.to_json()]
    for text in (*texts, plot):
        assert all(word in text for word in ("pressure", "placebo", "drug"))
    for text in texts:
        assert "poorly balanced" in text
        assert "uses every control" in text


def test_a_covariate_may_have_hundreds_of_levels():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"firm": np.arange(900) // 3, "t": [1, 0, 0] * 300})
    frame = frame.assign(size=rng.normal(size=900), y=rng.normal(size=900))
    design = {"covariates": ["size", "factor(firm)"], "n": "max", "draws": 0, "reruns": 0}
    own = [(unit, unit + 1) for unit in range(0, 900, 3)]
    test = robustz.robust_test(
        frame, "t", "y", exact="firm", matching=own, time_limit=0.1, **design
    )
    expected = frame.y[::3].mean() - frame.y[1::3].mean()
    assert test.yours.mean_difference == pytest.approx(expected)
    assert len(test.balance) == 301
