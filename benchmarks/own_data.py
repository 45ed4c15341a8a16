"""From a large CSV file to an instance."""

import math
import resource
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import Figure, isolated
from robustz.datasets.catalog import load_study
from robustz.datasets.study import Caliper, Study
from robustz.helpers.errors import InputError

_ROWS_PER_SITE = 1000
_CAP_BYTES = 2 * 10**9


def own_data(scratch: Path, out: Path) -> Iterator[Figure]:
    seconds = {}
    for rows in (100_000, 1_000_000):
        path = scratch / f"{rows}.csv"
        _table(rows).to_csv(path, index=False)
        (seconds[rows], pairs), peak = isolated(build, str(path), False)
        what, measured = (
            f"{rows:,} rows to an instance of {pairs:,} pairs",
            f"{seconds[rows]:.1f} s, {peak:,.0f} MB",
        )
        yield Figure(what, measured, "15 s, 2,000 MB", seconds[rows] <= 15 and peak < 2000)
    growth = math.log10(seconds[1_000_000] / seconds[100_000])
    yield Figure("time as a power of the rows", f"{growth:.2f}", "near 1 (1.2)", growth <= 1.2)
    (refusal, pairs), peak = isolated(build, str(path), True)
    measured = f"{'built' if pairs else 'refused'} in {refusal:.1f} s, {peak:,.0f} MB"
    yield Figure(
        "a million rows without their keys, in 2 GB of address space",
        measured,
        "refused in 10 s",
        not pairs and refusal < 10,
    )


def build(path: str, past_the_limit: bool) -> tuple[float, int]:
    """The time taken and the number of allowed pairs, which is 0 if the limit refused them."""
    calipers = Caliper(column="age", width=2), Caliper(column="score", width=0.062)
    study = Study(
        file=path, treatment="treated", outcome="y", exact=("site", "sex"), calipers=calipers
    )
    if past_the_limit:
        resource.setrlimit(resource.RLIMIT_AS, (_CAP_BYTES, _CAP_BYTES))
        study = study.model_copy(update={"exact": ()})
    started = time.perf_counter()
    try:
        pairs = load_study(study, Path())[1].instance.pair_count
    except InputError:
        if not past_the_limit:
            raise
        pairs = 0
    return time.perf_counter() - started, pairs


def _table(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    columns = {
        "site": np.char.add("site-", rng.integers(rows // _ROWS_PER_SITE, size=rows).astype(str)),
        "sex": rng.choice(["f", "m"], rows),
        "age": rng.uniform(20, 80, rows).round(1),
        "score": rng.random(rows).round(6),
        "treated": rng.integers(2, size=rows),
        "y": rng.normal(size=rows).round(6),
    }
    return pd.DataFrame(columns)
