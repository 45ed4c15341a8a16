"""The paragraph for a paper: the design, the answer and its robustness, in the authors' voice.

It needs nothing else on the page, names no option, and counts units as the study's table has them.
"""

from collections.abc import Iterator, Sequence
from importlib.metadata import version

from robustz.analysis.computing.analysis import Analysis
from robustz.analysis.computing.answer import Inference, ReferenceSet
from robustz.analysis.computing.chance import corrects_draws
from robustz.analysis.presenting import conclusion, phrases
from robustz.analysis.presenting.phrases import public_name
from robustz.datasets.sample import Sample
from robustz.datasets.study import PROPENSITY
from robustz.helpers.text import counted


def write_up(analysis: Analysis) -> str:
    """Return the paragraph."""
    sentences = [*_design(analysis), *_answer(analysis), *_primary_matching(analysis)]
    if analysis.has_reliable_p and not analysis.estimates.is_the_only_matching:
        sentences += _all_matchings(analysis)
    return " ".join([*sentences, *conclusion.for_a_paper(analysis)])


def _design(analysis: Analysis) -> Iterator[str]:
    sample, design, n = analysis.sample, analysis.sample.design, analysis.last.n
    treated, controls = len(sample.treated_rows), len(sample.control_rows)
    yield (
        f"Of {treated + controls:,} units, {treated:,} were treated ({design.treatment}: "
        f"{sample.levels.treated}) and {controls:,} were controls ({design.treatment}: "
        f"{sample.levels.control})."
    )
    how_many = f"all {n:,}" if n == treated else f"{n:,} of the {treated:,}"
    reference = analysis.reference_set
    if sample.own_pairs is None and reference and reference.name == "reruns":
        how_many = "the"  # their number varies, and is given with the reruns
    on = f", on {_listed(design.covariates)}" if design.covariates else ""
    yield f"We matched {how_many} treated units 1:1 to controls, without replacement{on}."
    if rules := list(_pair_rules(sample)):
        yield f"The units of a pair had {_listed(rules)}."
    if sample.closeness:
        # The analyst's own matching may have been made on another.
        the = "The" if sample.own_pairs is None else "In comparing matchings, the"
        distance = sample.closeness.description
        if sample.has_assumed_distance:
            distance = "the Mahalanobis distance on those covariates"
        yield f"{the} distance between units was {distance}."
    if sample.propensity is not None:
        yield (
            "The propensity score came from a logistic regression of the treatment on the "
            "covariates' main effects."
        )


def _pair_rules(sample: Sample) -> Iterator[str]:
    design = sample.design
    if design.exact:
        yield f"to agree in {_listed(design.exact)}"
    for caliper in design.calipers:
        is_fitted = design.propensity and caliper.column == PROPENSITY
        column = "the propensity score's logit" if is_fitted else f"the variable {caliper.column!r}"
        unit = " standard deviations" if caliper.unit == "sd" else ""
        yield f"to differ by at most {caliper.width:g}{unit} in {column}"
    if sample.pairing.listed is not None:
        yield "to be on a list of allowed pairs"


def _listed(items: Sequence[str]) -> str:
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def _answer(analysis: Analysis) -> Iterator[str]:
    reference, sample = analysis.reference_set, analysis.sample
    if analysis.headline is None:
        return
    effect = _effect(analysis.headline, analysis)
    if reference is None:
        where = "In that matching" if analysis.estimates.primary else "Before any adjustment"
        yield f"{where}, {effect}."
        return
    yield (
        f"So that the result would not rest on one matching, we {_how_made(reference, sample)}, "
        "and averaged their estimates by multiple outputation (Hoffman, Sen and Weinberg 2001; "
        "Follmann, Proschan and Leifer 2003)."
    )
    yield f"Averaged over them, {effect}."
    chance = reference.made.summary
    middle = phrases.span(chance.estimate.low, chance.estimate.high, analysis.digits.place)
    yield f"The middle 95% of the single estimates ran from {middle}."


def _how_made(reference: ReferenceSet, sample: Sample) -> str:
    chance = reference.made.summary
    if reference.name == "reruns":
        return (
            f"made {counted(chance.count, 'greedy nearest-neighbour matching')} in random orders, "
            f"of {phrases.pair_counts(chance)} pairs"
        )
    limits = sample.describe_limits(own_name="ours")
    which = f"in which {', and '.join(limits)}" if limits else "that these rules allow"
    drew = f"drew {counted(chance.count, 'matching')} uniformly from all {which}"
    if corrects_draws(sample):
        return f"{drew}, corrected each by regression for the imbalance that was left"
    return drew


def _effect(result: Inference, analysis: Analysis) -> str:
    """Give the estimate. Only if its interval allows that, say which group is the higher."""
    sample, name = analysis.sample, phrases.estimate_name(analysis.sample)
    whom = "the treated" if phrases.is_crude(sample) else "the matched treated"
    if result.ci_low <= 0 <= result.ci_high or not analysis.has_reliable_p:
        figures = phrases.inference(result, analysis, names_the_level=True)
        return f"the {name} in {sample.design.outcome}, {whom} less the controls, was {figures}"
    outcome = f"the risk of {sample.design.outcome}" if sample.is_binary else sample.design.outcome
    direction = "lower" if result.estimate < 0 else "higher"
    estimate = phrases.rounded(result.estimate, analysis.digits.place)
    certainty = phrases.certainty(result, analysis, names_the_level=True)
    figures = f"{name} {estimate}; {certainty}"
    return f"{outcome} was {direction} in {whom} than in the controls ({figures})"


def _primary_matching(analysis: Analysis) -> Iterator[str]:
    primary = analysis.estimates.primary
    if primary is None:
        return
    name = phrases.primary_name(analysis, in_a_paper=True)
    if analysis.reference_set:
        figures = phrases.inference(primary, analysis, names_the_level=True)
        yield f"{name.capitalize()}, of {primary.n:,} pairs, gave {figures}."
    if analysis.worst_imbalance:
        term, size = analysis.worst_imbalance
        yield f"Its largest standardised difference was {size:.2f}, in {public_name(term)!r}."
    if primary.gamma > 1:
        yield f"Its finding withstood hidden bias up to Rosenbaum's Γ = {primary.gamma:.3g}."


def _all_matchings(analysis: Analysis) -> Iterator[str]:
    sample, last, request = analysis.sample, analysis.last, analysis.request
    which = " of the same treated units" if sample.own_pairs is not None else ""
    if limits := sample.describe_limits(own_name="ours"):
        which += f" in which {', and '.join(limits)}"
    yield (
        "With the robust Z-test (Morucci, Noor-E-Alam and Rudin, arXiv:1812.02227; robustz "
        f"{version('robustz')}), we examined all matchings{which or _however_far(analysis)}."
    )

    span = ""
    if (mean := analysis.estimates.mean) and mean.has_bounds:
        place = analysis.digits.place_at(mean.low, mean.high)
        ends = phrases.span(mean.low_bound, mean.high_bound, place, " and ")
        span = f"the {phrases.estimate_name(sample)} lay between {ends}, and "
    rejects = {
        "every": "every one rejected",
        "none": "none rejected",
        "some": "some rejected" if last.p_max_is_bound else "some but not all rejected",
        None: "it was not settled which rejected",
    }[last.rejects]
    yield (
        f"Among them {span}{rejects} {phrases.null_hypothesis(sample)} at the "
        f"{100 * request.alpha:g}% level."
    )


def _however_far(analysis: Analysis) -> str:
    """Describe the matchings of a study without limits."""
    which = f" of {analysis.last.n:,} allowed pairs"
    return f"{which}, however distant or unbalanced" if analysis.sample.has_distance else which
