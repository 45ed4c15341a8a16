"""Taking out the time for which another process held a solver's core.

The yardstick is shorter than a time slice, and so does not feel that. A row says how long it was
queued, where that could be metered. Elsewhere its wall time is set against its CPU time.
"""

import math
from collections.abc import Sequence
from statistics import fmean, median

from robustz.regression.evidence import Caution, Finding, Value, by_solver
from robustz.store.results import Row

_NOTABLE_SHARE = 0.1
# Beyond this multiple of its CPU time, a solver is taken to be waiting for reasons of its own.
_MOST_SHARERS = 6
_CHANGE_IN_ONE, _CHANGE_IN_ALL = math.log(1.1), math.log(1.03)
# A solve of several time slices that was not held up shows that the core was free.
_LONG_S, _UNHINDERED, _LEAST_WITNESSES = 0.02, 1.05, 3
# Another process also evicts the caches, which no meter shows. That has been seen to cost 40%.
_MOST_EVICTION = 1.5
_CAUSE = "another process shared its core"
_NEW_BASE = ". A base that is measured on a free core would end this caution"


def without_contention(values: list[Value]) -> tuple[list[Value], list[Caution]]:
    """The same values, with times that another process cannot have stretched."""
    cleared, cautions = [], []
    for solver, own in by_solver(values).items():
        others = [value for value in values if value.key.solver != solver]
        if side := _contended_side(own, others):
            cleared += [_by_cpu(value) if _is_busy(value) else value for value in own]
            what = (
                f"in the {side} its wall time rose against its CPU time, as when {_CAUSE}; so "
                "it was judged by CPU time, which would not show that it waits longer"
            ) + (_NEW_BASE if side == "base" else "")
            cautions.append(Caution("time", solver, what, is_noise=True))
            continue
        cleared += [Value(v.key, [*map(unqueued, v.old)], [*map(unqueued, v.new)]) for v in own]
        shares = {
            "new run": max(_queued_share(value.new) for value in own),
            "base": max(_queued_share(value.old) for value in own),
        }
        if sides := [side for side, share in shares.items() if share > _NOTABLE_SHARE]:
            what = (
                f"{_CAUSE} in the {' and in the '.join(sides)}, for up to "
                f"{max(shares.values()):.0%} of the time; that wait was not counted"
            ) + (_NEW_BASE if "base" in sides else "")
            cautions.append(Caution("time", solver, what, is_noise=True))
    return cleared, cautions


def may_be_contention(finding: Finding, contended: Sequence[Caution]) -> bool:
    is_contended = any(caution.solver == finding.solver for caution in contended)
    return is_contended and (finding.ratio or 1.0) < _MOST_EVICTION


def _queued_share(rows: Sequence[Row]) -> float:
    return median((row.queued_s or 0.0) / (row.time_s or 1.0) for row in rows)


def unqueued(row: Row) -> Row:
    return _timed(row, (row.time_s or 0.0) - (row.queued_s or 0.0))


def _by_cpu(value: Value) -> Value:
    old, new = ([_timed(row, row.cpu_s or 0.0) for row in rows] for rows in (value.old, value.new))
    return Value(value.key, old, new)


def _timed(row: Row, seconds: float) -> Row:
    return row._replace(time_s=seconds) if seconds else row


def _stretch(rows: Sequence[Row]) -> float:
    """The logarithm of the wall time that no meter explains, over the CPU time."""
    ratios = [(unqueued(row).time_s or 0.0) / row.cpu_s for row in rows if row.time_s and row.cpu_s]
    return fmean(map(math.log, ratios)) if len(ratios) == len(rows) else math.inf


def _is_busy(value: Value) -> bool:
    return max(_stretch(value.old), _stretch(value.new)) <= math.log(_MOST_SHARERS)


def _contended_side(own: list[Value], others: list[Value]) -> str:
    """The side whose unmetered solves look as if they were queued; empty if neither's do."""
    for name, turned in (("new run", False), ("base", True)):
        values, witnesses = ([v.swapped() if turned else v for v in each] for each in (own, others))
        rises = [
            _stretch(value.new) - _stretch(value.old)
            for value in values
            if _is_busy(value) and any(row.queued_s is None for row in value.new)
        ]
        is_stretched = rises and (max(rises) > _CHANGE_IN_ONE or fmean(rises) > _CHANGE_IN_ALL)
        if is_stretched and not _shows_a_free_core(witnesses):
            return name
    return ""


def _shows_a_free_core(values: list[Value]) -> bool:
    rows = (row for value in values for row in value.new)
    long = [
        (r.time_s or 0.0) / r.cpu_s for r in rows if r.cpu_s and r.cpu_s * r.shared_by >= _LONG_S
    ]
    unhindered = sum(1 / _UNHINDERED <= ratio <= _UNHINDERED for ratio in long)
    return len(long) >= _LEAST_WITNESSES and unhindered >= 0.9 * len(long)
