"""The report on one run."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from robustz.helpers.wording import counted
from robustz.report.by_problem import by_problem
from robustz.report.curves import curves
from robustz.report.explorer import CHARTS, explorer
from robustz.report.leaderboard import leaderboard
from robustz.report.page import Chart, Page, Section
from robustz.report.profiles import convergence, gap_against_time, profiles
from robustz.report.rank_tests import rank_sections
from robustz.report.sheet import Cell, Column, Sheet
from robustz.report.solves import attempted, failures, improvements, time_limits
from robustz.report.style import Picture, solver_styles
from robustz.store.alerts import run_alerts
from robustz.store.folder import Run
from robustz.store.verification import false_bound_alerts

_MOST_PROBLEMS_SHOWN = 200


def run_report(run: Run, alpha: float, lead: Sequence[Sheet | Picture] = ()) -> Page:
    solves, failed = attempted(run.frame), failures(run.frame)
    timed = partial(_with_time_limits, time_limits(run.frame))
    sections: list[Section] = [*map(timed, lead), leaderboard(run.frame, alpha)]
    app, appendix = None, []
    if not solves.empty:
        styles, steps = solver_styles(solves.solver), improvements(run, solves)
        app, table = explorer(run, solves, steps, styles, alpha), by_problem(solves, list(styles))
        appendix = [table] if len(table.rows) > _MOST_PROBLEMS_SHOWN else []
        sections += [*map(timed, CHARTS), *([] if appendix else [table]), *rank_sections(solves)]
        pictures = [convergence(solves, steps, styles)] if len(steps) else []
        pictures += [*profiles(solves, steps, styles), gap_against_time(solves, styles)]
        # A problem of the library has one n, and so no curve.
        listed = {label for label, entry in run.manifest.datasets.items() if entry.library}
        studies = (dataset for dataset in solves.dataset.unique() if dataset not in listed)
        pictures += [curves(solves, dataset, styles, alpha) for dataset in studies]
        sections += map(timed, pictures)
    sections += [*([failed] if failed.rows else []), timed(_datasets(run)), timed(_solvers(run))]
    environment = run.manifest.environment
    versions = ", ".join(f"{name} {version}" for name, version in environment.versions.items())
    commit = f" at commit {environment.revision}" if environment.commit else ""
    summary = (
        f"{counted(len(run.rows), 'solve')}{commit}, {environment.started:%Y-%m-%d}, "
        f"on {environment.machine}. {versions}.{_library_version(run)}"
    )
    notes = [
        f"{label}: {note}" for label, entry in run.manifest.datasets.items() for note in entry.notes
    ]
    title = run.manifest.title or "robustz report"
    alerts = [*false_bound_alerts(run), *run_alerts(run), *run.manifest.merge_notes, *notes]
    return Page(title, summary, sections, alerts, app, appendix)


def _with_time_limits(sentence: str, section: Sheet | Picture | Chart) -> Section:
    if isinstance(section, Sheet):
        return replace(section, note=(section.note + sentence).strip())
    return replace(section, caption=section.caption + sentence)


def _library_version(run: Run) -> str:
    versions = sorted({problem.version for problem in run.manifest.listed.values()})
    return f" The library is at version {' and '.join(map(str, versions))}." if versions else ""


def _datasets(run: Run) -> Sheet:
    counts = ("treated", "control", "allowed pairs", "class pairs", "largest n")
    columns = [Column("dataset"), *(Column(title, ",") for title in counts), Column("credit")]
    rows: list[list[Cell]] = [
        [label, d.treated, d.control, d.pairs, d.class_pairs, d.max_pairs, d.credit]
        for label, d in run.manifest.datasets.items()
    ]
    return Sheet("datasets", "Datasets", columns, rows, _library_version(run).strip())


def _solvers(run: Run) -> Sheet:
    rows = [
        [
            label,
            entry.name,
            json.dumps(entry.options, ensure_ascii=False) if entry.options else "",
            entry.code[:8],
        ]
        for label, entry in run.manifest.solvers.items()
    ]
    return Sheet(
        "solvers", "Solvers", [*map(Column, ("label", "solver", "options", "code digest"))], rows
    )
