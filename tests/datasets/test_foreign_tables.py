"""Tables as Stata, SPSS, SAS, R and spreadsheets write them, held to the clean CSV's answer."""

import json
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from conftest import ROOT
from pyarrow import feather, parquet

import robustz

CASES = ROOT / "tests/data/tables"
ROLES = "--treatment", "t", "--outcome", "y", "--n", "max"
USUAL_FLAGS, USUAL = "--exact sex --caliper age=3", (11, 5, 0.886721, 2.607068)


def answer(cli, file, flags):
    done = cli("test", file, *ROLES, *flags.split(), "--json")
    assert done.status == 0, done.err
    found = json.loads(done.out)
    [row] = found["results"]
    return (
        found["allowed_pairs"],
        row["n"],
        *(round(row[z], 6) for z in ("z_min", "z_max")),
    ), found


@pytest.mark.parametrize(
    ("file", "flags", "dropped", "note"),
    [
        ("repeated-label.dta", "--treated drug", 0, ""),
        ("encoded-treatment.dta", "", 0, ""),
        ("encoded-treatment.dta", "--treated 2", 0, ""),
        ("encoded-treatment.dta", "--treated 1 --value-labels labels", 0, ""),
        ("stata-dot-a.csv", "--drop-missing", 2, ""),
        ("spss-null.csv", "--drop-missing", 2, ""),
        ("spss-null.csv", "--drop-missing --missing -99", 2, ""),
        ("daylight-saving.csv", "", 0, "read as days"),
        ("stata-date-text.csv", "", 0, "read as days"),
        ("r-row-names.csv", "", 0, ""),
        ("study.sav", "", 0, ""),
        ("study.xpt", "", 0, ""),
        ("study.feather", "", 0, ""),
    ],
)
def test_the_usual_answer(cli, file, flags, dropped, note):
    result, found = answer(cli, CASES / file, f"{USUAL_FLAGS} {flags}")
    assert (result, found["dropped_rows"]) == (USUAL, dropped)
    assert note in " ".join(found["notes"])


def test_long_ids_stay_apart(cli):
    (pairs, _, *z), _ = answer(cli, CASES / "big-ids.parquet", "--exact id --drop-missing")
    assert (pairs, z) == (19, [2.444411] * 2)


def test_yes_and_no_are_outcomes(cli):
    expected = (11, 5, 1.118034, 4.472136)
    assert answer(cli, CASES / "true-false-outcome.csv", USUAL_FLAGS)[0] == expected
    frame = pd.read_csv(CASES / "true-false-outcome.csv")
    frame.assign(y=np.where(frame.y, "Yes", "no")).to_csv("words.csv")
    assert answer(cli, "words.csv", USUAL_FLAGS)[0] == expected
    labels = {"y": {1: "yes", 2: "no"}}
    frame.assign(y=2 - frame.y).to_stata("coded.dta", value_labels=labels)
    assert answer(cli, "coded.dta", USUAL_FLAGS)[0] == expected


@pytest.mark.parametrize("form", ["%ty", "%tm", "%tq", "%tw", "%th", "%tdDD/NN/CCYY"])
def test_a_stata_period_counts_in_its_own_unit(cli, form):
    frame, _ = pyreadstat.read_dta(CASES / "stata-years.dta", disable_datetime_conversion=True)
    pyreadstat.write_dta(frame, "periods.dta", variable_format={"year": form})
    (pairs, _, *z), _ = answer(cli, "periods.dta", "--caliper year=1")
    assert (pairs, z) == (15, [0.866168, 4.260064])


def test_a_stata_year_is_a_dose(cli):
    flags = "--treatment", "year", "--treated-above", 2004, "--outcome", "y", "--json"
    frame, _ = pyreadstat.read_dta(CASES / "stata-years.dta", disable_datetime_conversion=True)
    found = json.loads(cli("test", CASES / "stata-years.dta", *flags).out)
    assert 0 < found["treated"] == (frame.year > 2004).sum()


def test_a_code_that_is_another_codes_label_is_refused(cli):
    done = cli("test", CASES / "encoded-treatment.dta", *ROLES, "--treated", 1)
    done.assert_refused("ambiguous", "1 is labelled '0'", "--value-labels")


def test_a_key_that_looks_missing_is_pointed_out(cli):
    (pairs, *_), found = answer(
        cli, CASES / "na-key.csv", f"{USUAL_FLAGS} --drop-missing --missing -99"
    )
    assert pairs == USUAL[0] + 1
    assert "'NA' in column 'sex'" in found["notes"][0]


@pytest.mark.parametrize(
    ("flags", "words"),
    [("--alternative greater", "lower"), ("--treated 0 --alternative less", "higher")],
)
def test_an_effect_of_the_other_sign_is_pointed_out(cli, flags, words):
    text = " ".join(cli("test", CASES / "opposite-effect.csv", *ROLES, *flags.split()).out.split())
    assert f"They are clearly {words}, which this one-sided test cannot detect" in text
    assert "--alternative" in text


def clean():
    """With labels, dates, long ids, and a last row that lacks its site."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "t": np.tile(["drug", "placebo"], 20),
            "y": rng.normal(size=40).round(2),
            "site": [*rng.integers(1, 3, 39).astype(float), np.nan],
            "family": 2**60 + rng.integers(2, size=40),
            "day": pd.Timestamp("2021-10-25") + pd.to_timedelta(rng.integers(20, size=40), "D"),
        }
    )


def coded(frame):
    """These packages hold long ids only as text."""
    return frame.assign(t=np.where(frame.t == "drug", 2, 1), family=frame.family.astype(str))


LABELS = {"variable_value_labels": {"t": {1: "placebo", 2: "drug"}}}


def stata(frame, path):
    frame = coded(frame).assign(site=frame.site.astype(object).fillna("a"))
    pyreadstat.write_dta(frame, path, missing_user_values={"site": ["a"]}, **LABELS)


def spss(frame, path, **options):
    frame = coded(frame).fillna({"site": 99}).assign(day=frame.day.dt.date)
    options |= {"missing_ranges": {"site": [99]}, "variable_format": {"day": "EDATE10"}}
    pyreadstat.write_sav(frame, path, **options, **LABELS)


def spreadsheet(frame, path):
    pytest.importorskip("openpyxl")
    frame = frame.assign(family=frame.family.astype(str), site=frame.site.astype(object))
    with path.open("wb") as file:
        frame.fillna({"site": "#DIV/0!"}).to_excel(file, engine="openpyxl")


def arrow_table(frame):
    """Without pandas' own metadata, and with a missing value beside the long ids."""
    columns = {name: pa.array(column) for name, column in frame.items()}
    columns["family"] = pa.array([*frame.family[:-1], None])
    columns["day"] = pa.array(frame.day.dt.tz_localize("America/New_York"))
    return pa.table(columns | {"t": columns["t"].dictionary_encode()})


def arrow_stream(frame, path):
    table = arrow_table(frame)
    with pa.ipc.new_stream(str(path), table.schema) as stream:
        stream.write_table(table)


WRITERS = {
    "stata": stata,
    "spss": spss,
    "compressed spss": lambda frame, path: spss(frame, path, compress=True),
    "sas transport": lambda frame, path: pyreadstat.write_xport(
        frame.astype({"family": str}), path
    ),
    "sas": lambda frame, path: pyreadstat.write_sas7bdat(frame.astype({"family": str}), path),
    "spreadsheet": spreadsheet,
    "parquet": lambda frame, path: parquet.write_table(arrow_table(frame), path),
    "feather": lambda frame, path: feather.write_feather(arrow_table(frame), path),
    "arrow stream": arrow_stream,
    "r": lambda frame, path: frame.to_csv(path, index_label=False, na_rep="NA"),
}
DESIGN = "--treated drug --exact site --exact family --caliper day=3 --drop-missing"


@pytest.fixture
def expected(cli):
    frame = clean()[:-1]
    frame.assign(day=frame.day.dt.day_of_year, family=frame.family % 2).to_csv("clean.csv")
    return answer(cli, "clean.csv", DESIGN)[0]


@pytest.mark.slow
@pytest.mark.parametrize("form", WRITERS)
def test_every_format_gives_the_clean_answer(cli, expected, form, tmp_path):
    WRITERS[form](clean(), tmp_path / "table")
    result, found = answer(cli, "table", f"{DESIGN} --matchings pairs")
    assert (result, found["dropped_rows"]) == (expected, 1)
    assert str(2**60 + 1) in (tmp_path / "pairs/matching-max.csv").read_text()


@pytest.mark.parametrize("library", ["pyarrow", "polars"])
def test_arrow_and_polars_tables_give_the_clean_answer(expected, library):
    table = arrow_table(clean())
    if library == "polars":
        table = pytest.importorskip("polars").from_arrow(table)
    design = {"treated": "drug", "exact": ["site", "family"], "calipers": {"day": 3}}
    with pytest.warns(UserWarning, match="dropped 1 row with|read as days"):
        test = robustz.robust_test(table, "t", "y", n="max", drop_missing=True, **design)
    assert test.results[["z_min", "z_max"]].round(6).to_numpy().tolist() == [list(expected[2:])]
    assert len(test.matching("max")) == 2 * expected[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "form",
    [
        *("%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d %b %Y", "%d%b%Y", "%d-%b-%y", "%B %d, %Y"),
        *("%a, %d %b %Y 10:20:30 +0100", "%d%b%Y:10:20:30", "%Y-%m-%dT23:59:59.5Z", "%Y年%m月%d日"),
        *("%d/%m/%Y", "%m/%d/%Y 1:05 PM", "%d.%m.%Y", "%A %d %B %Y", "%Y-%b-%d", "%m/%d/%y"),
    ],
)
def test_every_spelling_of_a_date_gives_the_clean_answer(cli, expected, form):
    frame = clean()
    frame.assign(day=[day.strftime(form) for day in frame.day.dt.date]).to_csv("dates.csv")
    assert answer(cli, "dates.csv", DESIGN)[0] == expected


def partners(days, width, **options):
    frame = pd.DataFrame({"t": [1, 1] + [0] * (len(days) - 2), "y": range(len(days)), "day": days})
    with pytest.warns(UserWarning, match="read as|counted from"):
        test = robustz.robust_test(frame, "t", "y", calipers={"day": width}, **options)
    return test.instance.pairs.tolist()


@pytest.mark.parametrize(
    "days",
    [
        ["2020m12", "2021m6", "2021m1", "2021m5"],
        ["2020-12", "2021-06", "2021-01", "2021-05"],
        ["Dec 2020", "Jun 2021", "Jan 2021", "May 2021"],
        ["2020Q4", "2022Q1", "2021Q1", "2021Q4"],
        ["31dec68", "5. März 1970", "01jan69", "6 mars 1970"],
        ["31dec68", "05mar70", "01jan69", "06mar70"],
        ["31st Aug. 2020", "31 de enero de 2021", "1er sept 2020", "1 févr. 2021"],
        [date(9999, 12, 30), date(1500, 1, 1), date(9999, 12, 31), date(1500, 1, 2)],
        pd.to_timedelta([1, 9, 2, 10], "D"),
        [2**60, 2**60 + 5, 2**60 + 1, 2**60 + 6],
    ],
)
def test_neighbouring_times_are_one_apart(days):
    assert partners(days, 1) == [[0, 0], [1, 1]]


def test_an_ambiguous_order_of_day_and_month_needs_a_flag(cli):
    days = ["01/02/2024", "05/06/2024", "02/02/2024", "06/06/2024", "01/03/2024", "05/07/2024"]
    assert partners(days, 1, date_order="dmy") == [[0, 0], [1, 1]]
    assert partners(days, 1, date_order="mdy") == [[0, 2], [1, 3]]
    pd.DataFrame({"t": [1, 1, 0, 0, 0, 0], "y": range(6), "day": days}).to_csv("days.csv")
    flags = "test", "days.csv", *ROLES, "--caliper", "day=1"
    cli(*flags).assert_refused("'01/02/2024'", "row 2", "ambiguous", "--date-order dmy")
    assert cli(*flags, "--date-order", "mdy").status == 0


@pytest.mark.parametrize("odd", ["2024-13-45", "2023-02-29", "soon"])
def test_a_text_that_is_no_date_is_named(cli, odd):
    pd.DataFrame({"t": [1, 0], "y": 1, "day": ["2024-01-31", odd]}).to_csv("days.csv")
    done = cli("test", "days.csv", *ROLES, "--caliper", "day=1")
    done.assert_refused("row 3", repr(odd), "no date")


def test_a_label_can_mean_missing_and_is_otherwise_refused(cli):
    frame = pd.DataFrame({"t": [1, 1, 1, 0, 0], "y": [5.0, 7, 99, 1, 2]})
    pyreadstat.write_sav(frame, "survey.sav", variable_value_labels={"y": {99: "Refused"}})
    cli("test", "survey.sav", *ROLES).assert_refused("99", "'y'", "'Refused'")
    assert answer(cli, "survey.sav", "--missing Refused --drop-missing")[1]["dropped_rows"] == 1
