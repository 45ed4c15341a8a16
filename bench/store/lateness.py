"""An answer that comes after the time limit and its grace earns nothing."""

from dataclasses import replace

from robustz.core.primal import grace, held_at
from robustz.core.problem import SOLVED
from robustz.store.record import Record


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
