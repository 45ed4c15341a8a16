"""The worst case in words: what someone could do who chose a matching by its outcomes.

These paragraphs stand in the details and in the report. They say whether the test
is α-robust, how much slack it takes to reverse the closest matching's finding, and how to narrow a
range that is too wide to be of use.
"""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

from robustz.analysis.computing.analysis import Analysis
from robustz.analysis.computing.request import Request
from robustz.analysis.computing.single_matching import Closest
from robustz.analysis.computing.slack import Breakdown
from robustz.analysis.computing.verdict import Verdict
from robustz.analysis.presenting import phrases
from robustz.datasets.sample import Sample
from robustz.helpers.options import as_typed, flag
from robustz.report.sheet import show

_AT_FACE_VALUE = "What follows takes each p at face value, which so few pairs do not justify."
_ROBUST_MEANS = "(α-robust means that the range of p is no wider than α.)"
_SMALL_SLACK = 0.1
_SMALL_IS_USUAL = (
    "A slack of a few per cent is usual even for a real effect, because that matching was picked "
    "for its outcomes."
)
# More time is advised if the breakdown slack's lower end is below this share of its upper end.
_NEARLY = 0.9
# Ties are mentioned from this many pairs, and this share of them.
_FEWEST_TIED = 3
_SHARE_TIED = 0.1
_WIDE_RANGE_OF_P = 0.5


def worst_case_paragraphs(analysis: Analysis) -> list[str]:
    """Return a paragraph on the range of p, and one on the breakdown slack, where each applies."""
    sample, estimates = analysis.sample, analysis.estimates
    paragraphs = []
    if not estimates.is_the_only_matching:
        doubt = [] if analysis.has_reliable_p else [_AT_FACE_VALUE]
        sentences = range_sentences(analysis.last, sample, analysis.request)
        paragraphs.append(" ".join([*doubt, *sentences, _ROBUST_MEANS]))
    closest, breakdown = estimates.closest, estimates.breakdown
    if closest and breakdown:
        paragraph = _breakdown_sentences(closest, breakdown, sample)
        is_real_effect = closest.rejects and analysis.grading.grade in ("proved", "stable")
        if is_real_effect and breakdown.high < _SMALL_SLACK:
            paragraph += f" {_SMALL_IS_USUAL}"
        paragraphs.append(paragraph)
    return paragraphs


def range_sentences(verdict: Verdict, sample: Sample, request: Request) -> list[str]:
    """Say whether the test is α-robust and which matchings reject, and no more than is proved."""
    robust = {True: "is", False: "is not", None: "may or may not be"}[verdict.robust]
    if verdict.p_max_is_bound and verdict.robust is False:
        robust = "cannot be shown to be"
    null = phrases.null_hypothesis(sample)
    opposite = _opposite_effect(verdict, sample, request)
    if opposite:
        null += f" in favour of {phrases.SOUGHT[request.alternative]} outcomes"
    rejects = _which_reject(verdict, request.alpha, null)

    sentences = [f"At α = {request.alpha:g} the test {robust} α-robust, and {rejects}."]
    if opposite:
        sentences.append(opposite)
    if verdict.absolutely_robust:
        sentences.append("It is also absolutely robust: every matching has the same p.")
    if verdict.p_max_is_bound:
        sentences.append(
            "The extremes differ in sign and do not give the Z nearest 0, "
            "so the largest p is only an upper bound."
        )
    if not verdict.proved:
        is_settled = verdict.rejects in ("every", "none")
        settled = ", but their bounds settle which matchings reject" if is_settled else ""
        sentences.append(f"These extremes are not proved: the true range may be wider{settled}.")
    return sentences


def _which_reject(verdict: Verdict, alpha: float, null: str) -> str:
    if verdict.rejects == "every":
        return f"every matching rejects {null}"
    if verdict.rejects == "none":
        return f"no matching rejects {null}"
    if verdict.rejects == "some":
        others = "" if verdict.p_max_is_bound else " while others do not"
        return f"some matchings reject {null}{others}"
    if verdict.p_min <= alpha:
        return f"the matchings found reject {null}, though others may not"
    return f"the matchings found do not reject {null}, though others may"


def _opposite_effect(verdict: Verdict, sample: Sample, request: Request) -> str:
    """Point out an effect of the sign that a one-sided test is blind to. Empty if there is none."""
    alternative = request.alternative
    if alternative == "two-sided" or verdict.rejects in ("every", "some"):
        return ""
    most_favourable = verdict.z_max_bound if alternative == "greater" else -verdict.z_min_bound
    if most_favourable < 0:
        shown = f"every matching shows {phrases.UNSEEN[alternative]} outcomes"
    elif verdict.p_max >= 1 - request.alpha:
        shown = f"some matchings show clearly {phrases.UNSEEN[alternative]} outcomes"
    else:
        return ""
    than = " than that effect gives" if sample.design.null else ""
    other_side = flag("--alternative", "less" if alternative == "greater" else "greater")
    return (
        f"However, {shown} for the treated{than}, which this one-sided test cannot detect. "
        f"To test for that, use {other_side} or {flag('--alternative', 'two-sided')}."
    )


def _breakdown_sentences(closest: Closest, breakdown: Breakdown, sample: Sample) -> str:
    """Say what is known of the breakdown slack."""
    reverses = "fails to reject" if closest.rejects else "rejects"
    matching = "balanced matching" if sample.has_balance else "matching"
    low, high = _percent(breakdown.low, ROUND_FLOOR), _percent(breakdown.high, ROUND_CEILING)
    more_time = f"A longer {flag('--time-limit')} may tell more."
    # If no closer matching is balanced, the breakdown slack is no margin of safety.
    if breakdown.none_closer and breakdown.low == math.inf:
        return (
            "There is no breakdown slack: the closest matching's pairs agree exactly, so a slack "
            "admits only others that do, and none of those was found to be balanced."
        )
    if breakdown.none_closer:
        if breakdown.z is None:
            return (
                f"The breakdown slack is unknown: no balanced matching within {low} of the closest "
                f"one's total distance was found, nor any beyond that {reverses}. {more_time}"
            )
        figures = f"slack {100 * breakdown.high:.4g}%, Z = {show(breakdown.z, '.4f')}"
        if breakdown.is_closed:
            return (
                f"The closest balanced matching ({figures}) already {reverses}. So the breakdown "
                f"slack of {high} leaves no margin: no matching that is closer is balanced."
            )
        return (
            f"The closest balanced matching that was found ({figures}) already {reverses}. The "
            f"breakdown slack is between {low} and {high}, but no balanced matching within {low} "
            f"was found, so it may leave no margin. {more_time}"
        )

    if breakdown.low == math.inf and closest.mean_distance:
        return f"There is no breakdown slack: however distant its pairs, no {matching} {reverses}."
    if breakdown.low == math.inf:
        return (
            "There is no breakdown slack: the closest matching's pairs agree exactly, so a slack "
            f"admits only others that do, and no such {matching} {reverses}."
        )
    if breakdown.high == math.inf and not breakdown.low:
        return (
            f"The breakdown slack is unknown: no {matching} that {reverses} was found. {more_time}"
        )
    if breakdown.high == math.inf:
        return (
            f"The breakdown slack is at least {low}: no {matching} within {low} of the closest "
            f"one's total distance {reverses}, and none was found beyond. {more_time}"
        )
    if breakdown.high == 0:
        return (
            f"The breakdown slack is 0: a {matching} that is just as close as the closest "
            f"{reverses}."
        )
    text = (
        f"The breakdown slack is between {low} and {high}: a {matching} whose total distance is "
        f"{high} above the closest one's {reverses}, and none within {low} does."
    )
    is_wide = breakdown.low < _NEARLY * breakdown.high and not breakdown.is_closed
    return f"{text} {more_time}" if is_wide else text


def _percent(share: float, rounding: str) -> str:
    """Format a bound, rounded outwards so that a sentence about it stays true."""
    digits = Context(prec=3, rounding=rounding).create_decimal(Decimal(f"{100 * share:.12g}"))
    return f"{digits.normalize():f}%"


def ties_paragraph(closest: Closest) -> str:
    """Say that the closest matching is one of many. Empty unless many of its pairs are tied."""
    if closest.tied_pairs < max(_FEWEST_TIED, _SHARE_TIED * closest.n):
        return ""
    return (
        f"Many matchings tie for closest: up to {closest.tied_pairs:,} of these {closest.n:,} "
        "pairs can change at no cost in distance. The closest one here was drawn at random, in a "
        f"way that the order of the rows does not change; {flag('--slack', 0)} gives the range "
        "over them all."
    )


def options_to_try(analysis: Analysis) -> str:
    """Return code to paste, if there is no matching to start from and the range is of no use."""
    sample, last = analysis.sample, analysis.last
    is_wide = last.p_min <= 0.5 and last.p_max - last.p_min >= _WIDE_RANGE_OF_P
    if sample.closeness or sample.own_pairs is not None or last.rejects == "none" or not is_wide:
        return ""
    columns = dict.fromkeys(each.column for each in sample.design.calipers) or ["COL"]
    return as_typed("--covariate", *columns)


def how_to_narrow(ending: str) -> str:
    """Advise on narrowing the range. The ``ending`` is a colon if `options_to_try` follows."""
    return (
        "The conditions alone admit matchings that nobody would call equally good. If you have a "
        f"matching, give it with {flag('--matching')}, {flag('--set-column')} or "
        f"{flag('--partner-column')}. To start from the closest one instead, name the columns in "
        f"which a pair should be alike{ending}"
    )
