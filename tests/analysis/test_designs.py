"""Several controls, replacement and the effect on the controls, with each kind of effect."""

import json
from collections import Counter
from html import unescape
from itertools import combinations, permutations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from limited import NINES, middle_sized, sample_of
from scipy import stats

import robustz
from robustz.core import range_graph
from robustz.effects.survival import Survival

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TEST = "test", "table.csv", "--treatment", "t"
DESIGNS = {
    "1:1": {},
    "1:2": {"ratio": 2},
    "too few for 1:4": {"ratio": 4},
    "replacement": {"replace": True},
    "1:2 with replacement": {"ratio": 2, "replace": True},
    "controls": {"estimand": "atc", "replace": True},
}
EFFECTS = {
    "difference": {"outcome": "y"},
    "risk ratio": {"outcome": "sick", "effect": "risk-ratio"},
    "adjusted mean difference": {"outcome": "y", "adjust": True},
    "hazard ratio": {"outcome": "days", "event": "died"},
    "restricted mean": {"outcome": "days", "event": "died", "effect": "difference"},
}


def cohort(treated=30, control=80, seed=0):
    frame = middle_sized(seed, treated, control)
    rng = np.random.default_rng(seed)
    days, leaves = rng.exponential(100 / np.exp(0.3 * frame.a)), rng.uniform(0, 300, len(frame))
    sick = 1 * (frame.y > frame.y.median())
    return frame.assign(sick=sick, days=np.minimum(days, leaves).round(1), died=1 * (days < leaves))


def every_matching(allowed, ratio, replace):
    """(count, sets, ratio) controls, for the treated units that have a partner."""
    choices = [list(combinations(np.flatnonzero(row), ratio)) for row in allowed if row.any()]
    found = [()]
    for sets in choices:
        found = [
            (*earlier, each)
            for earlier in found
            for each in sets
            if replace or not any(set(each) & set(other) for other in earlier)
        ]
    return np.array(found, int).reshape(len(found), len(choices), ratio)


@pytest.fixture(params=["listed", "not listed"])
def _either_way(request, monkeypatch):
    if request.param == "not listed":
        monkeypatch.setattr(range_graph, "MOST_PAIRS_WORTH_LISTING", 0)


@pytest.mark.slow
@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize("limits", ["none", "slack", "balance", "own"])
@pytest.mark.parametrize(("ratio", "replace"), [(2, False), (3, False), (1, True), (2, True)])
@pytest.mark.parametrize("seed", range(6))
def test_the_range_is_that_of_every_matching(seed, ratio, replace, limits):
    rng = np.random.default_rng(seed)
    count, rows = 3, 3 + (5 if replace else 3 * ratio + 1)
    levels = (3, 50)[seed % 2]
    frame = pd.DataFrame({name: rng.integers(levels, size=rows) * 1.0 for name in "yxs"})
    frame = frame.assign(t=1 * (frame.index < count), x=frame.x + (frame.index == 0))
    (y, x, s), width = (np.split(frame[name].to_numpy(), [count]) for name in "yxs"), 0.7 * levels
    allowed = np.abs(np.subtract.outer(*s)) <= width
    units, controls = np.flatnonzero(allowed.any(axis=1)), every_matching(allowed, ratio, replace)
    options = {"calipers": {"s": width}, "ratio": ratio, "replace": replace, "not_missing": NINES}
    if not len(controls):
        assert robustz.robust_test(frame, "t", "y", **options).mean_difference is None
        return

    gaps = x[0][units, None] - x[1][controls]
    distances, imbalances = np.abs(gaps).mean(axis=(1, 2)), np.abs(gaps.mean(axis=(1, 2)))
    meets, own = np.ones(len(controls), bool), rng.integers(len(controls))
    if limits == "slack":
        options |= {"distance": "x", "slack": 0.3}
        meets = distances <= 1.3 * distances.min() + 1e-9
    elif limits == "balance":
        options |= {"balance": {"x": float(imbalances[own]) + 1e-6}}
        meets = imbalances <= imbalances[own] + 1e-6
    elif limits == "own":
        pairs = np.column_stack([units.repeat(ratio), count + controls[own].ravel()])
        options |= {"covariates": ["x"], "distance": "x", "matching": pairs}
        widest = max(imbalances[own], 0.1 * x[0].std(ddof=1))
        meets = (distances <= distances[own] + 1e-9) & (imbalances <= widest + 1e-9)
    means = y[0][units].mean() - y[1][controls[meets]].mean(axis=(1, 2))

    test = robustz.robust_test(frame, "t", "y", reruns=5, **options)
    found = test.mean_difference
    assert (found.min, found.max, found.proved) == pytest.approx((means.min(), means.max(), True))
    assert test.results.empty
    assert test.grade != "proved"
    least = test.matching("min")
    signs = np.where(least.role == "treated", 1, -1)
    assert (signs * least.weight * least.y).sum() / len(units) == pytest.approx(found.min)


@pytest.mark.parametrize("estimand", ["att", "atc"])
def test_the_range_of_a_risk_ratio_follows_from_that_of_the_difference(estimand):
    focal, others = np.array([1, 0, 1]), np.array([1, 1, 0, 1, 0, 1, 1, 0, 0])
    t = np.repeat([1, 0] if estimand == "att" else [0, 1], [3, 9])
    frame = pd.DataFrame({"t": t, "y": [*focal, *others], "k": [0, 0, 1, *[0] * 6, 1, 1, 1]})
    allowed = np.equal.outer(frame.k[:3].to_numpy(), frame.k[3:].to_numpy())
    ratios = focal.mean() / others[every_matching(allowed, 2, False)].mean(axis=(1, 2))
    ratios = ratios if estimand == "att" else 1 / ratios
    options = {"exact": "k", "ratio": 2, "effect": "risk-ratio", "estimand": estimand}
    found = robustz.robust_test(frame, "t", "y", **options).risk_ratio
    assert (found.min, found.max) == pytest.approx((ratios.min(), ratios.max()))


def test_a_risk_ratio_has_no_range_unless_the_treated_are_fixed():
    options = {"covariates": "a", "effect": "risk-ratio", "reruns": 20}
    test = robustz.robust_test(cohort(40, 30), "t", "sick", **options)
    assert test.risk_ratio is None
    assert "the risk difference" in str(test)


def test_the_range_of_a_censored_time_is_of_each_groups_own_pseudo_values():
    frame = cohort(4, 7)
    treated, control = (
        Survival(arm.days.to_numpy(), arm.died.to_numpy() == 1).pseudo_values(40)
        for arm in (frame[:4], frame[4:])
    )
    test = robustz.robust_test(frame, "t", "days", event="died", horizon=40, covariates="a")
    ends = (
        treated.mean() - np.sort(control)[-4:].mean(),
        treated.mean() - np.sort(control)[:4].mean(),
    )
    assert (test.mean_difference.min, test.mean_difference.max) == pytest.approx(ends)
    assert "restricted mean survival time to 40" in str(test)


def greedy(distances, order, ratio):
    free, pairs = set(range(distances.shape[1])), []
    for unit in order * ratio:
        if free:
            pairs.append((unit, min(free, key=distances[unit].__getitem__)))
            free.remove(pairs[-1][1])
    return tuple(sorted(pairs))


@pytest.mark.usefixtures("_either_way")
def test_a_rerun_gives_everyone_a_control_before_anyone_a_second():
    x = np.array([0.0, 0.11, 0.23, 0.05, 0.19, 0.4, 0.72, -0.3])
    frame = pd.DataFrame({"t": [1] * 3 + [0] * 5, "y": range(8), "x": x})
    distances = np.abs(np.subtract.outer(x[:3], x[3:]))
    law = Counter(greedy(distances, order, 2) for order in permutations(range(3)))
    reruns = sample_of(frame, distance="x", ratio=2).closeness.greedy_matchings(1200, 0)
    found = Counter(tuple(map(tuple, pairs.tolist())) for pairs in reruns)
    assert found.keys() == law.keys()
    assert stats.chisquare([found[each] for each in law], [200 * k for k in law.values()])[1] > 1e-3


@pytest.mark.usefixtures("_either_way")
def test_with_replacement_a_rerun_takes_the_nearest_and_any_of_those_that_tie():
    frame = pd.DataFrame({"t": [1, 1, 0, 0, 0, 0, 0], "y": range(7), "x": [0, 0, 0, 1, 1, -1, 5]})
    closeness = sample_of(frame, distance="x", ratio=3, replace=True).closeness
    found = Counter(tuple(pairs[:, 1].tolist()) for pairs in closeness.greedy_matchings(900, 0))
    sets = [(0, *others) for others in combinations([1, 2, 3], 2)]
    assert set(found) == {first + second for first, second in product(sets, repeat=2)}
    assert stats.chisquare(list(found.values()))[1] > 1e-3


def test_without_ties_the_order_cannot_matter():
    frame = cohort().assign(a=np.random.default_rng(0).normal(size=110))
    test = robustz.robust_test(frame, "t", "y", distance="a", replace=True)
    assert "the order cannot matter" in str(test)
    assert (test.answer.estimate, test.answer.p) == pytest.approx(
        (test.closest.estimate, test.closest.p)
    )


@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize("design", [{}, {"ratio": 2}, {"replace": True}])
def test_the_effect_on_the_controls_is_the_reverse_of_that_on_them_as_treated(effect, design):
    frame = cohort(70, 30).assign(a=np.random.default_rng(0).normal(size=100))  # without ties
    options = {"covariates": ["a", "b"], "reruns": 10} | EFFECTS[effect]
    test = robustz.robust_test(frame, "t", estimand="atc", **options, **design)
    turned = robustz.robust_test(frame, "t", treated=0, **options, **design)
    reverse = (lambda value: 1 / value) if "ratio" in effect else (lambda value: -value)
    assert test.closest.estimate == pytest.approx(reverse(turned.closest.estimate))
    assert test.closest.standard_error == pytest.approx(turned.closest.standard_error)
    rows = test.matching("closest")
    assert (rows.role == "treated").tolist() == (rows.t == 1).tolist()


@pytest.mark.slow
@pytest.mark.parametrize("effect", EFFECTS)
@pytest.mark.parametrize("design", DESIGNS)
def test_every_output_is_made_for_every_design_and_effect(design, effect):
    options = {"covariates": ["a", "b"], "reruns": 40, "draws": 40, "time_limit": 5}
    test = robustz.robust_test(cohort(), "t", **options, **DESIGNS[design], **EFFECTS[effect])
    text, record = str(test), json.loads(test.to_json())
    assert len(text.splitlines()) <= 20
    assert effect in text
    assert record["answer"]["ci_low"] < record["answer"]["estimate"] < record["answer"]["ci_high"]
    assert (record["treated"], record["control"]) == (30, 80)
    assert (record["mean_difference"] is None) == (design == "too few for 1:4")
    test.plot("plot.png")
    test.report("report.html")
    page = unescape(Path("report.html").read_text(encoding="utf-8"))
    assert "30 were treated" in page
    assert ("Kaplan–Meier curves" in page) == ("event" in EFFECTS[effect])


def with_sets(frame, sets):
    frame = frame.assign(set=np.nan)
    for number, rows in enumerate(sets, 1):
        frame.loc[list(rows), "set"] = number
    return frame


@pytest.mark.parametrize(
    ("sets", "expected"),
    [
        ([(0, 4, 5), (1, 6, 7)], (2, False, "att")),
        ([(0, 4, 5, 8), (1, 6), (2, 7)], (3, False, "att")),
        ([(0, 1, 4), (2, 3, 5)], (2, False, "atc")),
    ],
)
def test_the_design_is_read_from_the_sets(sets, expected):
    test = robustz.robust_test(
        with_sets(cohort(4, 8), sets), "t", "y", set_column="set", distance="a"
    )
    record = json.loads(test.to_json())
    assert (record["ratio"], record["replace"], record["estimand"]) == expected
    again = robustz.robust_test(
        cohort(4, 8), "t", "y", matching=test.matching("yours"), distance="a"
    )
    assert again.yours == test.yours


def test_reruns_keep_sizes_that_vary_by_design_and_not_those_that_controls_ran_out_for():
    def sizes(controls):
        frame = with_sets(cohort(3, controls), [(0, 3, 4, 5), (1, 6), (2, 7, 8, 9)])
        rows = robustz.robust_test(frame, "t", "y", set_column="set", distance="a").reference_set()
        return set(map(tuple, rows.groupby(["matching", "set"]).size().unstack().to_numpy() - 1))

    assert sizes(controls=12) == {(3, 1, 3)}
    assert sizes(controls=7) == {(3, 2, 2), (2, 3, 2), (2, 2, 3)}


def test_ids_of_sets_may_start_again_in_each_stratum():
    frame = with_sets(cohort(4, 8), [(0, 4, 5), (1, 6, 7), (2, 8, 9), (3, 10, 11)])
    frame["site"] = frame.set > 2
    restarted = frame.assign(set=frame.set % 2)
    first, second = (
        robustz.robust_test(each, "t", "y", set_column="set", exact="site").yours
        for each in (frame, restarted)
    )
    assert first == second
    with pytest.raises(robustz.InputError, match="start again in each stratum"):
        robustz.robust_test(restarted, "t", "y", set_column="set")


def test_a_code_for_unmatched_does_not_pass_for_a_large_set():
    frame = with_sets(cohort(4, 8), [(0, 4), (1, 5), (2, 6)]).fillna(0)
    with pytest.raises(robustz.InputError, match="if that value means unmatched"):
        robustz.robust_test(frame, "t", "y", set_column="set")
    assert robustz.robust_test(frame, "t", "y", set_column="set", missing="set=0").yours.n == 3


def test_controls_that_name_their_case_need_an_estimand():
    frame = cohort(2, 4).assign(case=[np.nan, np.nan, 0, 0, 1, 1])
    with pytest.raises(robustz.InputError, match="only controls name a partner"):
        robustz.robust_test(frame, "t", "y", partner_column="case")
    assert robustz.robust_test(frame, "t", "y", partner_column="case", estimand="att").yours.n == 2


def test_an_estimator_of_ones_own_is_pooled_as_ours_is():
    def paired(rows):
        differences = (rows.y * rows.weight * (2 * rows.t - 1)).groupby(rows["set"]).sum()
        assert rows.original_weight.eq(70).all()
        return differences.mean(), differences.sem()

    frame, options = cohort().assign(weight=70), {"covariates": "a", "ratio": 2, "reruns": 20}
    ours, theirs = (
        robustz.robust_test(frame, "t", "y", estimator=each, **options) for each in (None, paired)
    )
    assert theirs.answer.effect == "custom"
    assert (theirs.answer.estimate, theirs.answer.p) == pytest.approx(
        (ours.answer.estimate, ours.answer.p)
    )
    assert "unadjusted mean difference" in str(theirs)
    with pytest.raises(robustz.InputError, match="must return two numbers"):
        robustz.robust_test(frame, "t", "y", estimator=lambda rows: 1.0, **options)


@pytest.mark.parametrize("flags", ["--covariate a --ratio 2", "--exact c"])
def test_the_saved_reference_set_gives_the_answer(cli, flags):
    frame = cohort()
    frame.to_csv("table.csv", index=False)
    for _ in range(2):  # the second replaces the first's files
        done = cli(*TEST, "--outcome=y", *flags.split(), "--n=max", "--matchings=out", "--json")
    lines = pd.read_csv("out/reference-set.csv")
    signed = (
        lines.weight * frame.y.to_numpy()[lines.row - 1] * np.where(lines.role == "treated", 1, -1)
    )
    means = signed.groupby([lines.matching, lines.set]).sum().groupby("matching").mean()
    answer = json.loads(done.out)["answer"]
    assert (len(means), means.mean()) == pytest.approx((answer["count"], answer["estimate"]))


def test_a_ratio_without_events_has_no_estimate_and_says_why():
    frame = cohort().assign(sick=lambda rows: rows.sick * rows.t)
    test = robustz.robust_test(frame, "t", "sick", covariates="a", effect="risk-ratio", reruns=20)
    assert (test.answer, test.grade) == (None, None)
    assert "a group has no event" in " ".join(str(test).split())
    test.report("report.html")


def test_an_event_may_be_named_by_its_value():
    frame = cohort().assign(status=lambda rows: rows.died.map({0: "alive", 1: "Dead"}))
    first, second = (
        robustz.robust_test(frame, "t", "days", event=event, covariates="a", reruns=5).answer
        for event in ("died", "status=dead")
    )
    assert first == second


@pytest.mark.parametrize("name", ["CNSR", "censored", "os_cens"])
def test_a_column_of_censoring_needs_its_value_named(name):
    frame = cohort().assign(**{name: lambda rows: 1 - rows.died})

    def answer(event):
        return robustz.robust_test(frame, "t", "days", event=event, covariates="a", reruns=5).answer

    with pytest.raises(robustz.InputError, match=f"{name}=VALUE"):
        answer(name)
    assert answer(f"{name}=0") == answer("died")


@pytest.mark.parametrize(
    ("flags", "phrase"),
    [
        ("--outcome days --event died --adjust", "does not go with a censored time"),
        ("--outcome sick --effect risk-ratio --adjust", "does not go with a risk ratio"),
        ("--outcome days --event died --effect risk-ratio", "cannot allow for censoring"),
        ("--outcome y --effect risk-ratio", "needs an outcome of 0 and 1"),
        ("--outcome sick --effect risk-ratio --null 1", "tested against 1"),
        ("--outcome days --event b", "--event b=VALUE"),
        ("--outcome y --event died", "is negative"),
        ("--outcome days --horizon 5", "name its event"),
        ("--outcome days --event died --horizon 5000", "lower --horizon"),
        ("--outcome sick --ratio 2 --reference mcnemar", "1:1 pairs alone"),
        ("--outcome y --ratio 4 --slack 0.1", "sets of one size"),
        ("--outcome y --ratio 2 --n 5", "fixes n at 30"),
        ("--outcome y --replace --proof proofs", "has replacement"),
    ],
)
def test_what_has_no_sound_estimator_is_refused_by_name(cli, flags, phrase):
    cohort().to_csv("table.csv", index=False)
    cli(*TEST, "--covariate=a", *flags.split()).assert_refused(phrase)


@pytest.mark.parametrize("flags", ["--outcome y --ratio 2", "--outcome days --event died"])
def test_a_saved_study_is_tested_again_but_not_swept(cli, flags):
    cohort().to_csv("table.csv", index=False)
    first = cli(*TEST, "--covariate=a", *flags.split(), "--reruns=20", "--save-study=study.toml")
    assert cli("test", "study.toml", "--reruns=20").out == first.out
    refused = cli("run", "--dataset=study.toml", "--solver=greedy", "--n=2", "--out=run")
    refused.assert_refused("study.toml cannot be solved", "1:1")
