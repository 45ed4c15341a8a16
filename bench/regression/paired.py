"""Judging solves that ran in pairs, by a sign test that may be repeated as the pairs grow.

An old and a new solve that run one after the other meet the same machine. Only the side of a
threshold on which their ratio lies counts, so no tail is too heavy.
"""

import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from robustz.core.problem import sign_of
from robustz.core.statistic import exceeds
from robustz.helpers.arrays import Floats
from robustz.regression import series as measures
from robustz.regression.answers import depends_on_the_seed, scores, z_change
from robustz.regression.evidence import Estimate, Finding, Side, Thresholds, Value, common_values
from robustz.regression.series import Margins

FIRST_PAIRS, MOST_PAIRS = 12, 200
_GROWTH = 1.5
# A Z stays in doubt while so many times as many pairs are worse as are better.
_LEANING = 2
# Near the best Z, the gap moves as much as the speed does, in which two processes can differ.
_GAPS_FOR_A_Z = 3

MorePairs = Callable[[Collection[str], int], tuple[Side, Side]]
"""Runs these solvers in turns until each value has so many pairs, and returns them all."""


@dataclass
class Judgement:
    """What the pairs say of one solver. It has passed if nothing is worse, and nothing in doubt."""

    worse: list[Finding] = field(default_factory=list)
    gains: list[Finding] = field(default_factory=list)
    estimates: list[Estimate] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    @property
    def is_open(self) -> bool:
        return bool(self.doubts) and not self.worse


def judge_sequentially(
    solvers: Collection[str],
    more: MorePairs,
    judge: Callable[[Side, Side], dict[str, Judgement]],
    deadline: float,
    at_hand: tuple[Side, Side] | None = None,
) -> dict[str, Judgement]:
    """Add pairs to those ``at_hand`` for each solver, until it is decided or the budget ends."""
    judgements: dict[str, Judgement] = {}
    first = pairs = len({row.seed for row in at_hand[1].rows}) if at_hand else 0
    sides, waiting = at_hand, set(solvers)
    while True:
        if sides:
            judgements = {name: own for name, own in judge(*sides).items() if name in solvers}
            waiting = {name for name, own in judgements.items() if own.is_open}
        if not waiting or pairs >= MOST_PAIRS or time.monotonic() >= deadline:
            return judgements
        pairs = min(max(math.ceil(_GROWTH * pairs), FIRST_PAIRS), MOST_PAIRS)
        old, new = sides = more(waiting, pairs - first)
        if at_hand:
            sides = at_hand[0].joined(old), at_hand[1].joined(new)


def judge_pairs(old: Side, new: Side, thresholds: Thresholds) -> dict[str, Judgement]:
    """Judge each solver by its time or, where it runs to its deadline, by what it finds."""
    values = common_values(old, new)[0]
    every = measures.timed_series(measures.timed_calls(values), thresholds, _unqueued_rises)
    searches = [value for value in values if value.runs_to_deadline]
    judgements = judge_z(searches, thresholds)
    family_sizes = Counter(series.is_mean for series in every)  # for Bonferroni's correction
    for series in every:
        own, pairs = judgements[series.solver], len(series.rises)
        ratio, low, high = np.exp(
            [np.median(series.rises), *median_bounds(series.rises, 0.025)]
        ).tolist()
        estimate = Estimate(series.solver, series.measure, ratio, low, high, pairs)
        least, _ = median_bounds(
            series.rises, thresholds.significance / family_sizes[series.is_mean]
        )
        if least > math.log1p(series.margins.alarm):
            own.worse.append(_in_pairs(series.change(estimate.ratio), pairs))
        elif estimate.high >= 1 + series.margins.tolerated:
            found = estimate.span if math.isfinite(estimate.high) else "not known yet"
            own.doubts.append(
                f"after {pairs} pairs of solves, its {series.measure} on {series.where} is {found}"
            )
        elif estimate.high < 1 / (1 + series.margins.alarm):
            own.gains.append(_in_pairs(series.change(estimate.ratio), pairs))
        own.estimates += [estimate] if series.is_mean else []
    return judgements


def judge_z(values: list[Value], thresholds: Thresholds) -> defaultdict[str, Judgement]:
    """Judge each solver by the Z that the two sides find with each seed."""
    judgements = defaultdict[str, Judgement](Judgement)
    margins = Margins(thresholds.solver_slowdown, math.inf)
    every = list(measures.series_of(measures.Z, values, _losses, margins, margins))
    family_sizes = Counter(series.is_mean for series in every)
    for series in every:
        own, losses, least = judgements[series.solver], series.rises, series.margins.alarm
        # Two processes differ a little in speed, and so in what they find by a deadline.
        if not any(v.runs_to_deadline and depends_on_the_seed(v) for v in series.values):
            losses, least = losses[losses != 0], 0.0
        worse, better, pairs = (losses > least).sum(), (losses < -least).sum(), len(series.rises)
        low, high = median_bounds(losses, thresholds.significance / family_sizes[series.is_mean])
        what = f"{'worse' if worse > better else 'better'} Z over seeds"
        what = z_change(series.values[0]) if len(series.values) == 1 else what
        if low > least:
            own.worse.append(_in_pairs(series.finding(what), pairs))
        elif high < -least:
            own.gains.append(_in_pairs(series.finding(what), pairs))
        elif pairs < FIRST_PAIRS or worse >= max(_LEANING * better, len(losses) / 3, 1):
            own.doubts.append(f"its Z on {series.where} is worse in {worse} of {pairs} pairs")
    return judgements


def median_bounds(sample: Floats, alpha: float) -> tuple[float, float]:
    """Return bounds on the median, each wrong with a chance of alpha, however often one looks.

    They invert a sequential sign test. Its evidence is the likelihood ratio against a fair coin,
    averaged over every bias on one side (Robbins, Ann. Math. Statist. 41, 1970; for quantiles,
    Howard and Ramdas, Bernoulli 28, 2022). They are infinite while the sample is too small.
    """
    heads = np.arange(len(sample) + 1)
    a, b = heads + 1, len(sample) - heads + 1
    evidence = 2.0 ** (len(sample) + 1) * special.beta(a, b) * special.betainc(b, a, 0.5)
    needed = int(np.append(heads[evidence >= 1 / alpha], len(sample) + 1)[0])
    ordered = np.concatenate([[-np.inf], np.sort(sample), [np.inf]])
    return float(ordered[-1 - needed]), float(ordered[needed])


def _in_pairs(finding: Finding, pairs: int) -> Finding:
    return replace(finding, what=f"{finding.what}, in {pairs} pairs of solves", pairs=pairs)


def _unqueued_rises(value: Value) -> dict[int, float]:
    """Leave out the waits for a core, if both sides know them. They only blur a pair's ratio."""
    if any(row.queued_s is None for row in value.old + value.new):
        return measures.time_rises(value)
    return measures.log_ratios(value, lambda row: row.unqueued_s)


def _losses(value: Value) -> dict[int, float]:
    """Return how much worse each new Z is, as a share of Z or, if less, of a few gaps."""
    best = sign_of(value.key.sense) * (value.new[0].best_known or 0.0)
    losses = {}
    for seed, rows in measures.paired_rows(value).items():
        old, new = scores(list(rows)).tolist()
        if not (exceeds(old, new) or exceeds(new, old)):
            losses[seed] = 0.0
        elif math.isinf(old - new):
            losses[seed] = math.copysign(1.0, old - new)
        else:
            scale = min(max(abs(old), abs(new)), _GAPS_FOR_A_Z * (best - min(old, new)))
            losses[seed] = (old - new) / max(scale, abs(old - new))
    return losses
