"""The way in from R: it reads the R package's request from a folder, and leaves the answer there.

The R package has no statistics and words no verdict. It saves its tables as .rds files and its
arguments in ``request.json``, and runs `robustz answer-r`. So ``answer.json`` has all that R
shows: the figures, the texts, the plot's dots, and the matchings as row numbers. At first it has
only what the summary needs, and R asks again, for the details, when any other figure is used.
"""

import json
import math
import os
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from robustz.analysis.computing.clock import Clock
from robustz.analysis.computing.running import EVERY_FIGURE, Observer, RobustRun, Step
from robustz.analysis.computing.single_matching import Inference
from robustz.analysis.dataframes import ARGUMENTS, OUTPUTS, read_arguments
from robustz.analysis.presenting import phrases
from robustz.analysis.presenting.exports import as_record, matched_rows, reference_listings
from robustz.analysis.presenting.paper import write_up
from robustz.analysis.result import SECONDS_TO_DRAW, as_text
from robustz.datasets.building import build_sample
from robustz.datasets.closeness import ExternalDistance
from robustz.datasets.own_matching import UNNAMED_MATCHING
from robustz.datasets.tables.file_format import FileFormat
from robustz.datasets.tables.reading import parse_table
from robustz.datasets.tables.table import Table
from robustz.helpers.errors import unknown_name
from robustz.helpers.files import PAGE, require_replaceable, strict_json, write_atomically
from robustz.helpers.options import Arguments, options_of
from robustz.solvers.budget import Budget

# R has one more argument than Python, since its columns can carry labels.
_LABELS = {"value_labels": options_of(FileFormat)["value_labels"]}
_OUTPUTS = OUTPUTS | {"--report": "write_report()", "--details": "summary()"}
R = Arguments(ARGUMENTS | _LABELS, equals=" = ", true="TRUE", sequence="c({})", outputs=_OUTPUTS)
# The names in the result that the summary's steps leave open.
_DETAILS = [
    *("results", "robust_from", "every_rejects_from", "mean_difference", "risk_ratio"),
    *("interval", "closest", "breakdown_slack", "balance", "notes"),
]
_POLL_S = 0.001


def answer(folder: Path, report: Path | None, observer: Observer) -> None:
    """Run the test that ``folder`` asks for, and write ``answer.json``, and any ``report``."""
    if report:
        require_replaceable(report, PAGE)
    asked = json.loads((folder / "request.json").read_bytes())
    for name in asked["options"]:
        if name not in R.options:
            raise unknown_name("argument", name, R.options, " in robust_test")
    with R.in_force():
        design, file_format, request = read_arguments(asked["options"])
        table = _read(folder / "data.rds", "the data frame", file_format)
        listed = _read_if_there(folder / "pairs.rds", "the list of pairs")
        matching = _read_if_there(folder / "matching.rds", UNNAMED_MATCHING)
        distance = None
        if description := asked.get("distance"):  # MatchIt's, as Euclidean coordinates
            coordinates = _read(folder / "coordinates.rds", "the coordinates", FileFormat())
            distance = ExternalDistance(coordinates.frame.to_numpy(float), description)
        estimator = None
        if asked.get("has_estimator"):
            estimator = partial(_ask_r, folder, os.getppid())
        sample = build_sample(table, design, listed, matching, distance, estimator)
        run = RobustRun(sample, request, observer)
        clock = Clock(request, held_back=SECONDS_TO_DRAW if report else 0.0)
        run.answer(clock)
        if asked.get("wants_reference_set"):
            lines = pd.concat(reference_listings(run.analysis, Budget(threads=request.cores)))
            lines.assign(row=lines["row"] + 1).to_csv(folder / "reference-set.csv", index=False)
        is_whole = bool(report or run.shows_details)
        steps = set(Step) if report else EVERY_FIGURE if is_whole else {Step.GRADE}
        analysis = run.finish(steps, clock)
        if report:
            from robustz.analysis.presenting.report import write_report

            observer.busy("the report")
            write_report(analysis, report, asked["call"])
        contents = _for_r(run, table, is_whole)
        write_atomically(folder / "answer.json", strict_json(contents, indent=None))


def _ask_r(folder: Path, parent: int, rows: pd.DataFrame) -> list[float]:
    """Have R apply its user's estimator to a matching. The rows' index is their number in R."""
    reply = folder / "estimate.bin"
    lines = np.column_stack([rows.index, rows["set"], rows["weight"]])
    lines.astype(float).tofile(folder / "rows.bin")
    print("estimate:", file=sys.stderr, flush=True)
    while not reply.exists():
        if os.getppid() != parent:  # R has gone
            raise KeyboardInterrupt
        time.sleep(_POLL_S)
    estimate: list[float] = np.fromfile(reply).tolist()
    reply.unlink()
    return estimate


def _read(path: Path, name: str, file_format: FileFormat) -> Table:
    return parse_table(path.read_bytes(), name, (), file_format)


def _read_if_there(path: Path, name: str) -> Table | None:
    return _read(path, name, FileFormat()) if path.exists() else None


def _for_r(run: RobustRun, table: Table, is_whole: bool) -> dict[str, Any]:
    """Return the contents of ``answer.json``."""
    analysis = run.analysis
    sample, reference = analysis.sample, analysis.reference_set
    worst_case = phrases.plotted_worst_case(analysis)
    pending = [*_DETAILS, *({"draws", "reruns"} - analysis.estimates.by_chance.keys())]
    pending += ["yours"] * run.is_yours_the_closest
    names = [name for name in analysis.matchings if is_whole or name not in ("min", "max")]
    is_finite = reference.tests.standard_error < math.inf if reference else None
    # R has the table, so a matching needs only its rows' numbers.
    rows = pd.DataFrame({"row": table.frame.index})
    contents = {
        "result": as_record(analysis) | ({} if is_whole else dict.fromkeys(pending)),
        "pending": [] if is_whole else pending,
        "text": as_text(analysis, run.shows_details),
        "matchings": {name: matched_rows(analysis, rows, name).to_dict("list") for name in names},
        "picture": {
            "axis": "\n".join(phrases.estimate_axis(sample)),
            "is_ratio": sample.effect.is_ratio,
            "no_effect": sample.effect.shown(sample.design.null),
            "tests": [
                {"label": label, **{name: getattr(test, name) for name in Inference._fields}}
                for label, test in phrases.plotted_tests(analysis).items()
            ],
            "chance": reference
            and {
                "label": phrases.chance_label(reference.name, reference.tests),
                "estimates": phrases.single_estimates(reference.tests, sample)[is_finite].tolist(),
                "rejects": (reference.tests.rejects[is_finite] > 0).tolist(),
            },
            "worst_case": dict(
                zip(("ends", "labels"), zip(*worst_case, strict=True), strict=False)
            ),
        },
    }
    if is_whole:
        contents |= {"summary": as_text(analysis, True), "write_up": write_up(analysis)}
    return contents
