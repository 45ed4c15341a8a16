"""The page that `robustz test --report` writes."""

import base64
import re
import shlex
from html import unescape
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest
from limited import middle_sized

import robustz

HOSTILE = "<script>alert('$x^2$')</script>"


def section(name, path="report.html"):
    page = Path(path).read_text(encoding="utf-8")
    return re.search(f'<section id="{name}">(.*?)</section>', page, re.DOTALL)[1]


def code_in(name):
    return unescape(re.search("<code>(.*)</code>", section(name), re.DOTALL)[1])


@pytest.mark.slow
def test_the_report_is_one_offline_page_whose_command_gives_it_again(cli):
    frame = (
        middle_sized(0)
        .rename(columns={"a": HOSTILE})
        .assign(who=lambda frame: "<u" + frame.index.astype(str))
    )
    frame.to_csv("my table.csv", index=False)
    flags = (
        "--covariate",
        HOSTILE,
        "--covariate",
        "c",
        "--slack",
        "0.1",
        "--balance",
        "0.3sd",
        "--id",
        "who",
        "--n",
        "20",
    )
    first = cli(
        "test",
        "my table.csv",
        "--treatment",
        "t",
        "--outcome",
        "y",
        *flags,
        "--report",
        "report.html",
    )
    page = Path("report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)"', page)
    )
    assert "breakdown slack is between" in section("worst-case")
    assert "unmeasured confounding" in section("caveats")
    assert "&lt;u" not in page
    assert HOSTILE in unescape(section("balance"))
    for name in ("slack", "love-plot"):
        picture = base64.b64decode(re.search('base64,([^"]*)', section(name))[1])
        assert not [
            node for node in ElementTree.fromstring(picture).iter() if "script" in node.tag[-6:]
        ]
    assert f"robustz {robustz.__version__}" in section("again")
    assert cli(*shlex.split(code_in("again").replace("\\\n", ""))[1:]).out == first.out


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        {"n": "2:max:8"},
        {"balance": {"a": 0.1}},
        {"covariates": "a", "n": "max", "alternative": "two-sided"},
        {"covariates": ["c"], "slack": 0.05, "reference": "t"},
    ],
    ids=["plain", "balance alone", "no limits", "exact matches"],
)
def test_every_kind_of_test_has_a_report_whose_call_gives_it_again(arguments):
    data = middle_sized(0, 12, 40)
    test = robustz.robust_test(data, "t", "y", **arguments)
    test.report("report.html")
    assert f"{test.results.z_max.iloc[-1]:.4f}" in section("results")
    pd.testing.assert_frame_equal(
        eval(code_in("again"), {"robustz": robustz, "data": data}).results, test.results
    )


@pytest.mark.slow
def test_the_page_alone_gives_the_result_again(cli):
    middle_sized(0).to_csv("table.csv", index=False)
    flags = "--treatment t --outcome y --covariate a --propensity --caliper propensity=0.5sd"
    cli("test", "table.csv", *flags.split(), "--n", "max", "--save-study", "study.toml")
    first = cli("test", "study.toml", "--slack", "0.1", "--seed", "3", "--report", "report.html")
    study, command = code_in("study-file"), code_in("again").replace("\\\n", "")
    Path("study.toml").write_text(study, encoding="utf-8")
    assert cli(*shlex.split(command)[1:]).out == first.out
    for phrase in ("Estimand", "two-sided", "logistic regression", "0.5sd caliper"):
        assert phrase in section("study")
    assert "Sävje" in section("caveats")
    assert "<img" in section("estimates")


@pytest.mark.slow
def test_each_row_of_single_matchings_and_the_write_up_have_one_matchings_figures():
    test = robustz.robust_test(middle_sized(0), "t", "y", covariates=["a", "b"], slack=0.1)
    test.report("report.html")
    one, last = test.closest, test.results.iloc[-1]
    rows = re.findall("<tr>(.*?)</tr>", section("results"), re.DOTALL)[1:]
    figures = (one.z, one.p), (last.z_min, last.p_max), (last.z_max, last.p_min)
    for row, (z, p) in zip(rows, figures, strict=True):
        assert re.search(rf">{z:.4f}<.*>{p:.3g}<", row, re.DOTALL)
    assert f"pairs, gave {one.estimate:.2f} (" in section("write-up")
    assert f"mean difference {test.answer.estimate:.2f};" in section("write-up")
    assert f"{test.answer.estimate:.2f} (95% CI" in section("answer")
    assert f"{test.draws.count} matchings uniformly" in section("write-up")


def test_the_report_says_who_is_treated():
    frame = middle_sized(0).assign(t=lambda frame: frame.t.map({1: "drug", 0: "placebo"}))
    robustz.robust_test(frame, "t", "y", treated="drug", n="max").report("report.html")
    assert "treated if its t is drug" in Path("report.html").read_text(encoding="utf-8")
