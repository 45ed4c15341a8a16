"""What runs inside a worker process."""

import gc
import statistics
import sys
import time
import traceback
import zlib
from collections import deque
from collections.abc import Container, Mapping
from contextlib import suppress
from dataclasses import FrozenInstanceError, dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from robustz.core.instance import Instance, to_arrays
from robustz.core.problem import Solution, Status
from robustz.helpers.errors import one_line
from robustz.plugins import registry, solving
from robustz.plugins.declaration import Solver
from robustz.plugins.inbox import Inbox
from robustz.plugins.programs.process_tree import adopt_orphans
from robustz.plugins.programs.running import program_in
from robustz.store.instances import load_instance
from robustz.store.record import Record
from robustz.sweep import bootstrap, meters
from robustz.sweep.fingerprint import code_digest
from robustz.sweep.meters import QueueWatch, Usage, measured
from robustz.sweep.task import Method, Task

_INSTANCE_CACHE_BYTES = 32 * 2**20
_YARDSTICK_LIFE_S = 0.05
_CHANGED = "the solver tried to change the instance, which is read-only; work on a copy"

_instances: dict[str, tuple[Instance, int]] = {}
_yardstick = [0.0, -_YARDSTICK_LIFE_S]


@dataclass(frozen=True)
class Description:
    options: Mapping[str, Any]
    summary: str = ""
    shares: bool = False
    has_warm_up: bool = False
    unavailable: str = ""
    broken: str = ""
    depends_on: tuple[str, ...] = ()
    folder: str = ""
    """Where an installed solver's module lies."""


def describe(
    name: str, address: registry.Address, code: str, options: Mapping[str, Any]
) -> Description:
    """Import a solver and check its options. Only the user's slips are raised."""
    try:
        solver = _load(address, code)
    except registry.NoSuchFunctionError:
        raise
    except BaseException as error:
        traceback.print_exc()
        return Description(options, broken=f"cannot be imported: {_explain(error)}")
    completed = solver.complete_options(options, name)
    try:
        unavailable = solver.why_unavailable(completed) or ""
    except Exception as error:
        unavailable = _explain(error)
    declared = solver.summary, bool(solver.solve_many), bool(solver.warm_up)
    folder = Path(getattr(sys.modules.get(address.location), "__file__", None) or "").parent
    return Description(completed, *declared, unavailable, "", solver.depends_on, str(folder))


def warm_up(method: Method, threads: int) -> None:
    # A fault here will show again in the solve, where it gets its row.
    with suppress(BaseException):
        solving.warm_up(_load(method.address, method.code), method.options)
    threadpool_limits(threads)
    # Or some unlucky solve would pay for a collection that walks every imported library.
    gc.collect()
    gc.freeze()
    _flush()


def load(folder: Path, name: str) -> None:
    if name not in _instances:
        held = sum(
            array.nbytes for known, _ in _instances.values() for array in to_arrays(known).values()
        )
        if held > _INSTANCE_CACHE_BYTES:
            _instances.clear()
        instance = load_instance(folder, name)
        _instances[name] = instance, _checksum(instance)


def write_for_program(task: Task, folder: Path) -> None:
    """Raises InputError if the instance is too large."""
    load(folder, task.instance)
    solver, instance = _load(task.method.address, task.method.code), _instances[task.instance][0]
    if (program := program_in(solver)) and (solver.handles_limits or not instance.limits):
        adopt_orphans()
        program.prepare(instance, bootstrap.scratch / "instance.txt")


def execute(task: Task, folder: Path) -> list[Record]:
    """Solve and score. A short solve is repeated for ``min_time``, and its median time kept."""
    load(folder, task.instance)
    instance, checksum = _instances[task.instance]
    conditions, problems = task.conditions, task.problems(instance)
    can_pause = not task.method.address.is_program
    meters.reset_peak_memory()
    before, after_first, started = Usage.now(), None, time.perf_counter()
    watches, yardsticks = [QueueWatch(can_pause=can_pause)], [_recent_yardstick()]
    inbox = Inbox(problems, watches[0], bootstrap.journal)
    records: list[Record] = []
    try:
        solver = _load(task.method.address, task.method.code)
        for n, result in solving.solve_checked(solver, problems, inbox):
            records.append(task.record_of(n, result))
            if len(problems) > 1:
                bootstrap.journal.keep(records[-1])
        after_first = Usage.now()
        enough = started + min(conditions.min_time, conditions.time_limit / 2)
        while conditions.min_time:
            yardsticks.append(_measure_yardstick(watches[-1].wall))
            if time.perf_counter() >= enough:
                break
            watches.append(QueueWatch(can_pause=can_pause))
            again = Inbox(problems, watches[-1], bootstrap.journal)
            deque(solving.solve_checked(solver, problems, again), maxlen=0)
    except BaseException as error:
        traceback.print_exc()
        # A shared call keeps the n that it had answered. A fault after the last one voids all.
        records = records if len(records) < len(problems) else []
        answered = {record.n for record in records}
        records += _cut_short(task, inbox, *_diagnose(error), answered)
    _flush()

    peak = meters.peak_memory_mb()
    if _checksum(instance) != checksum:
        del _instances[task.instance]
        records = task.failures("invalid", "the solver changed the instance's data")
    elif conditions.memory_limit and peak > conditions.memory_limit:
        records = _cut_short(
            task, inbox, "memory_limit", over_memory(peak, conditions.memory_limit)
        )
    whole = Usage.now().since(before)
    first = after_first.since(before) if after_first else whole
    fields: dict[str, Any] = measured(watches, first, whole, len(records)) | {
        "yardstick_s": statistics.median(yardsticks),
        "peak_memory_mb": peak,
        "shared_by": len(records),
    }
    return [replace(record, **fields) for record in records]


def over_memory(used: float, limit: float) -> str:
    return f"used {used:,.0f} MB, over the limit of {limit:,.0f} MB"


def _cut_short(
    task: Task, inbox: Inbox, status: Status, message: str, answered: Container[int] = ()
) -> list[Record]:
    """With the best that it had reported, unless it broke the rules."""
    sizes = [n for n in task.sizes if n not in answered]
    if status == "invalid":
        return [task.record(n, status, message) for n in sizes]
    ending = Solution(status=status, message=message)
    return [task.record_of(n, inbox.conclude(n, ending)) for n in sizes]


@cache
def _load(address: registry.Address, code: str) -> Solver:
    if code_digest(address) != code:
        raise RuntimeError(
            "this worker's copy of the code differs from the one that began the sweep"
        )
    return registry.load(address)


def _recent_yardstick() -> float:
    is_recent = time.perf_counter() - _yardstick[1] < _YARDSTICK_LIFE_S
    return _yardstick[0] if is_recent else _measure_yardstick(0.0)


def _measure_yardstick(solve_s: float) -> float:
    """For longer after a longer solve, which has averaged over more of the machine's moods."""
    timings = meters.yardstick(min(solve_s / 10, _YARDSTICK_LIFE_S))
    _yardstick[:] = statistics.median(timings), time.perf_counter()
    return _yardstick[0]


def _checksum(instance: Instance) -> int:
    """Compiled code can write even to read-only arrays."""
    checksum = 0
    for array in to_arrays(instance).values():
        checksum = zlib.crc32(array.data, checksum)
    return checksum


def _diagnose(error: BaseException) -> tuple[Status, str]:
    if isinstance(error, MemoryError):
        return "memory_limit", _explain(error)
    refused_write = isinstance(error, ValueError) and any(
        w in str(error) for w in ("read-only", "WRITEABLE")
    )
    if refused_write or isinstance(error, FrozenInstanceError):
        return "invalid", f"{_CHANGED} ({_explain(error)})"
    return "error", _explain(error)


def _explain(error: BaseException) -> str:
    """The error, and the last line of the solver's own code that it passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    harness = str(Path(__file__).parents[1])
    theirs = [f for f in frames if not f.filename.startswith((harness, "<"))]
    own = [frame for frame in theirs if frame.filename == theirs[0].filename]
    return one_line(error) + (f" at {Path(own[-1].filename).name}:{own[-1].lineno}" if own else "")


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(Exception):
            stream.flush()
