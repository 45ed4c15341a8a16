"""Input beyond a stated limit is refused, in one line."""

import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, SMALL, write

from robustz.helpers import ceilings

ROLES = ["--treatment", "t", "--outcome", "y"]
TABLE = b"t,y\n" + b"1,0\n0,1\n" * 20_000
NESTED = "[" * 5000 + "]" * 5000


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", content)
    return file.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_file_is_measured_as_it_is_once_unpacked(cli, monkeypatch, pack):
    monkeypatch.setattr(ceilings, "MOST_BYTES", len(TABLE) - 1)
    Path("table").write_bytes(pack(TABLE))
    cli("test", "table", *ROLES).assert_refused("too large", "once unpacked")


def test_a_table_that_takes_few_bytes_is_measured_in_cells(cli, monkeypatch):
    monkeypatch.setattr(ceilings, "MOST_CELLS", 1999)
    pd.DataFrame({"t": [0, 1] * 500, "y": 1}).to_parquet("table.parquet")
    cli("test", "table.parquet", *ROLES).assert_refused("too large", "1,000 rows")


@pytest.mark.parametrize("nested", [NESTED, "[" * 200 + "]" * 200], ids=["5000", "200"])
def test_deep_nesting_is_refused_wherever_toml_or_json_is_read(cli, nested):
    write("deep.toml", f"datasets = {nested}")
    write("run/manifest.json", nested)
    write("history/history.json", nested)
    for command in (
        ["test", "deep.toml"],
        ["run", "deep.toml", "--out", "out"],
        ["run", "--dataset", SMALL, "--solver", "exact", "--option", f"a={nested}", "--out", "out"],
        ["verify", "run"],
        ["accept", "--history", "history"],
    ):
        cli(*command).assert_refused("nested too deeply")


def test_a_deeply_nested_record_is_a_damaged_one(cli):
    cli("run", "--dataset", SMALL, "--n", 3, "--out", "run")
    log = Path("run/records.jsonl")
    log.write_text(f"{NESTED}\n{log.read_text()}")
    cli("verify", "run").assert_refused("records.jsonl")


@pytest.mark.parametrize("flag", ["--draws", "--reruns"])
def test_too_many_matchings_are_refused_before_the_table_is_read(cli, flag):
    write("table.csv", "not a table")
    cli("test", "table.csv", *ROLES, flag, 10**9).assert_refused(flag, "at most 100,000")


def test_too_many_repeats_are_refused(cli):
    done = cli("run", "--dataset", SMALL, "--repeats", 10**9, "--out", "out")
    done.assert_refused("repeats", "100000")


def test_too_many_levels_are_refused(cli):
    firms = np.arange(2002) // 2
    pd.DataFrame({"t": [0, 1] * 1001, "y": 1, "firm": firms}).to_csv("table.csv")
    done = cli("test", "table.csv", *ROLES, "--covariate", "factor(firm)")
    done.assert_refused("1,001 categories", "1,000")


def test_the_manual_states_each_limit():
    page = (ROOT / "docs/reference/ceilings.md").read_text(encoding="utf-8")
    for name, value in vars(ceilings).items():
        if name.startswith(("MOST_", "DEEPEST_")):
            assert (f"{value // 10**6:,} MB" if "BYTES" in name else f"{value:,}") in page
