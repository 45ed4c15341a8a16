"""The exact solver under limits on distance and balance, on two textbook studies."""

import time
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import robustz
from benchmarks.common import Figure, isolated
from benchmarks.large.studies import compile_solver, study_of
from robustz.analysis.computing.clock import Clock
from robustz.analysis.computing.request import Request
from robustz.analysis.computing.single_matching import paired_test
from robustz.analysis.computing.slack import breakdown_slack, workbench_of
from robustz.analysis.computing.verdict import Alternative
from robustz.core.problem import SENSES, Sense, sign_of
from robustz.core.statistic import exceeds
from robustz.datasets.catalog import load_study
from robustz.datasets.sample import Sample
from robustz.datasets.study import EVERY_COVARIATE, Balance
from robustz.report.sheet import Cell, Heading, Sheet

COVARIATES = {
    "jobs": ("age", "educ", "black", "hisp", "marr", "nodegree", "re74", "re75"),
    "pension": ("inc", "marr", "male", "age", "fsize"),
}
_PEER_FACTOR, _BREAKDOWN_S = 30, 60.0
_FORMATS = {"study": "", "slack": ".0%", "balance (SD)": "g", "sense": "", "solver": ""}
_FORMATS |= {"status": "", "Z": ".6f", "bound": ".6f", "gap": ".4%", "limit (s)": ".0f"}
_FORMATS |= {"time (s)": ".1f"}


class Work(NamedTuple):
    study: str
    slack: float
    balance: float | None


class Solve(NamedTuple):
    status: str
    z: float | None
    bound: float | None
    gap: float
    limit: float
    seconds: float


_TARGETS = {
    "jobs, slack 1% and 5%": ([Work("jobs", 0.01, None), Work("jobs", 0.05, None)], 0.005, 10.0),
    "jobs, slack 5% and balance 0.1 SD": ([Work("jobs", 0.05, 0.1)], 0.02, 30.0),
    "pension, slack 5%": ([Work("pension", 0.05, None)], 0.005, 60.0),
}


def limits(scratch: Path, out: Path) -> Iterator[Figure | Sheet]:
    isolated(compile_solver)
    ours: dict[tuple[Work, Sense], Solve] = {}
    for title, (works, gap, seconds) in _TARGETS.items():
        found = {each: _measure(*each, "exact", seconds) for each in product(works, SENSES)}
        ours |= found
        worst, slowest = (
            max(getattr(s, part) for s in found.values()) for part in ("gap", "seconds")
        )
        proved = sum(solve.status == "optimal" for solve in found.values())
        measured = f"gap {worst:.4%}; {proved} of {len(found)} proved; the slowest {slowest:.1f} s"
        # A solve that is stopped at its limit takes a moment to hand in its answer.
        yield Figure(
            title,
            measured,
            f"{gap:.1%} in {seconds:g} s",
            worst <= gap and slowest <= seconds + 0.5,
        )

    theirs = {
        each: _measure(*each, "ilp-grid", _PEER_FACTOR * solve.seconds)
        for each, solve in ours.items()
        if each[0].study == "jobs"
    }
    wins = sum(_beats(solve, ours[each], sign_of(each[1])) for each, solve in theirs.items())
    what = (
        f"ilp-grid on HiGHS, with {_PEER_FACTOR} times the time that exact took on each row of jobs"
    )
    yield Figure(what, f"a better Z or bound in {wins} of {len(theirs)}", "never", not wins)

    # In the default test, a tie among the closest matchings already reverses the verdict.
    for test, alternative in (("the default test", "greater"), ("two-sided", "two-sided")):
        (low, high, seconds), _ = isolated(time_breakdown, alternative)
        measured = f"{low:.5%} to {high:.5%}, in {seconds:.1f} s"
        met = high - low <= 0.1 * low and seconds <= _BREAKDOWN_S
        what = f"the breakdown slack of jobs, {test}"
        yield Figure(what, measured, "within a tenth, in 60 s", met)
    rows: list[list[Cell]] = [
        [*each[0], each[1], solver, *solves[each]]
        for each in ours
        for solver, solves in (("exact", ours), ("ilp-grid", theirs))
        if each in solves
    ]
    yield Sheet("limits", "Each solve", [Heading(*column) for column in _FORMATS.items()], rows)


def solve_one(
    work: tuple[str, float, float | None], sense: Sense, solver: str, limit: float
) -> Solve:
    instance = limited_sample(Work(*work)).instance
    result = robustz.solve(instance, instance.max_pairs, sense, solver, time_limit=limit)
    gap = float("inf")
    if result.z is not None and result.bound is not None:
        gap = abs(result.bound - result.z) / max(1.0, abs(result.z))
    return Solve(result.status, result.z, result.bound, gap, limit, result.time_s)


def time_breakdown(alternative: Alternative) -> tuple[float, float, float]:
    """From the file."""
    compile_solver()
    started, request = time.perf_counter(), Request(None, 0.05, alternative, _BREAKDOWN_S, 1)
    sample = limited_sample(Work("jobs", 0.05, None))
    assert sample.closeness is not None
    n = sample.instance.max_pairs
    closest = paired_test(sample, sample.closeness.closest(n), request)
    bench = workbench_of(sample, n)
    found = breakdown_slack(bench, sample.closeness, closest, request, Clock(request).budget())
    return found.low, found.high, time.perf_counter() - started


def _measure(work: Work, sense: Sense, solver: str, limit: float) -> Solve:
    return Solve(*isolated(solve_one, tuple(work), sense, solver, limit)[0])


def _beats(theirs: Solve, ours: Solve, sign: int) -> bool:
    """By more than the tolerance of `optimal`."""

    def is_above(first: float | None, second: float | None, way: int) -> bool:
        return first is not None and (second is None or exceeds(way * first, way * second))

    return is_above(theirs.z, ours.z, sign) or is_above(theirs.bound, ours.bound, -sign)


def limited_sample(work: Work) -> Sample:
    balance = (
        ()
        if work.balance is None
        else (Balance(column=EVERY_COVARIATE, width=work.balance, unit="sd"),)
    )
    changes = {"covariates": COVARIATES[work.study], "slack": work.slack, "balance": balance}
    return load_study(study_of(work.study).model_copy(update=changes), Path())[1]
