"""Trials in the settings that real runners and real solvers bring."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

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


class Setting(NamedTuple):
    title: str
    solver: str
    load: Load
    config: dict[str, object]


def _study(size: int, density: float, n: str) -> dict[str, object]:
    return {
        "datasets": [f"synthetic:size={size},density={density},effect=2"],
        "n": n,
        "sense": "max",
    }


SETTINGS = (
    Setting(
        "a shared core",
        "exact",
        "the same core",
        _study(500, 0.02, "300,450") | {"repeats": 12, "min_time": 0.05},
    ),
    Setting("heavy tails", "erratic", "the other core", _study(500, 0.02, "450") | {"repeats": 12}),
    Setting("long solves", "exact", "the other core", _study(4400, 0.02, "3960") | {"repeats": 6}),
)
_FORMATS = {"trial": "d", "load on": "", "a solve (s)": ".3g", "raw time ratio, unchanged": ".2f"}
_FORMATS |= dict.fromkeys(("unchanged", "by asv", "twofold", "by asv "), "")


def in_setting(setting: Setting, scratch: Path) -> Iterator[Figure | Sheet]:
    """Each run has the solver as it is, and twice as slow. The base is the last run's first."""
    names = {"same": setting.solver, "twofold": f"{setting.solver}_twofold"}
    solvers = [{"name": f"{faulty.__file__}:{name}", "label": k} for k, name in names.items()]
    (config := scratch / "harsh.toml").write_text(
        tomli_w.dumps(setting.config | {"solvers": solvers})
    )
    base = only(measure(config, scratch / f"{setting.title}-base", "none"), "same", "s")
    counts: Counter[str] = Counter()
    rows: list[list[Cell]] = []
    for trial in range(TRIALS):
        load: Load = setting.load if is_loaded(trial) else "none"
        run = measure(config, scratch / f"{setting.title}-{trial}", load)
        same, twofold = (only(run, label, "s") for label in names)
        verdicts = _verdicts(base, same, twofold)
        counts.update(f"{name} {verdict}" for name, verdict in verdicts.items())
        seconds = min(row.time_s or 0.0 for row in same.rows)
        shown = (verdicts[name] for name in ("same", "asv same", "twofold", "asv twofold"))
        rows.append([trial + 1, load, seconds, raw_ratio(base, same), *shown])
        base = same

    def figure(what: str, key: str, is_target: bool = False) -> Figure:
        target = ("0", not counts[key]) if is_target else ()
        return Figure(f"{setting.title}: {what}", f"{counts[key]} of {TRIALS}", *target)

    yield figure("false alarms", "same regression", is_target=True)
    if setting.load == "the same core":
        yield figure(
            "the same, in runs without the queue's meter", "unmetered same regression", True
        )
    yield figure("the same, by asv's rule", "asv same regression")
    yield figure("inconclusive on unchanged code", "same inconclusive")
    yield figure("a bare PASS for a twofold slowdown", "twofold pass", is_target=True)
    if setting.load == "the same core":
        yield figure("the same, in runs without the queue's meter", "unmetered twofold pass", True)
    yield figure("the same, by asv's rule", "asv twofold pass")
    yield figure("a twofold slowdown caught", "twofold regression")
    yield Sheet("trials", f"Trials: {setting.title}", [Column(*c) for c in _FORMATS.items()], rows)


def _verdicts(base: Side, same: Side, twofold: Side) -> dict[str, str]:
    def unmetered(side: Side) -> Side:
        """As an older robustz would have stored it."""
        return Side(side.manifest, [row._replace(queued_s=None) for row in side.rows])

    verdicts: dict[str, str] = {}
    for name, new in (("same", same), ("twofold", twofold)):
        verdicts[name] = compare(base, new, Thresholds()).verdict
        verdicts[f"unmetered {name}"] = compare(
            unmetered(base), unmetered(new), Thresholds()
        ).verdict
        verdicts[f"asv {name}"] = "regression" if asv_rule(base, new) else "pass"
    return verdicts
