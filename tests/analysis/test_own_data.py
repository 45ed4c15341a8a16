import inspect
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import data_file, optima, write
from enumeration import extremes
from scipy.stats import norm

import robustz
from robustz.configs import shipped
from robustz.datasets.study import read_study

PEOPLE = pd.DataFrame(
    {
        "name": ["ann", "=bob", "cy", "di", "ed", "flo", "gus", "hal"],
        "site": ["a", "a", "a", "b", "a", "a", "b", "b"],
        "age": [30.0, 34.0, 50.0, 41.0, 31.0, 36.0, 44.0, 39.0],
        "drug": [1, 1, 1, 1, 0, 0, 0, 0],
        "y": [9, 4, 7, 8, 5, 6, 2, 9],
        "comment": [None] * 8,
    }
)
TEST = ["test", "people.csv", "--treatment", "drug", "--outcome", "y"]
AS_IN_THE_PAPER = ["--alternative", "greater", "--reference", "normal"]


def result(cli, *arguments):
    done = cli(*arguments, "--json")
    assert done.status == 0, done.err
    return json.loads(done.out, parse_constant=pytest.fail)


@pytest.fixture(autouse=True)
def _people(_in_scratch_folder):
    PEOPLE.to_csv("people.csv", index=False)


def test_the_range_is_that_of_enumeration(cli):
    found = result(cli, *TEST, "--exact", "site", "--caliper", "age=6", *AS_IN_THE_PAPER)
    expected = extremes(
        [9, 4, 7, 8], [5, 6, 2, 9], [(0, 0), (0, 1), (1, 0), (1, 1), (3, 2), (3, 3)]
    )
    assert (found["allowed_pairs"], found["treated_with_partner"], found["max_pairs"]) == (6, 3, 3)
    assert [row["n"] for row in found["results"]] == [2, 3]
    for row in found["results"]:
        low, high = expected[row["n"], "min"], expected[row["n"], "max"]
        assert (float(row["z_min"]), float(row["z_max"])) == pytest.approx((low, high))
        assert (row["p_min"], row["p_max"]) == pytest.approx((norm.sf(high), norm.sf(low)))
        assert row["robust"] is False
    assert found["results"][0]["z_min"] == "-inf"


@pytest.mark.parametrize("shuffled", [False, True])
def test_concrete_gives_the_reference_optima(cli, shuffled):
    study, file = read_study(shipped("studies")["concrete"]), data_file("concrete")
    if shuffled:
        pd.read_excel(file, engine="calamine").sample(frac=1, random_state=0).to_csv(
            file := "shuffled.csv", index=False
        )
    calipers = [f"--caliper={caliper.column}={caliper.width}" for caliper in study.calipers]
    found = result(
        cli,
        "test",
        file,
        "--treatment",
        study.treatment,
        "--treated-above",
        0,
        "--outcome",
        study.outcome,
        *calipers,
        *AS_IN_THE_PAPER,
    )
    by_n = {row["n"]: row for row in found["results"]}
    assert (found["robust_from"], found["every_rejects_from"], len(by_n)) == (27, 27, 43)
    for _, n, sense, z in optima("concrete"):
        assert by_n[n][f"z_{sense}"] == pytest.approx(z, abs=6e-7)


def test_flags_change_a_built_in_study_without_casting_doubt_on_its_data(cli):
    data_file("bike")
    found = result(cli, "test", "bike", "--exact", "mnth", "--n", "max")
    assert (found["notes"], found["allowed_pairs"] != 327) == ([], True)


def test_the_summary_says_it_in_words(cli):
    text = " ".join(cli(*TEST, "--exact", "site", *AS_IN_THE_PAPER, "--details").out.split())
    assert "is not α-robust" in text
    assert "some matchings reject" in text
    assert "only an upper bound" in " ".join(cli(*TEST, "--n", 2, "--details").out.split())


@pytest.mark.parametrize(
    "arguments", [{"calipers": ["age=3"]}, {"pairs": [1, 2]}, {"alpha": 5}, {"n": 2.5}]
)
def test_bad_arguments_raise_input_error(arguments):
    with pytest.raises(robustz.InputError):
        robustz.robust_test(PEOPLE, "drug", "y", **arguments)


def test_less_mirrors_greater():
    less = robustz.robust_test(PEOPLE, "drug", "y", alternative="less").results
    mirrored = robustz.robust_test(
        PEOPLE.assign(y=-PEOPLE.y), "drug", "y", alternative="greater"
    ).results
    pd.testing.assert_frame_equal(
        less[["p_min", "p_max", "rejects"]], mirrored[["p_min", "p_max", "rejects"]]
    )


def test_a_caliper_in_standard_deviations_uses_both_groups():
    for share in np.linspace(0.5, 2, 16):
        gaps = np.abs(PEOPLE.age[:4].to_numpy()[:, None] - PEOPLE.age[4:].to_numpy())
        test = robustz.robust_test(PEOPLE, "drug", "y", calipers={"age": f"{share}sd"}, n=2)
        assert (
            test.instance.pairs.tolist() == np.argwhere(gaps <= share * PEOPLE.age.std()).tolist()
        )


def test_listed_pairs_by_id_index_or_row_number(cli):
    named = [("ann", "ed"), ("=bob", "ed"), ("di", "hal"), ("cy", "gus")]
    by_id = robustz.robust_test(PEOPLE, "drug", "y", id="name", pairs=named)
    assert by_id.instance.pairs.tolist() == [[0, 0], [1, 0], [2, 2], [3, 3]]
    by_index = robustz.robust_test(PEOPLE.set_index("name"), "drug", "y", pairs=named, exact="site")
    assert by_index.instance.pairs.tolist() == [[0, 0], [1, 0], [3, 3]]
    write("pairs.csv", "Control;Treated\n5;1\n5;2\n8;4\n7;3\n")
    assert result(cli, *TEST, "--pairs", "pairs.csv") == json.loads(by_id.to_json())


def test_the_matchings_carry_the_users_columns_and_have_the_extreme_z(cli):
    found = result(
        cli, *TEST, "--exact", "site", "--id", "name", "--matchings", "out", "--plot", "p.png"
    )
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")
    for sense in ("max", "min"):
        table = pd.read_csv(f"out/matching-{sense}.csv")
        assert list(table.columns) == ["pair", "role", "row", "difference", *PEOPLE.columns]
        assert list(table.drug) == [1, 0] * 3
        assert list(table.name) == [name.replace("=", "'=") for name in PEOPLE.name[table.row - 1]]
        assert list(table.y) == list(PEOPLE.y[table.row - 1])
        assert (table.groupby("pair").site.nunique() == 1).all()
        d = table.y[::2].to_numpy() - table.y[1::2].to_numpy()
        assert math.sqrt(3) * d.mean() / d.std() == pytest.approx(
            found["results"][-1][f"z_{sense}"]
        )


def test_a_matchings_rows_are_those_that_a_list_of_pairs_takes(cli):
    [found] = result(cli, *TEST, "--n", 3, "--matchings", "out")["results"]
    table = pd.read_csv("out/matching-max.csv")
    table.pivot(index="pair", columns="role", values="row").to_csv("pairs.csv", index=False)
    [only] = result(cli, *TEST, "--n", 3, "--pairs", "pairs.csv")["results"]
    assert only["z_min"] == pytest.approx(found["z_max"])


@pytest.mark.parametrize(
    ("added", "whole"),
    [
        ("--caliper y=3", "--caliper age=6 --caliper y=3"),
        ("--caliper AGE=20", "--caliper age=20"),
        ("--exact young", "--caliper age=6 --exact young"),
    ],
)
def test_flags_add_to_a_saved_studys_conditions(cli, added, whole):
    PEOPLE.assign(young=PEOPLE.age < 35).to_csv("people.csv", index=False)
    saved = result(cli, *TEST, "--exact", "site", "--caliper", "age=6", "--save-study", "s.toml")
    amended = result(cli, "test", "s.toml", *added.split())
    assert saved != amended == result(cli, *TEST, "--exact", "site", *whole.split())


def test_the_summary_lists_the_conditions(cli):
    summary = cli(*TEST, "--exact", "site", "--caliper", "age=6", "--details").out
    assert "the exact key 'site'" in summary
    assert "'age' (width 6)" in summary
    cli(*TEST, "--exact", "site,age").assert_refused("once for each column")


@pytest.mark.parametrize(
    "form",
    [lambda d: d, lambda d: d.astype(str), lambda d: d.dt.date, lambda d: d.dt.tz_localize("UTC")],
)
def test_a_caliper_on_dates_is_in_days(form):
    dates = form(pd.Timestamp("2024-01-01") + pd.to_timedelta(PEOPLE.age, "D"))
    with pytest.warns(UserWarning, match="read as days"):
        dated = robustz.robust_test(PEOPLE.assign(age=dates), "drug", "y", calipers={"age": 6})
    plain = robustz.robust_test(PEOPLE, "drug", "y", calipers={"age": 6})
    assert dated.instance.pairs.tolist() == plain.instance.pairs.tolist()


def test_a_matching_keeps_the_frames_index_and_columns():
    frame = PEOPLE.set_index("name").assign(pair="mine")
    table = robustz.robust_test(frame, "drug", "y").matching("max", n=2)
    assert list(table.robustz_pair) == [1, 1, 2, 2]
    pd.testing.assert_frame_equal(table[frame.columns], frame.loc[table.index])


def test_a_saved_study_runs_in_a_sweep(cli, monkeypatch):
    found = result(
        cli, *TEST, "--exact", "site", "--caliper", "age=1sd", "--save-study", "studies/mine.toml"
    )
    monkeypatch.chdir("studies")
    assert result(cli, "test", "mine.toml") == found
    assert (
        cli(
            "run", "--dataset", "mine.toml", "--solver", "exact", "--sense", "max", "--out", "out"
        ).status
        == 0
    )
    [row] = robustz.load_results("out").itertuples()
    assert (row.dataset, row.z) == ("mine", pytest.approx(found["results"][-1]["z_max"]))


def changed(**cells):
    table = PEOPLE.astype(object)
    for column, (row, value) in cells.items():
        table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("table", "flags", "phrases"),
    [
        (
            changed(y=(1, None), age=(4, "NA")),
            ["--caliper", "age=9"],
            ["'y' (row 3)", "'age' (row 6)", "--drop-missing"],
        ),
        (changed(y=(2, "high")), [], ["row 4 has 'high'"]),
        (changed(y=(2, "inf")), [], ["infinite in row 4"]),
        (changed(drug=(3, 2)), [], ["3 values", "'2' is in row 5"]),
        (PEOPLE.assign(drug=list("aaaabbbb")), [], ["--treated"]),
        (
            PEOPLE.assign(drug=["new"] * 4 + ["old"] * 4),
            ["--treated", "nwe"],
            ["did you mean 'new'?"],
        ),
        (PEOPLE.assign(drug=1), [], ["control group is empty"]),
        (PEOPLE.rename(columns={"age": "y"}), [], ["duplicate headers: 'y'"]),
        (changed(name=(5, "ann")), ["--id", "name"], ["duplicate id 'ann'", "rows 2, 7"]),
        (PEOPLE, ["--exact", "site", "--caliper", "age=0.5"], ["no pair", "caliper on 'age'"]),
        (PEOPLE, ["--exact", "name", "--caliper", "age=9"], ["no pair", "exact key 'name'"]),
        (PEOPLE, ["--caliper", "age=1"], ["only one pair"]),
        (PEOPLE, ["--exact", "sit"], ["did you mean 'site'?"]),
        (PEOPLE, ["--caliper", "age"], ["COL=WIDTH"]),
        (PEOPLE, ["--caliper", "age=-1"], ["equal to 0"]),
        (PEOPLE, ["--caliper", "age=1,000"], ["'1,000'"]),
        (PEOPLE, ["--max-class-pairs", 15], ["16 class pairs", "--max-class-pairs"]),
        (PEOPLE, ["--n", 5], ["largest n is 4"]),
        (PEOPLE, ["--alternative", "two"], ["two-sided"]),
        (PEOPLE, ["--plot", "people.csv"], [".png"]),
        (PEOPLE[:0], [], ["no rows"]),
    ],
)
def test_bad_input_gets_one_clear_message(cli, table, flags, phrases):
    table.to_csv("people.csv", index=False)
    cli(*TEST, *flags).assert_refused(*phrases)


@pytest.mark.parametrize(
    ("pairs", "phrase"),
    [
        ("t,c\nann,zed", "'zed' is not in"),
        ("t,c\ned,ann", "not a treated unit"),
        ("ann,ed\ncy,flo", "needs a header"),
        ("t,c\nann,", "is missing"),
    ],
)
def test_a_bad_list_of_pairs(cli, pairs, phrase):
    cli(*TEST, "--id", "name", "--pairs", write("pairs.csv", pairs)).assert_refused(phrase)


def test_dropped_rows_are_counted(cli):
    changed(y=(1, None), drug=(4, None)).to_csv("people.csv", index=False)
    dropped = result(cli, *TEST, "--drop-missing")
    PEOPLE.drop([1, 4]).to_csv("people.csv", index=False)
    assert (dropped["dropped_rows"], dropped["results"]) == (2, result(cli, *TEST)["results"])


def test_a_third_group_can_be_left_out(cli):
    changed(drug=(3, 2), y=(3, None)).to_csv("people.csv", index=False)
    found = result(cli, *TEST, "--treated", 1, "--control", 0)
    assert (found["treated"], found["control"], found["dropped_rows"]) == (3, 4, 0)


def test_an_unproved_range_is_marked():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"t": [0, 1] * 30, "y": rng.normal(size=60)})
    with pytest.warns(UserWarning, match="not proved"):
        test = robustz.robust_test(frame, "t", "y", n=12, time_limit=1e-9, details=True)
    assert not test.results.proved.any()
    assert "not proved" in " ".join(str(test).split())


def test_each_option_is_a_flag_and_an_argument(cli):
    arguments = inspect.signature(robustz.robust_test).parameters
    assert (arguments["alpha"].default, arguments["time_limit"].default) == (0.05, 300)
    flags = cli("test", "--help").out
    for name in arguments.keys() - {"data", "estimator"}:
        assert f"--{name.replace('_', '-').removesuffix('s')}" in flags
        assert f"  {name}: " in robustz.robust_test.__doc__
    with pytest.raises(TypeError, match="did you mean 'calipers'"):
        robustz.robust_test(PEOPLE, "drug", "y", caliper={"age": 3})
