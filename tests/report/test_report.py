import html
import math
import re
from pathlib import Path

import pandas as pd
import pytest
from builders import optimum, record, run_of
from conftest import SMALL, write

import robustz
from robustz.helpers.escaping import file_stem, latex
from robustz.report.leaderboard import leaderboard
from robustz.report.profiles import performance_ratios
from robustz.report.run_report import run_report
from robustz.report.solves import attempted

RUN = run_of(
    [
        optimum(4.0),
        optimum(1.0, sense="min"),
        optimum(math.inf, n=6),
        record(solver="good", z=4.0, time_s=0.09),
        record(solver="good", z=1.0, time_s=0.09, sense="min"),
        record(solver="good", z=math.inf, time_s=0.09, n=6),
        record(solver="poor", z=3.0, time_s=0.03),
        record(solver="poor", z=2.0, time_s=0.03, sense="min"),
        record(solver="poor", z=None, time_s=0.001, n=6, status="error", message="boom"),
        record(solver="poor", z=None, time_s=None, n=99, status="infeasible"),
    ]
)


def test_the_leaderboard():
    sheet = leaderboard(RUN.frame, 0.05)
    good, poor = (
        {c.title: cell for c, cell in zip(sheet.columns, row, strict=True)} for row in sheet.rows
    )
    assert [good[key] for key in ("solver", "solved", "optimal", "worst gap", "wrong verdict")] == [
        "good",
        1,
        1,
        0,
        0,
    ]
    assert good["time (s)"] == pytest.approx(0.09)
    assert [
        poor[key] for key in ("solves", "optimal", "mean gap", "worst gap", "wrong verdict")
    ] == [3, 0, 0.625, 1, 1]
    assert poor["solved"] == pytest.approx(2 / 3)
    assert poor["time (s)"] == pytest.approx((0.04 * 0.04 * 10.01) ** (1 / 3) - 0.01)


def test_performance_ratios_count_a_failure_as_infinite():
    solves = attempted(RUN.frame)
    assert list(performance_ratios(solves, solves.solved)) == pytest.approx(
        [3, 1, 3, 1, math.inf, 1]
    )
    assert list(performance_ratios(solves, solves.at_optimum)) == [
        1,
        1,
        1,
        math.inf,
        math.inf,
        math.inf,
    ]


def test_infinite_z_and_failures_are_shown():
    page = run_report(RUN, 0.05)
    [curves] = [section for section in page.sections if section.name == "curves-d"]
    labels = {text.get_text().strip() for text in curves.figure.legends[0].get_texts()}
    assert {"infinite Z", "no result"} <= labels
    assert "boom" in page.html()


@pytest.mark.parametrize("status", ["infeasible", "error"])
def test_a_run_without_any_matching_has_a_report(status):
    assert (
        "nothing"
        in run_report(
            run_of([record(status=status, z=None, time_s=None, message="nothing")]), 0.05
        ).html()
    )


def test_a_gap_is_labelled_when_the_optimum_is_not_proved():
    unproved = record(solver="exact", role="reference", z=2.0, bound=5.0)
    rows = run_of([unproved, record(), record(n=6), record(n=6, solver="t", z=3.0)]).rows
    assert [(row.gap, row.gap_to, row.optimum) for row in rows] == [
        (4, "bound", None),
        (2, "best", None),
        (0, "best", None),
    ]


def test_a_beaten_reference_bound_is_not_trusted():
    run = run_of([optimum(2.0), record(z=3.0)])
    assert run.rows[0].gap_to == "best"
    assert "FAULT: exact" in run_report(run, 0.05).alerts[0]


def test_users_text_stays_text(cli):
    names = ["<script>", "a_b&c%", "=1+1", "_$\\frac{$", "../up|[x]"]
    entries = {
        "datasets": [
            f"{{ name = '{SMALL}', label = '{name}' }}" for name in names[:3] + names[-1:]
        ],
        "solvers": [f"{{ name = 'greedy', label = '{name}' }}" for name in names],
    }
    write(
        "sweep.toml",
        "n = 3\n" + "".join(f"{key} = [{', '.join(value)}]\n" for key, value in entries.items()),
    )
    assert cli("run", "sweep.toml", "--out", "out").status == cli("report", "out").status == 0
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert page.count("<script") == 3  # Plotly, the data, and the page's own
    assert "<script" not in Path("out/report.md").read_text(encoding="utf-8")
    assert all(f"<td>{html.escape(name)}</td>" in page for name in names)
    assert all(
        link.startswith(("#", "data:")) for link in re.findall(r'(?:src|href)="([^"]*)"', page)
    )
    assert r"a\_b\&c\%" in Path("out/tables/leaderboard.tex").read_text(encoding="utf-8")
    for table in ("out/results.csv", "out/tables/leaderboard.csv"):
        assert set(pd.read_csv(table).solver) == set(names) - {"=1+1"} | {"'=1+1"}
    assert set(robustz.load_results("out").solver) == set(names)
    assert len(list(Path("out/figures").glob("curves-*.svg"))) == 4
    assert cli("verify", "out").status == 0


def test_latex_has_no_live_command():
    assert latex(r"\input{x}~^") == r"\textbackslash{}input\{x\}\textasciitilde{}\textasciicircum{}"


def test_names_that_look_alike_get_different_files():
    assert len({file_stem(name) for name in ("a-b", "a b", "A-B", "a/b", "?", "!")}) == 6
