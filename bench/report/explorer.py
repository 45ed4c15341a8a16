"""What the interactive part of a run's page is given. `explorer.js` draws it."""

from typing import Any

import pandas as pd

from robustz.report.leaderboard import RANKED_BY, TALLIES, TIME_SHIFT_S, explanation, tallies
from robustz.report.page import App, Chart
from robustz.report.solves import NOTHING_IN_COMMON, PROBLEM, entrants
from robustz.report.style import Style, web_style
from robustz.store.folder import Run

CHARTS = (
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


def explorer(
    run: Run, solves: pd.DataFrame, steps: pd.DataFrame, styles: dict[str, Style], alpha: float
) -> App:
    """Tables go by column, and text as positions in a list, so that a large run stays small."""
    solvers, datasets = pd.Index(list(styles)), pd.Index(solves.dataset.unique())
    codes, fields = pd.factorize(entrants(solves))
    field = pd.Series(codes, solves.index, name="field")
    problems = solves.drop_duplicates(PROBLEM)
    totals, counts = tallies(solves, alpha, [solves.solver, solves.dataset, field])
    remarks, texts = pd.factorize(
        solves.status + (": " + solves.message).where(solves.message != "", "")
    )
    tags = {label: e.library.tags for label, e in run.manifest.datasets.items() if e.library}
    data: dict[str, Any] = {
        "solvers": [{"name": name, **web_style(style)} for name, style in styles.items()],
        "datasets": [{"name": name, "tags": tags.get(name, [])} for name in datasets],
        # A field is the set of the solvers that ran a problem.
        "fields": [solvers.isin(each).tolist() for each in fields],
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
            "solver": solvers.get_indexer(pd.Index(solves.solver)).tolist(),
            "problem": solves.groupby(PROBLEM, sort=False).ngroup().tolist(),
            "remark": remarks.tolist(),
            **{name: _short(solves[name]) for name in _NUMBERS},
        },
        "remarks": texts.tolist(),
        "steps": {
            "solve": solves.index.get_indexer(pd.Index(steps.solve)).tolist(),
            **{name: _short(steps[name]) for name in ("seconds", "z", "gap")},
        },
    }
    return App("explorer.js", data)


def _short(values: pd.Series) -> list[float]:
    """The last digits of a time are noise, and would only swell the page."""
    digits = 6 if values.name in _TIMES else 9
    return [float(f"{value:.{digits}g}") for value in values.tolist()]
