"""A paragraph that can be pasted into a paper: it needs nothing else on the page."""

from collections.abc import Iterator
from importlib.metadata import version

from robustz.analysis.computing.analysis import Analysis
from robustz.analysis.computing.chance import Chance
from robustz.analysis.presenting import sentences as words
from robustz.analysis.presenting.sentences import percent
from robustz.helpers.wording import counted

_GRADES = {
    "proved": "Whether the test rejects therefore does not depend on which such matching is used.",
    "stable": "Whether the test rejects therefore does not depend on chance in the matching.",
    "fragile": "Whether the test rejects therefore depends on which matching is used.",
}


def write_up(analysis: Analysis) -> str:
    found, grade = analysis.appraisal, analysis.grading.grade
    sentences = [*_design(analysis), *_one_matching(analysis)]
    if found.is_the_only_matching:
        sentences.append("No other matching meets these requirements.")
    else:
        sentences += _all_matchings(analysis)
        if found.draws and found.draws.mixed:
            sentences.append(_chance(found.draws, "drawn uniformly from those", analysis))
    if found.reruns:
        how = f"of {words.pair_counts(found.reruns)} pairs, made greedily in random orders"
        sentences.append(_chance(found.reruns, how, analysis))
    return " ".join(sentences + ([_GRADES[grade]] if grade else []) + [*_cautions(analysis)])


def _cautions(analysis: Analysis) -> Iterator[str]:
    """What a reader would otherwise take the grade to mean."""
    if analysis.points_the_other_way:
        yield "The estimate has the sign that this one-sided test cannot detect."
    if analysis.appraisal.yours and not analysis.sample.limits:
        yield "The other matchings were not required to be as close or as balanced as ours."
    if analysis.sample.uses_every_control:
        yield "No control was left over, so the others only pair the same units differently."


def _design(analysis: Analysis) -> list[str]:
    sample, n = analysis.sample, analysis.last.n
    sentences = [
        f"We matched {n:,} of {len(sample.treated_rows):,} treated units 1:1, without replacement, "
        f"to {len(sample.control_rows):,} possible controls, to estimate the average effect of "
        f"{sample.design.treatment} on {sample.design.outcome} in the "
        f"{'matched ' if n < len(sample.treated_rows) else ''}treated."
    ]
    if sample.dropped:
        lost = f", and so {sample.lost_pairs:,} of our pairs" if sample.lost_pairs else ""
        sentences.append(
            f"Those numbers leave out {counted(sample.dropped, 'row')} with missing values{lost}."
        )
    if sample.design.covariates:
        sentences.append(f"The covariates were {', '.join(sample.design.covariates)}.")
    if sample.pair_rules:
        sentences.append(f"Pairs had to meet {' and '.join(sample.pair_rules)}.")
    if sample.closeness:
        # The analyst's own matching may have been made on another.
        use = "" if sample.own is None else " by which we compared matchings"
        sentences.append(f"The distance{use} was {sample.closeness.description}.")
    if sample.propensity is not None:
        sentences.append(f"The propensity score was {words.propensity_model(sample)}.")
    return sentences


def _one_matching(analysis: Analysis) -> list[str]:
    found, request, sample = analysis.appraisal, analysis.request, analysis.sample
    if (one := found.one) is None:
        return []
    bias = f" Hidden bias of Γ = {one.gamma:.3g} would be needed to explain it away."
    sides = "two-sided" if request.alternative == "two-sided" else "one-sided"
    sentences = [
        f"In {'our' if found.yours else 'the closest'} matching, the {words.estimate_name(sample)} "
        f"was {words.amount(one.mean_difference)} ({words.interval(one, request.alpha)}; "
        f"Z = {one.z:.2f}, {sides} p = {one.p:.2g}).{bias if one.gamma > 1 else ''}"
    ]
    if worst := analysis.worst_imbalance:
        sentences.append(
            f"The matching's largest standardised difference was {worst[1]:.2f}, in {worst[0]}."
        )
    return sentences


def _all_matchings(analysis: Analysis) -> list[str]:
    sample, last, request = analysis.sample, analysis.last, analysis.request
    limits = ", and ".join(sample.limits).replace("your matching", "ours")
    which = " of the same treated units" if sample.own is not None else ""
    which += f" in which {limits}" if limits else ""
    rejects = {
        "every": "every one rejects",
        "none": "none rejects",
        "some": "at least one rejects" if last.p_max_is_bound else "some but not all reject",
        None: "it was not settled which reject",
    }[last.rejects]
    span = ""
    if mean := analysis.appraisal.mean_difference:
        ends = map(
            words.amount, (mean.min, mean.max) if mean.proved else (mean.min_bound, mean.max_bound)
        )
        span = f"the {words.estimate_name(sample)} lies between {' and '.join(ends)}, and "
    return [
        f"With the robust Z-test (Morucci, Noor-E-Alam and Rudin, arXiv:1812.02227; robustz "
        f"{version('robustz')}), we examined all matchings{which or ' of allowed pairs'}.",
        f"Among them {span}{rejects} {words.null_hypothesis(sample.design.null)} at "
        f"α = {request.alpha:g}, against the alternative that "
        f"{words.HYPOTHESES[request.alternative]}.",
    ]


def _chance(chance: Chance, how: str, analysis: Analysis) -> str:
    low, high = map(words.amount, (chance.mean_difference.low, chance.mean_difference.high))
    return (
        f"Of {chance.count:,} matchings {how}, {percent(chance.share_rejecting)} rejected, and 95% "
        f"had a {words.estimate_name(analysis.sample)} from {low} to {high}."
    )
