"""What an analyst reports: the closest matching, the ranges, and the breakdown slack."""

import itertools
import json
import math
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from limited import NINES, in_full, list_matchings, middle_sized, random_table
from scipy import stats
from statsmodels.stats.contingency_tables import mcnemar

import robustz
from robustz.analysis.computing.running import Step
from robustz.analysis.computing.slack import RangeAtSlack
from robustz.analysis.computing.verdict import critical_z, upper_tail
from robustz.analysis.presenting.figures import z_against_slack
from robustz.solvers import exact
from robustz.solvers.workbench import Workbench

TEST = "test", "table.csv", "--treatment", "t", "--outcome", "y"
COVARIATES = "--covariate", "a", "--covariate", "b"


def outcomes_of(matching):
    return (matching.y[matching.role == role].to_numpy() for role in ("treated", "control"))


@pytest.mark.slow
@pytest.mark.parametrize("alternative", ["greater", "less", "two-sided"])
@pytest.mark.parametrize("limits", ["slack", "both"])
def test_the_ranges_and_the_breakdown_slack_agree_with_enumeration(alternative, limits):
    rng, slacks = np.random.default_rng([len(alternative), len(limits)]), []
    while len(slacks) < 25:
        frame, design = random_table(rng, rng.choice(["spread", "ties", "mostly negative"]), limits)
        is_wide = design["calipers"][0]["width"] == 3
        n = 3 if is_wide and len(slacks) % 2 else 2
        listing = list_matchings(frame, design, n)
        meets = listing.meets(design["slack"])
        if not meets.any() or listing.distance.min() < 1e-9:
            continue
        balance = {
            b["column"]: f"{b['width']}{'sd' * (b['unit'] == 'sd')}"
            for b in design.get("balance", ())
        }
        test = robustz.robust_test(
            frame,
            "t",
            "y",
            calipers={"s": design["calipers"][0]["width"]},
            covariates=["a", "b"],
            slack=design["slack"],
            balance=balance,
            n=int(n),
            alpha=0.2,
            alternative=alternative,
            draws=0,
            not_missing=NINES,
        )
        assert test.closest.mean_distance == pytest.approx(listing.distance.min() / n)
        means = listing.mean[meets]
        assert (test.mean_difference.min, test.mean_difference.max) == pytest.approx(
            (means.min(), means.max())
        )

        def verdict(z, n=n):
            tail = 0.1 if alternative == "two-sided" else 0.2
            edge = stats.t.isf(tail, n - 1) * math.sqrt(n / (n - 1))
            upwards = (z >= edge) & (alternative != "less")
            downwards = (z <= -edge) & (alternative != "greater")
            return 1 * upwards - 1 * downwards

        reverses = listing.is_balanced & (verdict(listing.z) != verdict(test.closest.z))
        slack = listing.distance[reverses].min(initial=math.inf) / listing.distance.min() - 1
        found = test.breakdown_slack
        assert found.low - 1e-8 <= slack <= found.high + 1e-8
        assert found.low == pytest.approx(found.high, rel=0.02, abs=1e-5)
        slacks.append(slack)
    assert math.inf in slacks
    assert any(0 < slack < math.inf for slack in slacks)


@pytest.mark.slow
@pytest.mark.parametrize("alternative", ["greater", "less", "two-sided"])
def test_the_closest_matchings_t_test_is_scipys(alternative):
    test = robustz.robust_test(
        middle_sized(0),
        "t",
        "y",
        covariates=list("abc"),
        slack=0,
        reference="t",
        alternative=alternative,
    )
    treated, control = outcomes_of(test.matching("closest"))
    closest, both_sides = test.closest, stats.ttest_rel(treated, control).confidence_interval(0.95)
    assert closest.p == pytest.approx(
        stats.ttest_rel(treated, control, alternative=alternative).pvalue
    )
    assert (closest.ci_low, closest.ci_high) == pytest.approx(tuple(both_sides))
    assert closest.mean_difference == pytest.approx((treated - control).mean())


def test_mcnemars_p_is_statsmodels():
    frame = middle_sized(0, effect=1.5).assign(y=lambda frame: 1 * (frame.y > 1))
    arguments = {"covariates": ["a", "b"], "slack": 0.1, "alternative": "two-sided"}
    test = robustz.robust_test(frame, "t", "y", reference="mcnemar", **arguments)
    table = pd.crosstab(*outcomes_of(test.matching("max")))
    assert test.results.p_min[0] == pytest.approx(
        mcnemar(table, exact=False, correction=False).pvalue
    )
    with pytest.raises(robustz.InputError, match="two values"):
        robustz.robust_test(middle_sized(0), "t", "y", reference="mcnemar", n=5)


@pytest.mark.parametrize("reference", ["normal", "t", "mcnemar"])
def test_the_critical_z_has_the_level_as_its_p(reference):
    for tail in (0.001, 0.05, 0.7):
        assert upper_tail(critical_z(tail, 12, reference), 12, reference) == pytest.approx(tail)
    assert upper_tail(math.inf, 4, reference) == pytest.approx(
        stats.norm.sf(2) * (reference == "mcnemar")
    )


@pytest.mark.slow
def test_standardised_differences_are_over_the_treated_groups_sd():
    frame = middle_sized(1)
    test = robustz.robust_test(
        frame, "t", "y", covariates=list("ac"), slack=0.3, balance={"a": "0.1sd"}
    )
    table, deviation = test.balance.set_index("covariate"), frame.a[frame.t == 1].std()
    assert list(table.index) == ["a", "c:p", "c:q", "c:r"]
    for which, rows in {
        "before": frame,
        **{k: test.matching(k) for k in ("closest", "min", "max")},
    }.items():
        means = rows.groupby("t").a.mean()
        assert table.loc["a", which] == pytest.approx((means[1] - means[0]) / deviation)
    assert table.loc["a", ["min", "max"]].abs().max() <= table.limit["a"] == pytest.approx(0.1)


@pytest.mark.slow
def test_the_summary_starts_from_the_closest_matching_at_the_largest_n_alone(cli):
    middle_sized(0).to_csv("table.csv", index=False)
    done = cli(*TEST, *COVARIATES, "--slack", "0.05", "--matchings", "out", "--details")
    phrases = [
        "closest matching of 25",
        "95% confidence",
        "Z runs",
        "p runs",
        "difference runs",
        "breakdown slack",
    ]
    places = [done.out.index(phrase) for phrase in phrases]
    assert places == sorted(places)
    assert done.out.count("Treated:") == 1
    assert len(pd.read_csv("out/matching-closest.csv")) == 50
    result = json.loads(cli(*TEST, *COVARIATES, "--slack", "5%", "--json").out)
    [row] = result["results"]
    assert (
        row["z_min_bound"]
        <= row["z_min"]
        < result["closest"]["z"]
        < row["z_max"]
        <= row["z_max_bound"]
    )


@pytest.mark.slow
def test_flags_a_study_file_and_python_give_one_answer(cli):
    frame = middle_sized(2)
    frame.to_csv("table.csv", index=False)
    flags = (
        "--propensity",
        "--caliper",
        "propensity=0.5sd",
        "--slack",
        "0.2",
        "--balance",
        "0.2sd",
        "--balance",
        "propensity=0.1",
    )
    by_flags = cli(*TEST, *COVARIATES, *flags, "--json", "--save-study", "study.toml").out
    assert cli("test", "study.toml", "--json").out == by_flags
    test = robustz.robust_test(
        frame,
        "t",
        "y",
        covariates=["a", "b"],
        propensity=True,
        calipers={"propensity": "0.5sd"},
        slack=0.2,
        balance={"*": "0.2sd", "propensity": 0.1},
    )
    assert json.loads(test.to_json())["results"] == json.loads(by_flags)["results"]
    assert test.matching("max").propensity.notna().all()
    assert (
        "at most 0% above"
        in cli(
            "test", "study.toml", "--slack=0", "--balance=9", "--balance=propensity=9", "--details"
        ).out
    )


def test_an_impossible_balance_is_refused_with_an_n_that_works(cli):
    ages = [30, 32, 34, 80, 29, 33, 35, 36]
    pd.DataFrame({"t": [1] * 4 + [0] * 4, "y": [4, 1, 7, 3, 2, 2, 0, 5], "age": ages}).to_csv(
        "table.csv", index=False
    )
    cli(*TEST, "--balance", "age=1").assert_refused(
        "4 pairs", "'age'", "at least 10.75", "with --n 3"
    )
    assert cli(*TEST, "--balance", "age=1", "--n", "3").status == 0
    done = cli(*TEST, "--balance", "age=1", "--n", "all", "--json")
    assert [row["n"] for row in json.loads(done.out)["results"]] == [2, 3]
    assert "no matching of 4" in done.err


@pytest.mark.slow
def test_a_closest_matching_that_is_not_balanced_is_said_to_be(cli):
    middle_sized(0).to_csv("table.csv", index=False)
    flags = "--slack", "0.9", "--balance", "a=0.01", "--time-limit", "5", "--details"
    text = " ".join(cli(*TEST, *COVARIATES, *flags).out.split())
    assert re.search(r"does not meet [^.]* in 'a'", text)


def test_a_range_that_says_little_shows_flags_that_work(cli):
    middle_sized(0).rename(columns={"a": "my age"}).to_csv("table.csv", index=False)
    flags = "--caliper", "my age=2", "--n", "max", "--details"
    assert cli(*TEST, *flags).out.endswith("\n  --covariate 'my age'\n")
    narrowed = cli(*TEST, *flags, "--covariate", "my age").out
    assert "The closest matching" in narrowed
    assert "--covariate" not in narrowed


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        ("--covariate a --slack -1", "equal to 0"),
        ("--covariate a --slack lots", "0.05 or 5%"),
        ("--covariate a --slack nan", "finite"),
        ("--propensity", "needs covariates"),
        ("--balance 0.1sd", "needs some"),
        ("--balance a", "malformed balance"),
        ("--balance a=wide", "'a' has the width"),
        ("--reference student", "unknown reference"),
        ("--report table.csv", "ends in .html"),
    ],
)
def test_bad_flags_are_refused(cli, flags, phrase):
    middle_sized(0).to_csv("table.csv", index=False)
    cli(*TEST, *flags.split()).assert_refused(phrase)
    assert [path.name for path in Path().iterdir()] == ["table.csv"]


def test_a_matching_from_another_search_widens_an_open_range(monkeypatch):
    frame, solve = middle_sized(0, 8, 14), exact.solve_many
    options = {"covariates": ["a", "b"], "slack": 0.3}
    truth = robustz.robust_test(frame, "t", "y", **options).results.iloc[0]

    def finds_no_minimum(problems, budget):
        if problems[0].sense == "min":
            return [(problems[0].n, robustz.Solution(status="timeout"))]
        return solve(problems, budget)

    monkeypatch.setattr(exact, "solve_many", finds_no_minimum)
    with pytest.warns(UserWarning, match="not proved"):
        test = robustz.robust_test(frame, "t", "y", **options, details=True)
    found = test.results.iloc[0]
    assert not found.proved
    assert truth.z_min - 1e-9 <= found.z_min <= test.closest.z < found.z_max
    assert test.matching("min").difference.mean() < test.matching("max").difference.mean()


def test_your_own_matching_counts_when_the_search_finds_none(monkeypatch):
    def finds_nothing(problems, budget):
        return [(problems[0].n, robustz.Solution(status="timeout"))]

    monkeypatch.setattr(exact, "solve_many", finds_nothing)
    own = [(unit, 8 + unit) for unit in range(6)]
    test = robustz.robust_test(middle_sized(0, 8, 14), "t", "y", covariates=["a"], matching=own)
    with pytest.warns(UserWarning, match="not proved") as caught:
        found = test.results.iloc[0]
    assert caught[0].filename == __file__
    assert found.z_min <= test.yours.z <= found.z_max
    assert not found.proved


@pytest.fixture
def _no_time_for_the_other_figures(monkeypatch):
    def out_of_time(*arguments):
        raise TimeoutError

    monkeypatch.setattr(Workbench, "_search", out_of_time)


@pytest.mark.usefixtures("_no_time_for_the_other_figures")
def test_the_other_figures_start_from_the_range_of_z():
    def tested(slack):
        return robustz.robust_test(
            middle_sized(0, effect=1.5), "t", "y", covariates=["a", "b"], slack=slack, alpha=0.001
        )

    narrow, wide = tested(0.02), tested(0.9)
    assert [test.results.rejects[0] for test in (narrow, wide)] == ["every", "some"]
    assert (narrow.breakdown_slack.low, narrow.breakdown_slack.high) == (0.02, math.inf)
    assert 0.02 < wide.breakdown_slack.high <= 0.9
    assert "at least 2%" in in_full(narrow)
    means = narrow.mean_difference
    assert means.min_bound == 0 < means.min <= narrow.closest.mean_difference <= means.max

    [row] = narrow.results.itertuples()
    chosen, *beyond = narrow._after(Step.SLACK_CURVE).estimates.slack_curve
    assert chosen == (0.02, row.z_min, row.z_max, row.z_min_bound, row.z_max_bound)
    assert {spread[1:] for spread in beyond} == {(row.z_min, row.z_max, -math.inf, math.inf)}


def test_a_band_without_a_bound_reaches_the_frame():
    curve = [RangeAtSlack(0, 3, 3, 3, 3), RangeAtSlack(0.1, 3, 3, -20, math.inf)]
    picture = z_against_slack(curve, 3, [1.6], None, None)
    [axes] = picture.figure.axes
    heights = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert axes.get_ylim()[0] < heights.min() == -20
    assert heights.max() == axes.get_ylim()[1] > 3
    assert "no bound was proved" in picture.caption


@pytest.mark.parametrize("seed", range(5))
def test_the_robust_interval_without_limits_is_that_of_enumeration(seed):
    frame = middle_sized(seed, 4, 6)
    test = robustz.robust_test(frame, "t", "y", n="max", draws=0)
    treated, control = (frame.y[frame.t == group].to_numpy() for group in (1, 0))
    differences = treated - np.array(list(itertools.permutations(control, 4)))
    ends = stats.ttest_1samp(differences, 0, axis=1).confidence_interval()
    assert test.interval.proved
    assert (test.interval.low, test.interval.high) == pytest.approx((min(ends[0]), max(ends[1])))


def test_a_null_is_rejected_by_every_matching_just_outside_the_robust_interval():
    def tested(null):
        options = {"covariates": ["a", "b"], "slack": 0.2, "alternative": "two-sided", "reruns": 9}
        return robustz.robust_test(
            middle_sized(0, 10, 20), "t", "y", reference="t", null=null, **options
        )

    plain = tested(0)
    low, high = plain.interval.low, plain.interval.high
    assert plain.interval.proved
    assert low < plain.mean_difference.min < plain.mean_difference.max < high
    for null, is_outside in (
        (low - 1e-3, True),
        (low + 1e-3, False),
        (high - 1e-3, False),
        (high + 1e-3, True),
    ):
        test = tested(null)
        assert (test.results.rejects[0] == "every") == is_outside
        for name, field in (
            ("interval", "low"),
            ("mean_difference", "max"),
            ("closest", "ci_high"),
        ):
            assert getattr(getattr(test, name), field) == pytest.approx(
                getattr(getattr(plain, name), field)
            )
    treated, control = outcomes_of(matching := test.matching("closest"))
    assert test.closest.p == pytest.approx(stats.ttest_1samp(treated - control, null).pvalue)
    assert matching.difference[::2].tolist() == pytest.approx(treated - control)
    assert test.reruns.mean_difference.median == pytest.approx(plain.reruns.mean_difference.median)
    assert f"effect of {null:g}" in " ".join(str(test).split())


@pytest.mark.parametrize("null", [0, 0.1])
def test_a_binary_outcome_has_a_risk_difference_and_an_odds_ratio(null):
    frame = middle_sized(0, 40, 60).assign(y=lambda frame: frame.y > 0.7)
    test = robustz.robust_test(frame, "t", "y", covariates=["a", "b"], slack=0.05, null=null)
    treated, control = outcomes_of(test.matching("closest"))
    assert test.closest.odds_ratio == (treated & ~control).sum() / (control & ~treated).sum()
    assert "the risk difference is" in in_full(test)
    assert "mean difference" not in in_full(test)
