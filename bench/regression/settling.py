"""Settling what a night left open: by more pairs of solves, or else by a second measurement."""

import math
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace

from robustz.regression.comparison import Side, drop_false_savings
from robustz.regression.evidence import Caution, Comparison, Finding, Thresholds
from robustz.regression.paired import Judgement, judge_pairs, timed_values

FIRST_PAIRS, MOST_PAIRS = 12, 200
_GROWTH = 1.5
# Load on the hardware has been seen to slow unchanged code by no more than this.
_MOST_BY_THE_MACHINE = 1.75

MorePairs = Callable[[Collection[str], int], tuple[Side, Side]]
"""Runs these solvers in turns until each value has so many pairs, and returns them all."""


def in_question(result: Comparison) -> set[str]:
    """The solvers whose time looks changed, or could not be told from the noise."""
    changes = (*result.regressions, *result.improvements)
    return {finding.solver for finding in changes if finding.kind == "time"} | {
        caution.solver for caution in result.cautions if caution.is_noise and caution.solver
    }


def judge_sequentially(
    solvers: Collection[str],
    at_hand: tuple[Side, Side] | None,
    more: MorePairs,
    thresholds: Thresholds,
    deadline: float,
) -> dict[str, Judgement]:
    """Add pairs to those ``at_hand`` for each solver, until it is decided or the budget ends."""
    judgements: dict[str, Judgement] = {}
    sides, pairs = at_hand, len({row.seed for row in at_hand[1].rows}) if at_hand else 0
    first, waiting = pairs, set(solvers)
    while True:
        if sides:
            values = [value for value in timed_values(*sides) if value.key.solver in solvers]
            judgements = judge_pairs(values, thresholds)
            waiting = {solver for solver, own in judgements.items() if own.verdict == "open"}
        if not waiting or pairs >= MOST_PAIRS or time.monotonic() >= deadline:
            return judgements
        pairs = min(max(math.ceil(_GROWTH * pairs), FIRST_PAIRS), MOST_PAIRS)
        old, new = sides = more(waiting, pairs - first)
        if at_hand:
            sides = _joined(at_hand[0], old), _joined(at_hand[1], new)


def adopt(result: Comparison, judgements: dict[str, Judgement], budget: str) -> set[str]:
    """Put the pairs' verdicts in place of the night's own. Returns the solvers that are settled."""
    settled = set()
    for solver, own in judgements.items():
        suspects = [f for f in result.regressions if (f.kind, f.solver) == ("time", solver)]
        if own.verdict == "open":
            result.cautions.append(_still_open(own, budget))
            continue
        if own.verdict == "cleared" and suspects:
            result.notes.append(
                f"{solver} looked {suspects[0].what} on {suspects[0].where}, but not in turns with "
                "the old revision, so the cause lies outside its code"
            )
            if (suspects[0].ratio or 1.0) > _MOST_BY_THE_MACHINE:
                continue
        settled.add(solver)
        since = f"{result.base}..{result.new}" if result.base != result.new else ""
        slowdowns = [replace(finding, since=since) for finding in own.slowdowns]
        result.regressions = [*_but_for_time(result.regressions, solver), *slowdowns]
        result.improvements = [*_but_for_time(result.improvements, solver), *own.gains]
        result.estimates = [*(e for e in result.estimates if e.solver != solver), *own.estimates]
        result.cautions = [c for c in result.cautions if not (c.is_noise and c.solver == solver)]
    drop_false_savings(result)
    return settled


def confirm(
    result: Comparison, settled: Collection[str], again: Callable[[set[str]], Comparison]
) -> None:
    """Keep the other suspects if a second measurement shows them too, or say what it showed."""
    suspects = [
        finding
        for finding in result.regressions
        if not (finding.certain or (finding.kind == "time" and finding.solver in settled))
    ]
    if not suspects:
        return
    second = again({finding.solver for finding in suspects})
    confirmed = {(finding.kind, finding.solver) for finding in second.regressions}
    doubted = [finding for finding in suspects if (finding.kind, finding.solver) not in confirmed]
    result.regressions = [finding for finding in result.regressions if finding not in doubted]
    broadest = {(finding.kind, finding.solver): finding for finding in reversed(doubted)}
    result.cautions += (_unconfirmed(finding, second) for finding in broadest.values())


def _unconfirmed(finding: Finding, second: Comparison) -> Caution:
    subject, first = (finding.kind, finding.solver), f"{finding.where}: {finding.what}"
    ratios = (e for e in second.estimates if ("time", e.solver) == subject)
    found = [f"its {estimate.measure} was {estimate.span}" for estimate in ratios]
    reasons = [
        caution.what for caution in second.cautions if (caution.kind, caution.solver) == subject
    ]
    if reasons:
        findings = "; ".join([*found, *reasons])
        what = f"{first}. A second measurement was held back, not cleared: {findings}"
    else:
        what = f"a second measurement did not confirm: {first}. There, " + (
            " and ".join(found) or "nothing of the kind was worse"
        )
    return Caution(finding.kind, finding.solver, what)


def _still_open(own: Judgement, budget: str) -> Caution:
    widest = max(own.doubtful, key=lambda series: series.estimate.high / (1 + series.threshold))
    estimate = widest.estimate
    found = estimate.span if math.isfinite(estimate.high) else "not known yet"
    what = (
        f"the budget of {budget} ended without a verdict: after {estimate.pairs} pairs of solves, "
        f"its {estimate.measure} on {widest.where} is {found}"
    )
    if estimate.low > 1 + widest.threshold:
        what += ", but an alarm needs more than 95%"
    return Caution("time", estimate.solver, what)


def _but_for_time(findings: list[Finding], solver: str) -> Iterator[Finding]:
    return (finding for finding in findings if (finding.kind, finding.solver) != ("time", solver))


def _joined(first: Side, second: Side) -> Side:
    return first._replace(rows=[*first.rows, *second.rows])
