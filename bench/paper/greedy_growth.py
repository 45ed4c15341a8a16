"""Proposition 4.4: how greedy's time and memory grow with the number of allowed pairs."""

import math
import time
import tracemalloc
from collections.abc import Sequence
from pathlib import Path
from statistics import linear_regression

from pydantic import TypeAdapter, ValidationError

from robustz.core.instance import fresh_view
from robustz.core.problem import Problem
from robustz.datasets.synthetic import Synthetic, generate
from robustz.helpers.files import write_atomically
from robustz.helpers.settings import Settings
from robustz.paper.claims import Claim
from robustz.report.sheet import Cell, Column, Sheet
from robustz.solvers import greedy

_FILE, _DENSITY, _REPEATS = "greedy-growth.json", 0.1, 3
_UNITS, _MORE_UNITS = (100, 200, 400, 800), (1600, 3200)
# What a power that is fitted to a few noisy times may be off by.
_DOUBT = 0.15


class Timing(Settings):
    pairs: int
    n: int
    seconds: float
    peak_bytes: int

    @property
    def steps(self) -> float:
        """The proposition's bound."""
        return max(math.log(self.pairs), self.n) * self.pairs


_TIMINGS = TypeAdapter(list[Timing])


def measure_growth(out: Path, quick: bool) -> None:
    timings = [_measure(units) for units in (_UNITS if quick else _UNITS + _MORE_UNITS)]
    write_atomically(out / _FILE, _TIMINGS.dump_json(timings, indent=2))


def _measure(units: int) -> Timing:
    instance = generate(Synthetic(size=units, density=_DENSITY))
    n, times = instance.max_pairs // 2, []
    for _ in range(_REPEATS):
        problem, started = Problem(fresh_view(instance), n, "max"), time.perf_counter()
        greedy.solve(problem)
        times.append(time.perf_counter() - started)
    tracemalloc.start()
    try:
        greedy.solve(Problem(fresh_view(instance), n, "max"))
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    return Timing(pairs=instance.pair_count, n=n, seconds=min(times), peak_bytes=peak)


def stored_growth(out: Path) -> list[Timing]:
    try:
        return _TIMINGS.validate_json((out / _FILE).read_bytes())
    except (OSError, ValidationError):
        return []


def on_growth(timings: Sequence[Timing]) -> Claim:
    def power(values: Sequence[float]) -> float:
        pairs = [math.log(each.pairs) for each in timings]
        return linear_regression(pairs, list(map(math.log, values))).slope

    seconds, steps, memory = (
        power([getattr(each, part) for each in timings])
        for part in ("seconds", "steps", "peak_bytes")
    )
    return Claim(
        "Proposition 4.4",
        "With P allowed pairs, greedy takes O(P · max(n, ln P)) time and O(P) memory.",
        f"From {timings[0].pairs:,} to {timings[-1].pairs:,} pairs, its time grows as P to the "
        f"power {seconds:.2f}, where the bound's power is {steps:.2f}. Its memory's is "
        f"{memory:.2f}.",
        seconds <= steps + _DOUBT and memory <= 1 + _DOUBT,
    )


def growth_sheet(timings: Sequence[Timing]) -> Sheet:
    formats = {
        "allowed pairs": ",",
        "n": ",",
        "time (s)": ".3g",
        "ns a pair": ",.0f",
        "bytes a pair": ",.0f",
    }
    rows: list[list[Cell]] = [
        [t.pairs, t.n, t.seconds, 1e9 * t.seconds / t.pairs, t.peak_bytes / t.pairs]
        for t in timings
    ]
    note = (
        f"The least of {_REPEATS} times for the maximum, on synthetic studies at half their "
        "largest n. Our greedy sorts once and skips used units, where the paper's scans the list "
        "for each pick."
    )
    columns = [Column(*column) for column in formats.items()]
    return Sheet("greedy-growth", "Greedy's time and memory (Proposition 4.4)", columns, rows, note)
