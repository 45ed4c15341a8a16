"""Covariates are read as they were meant, and the summary says how."""

import base64
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from conftest import ROOT
from limited import middle_sized, sample_of

import robustz
from robustz import InputError

TABLES = ROOT / "tests/data/tables"
DAYS = pd.Timestamp("2021-01-01") + pd.to_timedelta(np.arange(75) * 5 % 97, "D")


@pytest.fixture
def run(cli):
    def on(name, covariates, *flags):
        named = [word for each in covariates.split() for word in ("--covariate", each)]
        treatment = [] if "--treatment" in flags else ["--treatment", "treat"]
        roles = *treatment, "--outcome", "score", "--n", "max"
        return cli("test", TABLES / name, *roles, *named, *flags)

    return on


def reading_of(values):
    sample = sample_of(middle_sized(0).assign(x=np.resize(values, 75)), covariates=["a", "x"])
    return sample.readings[1], " ".join(sample.notes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "covariates", "flags", "z"),
    [
        ("labelled-number.dta", "age income", (), 0.616031),
        ("labelled-number-same-values.csv", "age income", (), 0.616031),
        ("collinear-after-rounding.csv", "age_days income age_years", (), 2.806479),
        ("case-twin-covariates.csv", "age Age", (), 2.66046),
        ("case-twin-role.csv", "age t", ("--treatment", "T"), 2.66046),
    ],
)
def test_the_closest_matchings_z(run, name, covariates, flags, z):
    done = run(name, covariates, "--json", *flags)
    assert json.loads(done.out)["closest"]["z"] == pytest.approx(z, abs=5e-6)
    assert ("'age_years' is collinear with 'age_days'" in done.err) == ("collinear" in name)


@pytest.mark.slow
def test_the_summary_the_json_and_the_report_say_how_each_was_read(run):
    words = "'ageband' as 3 categories: '18-34', '35-49', '50-80'"
    flags = "--balance", "age=9", "--details", "--report", "r.html"
    done = run("bands-refused.csv", "ageband income", *flags)
    assert f"Covariates:     {words}\n" in done.out
    assert re.search(r"'age' as numbers, \d+ distinct values from \d\d to \d\d\n", done.out)
    assert "&#39;ageband&#39; as 3 categories" in Path("r.html").read_text(encoding="utf-8")
    first, _ = json.loads(run("bands-refused.csv", "ageband income", "--json").out)["covariates"]
    assert (first["name"], first["kind"], first["levels"]) == ("ageband", "categories", 3)


@pytest.mark.parametrize(
    ("values", "kind", "levels"),
    [
        (["<18", "18-64", "65+"], "categories", 3),
        (["0-4", "5-9", "10-14", "15 and over"], "categories", 4),
        (["1,000–4,999", "5,000–9,999"], "categories", 2),
        (["0", "1", "2", "3+"], "categories", 4),
        (["<1", "1", "2", "3", "4", "5 to 9", "10 or more"], "categories", 7),
        (["10 mg", "20 mg", "placebo"], "categories", 3),
        (["yes", "no", "unknown"], "categories", 3),
        (["March", "May", "June"], "categories", 3),
        ([f"site {k}" for k in range(15)], "categories", 15),
        (["4.2e-06", "1e-5", "3E-7"], "numbers", 3),
        (["$1,200.50", "$80.25", "-$3.00"], "numbers", 3),
        (["yes", "No"], "numbers", 2),
        (DAYS, "dates", 75),
        (DAYS.strftime("%d%b%Y"), "dates", 75),
        (DAYS.strftime("%Y%m%d").astype(int), "dates", 75),
        (DAYS.strftime("%Y-%m"), "dates", 4),
    ],
)
def test_what_a_column_holds(values, kind, levels):
    assert reading_of(values)[0][1:3] == (kind, levels)


def test_a_stray_word_among_dates_is_refused_with_its_row(run):
    run("stray-word-categories.csv", "entry income").assert_refused("row 5", "'unknown'", "dates")


@pytest.mark.parametrize("place", [0, 40])
@pytest.mark.parametrize(
    "values",
    [
        [f"{k}.2e-06" for k in range(1, 9)],
        [f"\u2212{k},5" for k in range(9)],
        [f"€ {k} 200" for k in range(1, 9)],
        [f"{k}%" for k in range(9)],
        [f"({k})" for k in range(9)],
        DAYS.strftime("%B %d, %Y"),
        DAYS.strftime("%a %d %b %Y %H:%M"),
        DAYS.strftime("%d.%m.%y"),
        DAYS.to_pydatetime(),
        ["2020Q1", "2020Q2", "2021Q3"],
    ],
)
def test_a_stray_word_never_makes_categories(values, place):
    column = np.resize(np.array(values, object), 75)
    column[place] = "not known"
    with pytest.raises(InputError, match=rf"row {place} has 'not known'.*factor\(x\)"):
        reading_of(column)


def test_measurements_in_other_guises_are_not_silently_categories():
    with pytest.raises(InputError, match="the unit 'kg'"):
        reading_of([f"{50 + k} kg" for k in range(20)])
    with pytest.raises(InputError, match="must be numeric"):
        reading_of([f"{k}:30" for k in range(20)])
    with pytest.raises(InputError, match=r"row 20 has '90\+'"):
        reading_of([*map(str, range(70, 90)), "90+"])
    assert "40 categories in 75 rows" in reading_of([f"{100 + k}/80" for k in range(40)])[1]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ({k: f"{k} years" for k in range(4)}, "numbers"),
        ({0: "0", 1: "1", 2: "2", 3: "3 or more", 9: "refused"}, "numbers"),
        ({0: "never", 3: "always"}, "numbers"),
        ({0: "0. none", 1: "1. some", 2: "2. much", 3: "3. all"}, "categories"),
        ({0: "10", 1: "100", 2: "25", 3: "n/a"}, None),
    ],
)
def test_labelled_codes(cli, labels, expected):
    pyreadstat.write_dta(middle_sized(0, 6, 12), "t.dta", variable_value_labels={"b": labels})
    done = cli(
        "test", "t.dta", *["--treatment", "t", "--outcome", "y", "--covariate", "b", "--json"]
    )
    if expected:
        assert json.loads(done.out)["covariates"][0]["kind"] == expected
    else:
        done.assert_refused("differ from its codes", "'n/a'")


@pytest.mark.parametrize("twin", ["north.", "\uff4e\uff4f\uff52\uff54\uff48", "North", "north。"])
def test_levels_that_look_alike_get_a_note(twin):
    reading, notes = reading_of(["north", "south", twin])
    assert reading.levels == 3
    assert repr(twin) in notes
    assert "count as different" in notes


def _rounded_columns():
    rng = np.random.default_rng(0)
    days, kg, extra = rng.integers(7000, 25000, 75), rng.normal(70, 12, 75), rng.normal(9, 3, 75)
    inches = rng.integers(58, 78, 75)
    return {
        "whole years": [days, days // 365.25],
        "the rounded one first": [(days / 365.25).round(1), days],
        "float32": [kg, (kg * 2.20462).astype(np.float32).astype(float)],
        "a float32 column": [1e5 + days, (1e5 + days).astype(np.float32) / np.float32(365.25)],
        "a printed float32": [kg, [float(f"{value:.9g}") for value in np.float32(kg + 900)]],
        "four digits": [kg, [float(f"{value:.4g}") for value in kg * 1.3e-9]],
        "both rounded": [kg.round(1), (kg * 2.20462).round()],
        "a rounded total": [kg.round(1), extra.round(1), (kg + extra).round(1)],
        "converted": [inches, (2.54 * inches).round()],
    }


def _distinct_columns():
    rng = np.random.default_rng(0)
    age, school = rng.integers(20, 36, 75), rng.integers(10, 15, 75)
    sentinel = 1e9 * (np.arange(75) == 70)
    return {
        "a square": [age, age**2],
        "a year's square": [1980 + age, (1980 + age) ** 2],
        "a logarithm": [age, np.log(age).round(3)],
        "a product": [age, school, age * school],
        "a second measurement": [age, age + rng.integers(-2, 3, 75)],
        "indicators that mostly agree": [1 * (age > 27), 1 * (age > 28)],
        "an outlier in both": [age + sentinel, school + sentinel],
    }


@pytest.mark.parametrize("kind", [*_rounded_columns(), *_distinct_columns()])
def test_collinearity_is_judged_at_the_stored_precision(kind):
    columns = (_rounded_columns() | _distinct_columns())[kind]
    named = {f"x{k}": column for k, column in enumerate(columns)}
    notes = sample_of(middle_sized(0).assign(**named), covariates=["a", *named]).notes
    assert len(notes) == (kind in _rounded_columns())
    assert all(f"'x{len(columns) - 1}' is collinear with 'x0'" in note for note in notes)


def test_a_rare_level_does_not_stop_the_propensity_score(run):
    flags = "--propensity", "--caliper", "propensity=0.2sd"
    for more in ((), ("--exact", "site", "--report", "r.html")):
        done = run("rare-level.csv", "age site", *flags, *more)
        assert done.status == 0
        assert re.search(r"the 2 \w+ rows in which 'site' is 'D'.* no partner", done.err)
        assert "nan" not in done.out


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Q1: region", "x^2", "a@b", "p=1", "a:b^2@0.5"])
def test_a_name_may_hold_the_balances_own_signs(cli, name):
    frame = pd.read_csv(TABLES / "colon-in-name.csv").rename(columns={"Q1: region": name})
    frame.assign(**{f"{name}!": frame.age}).to_csv("table.csv", index=False)
    flags = "--balance", f"{name}:north=0.05", "--balance", f"{name}!^2=0.5sd", "--matchings", "out"
    flags += "--time-limit", "1"
    assert (
        cli("test", "table.csv", "--treatment", "treat", "--outcome", "score", *flags).status == 0
    )
    for sense in ("min", "max"):
        matching = pd.read_csv(f"out/matching-{sense}.csv")
        assert np.ptp((matching[name] == "north").groupby(matching.role).mean()) <= 0.05


def test_names_that_differ_in_case_are_balanced_apart():
    frame = middle_sized(0).rename(columns={"b": "A"})
    balance = [{"column": "*", "width": 0.5}, {"column": "A", "width": 2}]
    limits = sample_of(frame, covariates=["a", "A", "C", "c"], balance=balance).instance.limits
    widths = {limit.name.split("'")[1]: round(limit.bounds(2)[1], 6) for limit in limits}
    assert widths == {"a": 0.5, "A": 2, "c:p": 0.5, "c:q": 0.5, "c:r": 0.5}


def test_a_flag_replaces_a_studys_width_only_for_the_same_column(cli):
    middle_sized(0).rename(columns={"b": "A"}).assign(z=1).to_csv("t.csv", index=False)
    flags = "--treatment t --outcome y --n max --caliper a=2 --caliper z=5 --save-study s.toml"
    cli("test", "t.csv", *flags.split())
    out = cli(
        "test", "s.toml", "--n", "max", "--caliper", "A=1", "--caliper", "Z=7", "--details"
    ).out
    assert re.findall(r"caliper on '(\w)' \(width (\d)", out) == [
        ("a", "2"),
        ("A", "1"),
        ("Z", "7"),
    ]


@pytest.mark.slow
def test_the_order_of_the_rows_changes_nothing_and_ties_are_told(run):
    names = "row-order-closest.csv", "row-order-closest-reordered.csv"
    first, second = (run(name, "age sex", "--details") for name in names)
    assert first == second
    assert "tie for closest" in first.out
    assert (
        "tie for closest"
        not in run("labelled-number-same-values.csv", "age income", "--details").out
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(8))
def test_the_closest_matching_is_the_same_in_any_order(seed):
    rng = np.random.default_rng(seed)
    frame = middle_sized(seed, 12, 20, places=0).assign(a=rng.integers(4, size=32), id=range(32))
    listed = [(i, j, rng.integers(2)) for i in range(12) for j in range(12, 32) if (i + j) % 3]
    options = [
        {"covariates": ["a", "b"], "exact": "c"},
        {"covariates": ["a", "c"], "propensity": True, "calipers": {"propensity": "1sd", "b": 2}},
        {"covariates": ["a"], "balance": {"b": 1}, "slack": 0, "n": 5},
        {"pairs": listed, "id": "id"},
    ][seed % 4]
    first, second = (
        robustz.robust_test(rows, "t", "y", **{"n": "max"} | options).closest
        for rows in (frame, frame.sample(frac=1, random_state=seed))
    )
    assert (first.z, first.mean_difference) == pytest.approx((second.z, second.mean_difference))
    assert first.tied_pairs == second.tied_pairs > 0


@pytest.mark.slow
def test_the_breakdown_slack_does_not_rest_on_an_empty_set(run):
    flags = "--balance", "0.2sd", "--alternative", "greater", "--reference", "normal", "--details"
    text = " ".join(run("empty-breakdown.csv", "age income", *flags).out.split())
    assert "(slack 3.636%, Z = 0.8433)" in text
    assert "already fails to reject" in text
    assert "none within" not in text


def test_the_love_plot_has_names_in_any_letters_as_text(run):
    assert run("love-plot-letters.csv", "年齢 収入", "--report", "r.html").status == 0
    page = Path("r.html").read_text(encoding="utf-8")
    love = base64.b64decode(re.findall(r"svg\+xml;base64,([\w+/=]+)", page)[-1]).decode()
    assert {"年齢", "収入"} <= set(re.findall(r">([^<>]+)</text>", love))
