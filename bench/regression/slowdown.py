"""How much slower each solver has become, and whether the samples could have shown it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from robustz.helpers.wording import abridged
from robustz.regression.cost import Timings, is_measurable, place_of, timings
from robustz.regression.evidence import Caution, Estimate, Finding, Value, by_solver
from robustz.regression.significance import (
    FEWEST_SAMPLES,
    Interval,
    Shift,
    Slope,
    holm,
    interval,
    load_slope,
    repeats_to_settle,
    rise,
)

TIME, INTEGRAL = "time", "primal integral"
# A slowdown of so many thresholds must be ruled out, or else the verdict is open.
_WELL_PAST = 5


class Scale(NamedTuple):
    """What is measured, and the least rises that count."""

    measure: str
    whole: float
    single: float
    significance: float


class Test(NamedTuple):
    solver: str
    where: str
    shift: Shift
    interval: Interval
    repeats: int


class Slowdowns(NamedTuple):
    findings: list[Finding]
    estimates: list[Estimate]
    cautions: list[Caution]


def judge_slowdowns(values: list[Value], scale: Scale) -> Slowdowns:
    """Test each solver as a whole, and each value alone, as two families."""
    wholes, singles = _tests(values, scale)
    families = (wholes, scale.whole), (singles, scale.single)
    findings = [each for family in families for each in _findings(*family, scale)]
    estimates = [
        Estimate(test.solver, scale.measure, *map(math.exp, test.interval)) for test in wholes
    ]
    cautions, settled = [], {finding.solver for finding in findings}
    for tests, threshold in families:
        doubts = _doubts([t for t in tests if t.solver not in settled], threshold, scale.measure)
        cautions += doubts
        settled |= {doubt.solver or "" for doubt in doubts}
    return Slowdowns(findings, estimates, cautions)


def _tests(values: list[Value], scale: Scale) -> tuple[list[Test], list[Test]]:
    wholes, singles = list[Test](), list[Test]()
    testable = [
        v for v in values if min(len(v.old), len(v.new)) >= FEWEST_SAMPLES and is_measurable(v)
    ]
    for own in by_solver(testable).values():
        # Values that lack some repeats would shrink the whole to those that all have.
        most = max((len(value.old), len(value.new)) for value in own)
        full = [value for value in own if (len(value.old), len(value.new)) == most]
        slope = load_slope([side[1:] for side in _sides(full)])
        wholes += _test(place_of(*full), full, slope, scale.whole)
        for value in own if len(own) > 1 else []:
            singles += _test(place_of(value), [value], slope, scale.single)
    return wholes, singles


def _sides(values: list[Value]) -> tuple[Timings, Timings]:
    return timings([value.old for value in values]), timings([value.new for value in values])


def _test(where: str, values: list[Value], slope: Slope, threshold: float) -> Iterator[Test]:
    """The rise in log time, once the machine's own change of speed is taken out."""
    old, new = _sides(values)
    if (repeats := min(len(old.seeds), len(new.seeds))) < FEWEST_SAMPLES:
        return
    drift, is_paired = float(new.loads.mean() - old.loads.mean()), old.seeds == new.seeds
    # Of the plausible slopes, the test takes one that leans against an alarm.
    wary = max(slope.value + math.copysign(slope.error, drift), 0.0)
    leaning, central = ([s.times - k * s.loads for s in (old, new)] for k in (wary, slope.value))
    # Half the threshold is allowed for what sets whole runs apart, which repeats cannot show.
    shift = rise(leaning[0], leaning[1], math.log1p(threshold) / 2, is_paired)
    spread = interval(central[0], central[1], is_paired, slope.error * abs(drift))
    yield Test(values[0].key.solver, where, shift, spread, repeats)


def _findings(tests: list[Test], threshold: float, scale: Scale) -> Iterator[Finding]:
    for test, p_value in zip(tests, holm([test.shift.p_value for test in tests]), strict=True):
        ratio = math.exp(test.shift.size)
        if ratio > 1 + threshold and p_value < scale.significance:
            what = f"{as_a_rise(ratio, scale.measure)} (p = {p_value:.1g})"
            yield Finding(
                "time", test.solver, test.where, what, ratio, p_value, measure=scale.measure
            )


def as_a_rise(ratio: float, measure: str) -> str:
    return f"{ratio - 1:.0%} {'slower' if measure == TIME else f'more {measure}'}"


def _doubts(tests: list[Test], threshold: float, measure: str) -> list[Caution]:
    limit, by_name = math.log1p(_WELL_PAST * threshold), dict[str, list[Test]]()
    for test in sorted(tests, key=lambda test: -test.interval.high):
        if test.interval.high > limit:
            by_name.setdefault(test.solver, []).append(test)
    cautions = []
    for solver, (widest, *others) in by_name.items():
        needed = max(
            repeats_to_settle(test.interval, test.repeats, math.log1p(threshold) / 2, limit)
            for test in (widest, *others)
        )
        estimate = Estimate(solver, measure, *map(math.exp, widest.interval))
        also = f"; likewise {abridged((test.where for test in others), 2)}" if others else ""
        what = (
            f"too noisy to rule out a slowdown on {widest.where}: its {measure} is "
            f"{estimate.span}{also}. About {needed:,} repeats on each side would settle it"
        )
        cautions.append(Caution("time", solver, what, is_noise=True))
    return cautions
