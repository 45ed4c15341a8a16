"""The other end of the R package: its request, and the answer.

docs/explanation/architecture.md describes both.
"""

import json
from pathlib import Path
from typing import Any

import pandas as pd

from robustz.analysis.arguments import R_ARGUMENTS, R, read_arguments
from robustz.analysis.computing.analysis import Analysis, Which
from robustz.analysis.computing.running import Observer, run_test
from robustz.analysis.presenting import sentences as words
from robustz.analysis.presenting.summary import summary, verdict_paragraphs
from robustz.analysis.presenting.write_up import write_up
from robustz.analysis.result import RobustTest
from robustz.datasets.building import build_sample
from robustz.datasets.closeness import Space
from robustz.datasets.own_matching import UNNAMED
from robustz.datasets.tables.file_format import FileFormat
from robustz.datasets.tables.reading import parse_table
from robustz.datasets.tables.table import Table
from robustz.helpers.errors import unknown_name
from robustz.helpers.files import strict_json, write_atomically
from robustz.helpers.outputs import PAGE, require_replaceable


@R.errors()
def answer(folder: Path, report: Path | None, observer: Observer) -> None:
    if report:
        require_replaceable(report, PAGE)
    asked = json.loads((folder / "request.json").read_bytes())
    given = asked["options"]
    for name in given.keys() - R_ARGUMENTS.keys():
        raise unknown_name("argument", name, R_ARGUMENTS, " in robust_test")
    design, form, request = read_arguments(given, R)
    table = _read(folder / "data.rds", "the data frame", form)
    listed, own = (
        _read(path, name, FileFormat()) if path.exists() else None
        for path, name in (
            (folder / "pairs.rds", "the list of pairs"),
            (folder / "matching.rds", UNNAMED),
        )
    )
    space = None
    if description := asked.get("distance"):
        coordinates = _read(folder / "coordinates.rds", "the coordinates", FileFormat()).frame
        space = Space(coordinates.to_numpy(float), description)
    analysis = run_test(build_sample(table, design, listed, own, space), request, observer)
    if report:
        from robustz.analysis.presenting.report import write_report

        observer.busy("the report")
        write_report(analysis, report, asked["call"])
    # R has the table, so a matching needs only its rows' numbers.
    test = RobustTest(analysis, pd.DataFrame({"row": table.frame.index}))
    write_atomically(folder / "answer.json", strict_json(_answer(analysis, test), indent=None))


def _read(path: Path, name: str, form: FileFormat) -> Table:
    return parse_table(path.read_bytes(), name, (), form)


def _answer(analysis: Analysis, test: RobustTest) -> dict[str, Any]:
    matchings: dict[Which, Any] = {
        which: test.matching(which).to_dict("list") for which in analysis.matchings
    }
    return {
        "result": json.loads(test.to_json()),
        "verdict": verdict_paragraphs(analysis),
        "summary": summary(analysis),
        "write_up": write_up(analysis),
        "axis": "\n".join(words.estimate_axis(analysis.sample)),
        "chance": [
            {
                "label": words.chance_label(name, tests),
                "estimates": tests.mean_difference.tolist(),
                "rejects": (tests.rejects > 0).tolist(),
            }
            for name, tests in analysis.appraisal.by_chance.items()
        ],
        "matchings": matchings,
    }
