"""One row for each solver. It is made of sums, so a page can add up any selection."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from robustz.core.statistic import p_value
from robustz.report.sheet import Cell, Column, Sheet
from robustz.report.solves import (
    NOTHING_IN_COMMON,
    PROBLEM,
    attempted,
    comparable,
    time_limits,
)

TIME_SHIFT_S = 0.01


class Tally(NamedTuple):
    title: str
    format: str
    rule: Literal["sum", "mean", "max", "shifted"] = "mean"


TALLIES = (
    Tally("solves", ",", "sum"),
    Tally("primal gap", ".2%"),
    Tally("primal integral (s)", ".3g"),
    *(Tally(title, ".1%") for title in ("solved", "at best known", "optimal", "proved")),
    Tally("mean gap", ".2%"),
    Tally("worst gap", ".2%", "max"),
    Tally("∞ gaps", ",", "sum"),
    Tally("time (s)", ".3g", "shifted"),
    Tally("shared", ".0%"),
    Tally("wrong verdict", ".1%"),
)
RANKED_BY = ("primal gap", "primal integral (s)")
_HOW_TO_JOIN = {tally.title: "max" if tally.rule == "max" else "sum" for tally in TALLIES}


def tallies(
    solves: pd.DataFrame, alpha: float, by: list[pd.Series]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """For each group: each column's weighted total or its maximum, and the weight of its values.

    A solver's seeds share their problem's weight, or more seeds on an easy one would raise it.
    """
    gaps = solves.relative_gap
    values = {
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
        "wrong verdict": wrong_verdicts(solves, alpha),
    }
    frame = pd.DataFrame(values, solves.index).astype(float)
    seeds = solves.groupby([*PROBLEM, "solver"]).seed.transform("size")
    weights = pd.DataFrame(
        {t.title: 1 / seeds if t.rule in ("mean", "shifted") else 1.0 for t in TALLIES}
    ).where(frame.notna(), 0.0)
    return (frame * weights).groupby(by).agg(_HOW_TO_JOIN), weights.groupby(by).sum()


def wrong_verdicts(solves: pd.DataFrame, alpha: float) -> "pd.Series[float]":
    """Whether a test concludes otherwise than the true extremes do, at the test's first solve."""
    known = solves[solves.solved & solves.optimum.notna()]
    test = known.groupby(["solver", "dataset", "n", "repeat"]).ngroup()
    own, true = known.p_value, known.optimum.map(p_value).astype(float)

    def is_robust(p: "pd.Series[float]") -> "pd.Series[bool]":
        return p.groupby(test).transform("max") - p.groupby(test).transform("min") <= alpha

    differs = ((own <= alpha) != (true <= alpha)) | (is_robust(own) != is_robust(true))
    return differs.groupby(test).transform("any").astype(float)[~test.duplicated()]


def leaderboard(results: pd.DataFrame, alpha: float) -> Sheet:
    solves, scope = comparable(every := attempted(results))
    totals, counts = tallies(solves, alpha, [solves.solver])
    board = pd.DataFrame({t.title: _finish(t, totals[t.title], counts[t.title]) for t in TALLIES})
    if scope != NOTHING_IN_COMMON:
        board = board.sort_values(list(RANKED_BY), kind="stable")
    rows: list[list[Cell]] = [list(row) for row in board.itertuples()]
    columns = [Column("solver"), *(Column(tally.title, tally.format) for tally in TALLIES)]
    note = scope + explanation(every, alpha)
    return Sheet("leaderboard", "Leaderboard", columns, rows, note, stub=1)


def explanation(solves: pd.DataFrame, alpha: float) -> str:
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
        f"differs from the truth, where that is proved.{time_limits(solves)}"
    )


def _finish(tally: Tally, total: "pd.Series[float]", count: "pd.Series[float]") -> pd.Series:
    if tally.rule == "sum":
        return total.astype(int)
    if tally.rule == "shifted":
        return (total / count).map(np.expm1) * TIME_SHIFT_S
    return total / count if tally.rule == "mean" else total
