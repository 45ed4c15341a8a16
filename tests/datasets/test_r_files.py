"""Files that R itself wrote, by the script beside them."""

import bz2
import gzip
import lzma
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from conftest import ROOT

from robustz.datasets.tables.file_format import FileFormat
from robustz.datasets.tables.reading import parse_table, read_table
from robustz.helpers.errors import InputError

FILES = ROOT / "tests/data/tables/r"
ROLES = "--treatment", "t", "--outcome", "y"
NAN = np.nan


def read(file, **form):
    return read_table(FILES / file, ["t", "y"], FileFormat(**form))


def texts(table, name):
    codes, labels = table.labels(name)
    return [labels[code] if code >= 0 else None for code in codes]


@pytest.fixture(
    scope="module",
    params=["kinds.rds", "kinds-version-2.rds", "kinds-ascii.RData", "kinds-native.rds"],
)
def kinds(request):
    return read(request.param)


def test_numbers_and_times(kinds):
    expected = {
        "count": [3, NAN, -1, 0],
        "amount": [0.5, NAN, NAN, -2],
        "flag": [1, NAN, 0, 1],
        "with_na_level": [10, NAN, 20, 10],
        "day": [10, NAN, 2_932_896, -1],
        "whole_day": [10, NAN, 0, -1],
        "berlin": [18_930, NAN, 18_932, 18_932.5],
        "no_zone": [0, NAN, 1, 1.5],
        "wait": [1, NAN, 2.5, 4],
        "clock": [60, NAN, 0, 3600],
        "coded": [2, 2, 1, NAN],
        "survey": [1, NAN, NAN, 2],
        "scaled": [0, 4, 0.5, 4.5],
        "sequence": [11, 12, 13, 14],
        "sorted": [1, 2, 3, 4],
        "spelt": [7, NAN, 8, 9],
        "bytes": [1, 2, 3, 4],
        "größe": [1, 2, 3, 4],
    }
    np.testing.assert_equal({name: kinds.numbers(name) for name in expected}, expected)
    assert {
        "column 'wait' is read in weeks",
        "column 'clock' is read in seconds",
        "column 'no_zone' is read in UTC, since it names no time zone",
    } <= set(kinds.notes)


def test_texts_and_categories(kinds):
    expected = {
        "word": ["NA", None, "Köln", "Köln"],
        "group": ["b", None, "a", "b"],
        "grade": ["low", "high", None, "low"],
        "long_id": [str(2**60 + 1), None, "7", "0"],
        "row.names": ["ann", "bob", "cy", "di"],
    }
    assert {name: texts(kinds, name) for name in expected} == expected
    assert kinds.column("grade").dtype == pd.CategoricalDtype(["low", "high"], ordered=True)
    assert kinds.names_of_codes("coded") == {"1": "placebo", "2": "drug"}


@pytest.mark.parametrize(
    ("column", "phrase"),
    [
        ("never", "row 2 has a date outside"),
        ("roots", "complex numbers"),
        *((column, "nested values") for column in ("nested", "matrix", "inner")),
    ],
)
def test_an_odd_column_is_refused_by_name(cli, column, phrase):
    done = cli("test", FILES / "kinds.rds", *ROLES, "--covariate", column)
    done.assert_refused(f"column {column!r}", phrase)


def test_odd_columns_are_written_with_the_matchings(cli):
    flags = "--caliper", "x=1", "--id", "row.names", "--matchings", "out"
    assert cli("test", FILES / "kinds.rds", *ROLES, *flags).status == 0
    written = pd.read_csv("out/matching-max.csv", index_col="row.names")
    shown = written.loc["ann", ["nested", "matrix", "inner", "day"]].tolist()
    assert shown == ["1 2", "1 5", "1 a", "1970-01-11 00:00:00"]


def test_havens_labels_can_stand_for_the_codes():
    assert texts(read("kinds.rds", value_labels="labels"), "coded") == [
        *("drug", "drug", "placebo", None)
    ]
    assert texts(read("kinds.rds", missing=["placebo"]), "coded") == ["2", "2", None, None]


@pytest.mark.parametrize(
    "file",
    [
        *("plain.rds", "tibble.rds", "data-table.rds", "plain-version-2.RData"),
        *("list.rds", "workspace.RData"),
    ],
)
def test_the_table_is_found(file):
    frame = read(file).frame.sort_values("x")
    assert frame.to_dict("list") == {"t": [1, 0, 1, 0], "y": [5, 1, 7.5, 2], "x": [1, 2, 9, 10]}


@pytest.mark.parametrize("file", ["plain.rds", "plain-version-2.RData"])
@pytest.mark.parametrize(
    "compress",
    [gzip.compress, bz2.compress, lzma.compress, lambda raw: pa.compress(raw, "zstd", True)],
    ids=["gzip", "bzip2", "xz", "zstd"],
)
def test_every_compression_is_undone(file, compress):
    table = parse_table(compress((FILES / file).read_bytes()), file, ["y"], FileFormat())
    assert table.numbers("y").tolist() == [5, 7.5, 1, 2]


def test_several_tables_are_chosen_among_as_sheets_are(cli):
    several = "test", FILES / "several.RData", *ROLES
    cli(*several).assert_refused("tables 'old', 'OLD', 'plain', 'wider'", "--sheet")
    cli(*several, "--sheet", "plian").assert_refused("unknown table", "did you mean 'plain'")
    for flags in ("--caliper age=2", "--covariate age", "--balance age^2=9sd"):
        assert cli(*several, *flags.split()).status == 0
    firsts = [read("several.RData", sheet=s).numbers("y")[0] for s in ("old", "OLD", "Plain")]
    assert firsts == [-5, 10, 5]
    assert read("workspace.RData", sheet="parts$0").numbers("y").tolist() == [1, 2]


def test_unmarked_text_follows_the_flag():
    assert texts(read("unmarked.rds"), "town")[:2] == ["Plzeò", "Plzeø"]
    assert texts(read("unmarked.rds", encoding="cp1250"), "town")[:2] == ["Plzeň", "Plzeř"]
    assert texts(read("kinds.rds", encoding="cp1250"), "word")[2:] == ["Köln", "Köln"]


def test_a_file_without_a_data_frame_is_refused(cli):
    cli("test", FILES / "matrix.rds", *ROLES).assert_refused("no data frame", "as.data.frame")


@pytest.mark.parametrize("file", ["plain.rds", "plain-version-2.RData", "kinds.rds"])
def test_a_truncated_file_is_refused(file):
    content = Path(FILES, file).read_bytes()
    for length in range(12, len(content)):
        with pytest.raises(InputError, match="damaged"):
            parse_table(content[:length], file, ["y"], FileFormat())
