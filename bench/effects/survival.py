"""Censored times: Kaplan–Meier curves, the hazard ratio, and the restricted mean survival time.

A hazard ratio is not linear in the pairs, so no flow can bound it. The restricted mean can be made
so. Each unit gets a fixed number in place of its censored time, its *pseudo-value*, and the mean of
those estimates the time that is lived up to a *horizon* (Andersen, Hansen and Klein, Lifetime Data
Anal. 10, 2004).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustz.effects.estimators import Estimate, Ratio
from robustz.effects.sets import WeightedUnits
from robustz.helpers.arrays import Bools, Floats, Ints, ranges, weighted_counts

# Beyond the time at which fewer are still at risk, a curve and its pseudo-values are erratic.
_SHARE_AT_RISK = 0.1
_DIGITS_OF_A_HORIZON = 2
# The jackknife multiplies rounding by the number of units. This many digits are clear of that.
_DIGITS_OF_A_PSEUDO_VALUE = 10
_LONGEST_STEP = 2.0
_SETTLED = 1e-9


@dataclass(frozen=True)
class Survival:
    """Some units' times, each of which ended in the event or was censored."""

    times: Floats
    events: Bools

    @cached_property
    def distinct(self) -> tuple[Floats, Ints]:
        """The distinct times in order, and each unit's place among them."""
        return np.unique(self.times, return_inverse=True)

    def of(self, units: Ints | slice) -> "Survival":
        """Return those of only these units."""
        return Survival(self.times[units], self.events[units])

    def curve(self, weights: Floats, at: Floats) -> Floats:
        """Return the weighted Kaplan–Meier estimate at each of these times."""
        times, places = self.distinct
        at_risk = _sums_from_each(weighted_counts(places, weights))
        hazards = np.bincount(places, weights * self.events) / at_risk.clip(np.finfo(float).tiny)
        return np.append(1.0, np.cumprod(1 - hazards))[times.searchsorted(at, "right")]

    def pseudo_values(self, horizon: float) -> Floats:
        """Return each unit's jackknife pseudo-value of the restricted mean, in one pass.

        Leaving a unit out changes the curve's factors only up to its own time, and there by taking
        one from those at risk. So all the units' curves share two running products.
        """
        times, places = np.unique(self.times.clip(max=horizon), return_inverse=True)
        widths = np.diff(times, append=horizon)
        at_risk = _sums_from_each(np.bincount(places).astype(float))
        deaths = np.bincount(places, self.events)
        others_at_risk = (at_risk - 1).clip(1)

        curve = np.cumprod(1 - deaths / at_risk)
        area = curve @ widths
        # The area from each time on, were the curve 1 there. It can be 0 only at the last.
        onwards = np.append(_sums_from_each(curve * widths)[:-1] / curve[:-1], widths[-1])
        # Up to each time, for a unit that is left out and would have reached it.
        height = np.append(1.0, np.cumprod(1 - deaths / others_at_risk)[:-1])
        so_far = np.append(0.0, np.cumsum(height[1:] * widths[:-1]))
        own_factor = 1 - (deaths[places] - self.events) / others_at_risk[places]
        area_without = so_far[places] + height[places] * own_factor * onwards[places]

        values: Floats = times[0] + area + (len(places) - 1) * (area - area_without)
        return values.round(_DIGITS_OF_A_PSEUDO_VALUE - 1 - math.floor(math.log10(horizon)))


def usual_horizon(*groups: Survival) -> float:
    """Return a round time at which each group still has a tenth at risk, or else anyone."""
    for share in (_SHARE_AT_RISK, 0.0):
        latest = min(np.quantile(group.times, 1 - share, method="lower") for group in groups)
        if latest > 0:
            place = math.floor(math.log10(latest)) + 1 - _DIGITS_OF_A_HORIZON
            return min(round(math.floor(latest / 10.0**place) * 10.0**place, -place), float(latest))
    return 0.0


def _sums_from_each(values: Floats) -> Floats:
    return values[::-1].cumsum()[::-1]


class _RiskSets(NamedTuple):
    """The factors of Cox's partial likelihood: one for each event, in the order of their times.

    Of d tied events, the kth finds the share k/d of them gone (Efron, JASA 72, 1977).
    """

    places: Ints
    """Of their times."""
    ties: Ints
    gone: Floats
    weights: Floats
    """The mean weight of the tied events."""
    first: Floats
    """The weight at risk in the first group."""
    second: Floats

    def chances(self, log_ratio: float) -> Floats:
        """Return the chance that each event is of the first group."""
        first = math.exp(log_ratio) * self.first
        return first / (first + self.second)


@dataclass(frozen=True)
class HazardRatio(Ratio):
    """Cox's model on the treatment alone, with the robust error of Lin and Wei (JASA 84, 1989)."""

    survival: Survival

    def _first_against_second(self, units: WeightedUnits) -> Estimate:
        times, all_places = self.survival.distinct
        places, events = all_places[units.numbers], self.survival.events[units.numbers]
        groups = slice(units.treated_count), slice(units.treated_count, None)

        ties = np.bincount(places[events], minlength=len(times))
        with_events = np.flatnonzero(ties)
        at = with_events.repeat(ties[with_events])
        gone = ranges(np.zeros_like(with_events), ties[with_events]) / ties[at]
        at_risk, dying = [], []
        for group in groups:
            leaving = weighted_counts(places[group], units.weights[group], len(times))
            dying.append(
                np.bincount(places[group], (units.weights * events)[group], len(times))[at]
            )
            at_risk.append(_sums_from_each(leaving)[at] - gone * dying[-1])
        risk_sets = _RiskSets(at, ties[at], gone, (dying[0] + dying[1]) / ties[at], *at_risk)

        # An event tells nothing unless the other group has someone at risk.
        telling = bool(dying[0][at_risk[1] > 0].any()), bool(dying[1][at_risk[0] > 0].any())
        if not all(telling):
            return self._without_a_limit(*telling)
        log_ratio, information = _maximise(risk_sets, float((dying[0] / ties[at]).sum()))

        residuals = np.empty(len(places))
        for is_first, group in zip((True, False), groups, strict=True):
            exposure, of_an_event = _score_residuals(risk_sets, log_ratio, is_first, len(times))
            residuals[group] = events[group] * of_an_event[places[group]] - exposure[places[group]]
        return Estimate(log_ratio, units.clustered_norm(units.weights * residuals) / information)


def _maximise(risk_sets: _RiskSets, first_events: float) -> tuple[float, float]:
    """Return the log ratio of the greatest likelihood, and the information there.

    The score falls as the ratio grows, so Newton's steps are kept within the last sign changes.
    """
    log_ratio, low, high = 0.0, -math.inf, math.inf
    while True:
        chances = risk_sets.chances(log_ratio)
        expected = risk_sets.weights * chances
        score, information = first_events - expected.sum(), float(expected @ (1 - chances))
        step = float(np.clip(score / information, -_LONGEST_STEP, _LONGEST_STEP))
        if min(abs(step), high - low) <= _SETTLED:
            return log_ratio + step, information
        low, high = (log_ratio, high) if step > 0 else (low, log_ratio)
        log_ratio = log_ratio + step if low < log_ratio + step < high else (low + high) / 2


def _score_residuals(
    risk_sets: _RiskSets, log_ratio: float, is_first: bool, time_count: int
) -> tuple[Floats, Floats]:
    """Return, by time, the two parts of the score residual of a group's unit that leaves then.

    It loses the first for having been at risk, and gains the second if it has the event.
    """
    ratio = math.exp(log_ratio)
    surprise = is_first - risk_sets.chances(log_ratio)
    baseline_hazard = risk_sets.weights / (ratio * risk_sets.first + risk_sets.second)
    lost = surprise * baseline_hazard * (ratio if is_first else 1.0)
    gained = surprise / risk_sets.ties + risk_sets.gone * lost
    exposure, of_an_event = (
        weighted_counts(risk_sets.places, part, time_count) for part in (lost, gained)
    )
    return exposure.cumsum(), of_an_event
