"""Four textbook studies, each with one caliper on a propensity score."""

import gzip
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import cache
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean

import robustz
from benchmarks.common import ONE_THREAD, Figure, isolated
from benchmarks.large.peer import cold_flows
from robustz.configs import shipped
from robustz.core.problem import SENSES, Sense
from robustz.datasets.catalog import load_study
from robustz.datasets.study import Caliper, Study, read_study
from robustz.helpers.errors import InputError
from robustz.helpers.files import cache_folder, write_atomically
from robustz.report.sheet import Cell, Heading, Sheet

STUDIES = ("jobs", "pension", "wage", "fertility")
_EXTREMES = list(product(("pension", "wage", "fertility"), SENSES))
_FORMATS = {"study": "", "sense": "", "n": ",", "Z": ".6f", "status": ""}
_FORMATS |= {"one thread (s)": ".2f", "two threads (s)": ".2f"}


def require_inputs() -> None:
    if not find_spec("ortools"):
        raise InputError("the benchmark 'large' needs OR-Tools: install the extra 'benchmark'")


@cache
def study_of(name: str) -> Study:
    """On a file of t, y, score and the covariates, which any release reads and none need fit."""
    own = read_study(shipped("studies")[name])
    file = cache_folder() / "large" / f"{name}.csv.gz"
    if not file.is_file():
        table, sample, _ = load_study(own, Path())
        frame = table.frame
        columns = {"t": frame.index.isin(frame.index[sample.treated_rows]).astype(int)}
        columns |= {"y": frame[own.outcome].to_numpy(), "score": np.asarray(sample.propensity)}
        covariates = own.covariates if name in ("jobs", "pension") else ()
        content = pd.DataFrame(columns).join(frame[list(covariates)]).to_csv(index=False)
        write_atomically(file, gzip.compress(content.encode()))
    caliper = Caliper(column="score", width=own.calipers[0].width)
    return Study(file=str(file), treatment="t", outcome="y", calipers=(caliper,))


def compile_solver() -> None:
    robustz.solve(robustz.load_dataset("synthetic"), 2)


def against_one_flow(lemon: Path) -> Iterator[Figure | Sheet]:
    found = [isolated(solve_extreme, *extreme, 1, str(lemon))[0] for extreme in _EXTREMES]
    proved = all(status == "optimal" for _, _, status, *_ in found)
    one, two, by_lemon, _, by_or_tools, _ = np.array([row[3:] for row in found]).T
    ratios = one / by_lemon
    what = "a proved extreme at the largest n, against one cold flow of"
    measured = f"{ratios.min():.2f}× to {ratios.max():.2f}× its time"
    yield Figure(f"{what} LEMON (each)", measured, "1×", bool(proved and ratios.max() < 1))
    ratio = gmean(one / by_or_tools)
    measured = f"{ratio:.2f}× its time; two threads gain {gmean(one / two):.2f}×"
    yield Figure(f"{what} OR-Tools (geometric mean)", measured, "1×", bool(proved and ratio <= 1))
    formats = {"LEMON (s)": ".2f", "LEMON's Z": ".6f", "OR-Tools (s)": ".2f", "OR-Tools' Z": ".6f"}
    rows = [[*extreme, *row] for extreme, row in zip(_EXTREMES, found, strict=True)]
    yield _sheet("At the largest n", _FORMATS | formats, rows)


def at_half_the_largest_n() -> Iterator[Figure | Sheet]:
    found = [isolated(solve_extreme, name, sense, 2, "")[0] for name, sense in _EXTREMES]
    longest = max(one for _, _, _, one, _ in found)
    proved = sum(status == "optimal" for _, _, status, _, _ in found)
    measured = f"{proved} of {len(found)} proved, the slowest in {longest:.1f} s"
    met = proved == len(found) and longest <= 30
    yield Figure("the same at half the largest n", measured, "each in 30 s", met)
    rows = [[*extreme, *row] for extreme, row in zip(_EXTREMES, found, strict=True)]
    yield _sheet("At half the largest n", _FORMATS, rows)


def whole_command() -> Iterator[Figure | Sheet]:
    timings = {name: (*_run_test(name, 1), *_run_test(name, 2)) for name in STUDIES}
    first, whole = (max(each[place] for each in timings.values()) for place in (0, 1))
    what = "robustz test with its defaults, the slowest study"
    yield Figure(f"{what}: the largest n", f"{first:.1f} s", "15 s", first <= 15)
    yield Figure(f"{what}: all of it, proved", f"{whole:.1f} s", "60 s", whole <= 60)
    titles = ("largest n (s)", "all (s)", "largest n, two threads (s)", "all, two threads (s)")
    rows: list[list[Cell]] = [[name, *seconds] for name, seconds in timings.items()]
    yield _sheet("robustz test, from the file", {"study": ""} | dict.fromkeys(titles, ".1f"), rows)


def solve_extreme(name: str, sense: Sense, divisor: int, lemon: str) -> list[object]:
    """With the path of LEMON's program, the peers run too."""
    instance, results = load_study(study_of(name), Path())[1].instance, []
    n = instance.max_pairs // divisor
    for threads in ("1", "2"):
        os.environ["ROBUSTZ_THREADS"] = threads
        results.append(robustz.solve(instance, n, sense, time_limit=120))
    one, two = results
    row: list[object] = [n, one.z, one.status, one.time_s, two.time_s]
    if lemon:
        assert one.pairs is not None
        graph = instance.classes
        differences = graph.differences_at(graph.locate(one.pairs))
        # The peers are handed the optimum's own centre, which the search had to find.
        row += cold_flows(graph, n, float((differences**2).sum() / differences.sum()), lemon)
    return row


def _run_test(name: str, threads: int) -> tuple[float, float]:
    """The seconds until the largest n is printed, and until the command ends."""
    file, width = study_of(name).file, study_of(name).calipers[0].width
    flags = f"--treatment t --outcome y --caliper score={width} --details --threads {threads}"
    command = [sys.executable, "-m", "robustz", "test", file, *flags.split()]
    started, first, lines = time.perf_counter(), float("inf"), []
    with subprocess.Popen(
        command, env=os.environ | ONE_THREAD, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    ) as process:
        for line in process.stdout or ():
            lines.append(line.decode())
            if b"Z runs" in line:
                first = time.perf_counter() - started
    output = "".join(lines)
    if process.returncode:
        raise RuntimeError(output)
    is_whole = "not proved" not in output and "not reached" not in output
    return first, time.perf_counter() - started if is_whole else float("inf")


def _sheet(title: str, formats: dict[str, str], rows: list[list[Cell]]) -> Sheet:
    return Sheet("large", title, [Heading(*column) for column in formats.items()], rows)
