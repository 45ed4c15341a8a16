"""The solves of a run: which of them count, how they went over time, and which went wrong."""

from typing import Any

import numpy as np
import pandas as pd

from robustz.core.primal import primal_gap
from robustz.core.problem import SOLVED
from robustz.helpers.wording import abridged
from robustz.report.sheet import Cell, Column, Sheet
from robustz.store.folder import Run
from robustz.store.results import current_records

PROBLEM = ["dataset", "sense", "n"]
NOTHING_IN_COMMON = (
    "No problem was run by all these solvers, so each is shown on its own, and none is ranked. "
)


def attempted(results: pd.DataFrame) -> pd.DataFrame:
    """The solves of feasible problems, with the columns that summaries need."""
    # Under limits, only some of the solvers may be able to tell that no matching exists.
    problem = [results.instance, results.n]
    rows = results[~(results.status == "infeasible").groupby(problem).transform("any").astype(bool)]
    solved = rows.status.isin(SOLVED)
    at_best = solved & (rows.primal_gap == 0)
    shortfall = (rows.z - rows.best_known).abs()
    relative = (
        (shortfall / rows.best_known.abs()).fillna(np.inf).where(rows.z != rows.best_known, 0)
    )
    return rows.assign(
        solved=solved,
        at_best=at_best,
        at_optimum=at_best & (rows.gap_to == "optimum"),
        relative_gap=relative.mask(at_best & np.isinf(relative), 0).where(solved),
        charged_s=rows.time_s.where(solved, rows.time_limit),
    )


def entrants(solves: pd.DataFrame) -> "pd.Series[Any]":
    """For each solve, the set of the solvers that ran its problem."""
    solvers, names = pd.factorize(solves.solver)
    problems = solves.groupby(PROBLEM).ngroup().to_numpy()
    ran = np.zeros((problems.max(initial=-1) + 1, len(names)), bool)
    ran[problems, solvers] = True
    kinds, kind_of = np.unique(ran, axis=0, return_inverse=True)
    sets = pd.Series([frozenset(names[kind]) for kind in kinds], dtype=object)
    return sets.take(kind_of.ravel()[problems]).set_axis(solves.index)


def on_common_problems(solves: pd.DataFrame) -> pd.DataFrame:
    """Those of the problems that every solver ran."""
    return solves[entrants(solves).map(len) == solves.solver.nunique()]


def comparable(solves: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """Those on the common problems, or else all; with a sentence that says which."""
    common, problems = on_common_problems(solves), solves.groupby(PROBLEM).ngroups
    if common.empty:
        return solves, "" if solves.empty else NOTHING_IN_COMMON
    if (count := common.groupby(PROBLEM).ngroups) == problems:
        return solves, ""
    return common, f"Only the {count:,} of {problems:,} problems that all these solvers ran count. "


def time_limits(solves: pd.DataFrame) -> str:
    """A sentence for the end of a note or a caption."""
    by_limit = solves.groupby("time_limit").solver.unique()
    if len(by_limit) < 2:
        return "".join(f" The time limit is {limit:g} s." for limit in by_limit.index)
    each = (f"{limit:g} s for {abridged(own, 3)}" for limit, own in by_limit.items())
    return (
        f" The time limits differ, so the primal integrals are not comparable: {'; '.join(each)}."
    )


def improvements(run: Run, solves: pd.DataFrame) -> pd.DataFrame:
    """A row for each better matching within its time limit. ``solve`` is a label of ``solves``."""
    records = current_records(run.records)
    steps = [
        (place, seconds, z, primal_gap(z, run.rows[place].best_known))
        for place in solves.index[solves.solved].tolist()
        for seconds, z in records[place].steps
        if seconds < records[place].time_limit
    ]
    frame = pd.DataFrame(steps, columns=["solve", "seconds", "z", "gap"], dtype=float)
    return frame.astype({"solve": int})


def failures(results: pd.DataFrame) -> Sheet:
    """Being stopped at the limit with a matching is no failure."""
    has_fault = ~results.mishap.isin(["", "timeout"])
    statuses = results.status.mask(has_fault, results.status + ", after " + results.mishap)
    failed = results.assign(status=statuses)[has_fault | ~results.status.isin(SOLVED)]
    rows: list[list[Cell]] = []
    for key, solves in failed.groupby(["solver", "dataset", "status"]):
        first = solves.iloc[0]
        where = f"{first.sense}, n = {first.n}, seed {first.seed}"
        rows.append([*map(str, key), len(solves), f"{where}: {first.message}"])
    columns = [
        *map(Column, ("solver", "dataset", "status")),
        Column("solves", ","),
        Column("the first"),
    ]
    title = "Solves without a result, or with a fault"
    return Sheet("failures", title, columns, rows, time_limits(failed).strip())


def values(results: pd.DataFrame) -> Sheet:
    """Every solve, for a run that is small enough to read."""
    formats = {"dataset": "", "solver": "", "sense": "", "n": "d", "seed": "d", "status": ""}
    formats |= {"z": ".6f", "p_value": ".3g", "gap_rel": ".2%", "gap_to": "", "time_s": ".3g"}
    columns = [Column(*column) for column in formats.items()]
    rows = results[list(formats)].to_numpy().tolist()
    return Sheet("solves", "Solves", columns, rows, time_limits(results).strip())
