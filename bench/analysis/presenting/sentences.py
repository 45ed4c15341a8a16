"""The parts of a result in plain words: one matching, chance and the breakdown slack."""

import math
from collections.abc import Callable
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

from robustz.analysis.computing.breakdown import Breakdown
from robustz.analysis.computing.chance import Chance, Draws, Quantiles, Tests
from robustz.analysis.computing.closest import Closest, Yours
from robustz.analysis.computing.request import Request
from robustz.analysis.computing.verdict import fewest_differing_pairs
from robustz.datasets.sample import Sample
from robustz.helpers.escaping import printable
from robustz.helpers.wording import counted
from robustz.report.sheet import show

HYPOTHESES = {
    "greater": "treated outcomes are greater (one-sided)",
    "less": "treated outcomes are less (one-sided)",
    "two-sided": "treated outcomes differ (two-sided)",
}
DIRECTIONS = {"greater": ("higher", "lower"), "less": ("lower", "higher")}
"""The outcomes that a one-sided test looks for, and those that it cannot see."""
_MORE_TIME = "A longer --time-limit may tell more."
_NEARLY = 0.9
_FEWEST_TIED, _SHARE_TIED = 3, 0.1


def amount(value: float) -> str:
    """In the outcome's own units, whatever their size."""
    return show(value + 0.0, ",.0f" if 1e4 <= abs(value) < 1e15 else ",.5g")


def estimate_name(sample: Sample) -> str:
    return "risk difference" if sample.is_binary else "mean difference"


def percent(share: float) -> str:
    """Never rounded to 0, to 100%, or onto the line between two grades."""
    places = (k for k in range(6) if round(100 * share, k) not in (0, 5, 95, 100))
    return f"{100 * share:.{next(places, 0)}f}%"


def groups(sample: Sample) -> tuple[str, str]:
    """Name the treated and the controls, each with its level."""
    name, (treated, control) = sample.design.treatment, sample.levels
    return f"the treated ({name} is {treated})", f"the controls ({name} is {control})"


def contrast(sample: Sample) -> str:
    """Say which group is taken from which, for a figure."""
    treated, control = sample.levels
    return f"{sample.design.treatment}: {treated} (treated) − {control} (control)"


def estimate_axis(sample: Sample) -> tuple[str, str]:
    """Return the two lines of an axis's title."""
    adjusted = "unadjusted " if sample.is_unadjusted and sample.own is None else ""
    return f"{adjusted}{estimate_name(sample)} in {sample.design.outcome}", contrast(sample)


def chance_label(name: str, tests: Tests) -> str:
    return f"{len(tests.z):,} {name}\n{percent(tests.rejects.mean())} reject"


def estimand(sample: Sample, n: int) -> str:
    treated = len(sample.treated_rows)
    if sample.is_unadjusted and sample.own is None:
        return "the unadjusted difference between the groups, which may be no effect at all"
    if n == treated:
        return "the average effect on the treated (ATT)"
    which = "which your matching fixes" if sample.own is not None else "whichever those are"
    if sample.own is None and n == sample.instance.classes.treated.sizes.sum():
        which = "which are those with a partner"
    return f"the average effect on the {n:,} matched of the {treated:,} treated, {which}"


def propensity_model(sample: Sample) -> str:
    return (
        f"the logit of a logistic regression of {sample.design.treatment!r} on the covariates' "
        "main effects"
    )


def null_hypothesis(sample: Sample) -> str:
    article, noun = ("a", "difference") if sample.is_unadjusted else ("an", "effect")
    null = sample.design.null
    return f"the null hypothesis of {f'{article} {noun} of {null:g}' if null else f'no {noun}'}"


def matching_lines(one: Closest, request: Request, estimate: str) -> list[str]:
    verdict = f"so it {its_verdict(one)}"
    if one.differing_pairs < fewest_differing_pairs(request.alpha, request.alternative):
        verdict = "but too few pairs differ to rely on that p or that interval"
    lines = [
        f"{'Your' if isinstance(one, Yours) else 'The closest'} matching of {one.n:,} pairs:",
        f"  the {estimate} is {amount(one.mean_difference)} ({interval(one, request.alpha)})",
        f"  Z is {show(one.z, '.6f')} and p is {one.p:.3g}, {verdict}",
    ]
    if one.odds_ratio is not None:
        lines.insert(2, f"  the matched odds ratio is {amount(one.odds_ratio)}")
    if one.gamma > 1:
        lines.append(f"  hidden bias would need Γ = {one.gamma:.3g} to explain that away")
    if isinstance(one, Yours) and one.slack is not None and one.slack < math.inf:
        lines.append(f"  its total distance is {round(100 * one.slack, 7):,.4g}% above the least")
    if one.unmet_limit:
        lines.append(f"  it does not meet the limits, since in it {printable(one.unmet_limit)}")
    return lines


def pair_counts(chance: Chance) -> str:
    n = chance.n
    return f"{n.low:,.0f}" if n.low == n.high else f"mostly {n.low:,.0f} to {n.high:,.0f}"


def chance_lines(chance: Chance, estimate: str) -> list[str]:
    def middle(values: Quantiles, spell: Callable[[float], str]) -> str:
        return f"from {spell(values.low)} to {spell(values.high)} (median {spell(values.median)})"

    rejecting, pairs = round(chance.share_rejecting * chance.count), pair_counts(chance)
    lines = [
        f"Over {counted(chance.count, 'random draw')} from those matchings, blind to the outcomes:"
        if isinstance(chance, Draws)
        else f"Over {counted(chance.count, 'greedy rerun')} in random orders, of {pairs} pairs:",
        f"  {rejecting:,} of them reject{'s' if rejecting == 1 else ''} the null hypothesis",
        f"  95% have a {estimate} {middle(chance.mean_difference, amount)}",
        f"  95% have a Z {middle(chance.z, lambda z: show(z, '.3f'))}",
    ]
    if chance.gamma.high > 1:
        lines.append(f"  95% have a Γ {middle(chance.gamma, lambda gamma: f'{gamma:.3g}')}")
    if isinstance(chance, Draws) and not chance.mixed:
        lines.append("  the chains have not mixed, so do not rely on these figures")
    return lines


def interval(closest: Closest, alpha: float) -> str:
    ends = f"{amount(closest.ci_low)} to {amount(closest.ci_high)}"
    return f"two-sided {100 * (1 - alpha):g}% confidence interval {ends}"


def its_verdict(one: Closest, sample: Sample | None = None) -> str:
    hypothesis = null_hypothesis(sample) if sample else "the null hypothesis"
    return f"{'rejects' if one.rejects else 'does not reject'} {hypothesis}"


def breakdown_sentence(closest: Closest, breakdown: Breakdown, sample: Sample) -> str:
    matching = "balanced matching" if sample.has_balance else "matching"
    other = "fails to reject" if closest.rejects else "rejects"
    low, high = _percent(breakdown.low, ROUND_FLOOR), _percent(breakdown.high, ROUND_CEILING)
    if breakdown.none_closer:
        return _without_a_closer_one(breakdown, other, low, high)
    if breakdown.low == math.inf:
        if closest.mean_distance:
            return f"There is no breakdown slack: however distant its pairs, no {matching} {other}."
        return (
            "There is no breakdown slack: the closest matching's pairs agree exactly, so a slack "
            f"admits only others that do, and no such {matching} {other}."
        )
    if breakdown.high == math.inf and not breakdown.low:
        return f"The breakdown slack is unknown: no {matching} that {other} was found. {_MORE_TIME}"
    if breakdown.high == math.inf:
        return (
            f"The breakdown slack is at least {low}: no {matching} within {low} of the closest "
            f"one's total distance {other}, and none was found beyond. {_MORE_TIME}"
        )
    if breakdown.high == 0:
        return (
            f"The breakdown slack is 0: a {matching} that is just as close as the closest {other}."
        )
    return (
        f"The breakdown slack is between {low} and {high}: a {matching} whose total distance is "
        f"{high} above the closest one's {other}, and none within {low} does."
        + (
            f" {_MORE_TIME}"
            if breakdown.low < _NEARLY * breakdown.high and not breakdown.is_closed
            else ""
        )
    )


def _without_a_closer_one(breakdown: Breakdown, other: str, low: str, high: str) -> str:
    if breakdown.low == math.inf:
        return (
            "There is no breakdown slack: the closest matching's pairs agree exactly, so a slack "
            "admits only others that do, and none of those was found to be balanced."
        )
    if breakdown.z is None:
        return (
            f"The breakdown slack is unknown: no balanced matching within {low} of the closest "
            f"one's total distance was found, nor any beyond that {other}. {_MORE_TIME}"
        )
    figures = f"slack {100 * breakdown.high:.4g}%, Z = {show(breakdown.z, '.4f')}"
    if breakdown.is_closed:
        return (
            f"The closest balanced matching ({figures}) already {other}. So the breakdown slack "
            f"of {high} leaves no margin: no matching that is closer is balanced."
        )
    return (
        f"The closest balanced matching that was found ({figures}) already {other}. The breakdown "
        f"slack is between {low} and {high}, but no balanced matching within {low} was found, so "
        f"it may leave no margin. {_MORE_TIME}"
    )


def ties_sentence(closest: Closest) -> str:
    """Empty unless many of its pairs are tied."""
    if closest.tied_pairs < max(_FEWEST_TIED, _SHARE_TIED * closest.n):
        return ""
    return (
        f"Many matchings tie for closest: up to {closest.tied_pairs:,} of these {closest.n:,} "
        "pairs can change at no cost in distance. The closest one here was drawn at random, in a "
        "way that the order of the rows does not change; --slack 0 gives the range over them all."
    )


def _percent(share: float, rounding: str) -> str:
    """Rounded outwards, so that the sentence stays true."""
    digits = Context(prec=3, rounding=rounding).create_decimal(Decimal(f"{100 * share:.12g}"))
    return f"{digits.normalize():f}%"
