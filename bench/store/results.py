"""A run's table of results: a row for the current record of each solve, with its gaps.

Gaps and false bounds are derived from the whole log whenever it is read, and never stored in a
record. So a later solve can sharpen an earlier gap, or expose an earlier claim.
"""

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from robustz.core.library_problem import LibraryProblem
from robustz.core.problem import SENSES, SOLVED, Sense, Status, sign_of
from robustz.core.statistic import (
    exceeds,
    gaps,
    grace,
    held_at,
    p_value,
    primal_gap,
    primal_integral,
)
from robustz.helpers.text import csv_text, label_order
from robustz.plugins.registry import REFERENCE_SOLVER
from robustz.store.manifest import LibraryProblems
from robustz.store.record import ProblemKey, Record


class Row(NamedTuple):
    """The columns of results.csv, which docs/reference/run-folder.md describes."""

    dataset: str
    solver: str
    sense: Sense
    n: int
    repeat: int
    status: Status
    z: float | None
    p_value: float | None
    bound: float | None
    gap: float | None
    gap_rel: float | None
    gap_to: str
    optimum: float | None
    solver_gap: float | None
    time_s: float | None
    cpu_s: float | None
    peak_memory_mb: float | None
    shared_by: int
    loops: int
    yardstick_s: float | None
    seed: int
    time_limit: float
    instance: str
    message: str
    details: str
    best_known: float | None
    primal_gap: float | None
    primal_integral: float | None
    mishap: str
    late: bool
    queued_s: float | None
    cached_s: float | None

    @property
    def unqueued_s(self) -> float:
        """The time less any known wait for a core; or the whole time, if that would leave none."""
        time_s = self.time_s or 0.0
        unqueued = time_s - (self.queued_s or 0.0)
        return unqueued or time_s


def current_records(records: Iterable[Record]) -> list[Record]:
    """Return the records that get a row, in the rows' order.

    That is the last record of each timed solve, from the latest data, code and options that ran
    under its labels.
    """
    solves = [record for record in records if record.role == "solve"]
    latest_subjects = {(record.dataset, record.solver): record.subject for record in solves}
    latest = {
        (record.dataset, record.solver, record.sense, record.n, record.repeat): record
        for record in solves
        if record.subject == latest_subjects[record.dataset, record.solver]
    }
    orders = {solver: label_order(solver) for _, solver in latest_subjects}
    in_order = sorted(latest, key=lambda key: (key[0], orders[key[1]], key[1:]))
    return [latest[identity] for identity in in_order]


def result_rows(records: list[Record], library: LibraryProblems) -> list[Row]:
    """Return the table of results of a whole log."""
    known = _known_by_problem(records, library)
    return [_row(record, known[record.problem_key]) for record in current_records(records)]


def false_bounds(records: list[Record], library: LibraryProblems) -> list[tuple[Record, str]]:
    """Return the current and reference records whose claim a checked matching refutes, and how."""
    known = _known_by_problem(records, library)
    claims = current_records(records) + [record for record in records if record.role == "reference"]
    refutations = ((record, _refutation(record, known[record.problem_key])) for record in claims)
    return [(record, refutation) for record, refutation in refutations if refutation]


def as_csv(rows: list[Row]) -> str:
    """Return the text of results.csv."""
    return csv_text([Row._fields, *rows])


def in_time(record: Record) -> Record:
    """Return what the solver had by its limit and grace: the same object, unless it was late."""
    allowed = record.time_limit + grace(record.time_limit)
    if record.status not in SOLVED or (record.time_s or 0.0) <= allowed:
        return record
    z = held_at(record.steps, allowed)
    if z == record.z and record.bound is None:
        return record
    message = (
        f"late: it answered Z = {record.z:.9g} after {record.time_s:.3g} s, where the limit is "
        f"{record.time_limit:g} s and its grace {grace(record.time_limit):.3g} s"
    )
    cut = replace(record, z=z, bound=None, solver_gap=None, message=message)
    if z is None:
        return replace(cut, status="timeout", mishap=None)
    return replace(cut, status="feasible", mishap=record.mishap or "timeout")


@dataclass(slots=True)
class _Known:
    """What the log and the library show about one problem, with Z signed to be maximised."""

    best: float | None = None
    found_by: str = ""
    bound: float | None = None
    """The reference solver's, or the library's. No other solver's is trusted."""
    matched_by: str = ""
    """If a solver calls the problem infeasible: one that found a matching, in either sense."""
    is_in_library: bool = False

    def target(self) -> tuple[float | None, str]:
        """Return the value that gaps are measured to, and its name for the column ``gap_to``."""
        if self.best is None or self.bound is None or exceeds(self.best, self.bound):
            return self.best, "best"
        if not exceeds(self.bound, self.best):
            return self.best, "optimum"
        # On the library's open problems, solvers are measured against the best known value.
        return (self.best, "best") if self.is_in_library else (self.bound, "bound")


def _known_by_problem(records: list[Record], library: LibraryProblems) -> dict[ProblemKey, _Known]:
    from_library = {key: _known_from_library(each) for key, each in library.items()}
    problems = defaultdict(_Known, from_library)
    for record in records:
        sign = sign_of(record.sense)
        known = problems[record.problem_key]
        if record.z is not None and (known.best is None or sign * record.z > known.best):
            known.best = sign * record.z
            known.found_by = record.solver
        if record.method == REFERENCE_SOLVER and record.bound is not None:
            bound = sign * record.bound
            known.bound = bound if known.bound is None else min(bound, known.bound)
    for record in records:
        if record.status == "infeasible":
            both_senses = (problems.get((record.instance, sense, record.n)) for sense in SENSES)
            finders = (known.found_by for known in both_senses if known and known.best is not None)
            problems[record.problem_key].matched_by = next(finders, "")
    return problems


def _known_from_library(problem: LibraryProblem) -> _Known:
    sign = sign_of(problem.sense)
    return _Known(
        best=None if problem.z is None else sign * problem.z,
        found_by=f"the library ({problem.z_by})",
        bound=None if problem.bound is None else sign * problem.bound,
        is_in_library=True,
    )


def _refutation(record: Record, known: _Known) -> str:
    """Return why a record's bound or its claim of infeasibility is false, or "" if it stands."""
    sign = sign_of(record.sense)
    if record.status == "infeasible" and known.matched_by:
        return f"false claim: it is not infeasible, since {known.matched_by} found a matching"
    if record.bound is None or known.best is None or not exceeds(known.best, sign * record.bound):
        return ""
    witness = f"Z = {sign * known.best:.9g} from {known.found_by}"
    return f"false bound: {record.bound:.9g} is beaten by {witness}"


def _row(stored: Record, known: _Known) -> Row:
    record = in_time(stored)
    refutation = _refutation(stored, known)
    sign = sign_of(record.sense)
    target, gap_to = known.target()
    gap = gap_rel = None
    if record.z is not None and target is not None:
        gap, gap_rel = gaps(sign * record.z, target)
    best_known = None if known.best is None else sign * known.best
    is_infeasible = record.status == "infeasible" and not refutation
    steps = record.steps if record.status in SOLVED and not refutation else ()
    credited_z = record.z if steps else None
    integral = primal_integral(steps, best_known, record.time_limit)
    return Row(
        dataset=record.dataset,
        solver=record.solver,
        sense=record.sense,
        n=record.n,
        repeat=record.repeat,
        status="invalid" if refutation else record.status,
        z=record.z,
        p_value=None if record.z is None else p_value(record.z),
        bound=record.bound,
        gap=gap,
        gap_rel=gap_rel,
        gap_to="" if gap is None else gap_to,
        optimum=best_known if gap_to == "optimum" else None,
        solver_gap=record.solver_gap,
        time_s=record.time_s,
        cpu_s=record.cpu_s,
        peak_memory_mb=record.peak_memory_mb,
        shared_by=record.shared_by,
        loops=record.loops,
        yardstick_s=record.yardstick_s,
        seed=record.seed,
        time_limit=record.time_limit,
        instance=record.instance,
        message=refutation or record.message,
        details=json.dumps(record.details) if record.details else "",
        best_known=best_known,
        primal_gap=None if is_infeasible else primal_gap(credited_z, best_known),
        primal_integral=None if is_infeasible else integral,
        mishap=record.mishap or "",
        late=record is not stored,
        queued_s=record.queued_s,
        cached_s=record.cached_s,
    )
