"""The entry points for programs."""

import math
import os
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

from robustz.core.checker import Result
from robustz.core.instance import Instance
from robustz.core.problem import SENSES, SMALLEST_N, Problem, Sense
from robustz.helpers.errors import InputError, unknown_name
from robustz.plugins import registry
from robustz.plugins.declaration import Solve, Solver
from robustz.plugins.inbox import Inbox
from robustz.plugins.programs.running import program_in
from robustz.plugins.solving import infeasible, solve_checked
from robustz.plugins.stopwatch import Stopwatch

if TYPE_CHECKING:
    import pandas as pd

_warmed_up: set[int] = set()


def load_dataset(name: str | os.PathLike[str], **parameters: float) -> Instance:
    """A built-in study, a study's or an instance's file, ``library:NAME``, or ``"synthetic"``."""
    from robustz.datasets.catalog import load

    dataset = load(os.fspath(name), parameters)
    for note in dataset.notes:
        warnings.warn(note, stacklevel=2)
    return dataset.instance


def load_results(folder: str | os.PathLike[str]) -> "pd.DataFrame":
    """A run folder's results, with the columns of results.csv, straight from its record log."""
    from robustz.store.folder import open_run

    return open_run(Path(folder)).frame


def solve(
    instance: Instance,
    n: int,
    sense: Sense = "max",
    solver: str | Solve = "exact",
    *,
    time_limit: float | None = None,
    seed: int = 0,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve for one n in this process, checked and scored as in a sweep.

    A function is told the time limit but not held to it, and its exceptions propagate.
    """
    if sense not in SENSES:
        raise unknown_name("sense", str(sense), SENSES)
    if not isinstance(n, Integral) or n < SMALLEST_N:
        raise InputError(f"n must be a whole number of at least {SMALLEST_N}, not {n!r}")
    if time_limit is not None and not time_limit > 0:
        raise InputError(f"time_limit must be positive, not {time_limit!r}")
    if isinstance(solver, str):
        name, loaded = solver, registry.load(registry.find(solver))
    else:
        loaded = solver if isinstance(solver, Solver) else Solver(solver)
        name = getattr(loaded.solve, "__name__", "solve")
    completed = loaded.complete_options(options or {}, name)
    if n > instance.max_pairs:
        return infeasible(instance)
    if reason := loaded.why_unavailable(completed):
        return Result(status="unavailable", message=reason)
    if loaded.warm_up and id(loaded) not in _warmed_up:
        loaded.warm_up(completed)
        _warmed_up.add(id(loaded))

    program = program_in(loaded)
    watch = Stopwatch(can_pause=program is None)
    problem = Problem(instance, int(n), sense, time_limit or math.inf, seed, completed)
    with program.prepared(instance) if program else nullcontext():
        [(_, result)] = solve_checked(loaded, [problem], Inbox([problem], watch))
    return replace(result, time_s=watch.wall)
