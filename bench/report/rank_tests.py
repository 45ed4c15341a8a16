"""Whether solvers differ by more than chance, as Demšar (2006) advises for many problems."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats

from robustz.helpers.wording import abridged
from robustz.report.page import Prose
from robustz.report.sheet import Cell, Column, Sheet
from robustz.report.solves import PROBLEM, time_limits

MEASURES = {"primal_gap": "primal gap", "primal_integral": "primal integral"}
_LEAST_PROBLEMS = 2
# Equal matchings can differ in the last digits of Z, which must not count as a win.
_DECIMALS = 9


def common_scores(solves: pd.DataFrame, measure: str) -> pd.DataFrame:
    """The mean over seeds, with a row for each problem that every solver (a column) was given."""
    given = solves[solves.status != "unavailable"]
    means = given.groupby([*PROBLEM, "solver"])[measure].mean()
    return means.unstack("solver").dropna().round(_DECIMALS)


def rank_sections(solves: pd.DataFrame) -> Iterator[Sheet | Prose]:
    scores = {name: common_scores(solves, measure) for measure, name in MEASURES.items()}
    problems, solvers = scores["primal gap"].shape
    if solvers < 2:
        return
    if problems < _LEAST_PROBLEMS:
        reason = f"They need two problems that every solver was given, and this run has {problems}."
        yield Prose("ranks", "Rank tests", [reason])
        return
    scope = (
        f"Over the {problems:,} problems that every solver was given, with seeds averaged first."
    )
    if absent := sorted(set(solves.solver) - set(scores["primal gap"].columns)):
        scope += f" Left out, for being unavailable on all: {abridged(absent)}."
    scope += time_limits(solves)
    yield _friedman(scores, scope)
    yield _wilcoxon(scores, scope)


def _friedman(scores: dict[str, pd.DataFrame], scope: str) -> Sheet:
    ranks = pd.DataFrame({name: each.rank(axis=1).mean() for name, each in scores.items()})
    tests = []
    for name, each in scores.items():
        if each.shape[1] > 2 and np.ptp(each.to_numpy(), axis=1).any():
            statistic, p = stats.friedmanchisquare(*each.to_numpy().T)
            tests.append(f" Friedman's test on the {name}: χ² = {statistic:.4g}, p = {p:.3g}.")
    columns = [Column("solver"), *(Column(f"mean rank by {name}", ".2f") for name in scores)]
    rows: list[list[Cell]] = [list(row) for row in ranks.sort_values(list(scores)).itertuples()]
    note = f"{scope} Rank 1 is the best, and ties share their ranks.{''.join(tests)}"
    return Sheet("ranks", "Friedman ranks", columns, rows, note)


def _wilcoxon(scores: dict[str, pd.DataFrame], scope: str) -> Sheet:
    from statsmodels.stats.multitest import multipletests

    rows: list[list[Cell]] = []
    for name, each in scores.items():
        pairs = list(combinations(each.rank(axis=1).mean().sort_values(kind="stable").index, 2))
        leads = [
            (each[second] - each[first]).round(_DECIMALS).to_numpy() for first, second in pairs
        ]
        p_values = [float(stats.wilcoxon(lead).pvalue) if lead.any() else 1.0 for lead in leads]
        adjusted = multipletests(p_values, method="holm")[1].tolist()
        for pair, lead, p, holm in zip(pairs, leads, p_values, adjusted, strict=True):
            counts = (int(which.sum()) for which in (lead > 0, lead == 0, lead < 0))
            rows.append([name, *pair, *counts, p, holm])
    columns = [
        *map(Column, ("measure", "solver", "against")),
        *(Column(title, ",") for title in ("better", "equal", "worse")),
        *(Column(title, ".3g") for title in ("p", "Holm's p")),
    ]
    note = (
        f"{scope} The signed-rank test is two-sided, and leaves out equal scores. Holm's "
        "correction covers the pairs of one measure. Problems of one study are not independent, so "
        "with many of them these p-values are too small."
    )
    return Sheet("pairwise", "Paired Wilcoxon tests", columns, rows, note)
