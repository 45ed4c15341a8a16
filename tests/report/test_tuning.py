"""A grid over a number is in that number's order, and has a figure of the gap against it."""

import pytest
from builders import optimum, record, run_of

from robustz.helpers.text import label_order
from robustz.report.run_report import run_report
from robustz.store.manifest import SolverEntry
from robustz.sweep.config import SolverChoice


def tuned(grid, z_of):
    """The run and the report's sections, where the optimum is 10 and Z depends on the options."""
    variants = dict(SolverChoice(name="swap", grid=grid).variants())
    solves = [record(solver=label, z=z_of(**options)) for label, options in variants.items()]
    run = run_of([optimum(10.0), *solves])
    for label, options in variants.items():
        run.manifest.solvers[label] = SolverEntry(name="swap", options=options, code="c")
    return run, {section.name: section for section in run_report(run, 0.05).sections}


def curves(picture):
    return [line.get_xydata().ravel().tolist() for line in picture.figure.axes[0].lines]


def test_labels_sort_by_their_numbers_and_else_as_text():
    values = -10, -2, 1e-05, 0.25, 0.5, 9, 10, 1e16
    labels = ["a10", "a9", "s", *(f"s[k={value},m=x]" for value in values), "s[k=auto]", "t"]
    as_text = sorted(labels)
    assert sorted(as_text, key=label_order) == labels


def test_rows_columns_and_ties_follow_the_number():
    run, sections = tuned({"passes": [100, 9, 20]}, lambda passes: 5.0)
    expected = ["swap[passes=9]", "swap[passes=20]", "swap[passes=100]"]
    assert list(run.frame.solver) == expected
    assert [row[0] for row in sections["leaderboard"].rows] == expected
    assert [each.group for each in sections["problems"].columns if each.title == "best"] == expected


def test_the_figure_has_a_curve_for_each_setting_of_the_other_options():
    grid = {"passes": [8, 2, 4], "restart": [False, True]}
    _, sections = tuned(grid, lambda passes, restart: float(passes + restart))
    [picture] = [section for name, section in sections.items() if name.startswith("tuning")]
    assert picture.title == "swap: the gap against passes"
    plain, restarted = curves(picture)
    assert plain == pytest.approx([2, 0.8, 4, 0.6, 8, 0.2])
    assert restarted == pytest.approx([2, 0.7, 4, 0.5, 8, 0.1])


@pytest.mark.parametrize(
    ("values", "figures"), [(["a", "b"], 0), ([3], 0), ([[1], [2]], 0), (["auto", 0, 0.5], 1)]
)
def test_it_takes_two_numbers_to_make_a_figure(values, figures):
    _, sections = tuned({"mode": values}, lambda mode: 5.0)
    assert sum(name.startswith("tuning") for name in sections) == figures
