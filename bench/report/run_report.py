"""The page that `robustz report` makes of one stored run, and the data for its interactive part.

A reader can choose solvers and datasets, and the leaderboard and three charts follow. All scoring
is done in Python, so `explorer.js` only selects, adds up and draws. Every table and caption gives
the time limit, since each can be copied into a paper by itself.
"""

import json
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from robustz.helpers.text import counted
from robustz.report import figures
from robustz.report.by_problem import by_problem, rank_sections
from robustz.report.leaderboard import (
    RANKED_BY,
    TALLIES,
    TIME_SHIFT_S,
    explanation,
    leaderboard,
    tallies,
)
from robustz.report.page import App, Chart, Page, Section
from robustz.report.sheet import Cell, Sheet, headings
from robustz.report.solves import (
    NOTHING_IN_COMMON,
    PROBLEM,
    attempted,
    failures,
    improvements,
    time_limit_sentence,
)
from robustz.report.style import Picture, Style, solver_styles, web_style
from robustz.store.alerts import false_bound_alerts, run_alerts
from robustz.store.folder import Run

_MOST_PROBLEMS_SHOWN = 200
_CHARTS = (
    Chart(
        "live-convergence",
        "Convergence of the selection",
        "The primal gap to the optimum or the best known Z, averaged over the leaderboard's "
        "problems. It is 100% until a solve has a matching. Drag to zoom; double-click to go back.",
    ),
    Chart(
        "live-solves",
        "Each solve",
        "Point at a mark to read its values, and click it to see that problem below. Of marks "
        "that would hide each other, one is drawn; choose fewer datasets to see the rest.",
    ),
    Chart("live-problem", "One problem", "Each better matching that a solver had in time."),
)
_NUMBERS = ("seed", "z", "primal_gap", "primal_integral", "charged_s", "time_s", "time_limit")
_TIMES = ("primal_integral", "charged_s", "time_s", "seconds")


def run_report(
    run: Run, alpha: float, lead: Sequence[Sheet | Picture] = (), is_ranked: bool = True
) -> Page:
    """Return the report on a run, which opens with the sections in ``lead``.

    Unless it ``is_ranked``, it has nothing that rests on the problems that every solver ran.
    """
    time_limit = time_limit_sentence(run.frame)

    def with_time_limit(section: Sheet | Picture | Chart) -> Section:
        if isinstance(section, Sheet):
            return replace(section, note=(section.note + time_limit).strip())
        return replace(section, caption=section.caption + time_limit)

    sections: list[Section] = list(map(with_time_limit, lead))
    if is_ranked:
        sections.append(leaderboard(run.frame, alpha))
    appendix = []
    app = None
    solves = attempted(run.frame)
    if not solves.empty:
        styles = solver_styles(solves.solver)
        steps = improvements(run, solves)
        if is_ranked:
            app = _explorer(run, solves, steps, styles, alpha)
            sections += map(with_time_limit, _CHARTS)
        problems = by_problem(solves, list(styles))
        if len(problems.rows) > _MOST_PROBLEMS_SHOWN:
            appendix.append(problems)
        else:
            sections.append(problems)
        if is_ranked:
            sections += rank_sections(solves)
            over_time = [figures.convergence(solves, steps, styles)] if len(steps) else []
            sections += map(with_time_limit, [*over_time, *figures.profiles(solves, steps, styles)])
        sections += map(with_time_limit, _pictures(run, solves, styles, alpha))
    failed = failures(run.frame)
    if failed.rows:
        sections.append(failed)
    sections += map(with_time_limit, [_datasets_sheet(run), _solvers_sheet(run)])
    datasets = run.manifest.datasets.items()
    notes = [f"{label}: {note}" for label, entry in datasets for note in entry.notes]
    alerts = [*false_bound_alerts(run), *run_alerts(run), *run.manifest.merge_notes, *notes]
    title = run.manifest.title or "robustz report"
    return Page(title, _summary(run), sections, alerts, app, appendix)


def _pictures(
    run: Run, solves: pd.DataFrame, styles: dict[str, Style], alpha: float
) -> list[Picture]:
    """Return the figures that do not need problems which every solver ran."""
    pictures = list(figures.tuning(solves, run.manifest.solvers))
    pictures.append(figures.gap_against_time(solves, styles))
    # A problem of the library has one n, and so no curve.
    in_library = {label for label, entry in run.manifest.datasets.items() if entry.library}
    studies = [dataset for dataset in solves.dataset.unique() if dataset not in in_library]
    return pictures + [figures.curves(solves, dataset, styles, alpha) for dataset in studies]


def _summary(run: Run) -> str:
    """Return the line that says when, where and with which versions the run was made."""
    environment = run.manifest.environment
    versions = ", ".join(f"{name} {version}" for name, version in environment.versions.items())
    commit = f" at commit {environment.revision}" if environment.commit else ""
    summary = (
        f"{counted(len(run.rows), 'solve')}{commit}, {environment.started:%Y-%m-%d}, "
        f"on {environment.machine}. {versions}."
    )
    return " ".join(filter(None, [summary, _library_version(run)]))


def _library_version(run: Run) -> str:
    versions = sorted({problem.version for problem in run.manifest.library_problems.values()})
    return f"The library is at version {' and '.join(map(str, versions))}." if versions else ""


def _datasets_sheet(run: Run) -> Sheet:
    counts = ("treated", "control", "allowed pairs", "class pairs", "largest n")
    columns = headings("dataset", *(f"{title}:," for title in counts), "credit")
    rows: list[list[Cell]] = [
        [label, d.treated, d.control, d.pairs, d.class_pairs, d.max_pairs, d.credit]
        for label, d in run.manifest.datasets.items()
    ]
    return Sheet("datasets", "Datasets", columns, rows, _library_version(run))


def _solvers_sheet(run: Run) -> Sheet:
    rows = []
    for label, entry in run.manifest.solvers.items():
        options = json.dumps(entry.options, ensure_ascii=False) if entry.options else ""
        rows.append([label, entry.name, options, entry.code[:8]])
    return Sheet("solvers", "Solvers", headings("label", "solver", "options", "code digest"), rows)


def _explorer(
    run: Run, solves: pd.DataFrame, steps: pd.DataFrame, styles: dict[str, Style], alpha: float
) -> App:
    """Return the page's script and data. To be small, it goes by column, with names numbered."""
    solvers = pd.Index(list(styles))
    datasets = pd.Index(solves.dataset.unique())
    problems = solves.drop_duplicates(PROBLEM)
    problem_numbers = solves.groupby(PROBLEM, sort=False).ngroup().to_numpy()
    solver_numbers = solvers.get_indexer(pd.Index(solves.solver))
    # As in a race, a problem's *field* is the set of the solvers that ran it. The leaderboard is
    # summed by field, since a problem counts only if all the chosen solvers are in its field.
    ran = np.zeros((len(problems), len(solvers)), bool)
    ran[problem_numbers, solver_numbers] = True
    fields, field_numbers = np.unique(ran, axis=0, return_inverse=True)
    field = pd.Series(field_numbers.ravel()[problem_numbers], solves.index, name="field")
    totals, counts = tallies(solves, alpha, [solves.solver, solves.dataset, field])
    messages = (": " + solves.message).where(solves.message != "", "")
    remark_numbers, remarks = pd.factorize(solves.status + messages)
    tags = {
        label: entry.library.tags for label, entry in run.manifest.datasets.items() if entry.library
    }
    data = {
        "solvers": [{"name": name, **web_style(style)} for name, style in styles.items()],
        "datasets": [{"name": name, "tags": tags.get(name, [])} for name in datasets],
        "fields": fields.tolist(),
        "board": {
            "explanation": explanation(solves, alpha),
            "nothingInCommon": NOTHING_IN_COMMON,
            "field": totals.index.get_level_values("field").tolist(),
            "columns": [tally._asdict() for tally in TALLIES],
            "rankedBy": RANKED_BY,
            "shift": TIME_SHIFT_S,
            "solver": solvers.get_indexer(totals.index.get_level_values("solver")).tolist(),
            "dataset": datasets.get_indexer(totals.index.get_level_values("dataset")).tolist(),
            "totals": totals.to_numpy().tolist(),
            "counts": counts.to_numpy().tolist(),
        },
        "problems": {
            "dataset": datasets.get_indexer(pd.Index(problems.dataset)).tolist(),
            "field": field[problems.index].tolist(),
            "isProved": problems.optimum.notna().tolist(),
            **{name: problems[name].tolist() for name in ("sense", "n", "best_known")},
        },
        "solves": {
            "solver": solver_numbers.tolist(),
            "problem": problem_numbers.tolist(),
            "remark": remark_numbers.tolist(),
            **{name: _rounded(solves[name]) for name in _NUMBERS},
        },
        "remarks": remarks.tolist(),
        "steps": {
            "solve": solves.index.get_indexer(pd.Index(steps.solve)).tolist(),
            **{name: _rounded(steps[name]) for name in ("seconds", "z", "gap")},
        },
    }
    return App("explorer.js", data)


def _rounded(values: pd.Series) -> list[float]:
    """Return a column without the last digits, which are noise and would only swell the page."""
    digits = 6 if values.name in _TIMES else 9
    return [float(f"{value:.{digits}g}") for value in values.tolist()]
