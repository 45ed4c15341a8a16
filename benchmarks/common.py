"""What a benchmark yields, and how it measures a process."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from robustz.report.sheet import Heading, Sheet

ONE_THREAD = dict.fromkeys(
    ("ROBUSTZ_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)


class Figure(NamedTuple):
    what: str
    measured: str
    target: str = ""
    met: bool | None = None


Benchmark = Callable[[Path, Path], Iterator[Figure | Sheet]]
"""Called with a scratch folder and the output folder."""


class Finished(NamedTuple):
    seconds: float
    peak_mb: float
    output: str


def as_sheet(name: str, figures: list[Figure]) -> Sheet:
    verdicts = {True: "met", False: "MISSED", None: ""}
    rows = [[*figure[:3], verdicts[figure.met]] for figure in figures]
    return Sheet(
        name, f"Benchmark: {name}", [*map(Heading, ("what", "measured", "target", "result"))], rows
    )


def python(*arguments: object) -> Finished:
    """Run a new interpreter to its end, on one thread."""
    # A child's peak starts from its parent's size, so a small launcher stands between them.
    launcher = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "status = subprocess.call([sys.executable, *sys.argv[1:]]);"
        "peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss;"
        "print('\\n', time.perf_counter() - start, peak, status)"
    )
    command = [sys.executable, "-c", launcher, *map(str, arguments)]
    done = subprocess.run(
        command, env=os.environ | ONE_THREAD, capture_output=True, text=True, check=True
    )
    output, _, last = done.stdout.rstrip().rpartition("\n")
    seconds, peak, status = map(float, last.split())
    if status:
        raise RuntimeError(f"{arguments} exited with {status:.0f}: {done.stderr}")
    return Finished(
        seconds, peak / (2**20 if sys.platform == "darwin" else 1024), output or done.stderr
    )


def command(*arguments: object) -> Finished:
    return python("-m", "robustz", *arguments)


def until_an_estimate(arguments: Sequence[str | Path], variables: dict[str, str]) -> float:
    """Return the seconds until a new interpreter prints a confidence interval, and then end it."""
    words, started = [sys.executable, *arguments], time.perf_counter()
    environment = os.environ | variables
    with subprocess.Popen(words, env=environment, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        next(line for line in process.stdout if "95%" in line)
        seconds = time.perf_counter() - started
        process.kill()
    return seconds


def isolated(function: Callable[..., object], *arguments: object) -> tuple[Any, float]:
    """A function's JSON result from a process of its own, and that process's peak memory in MB."""
    call = f"from {function.__module__} import {function.__name__} as f; import json"
    finished = python("-c", f"{call}; print(json.dumps(f(*{arguments!r})))")
    return json.loads(finished.output), finished.peak_mb
