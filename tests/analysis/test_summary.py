"""The few lines that are printed by default, and how little is worked out for them."""

import json
import re
import shlex
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from limited import middle_sized

import robustz
from robustz.analysis.computing import clock, running
from robustz.analysis.computing.digits import Digits
from robustz.analysis.presenting import phrases
from robustz.solvers import exact
from robustz.solvers.workbench import Workbench

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
EXAMPLE = "test", ROOT / "examples/matched.csv"
EXAMPLE += tuple(
    shlex.split(
        "--treatment trained --outcome earnings --set-column subclass --distance distance "
        "--caliper distance=0.2sd --covariate age --covariate region --covariate score"
    )
)


def numbers_in(line):
    return [float(text.replace(",", "")) for text in re.findall(r"-?\d[\d,]*\.?\d*", line)]


@pytest.mark.slow
def test_the_summary_has_the_jsons_figures_and_the_details_follow_it(cli):
    short, found = cli(*EXAMPLE).out, json.loads(cli(*EXAMPLE, "--json").out)
    lines, answer, mean = short.splitlines(), found["answer"], found["mean_difference"]
    assert len(lines) <= 20
    expected = [answer["estimate"], 95, answer["ci_low"], answer["ci_high"]]
    assert numbers_in(lines[0])[:4] == pytest.approx(expected, abs=5)
    [worst] = [line for line in lines if "Chosen by" in line]
    assert numbers_in(worst)[:2] == pytest.approx([mean["min"], mean["max"]], abs=7.5)
    assert "proved" in worst
    assert "Report the first line" in " ".join(short.split())
    assert "α-robust" not in short
    long = cli(*EXAMPLE, "--details").out
    assert long.startswith(short)
    assert "α-robust" in long


@pytest.mark.parametrize(
    ("interval", "value", "text"),
    [
        ((141.2, 3219.9), 1683.4, "1,680"),
        ((0.181, 0.2234), 0.20249, "0.202"),
        ((1000.11, 1000.52), 1000.314, "1,000.31"),
        ((-2e-12, 4e-12), 1.234e-12, "1.23e-12"),
        ((-2e20, 4e20), 1.234e20, "1.23e+20"),
        ((-1, 1), -0.0001, "0.00"),
        ((2, 2), 2, "2.00"),
    ],
)
def test_the_interval_decides_the_digits(interval, value, text):
    assert phrases.rounded(value, Digits.for_interval(*interval).place) == text


def test_rounding_moves_nothing_across_a_line():
    assert phrases.span(3.2, 3219.9, 1) == "3 to 3,220"
    texts = [phrases.p_value(p, 0.05) for p in (0.0004, 0.033, 0.0496, 0.0503, 0.5)]
    assert texts == ["p < 0.001", "p = 0.033", "p = 0.0496", "p = 0.0503", "p = 0.50"]
    assert phrases.p_value(0.0004, 0.0001) == "p = 0.00040"


def test_every_caution_fits_into_twenty_lines():
    frame = middle_sized(0, 24, 12, effect=-9).assign(a=lambda rows: rows.a + 3 * rows.t)
    frame.loc[23, "y"] = np.nan
    own = [(unit, 24 + (5 * unit) % 12) for unit in range(12)]
    design = {"covariates": ["a", "b"], "matching": own, "slack": 0.01, "drop_missing": True}
    test = robustz.robust_test(frame, "t", "y", alternative="greater", draws=0, **design)
    assert len(test.cautions) >= 6
    assert len(str(test).splitlines()) <= 20
    assert all(caution in " ".join(str(test).split()) for caution in test.cautions)


def test_reruns_that_are_unlike_the_own_matching_are_said_to_be():
    frame = middle_sized(0, 20, 40)
    some, every = ([(unit, 20 + unit) for unit in range(n)] for n in (12, 20))
    for own in (some, every):
        test = robustz.robust_test(frame, "t", "y", covariates="a", matching=own, reruns=20)
        assert ("about other units" in " ".join(test.cautions)) == (own is some)


def test_a_year_has_no_separator():
    frame = middle_sized(0, 12, 20).assign(born=lambda rows: 1980 + rows.index % 21)
    test = robustz.robust_test(frame, "t", "y", covariates="born", n="max", draws=0, details=True)
    test.report("report.html")
    text = str(test) + unescape(Path("report.html").read_text(encoding="utf-8"))
    assert "1985.5" in text
    assert not re.search(r"\b1,9\d\d", text)


def test_nothing_is_searched_until_it_is_used(monkeypatch):
    calls = []
    for owner, name in ((exact, "solve_many"), (Workbench, "_search"), (running, "draw")):
        real = getattr(owner, name)
        spy = lambda *given, real=real, name=name: calls.append(name) or real(*given)  # noqa: E731
        monkeypatch.setattr(owner, name, spy)
    test = robustz.robust_test(middle_sized(0, 10, 16), "t", "y", covariates=["a"], n="max")
    assert (test.answer.count, test.reruns.count, calls) == (500, 500, [])
    assert str(test) == str(test)
    assert set(calls) == {"_search"}
    calls.clear()
    assert test.results.equals(test.results)
    assert calls == ["solve_many"] * 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_decision_gives_the_grade_of_the_whole_search(seed):
    rng = np.random.default_rng(seed)
    frame = middle_sized(seed, 14, 24, effect=rng.choice([0, 1.5, -2.5]))
    design = {"covariates": ["a", "b"], "slack": rng.choice([0.02, 0.1, 1]), "draws": 100}
    design["alternative"] = rng.choice(["two-sided", "two-sided", "less"])
    quick = robustz.robust_test(frame, "t", "y", **design)
    whole = robustz.robust_test(frame, "t", "y", **design)
    assert whole.results.proved.all()
    assert (quick.grade, quick.cautions) == (whole.grade, whole.cautions)
    assert quick._after().last.rejects == whole.results.rejects[0]


def test_several_n_that_are_asked_for_are_shown(cli):
    middle_sized(0, 8, 14).to_csv("table.csv", index=False)
    command = "test", "table.csv", "--treatment", "t", "--outcome", "y", "--caliper", "a=2"
    assert "z_min" in cli(*command, "--n", "4,6").out
    assert "z_min" not in cli(*command).out


@pytest.mark.parametrize("name", ["reruns", "draws"])
def test_matchings_that_the_time_cuts_short_are_said_to_be(name, monkeypatch):
    monkeypatch.setattr(clock, "_LEAST_FOR_CHANCE_S", 0)
    design = {"reruns": {"covariates": "a"}, "draws": {"exact": "c"}}[name]
    with pytest.warns(UserWarning, match=f"{name} were made in the time"):
        test = robustz.robust_test(middle_sized(0), "t", "y", time_limit=1e-9, **design)
    if name == "reruns":
        assert test.answer.count == 1
        assert "Only 1 of the 500" in str(test)
    else:
        assert test.answer is None
        assert "no estimate" in str(test)


def test_a_crude_difference_is_that_of_the_groups_means():
    frame = pd.DataFrame({"t": [1] * 8 + [0] * 9, "y": np.arange(17.0) ** 2})
    first = str(robustz.robust_test(frame, "t", "y", draws=40)).splitlines()[0]
    assert first.startswith("Unadjusted")
    assert numbers_in(first.partition(":")[2])[0] == round(frame.y[:8].mean() - frame.y[8:].mean())
