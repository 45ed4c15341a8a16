"""The judgements, on fixed samples."""

import json
import math
from xml.etree import ElementTree

import numpy as np
import pytest
from builders import optimum, record, run_of, timed
from scipy import stats

from robustz.core.library_problem import LibraryProblem
from robustz.regression import formats
from robustz.regression.comparison import Side, compare
from robustz.regression.evidence import Thresholds
from robustz.regression.significance import holm, load_slope, rise
from robustz.store.manifest import DatasetEntry


def judge(old, new, **context):
    return compare(Side.of(run_of(old)), Side.of(run_of(new, **context)), Thresholds())


def causes(result):
    return {(finding.kind, finding.solver) for finding in result.regressions}


def test_the_unpaired_test_is_yuens():
    old, new = np.random.default_rng(0).normal([[0], [1]], [[1], [2]], (2, 12))
    expected = stats.ttest_ind(new - 0.1, old, equal_var=False, trim=0.2, alternative="greater")
    assert rise(old, new, 0.1, paired=False).p_value == pytest.approx(expected.pvalue)


def test_holm():
    assert holm([0.04, 0.001, 0.03, 0.9]) == pytest.approx([0.09, 0.004, 0.09, 0.9])
    assert holm([]) == []


def test_the_slope_ignores_the_difference_between_runs():
    loads = np.linspace(-0.2, 0.2, 9)
    assert load_slope([(loads, 0.5 * loads), (loads + 1, 0.5 * loads + 7)]).value == pytest.approx(
        0.5
    )


@pytest.mark.slow
@pytest.mark.parametrize("slope", [0, 0.5, 1.3])
@pytest.mark.parametrize("load", [0.7, 1, 1.4])
def test_the_machines_speed_neither_fakes_nor_hides_a_slowdown(load, slope):
    for seed in range(5):
        base = timed(seed, slope=slope)
        assert judge(base, timed(seed + 50, load=load, slope=slope)).verdict == "pass"
        [found, *_] = judge(base, timed(seed + 50, (1.2,) * 8, load=load, slope=slope)).regressions
        assert (found.kind, found.ratio) == ("time", pytest.approx(1.2, abs=0.04))


def test_one_slow_value_is_named():
    result = judge(timed(0, (1,) * 30), timed(1, (1,) * 29 + (1.4,)))
    assert [finding.where for finding in result.regressions] == ["d max n=31"]


def test_a_small_slowdown_of_every_value_is_caught():
    result = judge(timed(0, noise=0.04), timed(1, (1.09,) * 8, noise=0.04))
    assert [finding.where for finding in result.regressions] == ["all 8 values together"]


def test_a_regression_needs_both_size_and_significance():
    assert not judge(timed(0, noise=1e-4), timed(1, (1.04,) * 8, noise=1e-4)).regressions
    assert not judge(timed(0, (1,), noise=0.5), timed(1, (1.3,), noise=0.5)).regressions


def test_many_values_raise_no_alarm_by_chance():
    assert not judge(timed(0, (1,) * 300, noise=0.2), timed(1, (1,) * 300, noise=0.2)).regressions


def test_times_that_depend_on_the_seed_are_paired():
    assert causes(judge(timed(0, (1,), noise=1), timed(0, (1.2,), noise=1))) == {("time", "s")}


def test_a_better_z_is_an_improvement_with_its_values():
    result = judge(timed(0, (1,), z=1.0), timed(0, (1,), z=2.0))
    assert [finding.what for finding in result.improvements] == ["Z went from 1 to 2"]


def test_a_speed_up_is_an_improvement():
    result = judge(timed(0), timed(1, (0.5,) * 8))
    assert (result.verdict, result.improvements[0].ratio) == ("pass", pytest.approx(0.5, abs=0.02))


@pytest.mark.parametrize(("peak", "expected"), [(115, set()), (160, {("memory", "s")})])
def test_memory(peak, expected):
    assert causes(judge([record()], [record(peak_memory_mb=peak)])) == expected


@pytest.mark.parametrize(
    ("old", "new", "kind", "phrase"),
    [
        ([record()], [record(status="timeout", z=None)], "correctness", "new failure"),
        (
            [record(status="timeout", z=None)],
            [record(status="error", z=None)],
            "correctness",
            "new failure",
        ),
        ([record(status="optimal")], [record()], "correctness", "lost proof"),
        (
            [record(status="optimal")],
            [record(status="optimal", z=2.0)],
            "correctness",
            "changed optimum",
        ),
        ([record(), optimum(3.0)], [record(), optimum(4.0)], "correctness", "changed optimum"),
        ([record()], [record(z=0.999)], "quality", "from 1 to 0.999"),
        ([record(sense="min")], [record(sense="min", z=1.001)], "quality", "from 1 to 1.001"),
        ([record(z=math.inf)], [record(z=1e6)], "quality", "from inf"),
    ],
)
def test_correctness_and_quality_need_no_repeats(old, new, kind, phrase):
    [finding] = judge(old, new).regressions
    assert finding.kind == kind
    assert phrase in finding.what


def seeded(seed, shift=0.0, values=1, repeats=15):
    rng = np.random.default_rng(seed)
    return [
        record(n=2 + n, repeat=r, z=shift + rng.normal())
        for n in range(values)
        for r in range(repeats)
    ]


@pytest.mark.slow
def test_a_random_solver_is_judged_across_seeds():
    assert not any(judge(seeded(seed), seeded(seed + 50)).regressions for seed in range(10))
    assert causes(judge(seeded(0), seeded(1, -2))) == {("quality", "s")}
    assert (
        "together" in judge(seeded(0, values=20), seeded(1, -0.5, values=20)).regressions[-1].where
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "context", "phrase"),
    [
        (timed(0, repeats=2), timed(1, (3,) * 8, repeats=2), {}, "too few samples"),
        (timed(0), timed(1, (3,) * 8), {"processor": "other"}, "another machine"),
        (timed(0), timed(1, z=0.0, instance="other"), {}, "the data changed"),
        (timed(0), timed(1, (1,) * 7), {}, "missing from the new run: d max n=9"),
        (timed(0, (1,) * 7), timed(1), {}, "missing from the base: d max n=9"),
        (timed(0), timed(1, repeats=9), {}, "repeats are missing"),
        (timed(0), timed(1, (3,) * 8, shared_by=8), {}, "shared among other n"),
        (timed(0, (1e-4,)), timed(1, (3e-4,)), {}, "too short to time"),
        (seeded(0, repeats=3), seeded(1, -1, repeats=3), {}, "too few seeds"),
        ([record()], [record(z=0.5, seed=7)], {}, "too few seeds"),
        ([record(status="error", z=None)], [record(status="error", z=None)], {}, "in both runs"),
        ([], [], {}, "no solve in common"),
    ],
)
def test_what_was_not_judged_is_stated(old, new, context, phrase):
    result = judge(old, new, **context)
    assert result.verdict == "inconclusive"
    for render in (formats.as_terminal, *formats.FORMATS.values()):
        assert phrase in render(result)
    assert ElementTree.fromstring(formats.as_junit(result)).get("skipped") != "0"


def test_every_format_names_the_cause():
    name = "<b>&\x1b"
    old, new = (
        run_of([record(solver=name)], commit="a" * 40),
        run_of([record(solver=name, z=-math.inf)], commit="b" * 40),
    )
    result = compare(Side.of(old), Side.of(new), Thresholds())
    *_, cause, last = formats.as_terminal(result).splitlines()
    assert "Z went from 1 to -inf; since aaaaaaaa..bbbbbbbb" in cause
    assert last.startswith("REGRESSION in <b>&")
    assert "<b>" not in formats.as_markdown(result)
    assert json.loads(formats.as_json(result))["regressions"][0]["solver"] == name
    suite = ElementTree.fromstring(formats.as_junit(result))
    assert [case.get("name") for case in suite if case.find("failure") is not None] == ["quality"]


@pytest.mark.parametrize(("digest", "compared"), [("same", 8), ("other", 0)])
def test_a_library_problem_is_known_by_its_own_digest(digest, compared):
    def side(instance, own):
        run = run_of(timed(0, instance=instance))
        problem = LibraryProblem(name="d", n=2, sense="max", digest=own)
        sizes = dict.fromkeys(["treated", "control", "pairs", "class_pairs", "max_pairs"], 9)
        run.manifest.datasets["d"] = DatasetEntry(
            instance=instance, source="", library=problem, **sizes
        )
        return Side.of(run)

    assert compare(side("i", "same"), side("j", digest), Thresholds()).compared == compared
