"""The leaderboard: a row of scores for each solver, ranked by primal gap.

Each score is made from totals and weights that can be added over groups of solves. So the
interactive page can give the leaderboard of any selection, without scoring anything itself.
"""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from robustz.core.statistic import p_value
from robustz.helpers.text import label_order
from robustz.report.sheet import Cell, Heading, Sheet
from robustz.report.solves import (
    PROBLEM,
    attempted,
    comparable,
    on_common_problems,
    time_limit_sentence,
)

# Added to each time before the geometric mean, so that the shortest times do not dominate it.
TIME_SHIFT_S = 0.01


class Tally(NamedTuple):
    """A column of the leaderboard, and the rule that makes it from the solves' values."""

    title: str
    format: str
    rule: Literal["sum", "mean", "max", "shifted"] = "mean"
    """Shifted is the shifted geometric mean."""


TALLIES = (
    Tally("solves", ",", "sum"),
    Tally("primal gap", ".2%"),
    Tally("primal integral (s)", ".3g"),
    Tally("solved", ".1%"),
    Tally("at best known", ".1%"),
    Tally("optimal", ".1%"),
    Tally("proved", ".1%"),
    Tally("mean gap", ".2%"),
    Tally("worst gap", ".2%", "max"),
    Tally("∞ gaps", ",", "sum"),
    Tally("time (s)", ".3g", "shifted"),
    Tally("shared", ".0%"),
    Tally("wrong verdict", ".1%"),
)
RANKED_BY = ("primal gap", "primal integral (s)")


def leaderboard(results: pd.DataFrame, alpha: float) -> Sheet:
    """Return the leaderboard on the problems that every solver ran, or unranked if none is."""
    all_solves = attempted(results)
    solves, scope = comparable(all_solves)
    totals, weights = tallies(solves, alpha, [solves.solver])
    board = pd.DataFrame({t.title: _score(t, totals[t.title], weights[t.title]) for t in TALLIES})
    board = board.loc[sorted(board.index, key=label_order)]
    if not on_common_problems(all_solves).empty:
        board = board.sort_values(list(RANKED_BY), kind="stable")
    rows: list[list[Cell]] = [list(row) for row in board.itertuples()]
    columns = [Heading("solver"), *(Heading(tally.title, tally.format) for tally in TALLIES)]
    note = scope + explanation(all_solves, alpha)
    return Sheet("leaderboard", "Leaderboard", columns, rows, note, stub=1)


def tallies(
    solves: pd.DataFrame, alpha: float, by: list[pd.Series]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return each column's weighted total (or its maximum) and its weight, for each group.

    A solver's seeds share their problem's weight, or more seeds on an easy one would raise it.
    """
    gaps = solves.relative_gap
    columns = {
        "solves": 1,
        "primal gap": solves.primal_gap,
        "primal integral (s)": solves.primal_integral,
        "solved": solves.solved,
        "at best known": solves.at_best,
        "optimal": solves.at_optimum,
        "proved": solves.status == "optimal",
        "mean gap": gaps.where(np.isfinite(gaps)),
        "worst gap": gaps,
        "∞ gaps": np.isinf(gaps),
        "time (s)": np.log1p(solves.charged_s / TIME_SHIFT_S),
        "shared": solves.shared_by > 1,
        "wrong verdict": _wrong_verdicts(solves, alpha),
    }
    values = pd.DataFrame(columns, solves.index).astype(float)
    seeds = solves.groupby([*PROBLEM, "solver"]).seed.transform("size")
    weights = pd.DataFrame(
        {tally.title: 1 / seeds if tally.rule in ("mean", "shifted") else 1.0 for tally in TALLIES}
    )
    weights = weights.where(values.notna(), 0.0)
    reductions = {tally.title: "max" if tally.rule == "max" else "sum" for tally in TALLIES}
    return (values * weights).groupby(by).agg(reductions), weights.groupby(by).sum()


def _score(tally: Tally, total: "pd.Series[float]", weight: "pd.Series[float]") -> pd.Series:
    if tally.rule == "sum":
        return total.astype(int)
    if tally.rule == "shifted":
        return (total / weight).map(np.expm1) * TIME_SHIFT_S
    return total / weight if tally.rule == "mean" else total


def _wrong_verdicts(solves: pd.DataFrame, alpha: float) -> "pd.Series[float]":
    """Return 1 for each test that concludes otherwise than the true extremes do, and else 0.

    A test is a solver's minimum and maximum at one n. Its value stands at the first of the two.
    """
    known = solves[solves.solved & solves.optimum.notna()]
    test = known.groupby(["solver", "dataset", "n", "repeat"]).ngroup()
    found_p = known.p_value
    true_p = known.optimum.map(p_value).astype(float)

    def is_robust(p: "pd.Series[float]") -> "pd.Series[bool]":
        return p.groupby(test).transform("max") - p.groupby(test).transform("min") <= alpha

    rejection_differs = (found_p <= alpha) != (true_p <= alpha)
    robustness_differs = is_robust(found_p) != is_robust(true_p)
    is_wrong = (rejection_differs | robustness_differs).groupby(test).transform("any")
    return is_wrong.astype(float)[~test.duplicated()]


def explanation(solves: pd.DataFrame, alpha: float) -> str:
    """Return the note that says what the leaderboard's columns mean."""
    problems = solves.drop_duplicates(PROBLEM)
    reference = "the proved optimum"
    if unproved := int(problems.optimum.isna().sum()):
        reference += (
            f", or to the best known Z on the {unproved:,} of {len(problems):,} problems whose "
            "optimum is unknown"
        )
    return (
        f"Gaps are to {reference}. The order is by primal gap, which is at most 100%, and is 100% "
        "for a failure; the primal integral is its area up to the time limit. The mean and worst "
        "gap are unbounded, and leave failures out. Time is a geometric mean shifted by "
        f"{TIME_SHIFT_S} s, with failures counted at the limit. A shared time is one call's time "
        f"divided among many n. A verdict is wrong if rejection or robustness at α = {alpha:g} "
        f"differs from the truth, where that is proved.{time_limit_sentence(solves)}"
    )
