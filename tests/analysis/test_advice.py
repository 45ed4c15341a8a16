"""What an analyst is told: in their own language, and with the cautions that a reader needs."""

import pickle
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from limited import in_full, middle_sized

import robustz
from robustz.analysis.computing.running import Step
from robustz.analysis.dataframes import PYTHON
from robustz.analysis.presenting.paper import write_up
from robustz.analysis.presenting.summary import closing
from robustz.analysis.r_package import R
from robustz.helpers.errors import InputError
from robustz.helpers.options import flag

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PAIRS = [(0, 9), (1, 15), (2, 8), (4, 19), (5, 11), (7, 12)]
A_FLAG = re.compile(r"(?<![\w-])--[a-z]")


@pytest.fixture
def frame():
    return middle_sized(0, 8, 14)


def analysis_of(frame, **options):
    options = {"draws": 40, "reruns": 40, **options}
    return robustz.robust_test(frame, "t", "y", **options)._after(Step.GRADE)


def conclusion(analysis):
    return " ".join(closing(analysis).split())


@pytest.mark.parametrize(
    ("option", "in_python", "in_r"),
    [
        (["--drop-missing"], "`drop_missing=True`", "`drop_missing = TRUE`"),
        (["--alternative", "less"], '`alternative="less"`', '`alternative = "less"`'),
        (["--n", "max"], '`n="max"`', '`n = "max"`'),
        (["--n", 75], "`n=75`", "`n = 75`"),
        (["--slack", 0], "`slack=0`", "`slack = 0`"),
        (["--slack", 0.05], "`slack=0.05`", "`slack = 0.05`"),
        (["--slack"], "`slack`", "`slack`"),
        (["--covariate"], "`covariates`", "`covariates`"),
        (["--covariate", 'a "b"'], r'`covariates=["a \"b\""]`', r'`covariates = c("a \"b\"")`'),
        (["--covariate", "a", "b"], '`covariates=["a", "b"]`', '`covariates = c("a", "b")`'),
        (["--value-labels", "codes"], "--value-labels codes", '`value_labels = "codes"`'),
        (["--plot"], "`plot()`", "`plot()`"),
        (["--report"], "`report()`", "`write_report()`"),
        (["--details"], "`details=True`", "`summary()`"),
        (["--unknown"], "--unknown", "--unknown"),
    ],
)
def test_a_flag_is_spelt_as_an_argument(option, in_python, in_r):
    with PYTHON.in_force():
        assert flag(*option) == in_python
    with R.in_force():
        assert flag(*option) == in_r
    assert flag(*option).startswith(option[0])


def test_a_column_whose_name_holds_a_flag_is_named_as_it_is(frame):
    frame["it's --id"] = frame.a.mask(frame.index == 3)
    with pytest.raises(robustz.InputError, match=r"it's --id.*`drop_missing=True`"):
        robustz.robust_test(frame, "t", "y", covariates=["it's --id"])


def test_text_that_is_made_later_keeps_the_callers_dialect(frame):
    test = robustz.robust_test(frame, "t", "y", n="max", draws=40)
    for text in (str(test), " ".join(test.cautions), test.to_json()):
        assert "`covariates`" in text
        assert not A_FLAG.search(text)


def test_python_is_told_of_arguments_and_the_command_line_of_flags(frame, cli):
    frame.loc[3, "y"] = np.nan
    with pytest.raises(robustz.InputError, match="`drop_missing=True`"):
        robustz.robust_test(frame, "t", "y")
    frame.to_csv("table.csv", index=False)
    done = cli("test", "table.csv", "--treatment", "t", "--outcome", "y")
    done.assert_refused("--drop-missing")


@pytest.mark.slow
def test_a_summary_and_a_report_from_python_name_no_flag():
    people = pd.DataFrame({"t": [1, 0] * 30, "a": np.arange(60) % 7, "y": np.sin(np.arange(60))})
    people["y"] += 0.1 * people.t
    people = pd.concat([people, people[people.t == 0].assign(y=lambda rows: 3 * rows.y)])
    test = robustz.robust_test(people, "t", "y", calipers={"a": 2}, draws=40)
    test.report("report.html")
    page = Path("report.html").read_text(encoding="utf-8").split("<body")[1]
    assert 'covariates=["a"]' in in_full(test)
    assert "`set_column`" in page
    assert not A_FLAG.search(in_full(test) + page)


def test_the_paragraph_says_when_the_test_looks_the_other_way(frame):
    frame["y"] = frame.y - 1000 * frame.t
    blind = analysis_of(frame, matching=PAIRS, covariates=["a"], slack=5, alternative="greater")
    assert blind.grading.grade is None
    assert "clearly lower" in write_up(blind)
    seeing = analysis_of(frame, matching=PAIRS, covariates=["a"], slack=5, alternative="less")
    assert "cannot detect" not in write_up(seeing)


@pytest.mark.parametrize("covariates", [[], ["a"]])
def test_a_matching_that_is_compared_with_just_any_is_told_so(frame, covariates):
    analysis = analysis_of(frame, matching=PAIRS, covariates=covariates)
    for text in (conclusion(analysis), write_up(analysis)):
        assert ("as balanced as" in text) == (not covariates)
    assert "units of allowed pairs" not in write_up(analysis)


@pytest.mark.parametrize("distance", [None, "score"])
def test_a_matching_on_a_score_is_asked_for_that_score(distance):
    places = np.arange(6.0)
    people = pd.DataFrame(
        {
            "t": [1] * 6 + [0] * 7,
            "a": [*places, *(places + 0.1), 9],
            "score": [*places, *places[::-1] + 0.1, 9],
            "y": np.sin(np.arange(13)),
        }
    )
    pairs = [(k, 11 - k) for k in range(6)]
    analysis = analysis_of(people, matching=pairs, covariates=["a"], distance=distance)
    assert ("on a score" in conclusion(analysis)) == (distance is None)
    assert "In comparing matchings, the distance" in write_up(analysis)


def test_the_paragraph_counts_what_was_left_out(frame):
    frame.loc[[0, 3, 21], "y"] = np.nan
    text = write_up(analysis_of(frame, matching=PAIRS, drop_missing=True))
    assert "5 of the 6 treated" in text
    assert "3 rows" in text
    assert "1 of our pairs" in text


def test_a_table_of_only_the_matched_rows_is_no_comfort(frame):
    whole, cut = (analysis_of(f, matching=PAIRS) for f in (frame, frame.loc[np.ravel(PAIRS)]))
    for tell in (conclusion, write_up):
        assert "uses every control" in tell(cut)
        assert "uses every control" not in tell(whole)


def test_a_two_sided_test_that_some_matching_changes_says_that_one_could():
    people = pd.DataFrame({"t": [1] * 12 + [0] * 200, "site": [0, 0, 1, 1] * 53})
    people["y"] = [*np.linspace(-1, 1, 12), *np.random.default_rng(0).permutation([-1, 1] * 100)]
    people["y"] += np.linspace(0, 0.01, 212)
    analysis = analysis_of(people, exact="site", n=12, alpha=0.001)
    assert analysis.last.p_max_is_bound
    assert "could differ" in conclusion(analysis)


def test_faults_of_a_matching_in_memory_read_well(frame):
    with pytest.raises(robustz.InputError, match=r"^your matching has .* rows 0, 9 twice"):
        analysis_of(frame, matching=[(0, 9), (1, 8), (0, 9)])
    with pytest.raises(robustz.InputError, match="unless `id`"):
        analysis_of(frame, matching=[(100, 109), (101, 110)])


@pytest.mark.parametrize(("balance", "is_noted"), [(5, True), ("5sd", False), ({"a": 5}, False)])
def test_one_width_for_all_covariates_is_probably_meant_in_sds(frame, balance, is_noted):
    notes = analysis_of(frame, covariates=["a", "b"], balance=balance).notes
    assert any("write 5sd" in note for note in notes) == is_noted


def test_the_plot_of_one_n_shows_the_estimates(frame):
    for n, name in (("max", "one.svg"), ("all", "all.svg")):
        robustz.robust_test(frame, "t", "y", exact="c", n=n, draws=200).plot(name)
    assert "200 draws" in Path("one.svg").read_text(encoding="utf-8")
    assert "pairs, n" in Path("all.svg").read_text(encoding="utf-8")


def test_a_pickle_and_a_list_of_columns_are_recognised(frame, cli):
    Path("table.pkl").write_bytes(pickle.dumps(frame))
    command = "test", "table.pkl", "--treatment", "t", "--outcome", "y"
    cli(*command).assert_refused("Python pickle", "to_parquet()")
    cli(*command, "--covariate", "a", "b").assert_refused("(b)", "repeat a flag")


def test_a_caliper_that_dropped_rows_have_narrowed_names_that_cause():
    people = pd.DataFrame(
        {"t": [1, 1, 1, 0, 0, 0, 0], "a": [0, 1, 2, 0.4, 1, 2, 7.5], "y": np.sin(np.arange(7))}
    )
    design = {"matching": [(0, 3), (1, 4), (2, 5)], "calipers": {"a": "0.2sd"}}
    assert analysis_of(people, **design).estimates.yours.n == 3
    with pytest.raises(InputError, match="if others were dropped, put them back"):
        analysis_of(people[:-1], **design)
