"""A paragraph that can be pasted into a paper: it needs nothing else on the page."""

from collections.abc import Iterator
from importlib.metadata import version

from robustz.analysis.computing.analysis import Analysis
from robustz.analysis.computing.chance import Chance
from robustz.analysis.computing.grade import Obstacle
from robustz.analysis.presenting import sentences as words
from robustz.analysis.presenting.disclosure import public_name
from robustz.analysis.presenting.findings import Finding, findings_of
from robustz.analysis.presenting.sentences import percent


def write_up(analysis: Analysis) -> str:
    estimate, grade, cautions = findings_of(analysis)
    sentences = [
        *_design(analysis),
        _as_the_authors(estimate),
        *_one_matching(analysis),
        *_other_matchings(analysis),
        *map(_as_the_authors, [*grade, *cautions]),
    ]
    return " ".join(sentences)


def _as_the_authors(finding: Finding) -> str:
    return finding.in_a_paper or finding.text


def _design(analysis: Analysis) -> list[str]:
    sample, n, design = analysis.sample, analysis.last.n, analysis.sample.design
    aim = (
        f"the average effect of {design.treatment} on {design.outcome} in the "
        f"{'matched ' if n < len(sample.treated_rows) else ''}treated"
    )
    if sample.is_unadjusted and sample.own is None:
        aim = f"the unadjusted difference in {design.outcome}"
    sentences = [
        f"We matched {n:,} of {len(sample.treated_rows):,} treated units 1:1, without replacement, "
        f"to {len(sample.control_rows):,} possible controls, to estimate {aim}.",
        sample.groups,
    ]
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


def _one_matching(analysis: Analysis) -> Iterator[str]:
    if (one := analysis.appraisal.one) and one.gamma > 1:
        yield f"Hidden bias of Γ = {one.gamma:.3g} would be needed to explain it away."
    if worst := analysis.worst_imbalance:
        yield (
            f"The matching's largest standardised difference was {worst.size:.2f}, in "
            f"{public_name(worst.term)}."
        )


def _other_matchings(analysis: Analysis) -> Iterator[str]:
    """Yield the range and the reference set, unless no p among them can be relied on."""
    if Obstacle.TOO_FEW_PAIRS_DIFFER in analysis.obstacles:
        return
    if not analysis.appraisal.is_the_only_matching:
        yield from _all_matchings(analysis)
    if reference := analysis.reference_set:
        chance, how = reference.tests.summary, "drawn uniformly from those"
        if reference.name == "reruns":
            how = f"of {words.pair_counts(chance)} pairs, made greedily in random orders"
        yield _chance(chance, how, analysis)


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
        f"Among them {span}{rejects} {words.null_hypothesis(sample)} at "
        f"α = {request.alpha:g}, against the alternative that "
        f"{words.HYPOTHESES[request.alternative]}.",
    ]


def _chance(chance: Chance, how: str, analysis: Analysis) -> str:
    low, high = map(words.amount, (chance.mean_difference.low, chance.mean_difference.high))
    return (
        f"Of {chance.count:,} matchings {how}, {percent(chance.share_rejecting)} rejected, and 95% "
        f"had a {words.estimate_name(analysis.sample)} from {low} to {high}."
    )
