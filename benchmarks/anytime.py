"""What anytime results cost: a solver that never reports, one that floods, and a large page."""

import shutil
import statistics
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import robustz
from benchmarks.common import Figure, command
from benchmarks.release import COMMAND, NAME, Release
from robustz.helpers.errors import InputError

_SMALL = ("--dataset", "synthetic:size=12,density=0.4", "--solver", "greedy", "--n", "2:6")
_SOLVES_PER_REPEAT, _SOLVES, _TURNS, _PAGE_ROWS = 10, 10_000, 5, 100_000
_FLOOD = """
solvers = [{ name = "%s:flood", label = "flood", grid = { reports = [false, true] } }]
datasets = [{ name = "synthetic", parameters = { size = %d, density = 0.01 }, n = %d }]
sense = "max"
repeats = 5
"""
_STEPS, _WORK = 10_000, 12_000


def anytime(scratch: Path, out: Path) -> Iterator[Figure]:
    if not shutil.which("chromium"):
        raise InputError("the benchmark 'anytime' needs chromium on the PATH")
    yield from _against_the_release(scratch)
    for n in (100, 2000):
        yield _flooding(scratch / f"flood-{n}", n)
    yield _large_page(scratch / "page")


def flood(problem: robustz.Problem) -> robustz.Solution:
    """A fixed amount of work, with a report after each step; each is the best so far or nearly."""
    best = robustz.solve(problem.instance, problem.instance.max_pairs, "max").pairs
    assert best is not None
    outcomes = problem.instance.treated_outcomes, problem.instance.control_outcomes
    rising = best[np.argsort(outcomes[0][best[:, 0]] - outcomes[1][best[:, 1]])]
    started = time.perf_counter()
    for step in range(_STEPS if problem.n > 3 else 0):
        sum(range(_WORK))
        if problem.options["reports"]:
            first = step * (len(rising) - problem.n) // _STEPS
            problem.report(rising[first : first + problem.n])
    return robustz.Solution(rising[-problem.n :], details={"wall": time.perf_counter() - started})


def _against_the_release(scratch: Path) -> Iterator[Figure]:
    release, versions = Release(scratch), ["old", "new"]

    def overhead(version: str, solves: int, turn: int) -> float:
        folder = scratch / f"{version}-{solves}-{turn}"
        sweep = "run", *_SMALL, "--repeats", solves // _SOLVES_PER_REPEAT, "--out", folder
        seconds = release.run(version == "old", COMMAND, *sweep).seconds
        return seconds - float(robustz.load_results(folder).time_s.sum())

    for version in versions:
        overhead(version, _SOLVES_PER_REPEAT, -1)  # compiles
    orders = (versions[:: (-1) ** turn] for turn in range(_TURNS))
    turns = [{v: overhead(v, _SOLVES, turn) for v in order} for turn, order in enumerate(orders)]
    ratios = sorted(turn["new"] / turn["old"] for turn in turns)
    each = 1e3 * statistics.median(turn["new"] for turn in turns) / _SOLVES
    ratio = statistics.median(ratios)
    yield Figure(
        f"the harness's cost for each of {_SOLVES:,} solves without reports, against {NAME}",
        f"{ratio:.2f}× ({each:.2f} ms; the turns ran from {ratios[0]:.2f}× to {ratios[-1]:.2f}×)",
        "1.1×",
        ratio <= 1.1,
    )


def _flooding(folder: Path, n: int) -> Figure:
    folder.mkdir()
    (folder / "sweep.toml").write_text(_FLOOD % (Path(__file__).as_posix(), max(500, 2 * n), n))
    command("run", folder / "sweep.toml", "--out", folder / "run")
    rows = robustz.load_results(folder / "run")
    walls = rows.details.str.extract(r"([\d.]+)")[0].astype(float).groupby(rows.solver).median()
    quiet, loud = walls["flood[reports=False]"], walls["flood[reports=True]"]
    longest = max(map(len, (folder / "run/records.jsonl").read_bytes().splitlines()))
    return Figure(
        f"a solver that reports {n:,} pairs {_STEPS / loud:,.0f} times a second",
        f"{loud / quiet:.2f}× the wall time, checks included; "
        f"{1e6 * (loud - quiet) / _STEPS:.0f} µs a report; a record of {longest / 1e3:.1f} kB",
    )


def _large_page(folder: Path) -> Figure:
    from playwright.sync_api import sync_playwright

    sweep = "--dataset", "synthetic:size=60,density=0.1", "--n", "2:51", "--workers", 2
    command("run", *sweep, "--repeats", _PAGE_ROWS // 200, "--out", folder)
    writing, page, times = command("report", folder).seconds, folder / "report.html", []
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        for _ in range(3):
            tab, started = browser.new_page(offline=True), time.perf_counter()
            tab.goto(page.as_uri())
            tab.wait_for_selector("body[data-ready]")
            times.append(time.perf_counter() - started)
            tab.close()
    return Figure(
        f"opening the report on {len(robustz.load_results(folder)):,} rows, the slowest of 3",
        f"{max(times):.1f} s; {page.stat().st_size / 1e6:.1f} MB, written in {writing:.0f} s",
        "5 s",
        max(times) <= 5,
    )
