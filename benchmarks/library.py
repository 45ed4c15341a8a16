"""The library's reference runs, and where another method beats `exact`."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import Figure, command
from robustz.core.problem import sign_of
from robustz.core.statistic import exceeds, held_at, primal_gap
from robustz.datasets.library import select
from robustz.helpers.files import write_atomically
from robustz.plugins.registry import REFERENCE_SOLVER
from robustz.report.sheet import Cell, Heading, Sheet
from robustz.store.folder import Run, open_run
from robustz.store.results import current_records

_CLEARLY = 0.01
_PRACTICE_GAP = 0.001
# By time limit: the problems, and the methods that must not be clearly ahead.
_RUNS = {1: ("v1", ["local-search"]), 10: ("all", ["local-search", "ilp-grid", "minlp-scip"])}
# The log and the instances would be extracts of the data.
_KEPT = ("report.md", "results.csv", "figures/*.png")
_FORMATS = {"limit (s)": "d", "problem": "", "solver": "", "its Z": ".6f", "exact's Z": ".6f"}
_FORMATS |= {"its primal gap": ".3%", "exact's primal gap": ".3%"}


def library(scratch: Path, out: Path) -> Iterator[Figure | Sheet]:
    rows: list[list[Cell]] = []
    for limit, (tag, rivals) in _RUNS.items():
        folder = scratch / f"library-{limit}s"
        flags = "--tag", tag, "--time-limit", limit, "--workers", 2
        command("run", "library", *flags, "--out", folder)
        command("verify", folder)
        command("report", folder)
        for file in (file for pattern in _KEPT for file in folder.glob(pattern)):
            write_atomically(
                out / f"library-{limit}s" / file.relative_to(folder), file.read_bytes()
            )
        run = open_run(folder)
        wins = [[limit, *win] for win in _wins(run)]
        measured = f"{len({win[1] for win in wins})} of {len(run.manifest.datasets)}"
        yield Figure(f"problems on which a heuristic is ahead of exact at {limit} s", measured)
        for rival in rivals:
            far = {win[1] for win in wins if win[2] == rival and _is_clear(*win[3:5])}
            what = f"those on which {rival} is ahead by more than {_CLEARLY:.0%}"
            yield Figure(what, str(len(far)), "0", not far)
        if tag == "all":
            yield _still_open(run, limit)
        rows += wins
    columns = [Heading(*column) for column in _FORMATS.items()]
    note = "Each Z is the best that the solver had when the limit came."
    yield Sheet("library", "Where a heuristic is ahead", columns, rows, note)


def _still_open(run: Run, limit: int) -> Figure:
    """Count the problems of `practice` on which `exact` has not come near its bound."""
    practice = select("practice")
    rows = [row for row in run.rows if row.solver == REFERENCE_SOLVER and row.dataset in practice]
    count = sum(primal_gap(row.z, row.bound) > _PRACTICE_GAP for row in rows)
    what = f"problems of practice on which exact keeps a gap above {_PRACTICE_GAP:.1%} at {limit} s"
    return Figure(what, f"{count} of {len(practice)}", "all", count == len(practice))


def _is_clear(own: Cell, exact: Cell) -> bool:
    assert isinstance(own, float)
    return not isinstance(exact, float) or abs(own - exact) > _CLEARLY * max(1.0, abs(own))


def _wins(run: Run) -> Iterator[list[Cell]]:
    records = current_records(run.records)
    held = {(r.dataset, r.solver): held_at(r.steps, r.time_limit) for r in records}
    for row in run.rows:
        own, exact = held[row.dataset, row.solver], held[row.dataset, REFERENCE_SOLVER]
        sign = sign_of(row.sense)
        if own is not None and (exact is None or exceeds(sign * own, sign * exact)):
            gaps = (primal_gap(z, row.best_known) for z in (own, exact))
            yield [row.dataset, row.solver, own, exact, *gaps]
