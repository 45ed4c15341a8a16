"""How often `compare` raises a false alarm, and how often it catches a real one."""

import os
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.stats import mannwhitneyu

from benchmarks import faulty
from benchmarks.common import Figure, command
from robustz.regression.comparison import Side, compare
from robustz.regression.evidence import Thresholds, by_key
from robustz.report.sheet import Cell, Column, Sheet
from robustz.store.folder import open_run

TRIALS = 20
_SOLVERS = ("exact", "greedy", "qip-scip")
_CONFIG = f"""
repeats = 12
min_time = 0.05
datasets = [{{ name = "concrete", n = "20,{faulty.SPOILED_N}" }}, {{ name = "bike", n = "50,80" }}]
solvers = [
    {{ name = '{faulty.__file__}:exact', label = "exact" }},
    {{ name = '{faulty.__file__}:greedy', label = "greedy" }},
    {{ name = '{faulty.__file__}:qip', label = "qip-scip", datasets = ["concrete"] }},
]
"""
_LOAD = """
import numpy
numbers = numpy.random.rand(2_000_000)
while True:
    numpy.sort(numbers), sum(range(300_000))
"""


def calibration(scratch: Path, out: Path) -> Iterator[Figure | Sheet]:
    """Each trial has an unchanged and a faulty run. Its base is the last trial's unchanged one."""
    (scratch / "sweep.toml").write_text(_CONFIG)
    counts: Counter[str] = Counter()
    rows: list[list[Cell]] = []
    base = _measure(scratch, "base", loaded=False)
    for trial in range(TRIALS):
        # Quiet, loaded, loaded, quiet: every change of load between base and new run occurs.
        loaded, slowed = trial % 4 in (1, 2), _SOLVERS[trial % len(_SOLVERS)]
        same = _measure(scratch, f"same-{trial}", loaded)
        with patch.dict(os.environ, {faulty.SLOWED: slowed, faulty.SPOILED: "1"}):
            worse = _measure(scratch, f"worse-{trial}", loaded)
        false_alarms = compare(base, same, Thresholds()).regressions
        # The spoiled greedy value solves twice, so its time is no part of the injected 20%.
        timed = Side(
            worse.manifest,
            [
                row
                for row in worse.rows
                if (row.solver, row.sense, row.n) != ("greedy", "max", faulty.SPOILED_N)
            ],
        )
        slowdowns = [
            f
            for f in compare(base, timed, Thresholds()).regressions
            if (f.kind, f.solver) == ("time", slowed)
        ]
        found = {(f.kind, f.solver) for f in compare(base, worse, Thresholds()).regressions}
        outcome = {
            "alarm": bool(false_alarms),
            "asv alarm": bool(asv_rule(base, same)),
            "slowdown": bool(slowdowns),
            "asv slowdown": slowed in asv_rule(base, timed),
            "quality": ("quality", "greedy") in found,
            "proof": ("correctness", "exact") in found,
        }
        counts.update(key for key, happened in outcome.items() if happened)
        answers = [
            "yes" if outcome[key] else "no"
            for key in ("alarm", "asv alarm", "slowdown", "asv slowdown")
        ]
        ratio = slowdowns[0].ratio if slowdowns else None
        rows.append(
            [
                trial + 1,
                "loaded" if loaded else "quiet",
                _raw_ratio(base, same),
                *answers[:2],
                slowed,
                *answers[2:],
                ratio,
            ]
        )
        base = same

    def tally(key: str) -> str:
        return f"{counts[key]} of {TRIALS}"

    yield Figure("false alarms on unchanged code", tally("alarm"), "0", not counts["alarm"])
    yield Figure("the same, by asv's rule", tally("asv alarm"))
    yield Figure(
        "a 20% slowdown of one solver caught",
        tally("slowdown"),
        f"{TRIALS - 1}",
        counts["slowdown"] >= TRIALS - 1,
    )
    yield Figure("the same, by asv's rule", tally("asv slowdown"))
    yield Figure("a worse Z caught", tally("quality"), "all", counts["quality"] == TRIALS)
    yield Figure("a lost proof caught", tally("proof"), "all", counts["proof"] == TRIALS)
    formats = {
        "trial": "d",
        "other core": "",
        "raw time ratio, unchanged": ".2f",
        "false alarm": "",
        "asv's": "",
    }
    formats |= {"slowed": "", "caught": "", "by asv": "", "ratio found": ".2f"}
    yield Sheet("trials", "Trials", [Column(*column) for column in formats.items()], rows)


def asv_rule(base: Side, new: Side) -> set[str]:
    """The solvers with a value whose median rose by over 10%, at Mann-Whitney p < 0.002."""
    old_rows, alarmed = by_key(base.rows), set()
    for key, rows in by_key(new.rows).items():
        old, now = (np.array([row.time_s for row in side], float) for side in (old_rows[key], rows))
        if np.median(now) > 1.1 * np.median(old) and mannwhitneyu(now, old).pvalue < 0.002:
            alarmed.add(key.solver)
    return alarmed


def _raw_ratio(base: Side, new: Side) -> float:
    old, now = (
        np.log(np.array([row.time_s for row in side.rows], float)).mean() for side in (base, new)
    )
    return float(np.exp(now - old))


def _measure(scratch: Path, name: str, loaded: bool) -> Side:
    with ExitStack() as stack:
        if loaded:
            stack.callback(
                stack.enter_context(subprocess.Popen([sys.executable, "-c", _LOAD])).kill
            )
        command("run", scratch / "sweep.toml", "--out", scratch / name)
    return Side.of(open_run(scratch / name))
