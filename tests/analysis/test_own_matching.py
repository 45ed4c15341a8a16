"""The analyst's own matching, and their own distance."""

import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as formulas
from enumeration import exact_z
from limited import all_matchings, distances_of, in_full, middle_sized, random_table
from scipy import stats
from scipy.optimize import linear_sum_assignment

import robustz

TEST = "test", "table.csv", "--treatment", "t", "--outcome", "y"
COVARIATES = "--covariate", "a", "--covariate", "b"
PAIRS = [(0, 9), (1, 15), (2, 8), (4, 19), (5, 11), (7, 12)]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def frame():
    frame = middle_sized(0, 8, 14).assign(who=lambda rows: 100 + 3 * rows.index)
    for number, (treated, control) in enumerate(PAIRS, 1):
        frame.loc[[treated, control], "subclass"] = number
        frame.loc[treated, "partner"] = frame.who[control]
    frame.to_csv("table.csv", index=False)
    pd.DataFrame(np.add(PAIRS, 1), columns=["treated", "control"]).to_csv("own.csv", index=False)
    return frame


def result_of(done):
    assert done.status == 0, done
    return json.loads(done.out)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_the_range_is_over_the_matchings_that_are_at_least_as_good(seed):
    rng = np.random.default_rng(seed)
    frame, _ = random_table(rng, ("spread", "ties")[seed % 2], "slack")
    rows, distances = int(frame.t.sum()), distances_of(frame, "ab")
    matchings = all_matchings(np.ones(distances.shape), n := int(rng.integers(2, 4)))
    own = matchings[rng.integers(len(matchings))]
    i, j = matchings[(matchings[:, :, 0] == own[:, 0]).all(axis=1)].T
    totals, slack = distances[i, j].sum(axis=0), [None, None, 0.3][seed % 3]
    most = distances[tuple(own.T)].sum() if slack is None else 1.3 * totals.min()
    meets = totals <= most + 1e-9
    for name in "ab":
        first, second = np.split(frame[name].to_numpy(float), [rows])
        width = max(abs((first[own[:, 0]] - second[own[:, 1]]).mean()), 0.1 * first.std(ddof=1))
        meets &= np.abs((first[i] - second[j]).mean(axis=0)) <= width + 1e-9
    differences = (frame.y.to_numpy()[i] - frame.y.to_numpy()[rows + j]).T[meets]
    z = [exact_z(n, sum(d), sum(x * x for x in d)) for d in differences.tolist()]
    options = {"covariates": ["a", "b"], "matching": own + np.array([0, rows]), "slack": slack}
    if not z:
        with pytest.raises(robustz.InputError, match="meets these limits"):
            robustz.robust_test(frame, "t", "y", **options)
        return
    test = robustz.robust_test(frame, "t", "y", **options)
    [row], means = test.results.itertuples(), differences.mean(axis=1)
    assert (row.n, row.proved) == (n, True)
    assert (row.z_min, row.z_max) == pytest.approx((min(z), max(z)))
    assert (test.mean_difference.min, test.mean_difference.max) == pytest.approx(
        (min(means), max(means))
    )
    assert test.closest.mean_distance == pytest.approx(totals.min() / n, abs=1e-9)
    if totals.min() > 1e-9:
        assert test.yours.slack == pytest.approx(
            distances[tuple(own.T)].sum() / totals.min() - 1, abs=1e-9
        )
    assert "admit only one matching" not in str(test) or len(z) == 1


def test_an_own_matching_that_is_further_than_an_exact_one():
    frame = pd.DataFrame(
        {"t": [1, 1, 0, 0, 0, 0], "y": [5, 9, 1, 2, 8, 0], "a": [1, 2, 1, 2, 3, 10]}
    )
    test = robustz.robust_test(frame, "t", "y", covariates="a", matching=[(0, 2), (1, 4)])
    assert (test.yours.slack, test.closest.mean_distance) == (math.inf, 0)
    assert (test.mean_difference.min, test.mean_difference.max) == (2.5, 5.5)
    test.report("report.html")
    test.prove("proof")
    claim = json.loads(Path("proof/max/proof.json").read_text())
    assert claim["bound"] == pytest.approx(test.results.z_max[0])


@pytest.mark.slow
def test_every_form_gives_the_same_answer(cli, frame):
    first = result_of(
        cli(*TEST, *COVARIATES, "--matching", "own.csv", "--json", "--matchings", "out")
    )
    treated, control = (frame.y[list(side)].to_numpy() for side in zip(*PAIRS, strict=True))
    paired = stats.ttest_rel(treated, control)
    assert first["yours"]["z"] * math.sqrt(5 / 6) == pytest.approx(paired.statistic)
    assert [first["yours"][f"ci_{end}"] for end in ("low", "high")] == pytest.approx(
        paired.confidence_interval()
    )
    pd.DataFrame(100 + 3 * np.array(PAIRS), columns=["treated", "control"]).to_csv(
        "ids.csv", index=False
    )
    for flags in (
        "--set-column subclass",
        "--partner-column partner --id who",
        "--matching ids.csv --id who",
        "--matching out/matching-yours.csv",
        "--matching out/matching-yours.csv --id who",
    ):
        again = result_of(cli(*TEST, *COVARIATES, *flags.split(), "--json"))
        assert (again["yours"], again["results"]) == (first["yours"], first["results"])
    options = {"covariates": ["a", "b"]}
    test = robustz.robust_test(frame, "t", "y", matching=PAIRS, **options)
    for more in ({"matching": test.matching("yours")}, {"set_column": "subclass"}):
        assert robustz.robust_test(frame, "t", "y", **options, **more).yours == test.yours
    assert test.yours.z == first["yours"]["z"]


def test_psmatch2s_neighbour_is_an_id_and_no_row_number(cli, frame):
    stata = frame.rename(columns={"who": "_id", "partner": "_n1"}).sample(frac=1, random_state=0)
    stata.to_stata("table.dta", write_index=False, version=118)
    done = cli("test", "table.dta", *TEST[2:], "--partner-column", "_n1", "--json")
    assert (
        result_of(done)["yours"]
        == result_of(cli(*TEST, "--matching", "own.csv", "--json"))["yours"]
    )


@pytest.mark.parametrize(
    ("change", "flags", "phrases"),
    [
        (
            {"partner": {1: 999}},
            "--partner-column partner --id who",
            ["row 3", "'999.0'", "not in the table"],
        ),
        (
            {"partner": {1: 109}},
            "--partner-column partner --id who",
            ["row 5", "not a control"],
        ),
        ({}, "--partner-column partner", ["with --id"]),
        ({"subclass": {20: 1, 3: 2}}, "--set-column subclass", ["full matching"]),
        ({"subclass": {20: 1}}, "--set-column subclass --ratio 1", ["a set of 1:2"]),
        ({"subclass": {9: np.nan}}, "--set-column subclass", ["0 controls", "not in the table"]),
        ({"subclass": {3: 0, 6: 0, 10: 0}}, "--set-column subclass", ["'0.0'", "with --missing"]),
        ({"subclass": {3: 9, 6: 9}}, "--set-column subclass", ["2 treated units and 0"]),
        (
            {"a": {9: 50}},
            "--matching own.csv --caliper a=20",
            ["caliper on 'a'", "in 1 pair", "rows 2, 11", "apart"],
        ),
        ({}, "--matching own.csv --exact who", ["exact key 'who'", "in 6 pairs"]),
        ({}, "--matching own.csv --n 4", ["fixes n at 6"]),
        ({}, "--matching own.csv --set-column subclass", ["only one of"]),
        ({}, "--distance y", ["outcome 'y' cannot"]),
        ({}, "--distance c", ["'c' must be numeric"]),
        ({}, "--distance propensity", ["add --propensity"]),
        ({}, "--distance mahalanobis", ["needs covariates"]),
    ],
)
def test_what_is_wrong_is_said(cli, frame, change, flags, phrases):
    for column, cells in change.items():
        frame.loc[list(cells), column] = list(cells.values())
    frame.to_csv("table.csv", index=False)
    cli(*TEST, *flags.split()).assert_refused(*phrases)


def test_pairs_that_are_lost_and_rows_that_were_dropped_are_noted(cli, frame):
    frame.loc[9, "a"] = np.nan
    frame.dropna(subset="subclass").to_csv("table.csv", index=False)
    done = cli(*TEST, *COVARIATES, "--set-column", "subclass", "--drop-missing", "--json")
    assert result_of(done)["yours"]["n"] == 5
    assert "loses 1 pair" in done.err
    assert "drop.unmatched = FALSE" in done.err


def test_a_balance_of_ones_own_replaces_the_default_for_its_column(frame):
    def limits(**options):
        test = robustz.robust_test(
            frame, "t", "y", covariates=["a", "b"], matching=PAIRS, **options
        )
        return test.balance.set_index("covariate")

    usual, changed = limits(), limits(balance={"a": "3sd"})
    assert usual.limit.tolist() == pytest.approx(usual.yours.abs().clip(0.1))
    assert changed.limit.tolist() == pytest.approx([3, usual.limit["b"]])


def test_one_matching_alone_is_not_called_robust(cli, frame):
    text = " ".join(cli(*TEST, "--pairs", "own.csv", "--n", "max", "--details").out.split())
    assert "only one matching" in text
    assert "give it with --matching" in text
    assert "absolutely robust" not in text
    ring = [*PAIRS, (0, 15), (1, 9)]
    assert "only one" not in str(robustz.robust_test(frame, "t", "y", pairs=ring, n="max"))
    assert "only one" in str(robustz.robust_test(frame, "t", "y", pairs=ring[:-1], n="max"))


@pytest.mark.slow
def test_a_study_file_keeps_it_for_sweeps_proofs_and_the_report(cli, frame):
    flags = "--matching own.csv --json --save-study deep/s.toml --proof proof --report r.html"
    first = result_of(cli(*TEST, *COVARIATES, *flags.split()))
    assert result_of(cli("test", "deep/s.toml", "--json")) == first
    assert cli("verify", "proof", "--dataset", "deep/s.toml").status == 0
    assert robustz.solve(robustz.load_dataset("deep/s.toml"), 6).z == first["results"][0]["z_max"]
    assert "Your matching of 6" in Path("r.html").read_text(encoding="utf-8")
    cli(*TEST, "--matching", "out/matching-yours.csv", "--matchings", "out").assert_refused(
        "is an input"
    )


@pytest.mark.parametrize("distance", ["propensity", "a"])
def test_the_distance_can_be_the_difference_in_a_column(distance):
    frame = middle_sized(1)
    test = robustz.robust_test(frame, "t", "y", covariates=["a", "b"], distance=distance, slack=0)
    logits = formulas.logit("t ~ a + b", frame).fit(disp=False).fittedvalues
    values = (logits if distance == "propensity" else frame.a).to_numpy()
    gaps = np.abs(np.subtract.outer(values[:25], values[25:]))
    assert test.closest.mean_distance == pytest.approx(gaps[linear_sum_assignment(gaps)].mean())
    assert "Distance: the difference in" in in_full(test)
