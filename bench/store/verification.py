"""Checking every stored matching and Z again."""

import csv
import math
from collections.abc import Iterator
from functools import cache
from itertools import pairwise

from robustz.core.checker import check_class_counts, z_of
from robustz.core.instance import Instance
from robustz.core.problem import FAULTS, SOLVED, sign_of
from robustz.core.statistic import exceeds
from robustz.helpers.errors import InputError
from robustz.helpers.escaping import csv_cell
from robustz.store.folder import TABLE, Run
from robustz.store.instances import load_instance
from robustz.store.record import Record, unpack_matching
from robustz.store.results import current_records, in_time


def describe(record: Record) -> str:
    problem = f"{record.dataset}, {record.sense}, n = {record.n}"
    return f"{record.solver} on {problem}, repeat {record.repeat}"


def false_bound_alerts(run: Run) -> list[str]:
    """One line for each solver that claimed a bound which a checked matching beats."""
    by_solver: dict[str, list[str]] = {}
    for record, fault in run.false_bounds:
        by_solver.setdefault(record.solver, []).append(f"{describe(record)}: {fault}")
    return list(map(_alert, by_solver.values()))


def fault_lines(run: Run) -> list[str]:
    """What `--strict` does not let pass: false bounds, invalid results and errors."""
    by_cause: dict[tuple[str, str], list[str]] = {}
    for record in current_records(run.records):
        for cause in {record.status, record.mishap} & FAULTS:
            line = f"{describe(record)}: {cause}: {record.message}"
            by_cause.setdefault((record.solver, str(cause)), []).append(line)
    return [*false_bound_alerts(run), *map(_alert, by_cause.values())]


def _alert(faults: list[str]) -> str:
    return f"FAULT: {faults[0]} ({len(faults):,} such solves)"


def verify(run: Run) -> list[str]:
    """Everything that is wrong with the run, a line each."""
    instance_of = cache(lambda name: load_instance(run.folder, name))
    faults = []
    for record in run.records:
        instance = instance_of(record.instance)
        try:
            _check(record, instance)
        except InputError as fault:
            faults.append(f"{describe(record)}: {fault}")
    faults += [f"{describe(record)}: {fault}" for record, fault in run.false_bounds]
    return faults + list(_table_faults(run))


def _check(record: Record, instance: Instance) -> None:
    is_too_large, is_infeasible = record.n > instance.max_pairs, record.status == "infeasible"
    if is_infeasible != is_too_large and (is_too_large or not instance.limits):
        raise InputError(
            f"the status is {record.status}, but the largest n is {instance.max_pairs}"
        )
    if record.matching is None:
        if record.status in SOLVED or record.z is not None:
            raise InputError("it has a result but no matching")
        return
    z = z_of(instance, check_class_counts(instance, record.n, unpack_matching(record.matching)))
    if record.z is None or not math.isclose(z, record.z, rel_tol=1e-9, abs_tol=1e-9):
        raise InputError(f"the stored Z is {record.z}, but its matching has Z = {z}")
    sign = sign_of(record.sense)
    if record.trace and not math.isclose(z, record.trace[-1][1], rel_tol=1e-9, abs_tol=1e-9):
        raise InputError(
            f"its trace ends at Z = {record.trace[-1][1]}, but its matching has Z = {z}"
        )
    if any(a[0] > b[0] or sign * a[1] >= sign * b[1] for a, b in pairwise(record.trace)):
        raise InputError("its trace does not improve from step to step")
    if record.status == "optimal" and (
        record.bound is None or exceeds(sign * record.bound, sign * z)
    ):
        raise InputError("it is marked optimal, but its bound does not prove that")


def _table_faults(run: Run) -> Iterator[str]:
    """Rows of results.csv that no record backs. After a kill it may lag the log, which is fine."""
    path = run.folder / TABLE
    if not path.is_file():
        return
    backed: dict[tuple[str, ...], list[float | None]] = {}
    for r in run.records:
        identity = tuple(
            str(csv_cell(part)) for part in (r.dataset, r.solver, r.sense, r.n, r.repeat)
        )
        # The table has what came in time. A late Z is real too, and has been checked.
        backed.setdefault(identity, []).extend([in_time(r).z, r.z])
    csv.field_size_limit(2**31 - 1)
    with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
        for number, row in enumerate(csv.DictReader(file), 2):
            identity = tuple(
                str(row.get(key)) for key in ("dataset", "solver", "sense", "n", "repeat")
            )
            if not any(_same(row.get("z"), z) for z in backed.get(identity, [])):
                yield f"{TABLE}, row {number}: no such solve has Z = {row.get('z') or 'none'}"


def _same(text: str | None, z: float | None) -> bool:
    if not text or z is None:
        return not text and z is None
    try:
        return math.isclose(float(text), z, rel_tol=1e-9, abs_tol=1e-9)
    except ValueError:
        return False
