"""Running the test: the largest n first and alone, so that the others cannot delay it."""

import os
from dataclasses import dataclass, replace
from typing import get_args

import pandas as pd

from robustz.analysis.coverage import choose_sizes, takes_minutes
from robustz.analysis.robust_test import RobustTest
from robustz.analysis.searches import Extreme, Findings, Searches
from robustz.analysis.verdict import Alternative, Verdict, judge, unproved
from robustz.core.problem import Sense
from robustz.core.sizes import SizeSpec
from robustz.datasets.building import Sample
from robustz.helpers.errors import InputError, unknown_name
from robustz.solvers.budget import granted_threads

DEFAULT_TIME_LIMIT_S = 120.0


@dataclass(frozen=True)
class Request:
    n: SizeSpec | None
    alpha: float
    alternative: Alternative
    time_limit: float
    threads: int | None

    def __post_init__(self) -> None:
        if self.alternative not in get_args(Alternative):
            raise unknown_name("alternative", str(self.alternative), get_args(Alternative))
        if not (0 < self.alpha < 1 and self.time_limit > 0):
            raise InputError("alpha must lie between 0 and 1, and the time limit must be positive")
        if not (self.threads is None or (isinstance(self.threads, int) and self.threads > 0)):
            raise InputError(f"threads must be a positive whole number, not {self.threads!r}")


class Audience:
    """Is told how a test is getting on."""

    def note(self, text: str) -> None:
        pass

    def progress(self, found: dict[Sense, Findings], sizes: int) -> None:
        pass

    def largest(self, test: RobustTest, is_all: bool) -> None:
        """The test at the largest n alone, as soon as it is known."""


class Interrupted(KeyboardInterrupt):
    def __init__(self, test: RobustTest) -> None:
        self.test = test
        """What was known by then."""


def run_test(
    frame: pd.DataFrame, sample: Sample, request: Request, audience: Audience
) -> RobustTest:
    instance, notes = sample.instance, list[str]()

    def note(text: str) -> None:
        notes.append(text)
        audience.note(text)

    for text in sample.notes:
        note(text)
    sizes = choose_sizes(instance, request.n, note)
    if takes_minutes(instance, sizes):
        audience.note(f"{len(sizes):,} values of n will take minutes; --n max or a step is quicker")
    searches = Searches(
        instance,
        request.time_limit,
        request.threads or granted_threads(_cores()),
        lambda found: audience.progress(found, len(sizes)),
    )

    def so_far() -> RobustTest:
        return _assemble(frame, sample, request, searches.found)

    try:
        searches.run(sizes[-1:])
        audience.largest(so_far(), is_all=len(sizes) == 1)
        if len(sizes) > 1:
            searches.run(sizes[:-1])
        is_interrupted, remedy = False, " (see --time-limit and --n)"
    except KeyboardInterrupt:
        if not all(findings.at_largest for findings in searches.found.values()):
            for sense, (n, z, bound, _) in _latest(searches.found).items():
                note(f"at n = {n:,}, the {sense}imum so far is {z:.6f}, and its bound {bound:.6f}")
            raise
        is_interrupted, remedy = True, ""

    test = so_far()
    for fault in _faults(searches.found)[:1]:
        note(f"the solver made an error, and nothing that rests on it is called proved: {fault}")
    if open_sizes := sum(not verdict.proved for verdict in test._verdicts):
        note(f"at {open_sizes:,} n the range is not proved, and may be wider{remedy}")
    if missed := len(sizes) - len(test._verdicts):
        note(f"{missed:,} n were not reached{remedy}")
    test = replace(test, notes=tuple(notes))
    if is_interrupted:
        raise Interrupted(test) from None
    return test


def _assemble(
    frame: pd.DataFrame, sample: Sample, request: Request, found: dict[Sense, Findings]
) -> RobustTest:
    low, high = found["min"].at_largest, found["max"].at_largest
    if low is None or high is None:
        raise InputError(f"the solver failed on this study: {'; '.join(_faults(found))}")
    # Within the tolerance, or cut short, the two searches can cross.
    low, high = sorted([low, high], key=lambda result: result.z or 0.0)
    lows, highs = dict(found["min"].by_size), dict(found["max"].by_size)
    verdicts = [_verdict(lows[n], highs[n], request) for n in sorted(lows.keys() & highs.keys())]
    alpha, alternative = request.alpha, request.alternative
    return RobustTest(alpha, alternative, (), frame, sample, verdicts, {"min": low, "max": high})


def _verdict(low: Extreme, high: Extreme, request: Request) -> Verdict:
    z_min, z_max = sorted([low.z, high.z])
    bounds = min(low.bound, z_min), max(high.bound, z_max)
    found = judge(low.n, z_min, z_max, request.alpha, request.alternative)
    if low.is_proved and high.is_proved:
        return replace(found, z_min_bound=bounds[0], z_max_bound=bounds[1])
    return unproved(found, judge(low.n, *bounds, request.alpha, request.alternative))


def _latest(found: dict[Sense, Findings]) -> dict[Sense, Extreme]:
    return {sense: findings.latest for sense, findings in found.items() if findings.latest}


def _faults(found: dict[Sense, Findings]) -> list[str]:
    return list(dict.fromkeys(fault for findings in found.values() for fault in findings.faults))


def _cores() -> int:
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1
