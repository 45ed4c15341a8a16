"""A paper's main table: each problem against each solver, over the seeds."""

import numpy as np
import pandas as pd

from robustz.core.statistic import OPTIMALITY_TOLERANCE
from robustz.helpers.wording import abridged
from robustz.report.sheet import BY_ROW, Cell, Column, Sheet
from robustz.report.solves import PROBLEM, time_limits

_FORMATS = {"best": BY_ROW, "mean": BY_ROW, "SD": BY_ROW, "solved": "d"}
_DIGITS = 6


def by_problem(solves: pd.DataFrame, solvers: list[str]) -> Sheet:
    over_seeds, successful = _over_seeds(solves), set(solves.solver[solves.solved])
    absent = [solver for solver in solvers if solver not in successful]
    solvers = [solver for solver in solvers if solver in successful]
    is_best = _leads(over_seeds.best)
    # A mean of the few seeds that found a matching must not beat a mean of them all.
    is_winner = _leads(over_seeds["mean"].where(_leads(over_seeds.solved / over_seeds.seeds)))
    has_lost_seeds = over_seeds.solved.between(1, over_seeds.seeds - 1).any()
    shown = [name for name in _FORMATS if name != "solved" or has_lost_seeds]
    signs = np.where(over_seeds.index.get_level_values("sense") == "max", 1, -1)
    over_seeds[["best", "mean"]] = over_seeds[["best", "mean"]].mul(signs, axis=0) + 0.0

    known = solves.groupby(PROBLEM).best_known.first()
    rows: list[list[Cell]] = [[*problem, z] for *problem, z in known.reset_index().to_numpy()]
    columns = [Column("dataset"), Column("sense"), Column("n", ","), Column("best known", BY_ROW)]
    wide, bold = over_seeds.unstack("solver"), set[tuple[int, int]]()
    leaders = {"best": is_best, "mean": is_winner}
    flags = {name: each.unstack("solver", fill_value=False) for name, each in leaders.items()}
    for solver in solvers:
        for name in shown:
            for row, value in zip(rows, wide[name, solver].tolist(), strict=True):
                row.append(int(value) if name == "solved" and np.isfinite(value) else value)
            if name in flags and len(solvers) > 1:
                bold |= {(int(row), len(columns)) for row in np.flatnonzero(flags[name][solver])}
            columns.append(Column(name, _FORMATS[name], solver))
    for row, wins in zip(rows, flags["mean"][solvers].to_numpy(), strict=True):
        winners = [solver for solver, has_won in zip(solvers, wins, strict=True) if has_won]
        row.append("; ".join(winners))
    note = _note(over_seeds.seeds, bool(has_lost_seeds))
    if absent:
        note += f" Left out, for having no matching at all: {abridged(absent)}."
    columns.append(Column("winner"))
    note, formats = note + time_limits(solves), list(map(_common_format, rows))
    return Sheet("problems", "Z by problem", columns, rows, note, bold, len(PROBLEM), formats)


def _common_format(row: list[Cell]) -> str:
    """The same decimals throughout a row, so that its values can be compared at a glance."""
    sizes = (abs(cell) for cell in row if isinstance(cell, float) and np.isfinite(cell))
    whole_digits = len(f"{max(sizes, default=0):.0f}")
    return f".{max(_DIGITS - whole_digits, 0)}f" if whole_digits < 2 * _DIGITS else f".{_DIGITS}g"


def _over_seeds(solves: pd.DataFrame) -> pd.DataFrame:
    """By problem and solver, of Z signed so that more is better."""
    signed = solves.z.where(solves.sense == "max", -solves.z).where(solves.solved)
    groups = signed.groupby([solves[column] for column in (*PROBLEM, "solver")])
    frame = groups.agg(["max", "min", "mean", "std", "count", "size"])
    frame.columns = pd.Index(["best", "least", "mean", "SD", "solved", "seeds"])
    # Equal values have no spread, also if they are infinite or differ by their rounding.
    is_constant = np.isclose(frame.best, frame.least, rtol=1e-12, atol=0) & (frame.solved > 1)
    frame.loc[is_constant, "mean"], frame.loc[is_constant, "SD"] = frame.best[is_constant], 0.0
    return frame


def _leads(values: "pd.Series[float]") -> "pd.Series[bool]":
    """Whether each is the largest on its problem, within the tolerance of `optimal`."""
    most, tolerance = values.groupby(level=PROBLEM).transform("max"), OPTIMALITY_TOLERANCE
    return pd.Series(np.isclose(values, most, rtol=tolerance, atol=tolerance), values.index)


def _note(seeds: "pd.Series[int]", has_lost_seeds: bool) -> str:
    count = f"{seeds.min()}" + (f" to {seeds.max()}" if seeds.max() > seeds.min() else "")
    count += " seeds" if seeds.max() > 1 else " seed"
    note = (
        f"Each solver's best Z, mean and standard deviation over {count}. The best of the bests "
        "and of the means are in bold, and the winner has the best mean. A dash means no value."
    )
    if has_lost_seeds:
        note += (
            " Only the solved seeds count, and only the solvers that solved the largest share of "
            "theirs can win."
        )
    return note
