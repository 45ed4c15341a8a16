"""The results table: the current records, with gaps to the optimum and false bounds exposed."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

from robustz.core.library_problem import LibraryProblem
from robustz.core.primal import grace, held_at, primal_gap, primal_integral
from robustz.core.problem import SENSES, SOLVED, Sense, Status, sign_of
from robustz.core.statistic import exceeds, gaps, p_value
from robustz.helpers.escaping import csv_text
from robustz.plugins.registry import REFERENCE_SOLVER
from robustz.store.record import Record

if TYPE_CHECKING:
    import pandas as pd


class Row(NamedTuple):
    """The columns of results.csv."""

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
        """The time less the wait for a core, as far as that is known."""
        return (self.time_s or 0.0) - (self.queued_s or 0.0) or self.time_s or 0.0


Listed = Mapping[tuple[str, str, int], LibraryProblem]


@dataclass(slots=True)
class _Known:
    """What the whole log shows about one problem, with Z signed to be maximised."""

    best: float | None = None
    found_by: str = ""
    bound: float | None = None
    """The reference solver's."""
    matched_by: str = ""
    """A solver that found a matching of this n, in either sense."""
    is_listed: bool = False


def current_records(records: Iterable[Record]) -> list[Record]:
    """The last record of each solve, from the latest data, code and options of its labels."""
    solves = [record for record in records if record.role == "solve"]
    subjects = {(record.dataset, record.solver): record.subject for record in solves}
    latest = {
        (record.dataset, record.solver, record.sense, record.n, record.repeat): record
        for record in solves
        if record.subject == subjects[record.dataset, record.solver]
    }
    return [latest[identity] for identity in sorted(latest)]


def result_rows(records: list[Record], listed: Listed) -> list[Row]:
    known = _known(records, listed)
    return [_row(r, known[r.instance, r.sense, r.n]) for r in current_records(records)]


def false_bounds(records: list[Record], listed: Listed) -> list[tuple[Record, str]]:
    """The current and reference records whose bound some checked matching beats, and how."""
    known = _known(records, listed)
    claims = current_records(records) + [record for record in records if record.role == "reference"]
    faults = ((r, _bound_fault(r, known[r.instance, r.sense, r.n])) for r in claims)
    return [(record, fault) for record, fault in faults if fault]


def as_csv(rows: list[Row]) -> str:
    return csv_text([Row._fields, *rows])


def as_frame(rows: list[Row]) -> "pd.DataFrame":
    import pandas as pd

    floats = [name for name, kind in Row.__annotations__.items() if kind == float | None]
    return pd.DataFrame(rows, columns=list(Row._fields)).astype(dict.fromkeys(floats, float))


def _known(records: list[Record], listed: Listed) -> dict[tuple[str, str, int], _Known]:
    problems = {key: _from_library(problem) for key, problem in listed.items()}
    for record in records:
        sign, key = sign_of(record.sense), (record.instance, record.sense, record.n)
        known = problems.get(key) or problems.setdefault(key, _Known())
        if record.z is not None and (known.best is None or sign * record.z > known.best):
            known.best, known.found_by = sign * record.z, record.solver
        if record.method == REFERENCE_SOLVER and record.bound is not None:
            bound = sign * record.bound
            known.bound = bound if known.bound is None else min(bound, known.bound)
    for record in records:
        if record.status == "infeasible":
            both = (problems.get((record.instance, sense, record.n)) for sense in SENSES)
            finders = (known.found_by for known in both if known and known.best is not None)
            problems[record.instance, record.sense, record.n].matched_by = next(finders, "")
    return problems


def _from_library(problem: LibraryProblem) -> _Known:
    sign = sign_of(problem.sense)
    best, bound = (None if each is None else sign * each for each in (problem.z, problem.bound))
    return _Known(best, f"the library ({problem.z_by})", bound, is_listed=True)


def _bound_fault(record: Record, known: _Known) -> str:
    sign = sign_of(record.sense)
    if record.status == "infeasible" and known.matched_by:
        return f"false claim: it is not infeasible, since {known.matched_by} found a matching"
    if record.bound is None or known.best is None or not exceeds(known.best, sign * record.bound):
        return ""
    witness = f"Z = {sign * known.best:.9g} from {known.found_by}"
    return f"false bound: {record.bound:.9g} is beaten by {witness}"


def _row(stored: Record, known: _Known) -> Row:
    record, fault = in_time(stored), _bound_fault(stored, known)
    sign, target, gap_to = sign_of(record.sense), known.best, "best"
    if target is not None and known.bound is not None and not exceeds(target, known.bound):
        if not exceeds(known.bound, target):
            gap_to = "optimum"
        elif not known.is_listed:
            target, gap_to = known.bound, "bound"
    gap = gap_rel = None
    if record.z is not None and target is not None:
        gap, gap_rel = gaps(sign * record.z, target)
    best_known = None if known.best is None else sign * known.best
    is_moot = record.status == "infeasible" and not fault
    steps = record.steps if record.status in SOLVED and not fault else ()
    integral = primal_integral(steps, best_known, record.time_limit)
    return Row(
        dataset=record.dataset,
        solver=record.solver,
        sense=record.sense,
        n=record.n,
        repeat=record.repeat,
        status="invalid" if fault else record.status,
        z=record.z,
        p_value=None if record.z is None else p_value(record.z),
        bound=record.bound,
        gap=gap,
        gap_rel=gap_rel,
        gap_to="" if gap is None else gap_to,
        optimum=sign * target if target is not None and gap_to == "optimum" else None,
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
        message=fault or record.message,
        details=json.dumps(record.details) if record.details else "",
        best_known=best_known,
        primal_gap=None if is_moot else primal_gap(record.z if steps else None, best_known),
        primal_integral=None if is_moot else integral,
        mishap=record.mishap or "",
        late=record is not stored,
        queued_s=record.queued_s,
        cached_s=record.cached_s,
    )


def in_time(record: Record) -> Record:
    """What the solver had by then. It is the record itself unless something came later."""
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
