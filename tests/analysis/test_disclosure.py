"""The page to publish holds no individual, and what stores outcomes says so."""

import base64
import re
import shutil
from html import unescape
from pathlib import Path

import pandas as pd
import pytest
from conftest import ROOT, SMALL, write
from limited import middle_sized

import robustz

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
ROLES = ["--treatment", "t", "--outcome", "y"]


def published(path="report.html"):
    """The page's text, and that of its pictures."""
    page = Path(path).read_text(encoding="utf-8")
    pictures = [base64.b64decode(each).decode() for each in re.findall('base64,([^"]*)', page)]
    labels = re.findall("<!-- (.*?) -->|<text[^>]*>(.*?)</text>", "".join(pictures))
    return unescape(re.sub('base64,[^"]*', "", page) + str(labels))


def test_the_one_unmatched_patient_is_in_the_matchings_and_not_on_the_page(cli):
    folder = Path("ward-seven").absolute()
    folder.mkdir()
    table = shutil.copy(ROOT / "tests/data/pitfalls/patients.csv", folder)
    flags = "--id patient --covariate age --covariate cd4 --covariate hiv --caliper age=8 --n max"
    outputs = "--report", folder / "report.html", "--matchings", folder / "ward-eight"
    assert cli("test", table, *ROLES, *flags.split(), *outputs).status == 0

    page = published(folder / "report.html")
    assert not re.search(r"ID-\d|ward-|(?<![\w.,-])(91|137)(?![\w.,%])", page)
    assert str(folder.parent) not in page
    unmatched = pd.read_csv(folder / "ward-eight/unmatched-closest.csv")
    assert unmatched[["row", "patient", "age"]].to_numpy().tolist() == [[4, "ID-03", 91]]


def test_a_study_file_gives_away_no_folder(cli):
    Path("ward-seven").mkdir()
    middle_sized(0).to_csv("ward-seven/table.csv", index=False)
    study = f'file = "{Path("ward-seven/table.csv").absolute()}"\ntreatment = "t"\noutcome = "y"'
    write("ward-eight/study.toml", study)
    assert cli("test", "ward-eight/study.toml", "--n", "max", "--report", "report.html").status == 0
    assert "ward-" not in published()


def test_a_rare_category_is_not_named():
    frame = middle_sized(0)
    frame.loc[0, "c"] = "Astronaut"
    test = robustz.robust_test(frame, "t", "y", covariates=["a", "c"], n="max")
    test.report("report.html")
    assert "c:Astronaut" in list(test.balance.covariate)
    assert "Astronaut" not in published()


@pytest.mark.parametrize(("left_out", "has_means"), [(9, False), (10, True), (16, False)])
def test_the_unmatched_have_means_only_if_they_and_the_matched_are_ten(left_out, has_means):
    own = [(unit, 25 + unit) for unit in range(25 - left_out)]
    test = robustz.robust_test(middle_sized(0), "t", "y", covariates=["a"], matching=own, slack=0.1)
    test.report("report.html")
    assert ('id="unmatched-means"' in published()) == has_means


def test_a_group_of_fewer_than_ten_has_no_mean():
    frame = middle_sized(0, 9, 30).assign(a=lambda frame: frame.a + 700)
    robustz.robust_test(frame, "t", "y", covariates=["a"], n="max").report("report.html")
    treated, control = (f"{frame.a[frame.t == group].mean():.4g}" for group in (1, 0))
    assert (treated in published(), control in published()) == (False, True)


def test_a_call_from_python_gives_away_no_ids():
    frame = middle_sized(0).assign(who=lambda frame: "ID-" + frame.index.astype(str))
    own = [(f"ID-{unit}", f"ID-{25 + unit}") for unit in range(12)]
    robustz.robust_test(frame, "t", "y", id="who", matching=own).report("report.html")
    assert "ID-" not in published()


def test_each_command_that_stores_a_users_outcomes_says_so_once(cli):
    middle_sized(0, 4, 6).to_csv("table.csv", index=False)
    study = write("study.toml", 'file = "table.csv"\ntreatment = "t"\noutcome = "y"\n')
    for command in (
        ["test", study, "--proof", "proofs"],
        ["prove", "--dataset", study, "--out", "proof"],
        ["run", "--dataset", study, "--n", 3, "--out", "run"],
        ["merge", "run", "--out", "merged"],
        ["export", "--dataset", study, "--out", "instance.txt"],
    ):
        done = cli(*command)
        assert (done.status, done.err.count("each unit's outcome")) == (0, 1), done
    assert "outcome" not in cli("run", "--dataset", SMALL, "--n", 3, "--out", "public").err
