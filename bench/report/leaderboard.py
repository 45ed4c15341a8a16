"""One row for each solver, and a list of the solves that gave no matching."""

import numpy as np
import pandas as pd

from robustz.core.problem import SOLVED
from robustz.core.statistic import OPTIMALITY_TOLERANCE, p_value
from robustz.report.sheet import Cell, Column, Sheet

TIME_SHIFT_S = 0.01


def attempted(results: pd.DataFrame) -> pd.DataFrame:
    """The solves of feasible problems, with the columns that summaries need."""
    # Under limits, only some of the solvers may be able to tell that no matching exists.
    problem = [results.instance, results.n]
    rows = results[~(results.status == "infeasible").groupby(problem).transform("any").astype(bool)]
    solved = rows.status.isin(SOLVED)
    scale = rows.optimum.abs().where(np.isfinite(rows.optimum), 1).clip(lower=1)
    return rows.assign(
        solved=solved,
        at_optimum=solved & (rows.gap_to == "optimum") & (rows.gap <= OPTIMALITY_TOLERANCE * scale),
        charged_s=rows.time_s.where(solved, rows.time_limit),
    )


def shifted_geometric_mean(times: "pd.Series[float]") -> float:
    return float(np.expm1(np.log1p(times / TIME_SHIFT_S).mean()) * TIME_SHIFT_S)


def wrong_verdicts(solves: pd.DataFrame, alpha: float) -> float | None:
    """The share of one solver's tests that conclude otherwise than the true extremes do."""
    known = solves[solves.solved & solves.optimum.notna()]
    if known.empty:
        return None
    tests = known.assign(true_p=known.optimum.map(p_value))
    own, true = (
        tests.pivot(index=["dataset", "n", "repeat"], columns="sense", values=values).reindex(
            columns=["max", "min"]
        )
        for values in ("p_value", "true_p")
    )
    # A sense that is missing compares as False on both sides.
    differs = ((own <= alpha) != (true <= alpha)).any(axis=1)
    differs |= ((own["min"] - own["max"]).abs() <= alpha) != (
        (true["min"] - true["max"]).abs() <= alpha
    )
    return float(differs.mean())


def leaderboard(results: pd.DataFrame, alpha: float) -> Sheet:
    ranked = []
    for solver, solves in attempted(results).groupby("solver"):
        gaps = solves.gap_rel[solves.solved]
        finite = gaps[np.isfinite(gaps)]
        solved, optimal = float(solves.solved.mean()), float(solves.at_optimum.mean())
        time = shifted_geometric_mean(solves.charged_s)
        row: list[Cell] = [
            str(solver),
            len(solves),
            solved,
            optimal,
            float((solves.status == "optimal").mean()),
            float(finite.mean()),
            float(gaps.max()),
            len(gaps) - len(finite),
            time,
            float((solves.shared_by > 1).mean()),
            wrong_verdicts(solves, alpha),
        ]
        ranked.append(((-optimal, -solved, time), row))
    columns = [
        Column("solver"),
        Column("solves", ","),
        *(Column(title, ".1%") for title in ("solved", "optimal", "proved")),
        *(Column(title, ".2%") for title in ("mean gap", "worst gap")),
        Column("∞ gaps", ","),
        Column("time (s)", ".3g"),
        Column("shared", ".0%"),
        Column("wrong verdict", ".1%"),
    ]
    loose = int(results.gap_to.isin(["bound", "best"]).sum())
    note = (
        "Gaps are relative to the proved optimum"
        + (f", except {loose:,} that are to a bound or to the best Z in the run" if loose else "")
        + "; the mean is of the finite ones. Time is a geometric mean shifted by "
        f"{TIME_SHIFT_S} s, with failures counted at the limit. A shared time is one call's time "
        f"divided among many n. A verdict is wrong if rejection or robustness at α = {alpha:g} "
        "differs from the truth."
    )
    rows = [row for _, row in sorted(ranked, key=lambda entry: entry[0])]
    return Sheet("leaderboard", "Leaderboard", columns, rows, note)


def failures(results: pd.DataFrame) -> Sheet:
    failed = results[~results.status.isin(SOLVED)]
    rows: list[list[Cell]] = []
    for key, solves in failed.groupby(["solver", "dataset", "status"]):
        first = solves.iloc[0]
        rows.append([*map(str, key), len(solves), f"{first.sense}, n = {first.n}: {first.message}"])
    columns = [
        *map(Column, ("solver", "dataset", "status")),
        Column("solves", ","),
        Column("the first"),
    ]
    return Sheet("failures", "Solves without a result", columns, rows)


def values(results: pd.DataFrame) -> Sheet:
    """Every solve, for a run that is small enough to read."""
    formats = {"dataset": "", "solver": "", "sense": "", "n": "d", "status": ""}
    formats |= {"z": ".6f", "p_value": ".3g", "gap_rel": ".2%", "time_s": ".3g"}
    columns = [Column(*column) for column in formats.items()]
    return Sheet("solves", "Solves", columns, results[list(formats)].to_numpy().tolist())
