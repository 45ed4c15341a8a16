"""What the harness itself costs."""

import statistics
from collections.abc import Iterator
from pathlib import Path

import robustz
from benchmarks.common import Figure, command

_SMALL = ("--dataset", "synthetic:size=12,density=0.4", "--solver", "greedy", "--n", "2:6")
_SOLVES_PER_REPEAT = 10
_LINEAR = 12


def harness(scratch: Path, out: Path) -> Iterator[Figure]:
    start = statistics.median(command("--help").seconds for _ in range(9))
    yield Figure("robustz --help, median of 9", f"{start:.2f} s", "0.3 s", start < 0.3)

    command("run", *_SMALL, "--out", scratch / "compile")
    runs = {}
    for solves in (10, 10_000, 100_000):
        folder = scratch / str(solves)
        runs[solves] = command(
            "run", *_SMALL, "--repeats", solves // _SOLVES_PER_REPEAT, "--out", folder
        )
        if solves > 10:
            added = (
                1e3 * (runs[solves].seconds - robustz.load_results(folder).time_s.sum()) / solves
            )
            yield Figure(
                f"added to each of {solves:,} solves, start-up included",
                f"{added:.2f} ms",
                "2 ms",
                bool(added < 2),
            )
    few, some, many = runs.values()
    growth = many.seconds / some.seconds
    measured = f"{some.seconds:.0f} s to {many.seconds:.0f} s, {growth:.1f}×"
    yield Figure(
        "time, from 10,000 to 100,000 solves", measured, f"linear ({_LINEAR}×)", growth <= _LINEAR
    )
    measured = f"{few.peak_mb:.0f}, {some.peak_mb:.0f} and {many.peak_mb:.0f} MB"
    is_linear = many.peak_mb <= _LINEAR * some.peak_mb
    yield Figure(
        "the largest process, at 10, 10,000 and 100,000 solves",
        measured,
        "at most linear",
        is_linear,
    )

    grid = ("run", "--dataset", "concrete", "--solver", "ilp-grid", "--n", "20:38:2")
    # Two workers run before and after the one, so that the machine's drift cancels.
    turns = {"before": 2, "alone": 1, "after": 2}
    before, one, after = (
        command(*grid, "--workers", k, "--out", scratch / turn).seconds for turn, k in turns.items()
    )
    speed_up = one / statistics.mean([before, after])
    measured = f"{one:.0f} s to {before:.0f} and {after:.0f} s, {speed_up:.2f}×"
    yield Figure("2 workers against 1, on 20 ilp-grid solves", measured, "1.7×", speed_up >= 1.7)
    solving = sum(robustz.load_results(scratch / turn).time_s.sum() for turn in ("before", "after"))
    yield Figure("solves under way on 2 workers, on average", f"{solving / (before + after):.2f}")
