"""The manual's command for Stata users, on a file that is laid out as psmatch2 leaves one."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as formulas
from conftest import ROOT
from scipy import stats


def after_psmatch2(replacement):
    """Nearest neighbours within a caliper of 0.05, from the lowest score up."""
    data = pd.read_csv(ROOT / "examples/training.csv")[["trained", "age", "score", "earnings"]]
    data["trained"] = (data.trained == "yes").astype("int8")
    data.loc[[3, 17], "score"] = np.nan
    data["_pscore"] = formulas.logit("trained ~ age + score", data).fit(disp=0).predict(data)
    data["_treated"] = data.trained.where(data._pscore.notna())
    data = data.sort_values(["_treated", "_pscore"], ignore_index=True)
    data["_id"] = np.arange(1, len(data) + 1, dtype="int16")

    free, partner = data._pscore[data._treated == 0], pd.Series(np.nan, data.index)
    for row, score in data._pscore[data._treated == 1].items():
        if (gaps := (free - score).abs()).min() <= 0.05:
            partner[row] = gaps.idxmin()
            free = free if replacement else free.drop(gaps.idxmin())
    is_matched = partner.notna()
    data["_support"] = (is_matched | (data._treated == 0)).where(data._treated.notna()) * 1.0
    data["_weight"] = partner.value_counts().reindex(data.index).mask(is_matched, 1.0)
    data["_earnings"] = partner.map(data.earnings)
    data["_n1"] = partner.map(data._id).astype("float32")
    data["_nn"] = is_matched.astype("float32").where(data._support == 1)
    data["_pdif"] = (data._pscore - partner.map(data._pscore)).abs()
    labels = {
        "_treated": {0: "Untreated", 1: "Treated"},
        "_support": {0: "Off support", 1: "On support"},
    }
    data = data.astype({"_support": float}).sample(frac=1, random_state=0)
    data.to_stata("matched.dta", write_index=False, version=118, value_labels=labels)
    return data.dropna(subset="_n1")


def documented():
    page = (ROOT / "docs/how-to/stata.md").read_text(encoding="utf-8")
    [command] = re.findall(r"```sh\nrobustz (.*?)```", page, re.DOTALL)
    return shlex.split(command.replace("\\\n", ""))


@pytest.mark.slow
def test_the_matching_is_psmatch2s(cli):
    matched = after_psmatch2(replacement=False)
    done = cli(*documented(), "--json", "--time-limit", 1)
    found, paired = json.loads(done.out), stats.ttest_rel(matched.earnings, matched._earnings)
    yours = found["yours"]
    assert (yours["n"], found["dropped_rows"]) == (len(matched), 2)
    assert yours["mean_difference"] == pytest.approx((matched.earnings - matched._earnings).mean())
    assert yours["p"] == pytest.approx(paired.pvalue)
    assert yours["mean_distance"] == pytest.approx(matched._pdif.mean())
    assert "Your matching of" in Path("report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_and_so_it_is_with_replacement(cli):
    matched = after_psmatch2(replacement=True)
    found = json.loads(cli(*documented(), "--json", "--time-limit", 1).out)
    assert found["replace"]
    assert found["yours"]["estimate"] == pytest.approx(
        (matched.earnings - matched._earnings).mean()
    )
