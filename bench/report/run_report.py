"""The report on one run."""

import json
from collections.abc import Sequence

from robustz.report.curves import curves
from robustz.report.leaderboard import attempted, failures, leaderboard
from robustz.report.page import Page
from robustz.report.profiles import gap_against_time, performance_profiles
from robustz.report.sheet import Cell, Column, Sheet
from robustz.report.style import Picture, solver_styles
from robustz.store.folder import Run
from robustz.store.verification import false_bound_alerts


def run_report(run: Run, alpha: float, lead: Sequence[Sheet] = ()) -> Page:
    solves, failed = attempted(run.frame), failures(run.frame)
    sections: list[Sheet | Picture] = [*lead, leaderboard(run.frame, alpha)]
    if not solves.empty:
        styles = solver_styles(solves.solver)
        sections += [performance_profiles(solves, styles), gap_against_time(solves, styles)]
        sections += [curves(solves, dataset, styles, alpha) for dataset in solves.dataset.unique()]
    sections += [*([failed] if failed.rows else []), _datasets(run), _solvers(run)]
    environment = run.manifest.environment
    versions = ", ".join(f"{name} {version}" for name, version in environment.versions.items())
    commit = f" at commit {environment.revision}" if environment.commit else ""
    summary = (
        f"{len(run.rows):,} solves{commit}, {environment.started:%Y-%m-%d}, "
        f"on {environment.machine}. {versions}."
    )
    notes = [
        f"{label}: {note}" for label, entry in run.manifest.datasets.items() for note in entry.notes
    ]
    title = run.manifest.title or "robustz report"
    return Page(title, summary, sections, [*false_bound_alerts(run), *notes])


def _datasets(run: Run) -> Sheet:
    counts = ("treated", "control", "allowed pairs", "class pairs", "largest n")
    columns = [Column("dataset"), *(Column(title, ",") for title in counts), Column("credit")]
    rows: list[list[Cell]] = [
        [label, d.treated, d.control, d.pairs, d.class_pairs, d.max_pairs, d.credit]
        for label, d in run.manifest.datasets.items()
    ]
    return Sheet("datasets", "Datasets", columns, rows)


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
