"""Short solves of three real solvers, with and without a load on the other core."""

import os
import tomllib
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

import tomli_w

from benchmarks.calibration import faulty
from benchmarks.calibration.trials import (
    TRIALS,
    Load,
    asv_rule,
    is_loaded,
    measure,
    only,
    raw_ratio,
)
from benchmarks.common import Figure
from robustz.regression.comparison import Side, compare
from robustz.regression.evidence import Thresholds
from robustz.report.sheet import Cell, Column, Sheet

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


def _twofold_config(label: str) -> str:
    config = tomllib.loads(_CONFIG)
    [solver] = (each for each in config["solvers"] if each["label"] == label)
    return tomli_w.dumps(config | {"solvers": [solver | {"name": f"{solver['name']}_twofold"}]})


def usual(scratch: Path) -> Iterator[Figure | Sheet]:
    """Each trial has an unchanged and a faulty run. Its base is the last trial's unchanged one."""
    (config := scratch / "sweep.toml").write_text(_CONFIG)
    counts: Counter[str] = Counter()
    rows: list[list[Cell]] = []
    base = measure(config, scratch / "base", "none")
    for trial in range(TRIALS):
        loaded, slowed = is_loaded(trial), _SOLVERS[trial % len(_SOLVERS)]
        load: Load = "the other core" if loaded else "none"
        same = measure(config, scratch / f"same-{trial}", load)
        with patch.dict(os.environ, {faulty.SLOWED: slowed, faulty.SPOILED: "1"}):
            worse = measure(config, scratch / f"worse-{trial}", load)
        (alone := scratch / "twofold.toml").write_text(_twofold_config(slowed))
        twofold = only(measure(alone, scratch / f"twofold-{trial}", load), slowed, slowed)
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
        judged = compare(base, timed, Thresholds())
        slowdowns = [f for f in judged.regressions if (f.kind, f.solver) == ("time", slowed)]
        is_doubted = any((c.kind, c.solver) == ("time", slowed) for c in judged.cautions)
        found = {(f.kind, f.solver) for f in compare(base, worse, Thresholds()).regressions}
        outcome = {
            "alarm": bool(false_alarms),
            "asv alarm": bool(asv_rule(base, same)),
            "slowdown": bool(slowdowns),
            "slowdown doubted": is_doubted and not slowdowns,
            "asv slowdown": slowed in asv_rule(base, timed),
            "twofold passes": compare(only(base, slowed, slowed), twofold, Thresholds()).verdict
            == "pass",
            "asv twofold passes": not asv_rule(base, twofold),
            "inconclusive": compare(base, same, Thresholds()).verdict == "inconclusive",
            "quality": ("quality", "greedy") in found,
            "proof": ("correctness", "exact") in found,
        }
        counts.update(key for key, happened in outcome.items() if happened)
        answers = [
            "yes" if outcome[key] else "no"
            for key in ("alarm", "asv alarm", "slowdown", "asv slowdown")
        ]
        ratio = next(each.ratio for each in judged.estimates if each.solver == slowed)
        rows.append(
            [
                trial + 1,
                "loaded" if loaded else "quiet",
                raw_ratio(base, same),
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
    yield Figure("that slowdown not caught, but its solver cautioned", tally("slowdown doubted"))
    yield Figure("inconclusive on unchanged code", tally("inconclusive"))
    yield Figure(
        "a bare PASS for a twofold slowdown",
        tally("twofold passes"),
        "0",
        not counts["twofold passes"],
    )
    yield Figure("the same, by asv's rule", tally("asv twofold passes"))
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
