"""The paragraph for a paper: the design, the answer and its robustness, in the authors' voice.

It needs nothing else on the page, names no option, and counts units as the study's table has them.
"""

from collections.abc import Iterator, Sequence
from importlib.metadata import version
from statistics import median_low

import numpy as np

from robustz.analysis.computing.analysis import Analysis
from robustz.analysis.computing.answer import ReferenceSet
from robustz.analysis.computing.chance import corrects_draws
from robustz.analysis.computing.single_matching import Inference
from robustz.analysis.presenting import conclusion, phrases
from robustz.analysis.presenting.phrases import public_name
from robustz.datasets.sample import Sample
from robustz.datasets.study import PROPENSITY
from robustz.helpers.text import counted

_PSEUDO_VALUES = (
    "For the restricted mean, each time was replaced by its jackknife pseudo-value from its own "
    "group's Kaplan–Meier curve."
)


def write_up(analysis: Analysis) -> str:
    """Return the paragraph."""
    sentences = [*_design(analysis), *_answer(analysis), *_primary_matching(analysis)]
    if analysis.has_reliable_p and not analysis.estimates.is_the_only_matching:
        sentences += _all_matchings(analysis)
    return " ".join([*sentences, *conclusion.for_a_paper(analysis)])


def _design(analysis: Analysis) -> Iterator[str]:
    sample, design, nouns = analysis.sample, analysis.sample.design, phrases.nouns(analysis.sample)
    focal = len(sample.treated_rows)
    treated, controls = sample.as_named(focal, len(sample.control_rows))
    yield (
        f"Of {treated + controls:,} units, {treated:,} were treated ({design.treatment}: "
        f"{sample.levels.treated}) and {controls:,} were controls ({design.treatment}: "
        f"{sample.levels.control})."
    )
    n = int(median_low(analysis.graded_tests.n))
    how_many = f"all {n:,}" if n == focal else f"{n:,} of the {focal:,}"
    reference = analysis.reference_set
    if sample.own_pairs is None and reference and reference.name == "reruns":
        how_many = "the"  # their number varies, and is given with the reruns
    on = f", on {_listed(design.covariates)}" if design.covariates else ""
    how = phrases.structure(sample)
    yield f"We matched {how_many} {nouns.focal}s to {nouns.partner}s, {how}{on}."
    if rules := list(_pair_rules(sample)):
        yield f"Matched units had {_listed(rules)}."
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
    if not sample.is_plain:
        yield f"A matching's {phrases.estimate_name(sample)} came from {phrases.estimator(sample)}."
    if not sample.structure.is_paired:
        yield f"In each set, the {nouns.focal} had a weight of 1, and its partners shared another."
    if sample.effect.horizon and sample.effect.kind == "difference":
        yield _PSEUDO_VALUES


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
    if reference is None or analysis.answer is None:
        where = "In that matching" if analysis.estimates.primary else "Before any adjustment"
        yield f"{where}, {effect}."
        return
    if analysis.order_cannot_matter:
        yield f"No partners were tied for nearest, so no order of the rows mattered: {effect}."
        return
    yield (
        f"So that the result would not rest on one matching, we {_how_made(reference, sample)}, "
        "and averaged their estimates by multiple outputation (Hoffman, Sen and Weinberg 2001; "
        f"Follmann, Proschan and Leifer 2003), with {_program()}."
    )
    yield f"Averaged over them, {effect}."
    chance = reference.made.summary
    middle = phrases.span_of_estimates(chance.estimate.low, chance.estimate.high, analysis)
    yield f"The middle 95% of the single estimates ran from {middle}."


def _how_made(reference: ReferenceSet, sample: Sample) -> str:
    chance = reference.made.summary
    if reference.name == "reruns":
        return (
            f"made {counted(chance.count, 'greedy nearest-neighbour matching')} in random orders, "
            f"of {phrases.set_counts(chance, sample)}"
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
    figures = phrases.inference(result, analysis, names_the_level=True)
    if sample.effect.kind == "custom":  # nothing is known of its scale or its sign
        return f"our estimator gave {figures}"
    no_effect = sample.effect.shown(0.0)
    if result.ci_low <= no_effect <= result.ci_high or not analysis.has_reliable_p:
        if sample.effect.is_ratio:
            event = sample.design.event or sample.design.outcome
            return f"the {name} for {event}, of {whom} to the controls, was {figures}"
        return f"the {name} in {sample.design.outcome}, {whom} less the controls, was {figures}"
    outcome = phrases.outcome_name(sample)
    direction = "lower" if result.estimate < no_effect else "higher"
    estimate = phrases.rounded(result.estimate, analysis.digits.place)
    certainty = phrases.certainty(result, analysis, names_the_level=True)
    figures = f"{name} {estimate}; {certainty}"
    return f"{outcome} was {direction} in {whom} than in the controls ({figures})"


def _primary_matching(analysis: Analysis) -> Iterator[str]:
    primary = analysis.estimates.primary
    if primary is None:
        return
    name = phrases.primary_name(analysis, in_a_paper=True)
    if analysis.answer:
        figures = phrases.inference(primary, analysis, names_the_level=True)
        size = f"{primary.n:,} {phrases.nouns(analysis.sample).group}s"
        yield f"{name.capitalize()}, of {size}, gave {figures}."
    yield from _events(analysis)
    if analysis.worst_imbalance:
        term, imbalance = analysis.worst_imbalance
        yield f"Its largest standardised difference was {imbalance:.2f}, in {public_name(term)!r}."
    if primary.gamma and primary.gamma > 1:
        yield f"Its finding withstood hidden bias up to Rosenbaum's Γ = {primary.gamma:.3g}."


def _events(analysis: Analysis) -> Iterator[str]:
    """Count the events in the primary matching, since a ratio rests on those."""
    sample, effect = analysis.sample, analysis.sample.effect
    if not (effect.survival or effect.is_ratio):
        return
    has_event = effect.survival.events if effect.survival else sample.outcomes.of_all != 0
    units = sample.sets(analysis.primary_pairs).units
    groups = np.split(has_event[units.numbers], [units.treated_count])
    treated, controls = sample.as_named(*(f"{each.sum():,} of {len(each):,}" for each in groups))
    yield f"In it, {treated} treated units and {controls} controls had the event."


def _all_matchings(analysis: Analysis) -> Iterator[str]:
    sample, worst, span = analysis.sample, analysis.worst_test, analysis.worst_case
    findings = []
    if span and span.has_bounds:
        place = analysis.range_scale.digits.place_at(span.low, span.high)
        ends = phrases.span(span.low_bound, span.high_bound, place, " and ")
        findings.append(f"the {phrases.range_name(analysis)} lay between {ends}")
    if worst:
        rejects = {
            "every": "every one rejected",
            "none": "none rejected",
            "some": "some rejected" if worst.p_max_is_bound else "some but not all rejected",
            None: "it was not settled which rejected",
        }[worst.rejects]
        level = f"{100 * analysis.request.alpha:g}%"
        findings.append(f"{rejects} {phrases.null_hypothesis(sample)} at the {level} level")
    if not findings:
        return

    which = "" if sample.own_pairs is None else f" of the same {phrases.nouns(sample).focal}s"
    if limits := sample.describe_limits(own_name="ours"):
        which += f" in which {', and '.join(limits)}"
    method = _program()
    if worst:
        method = f"the robust Z-test (Morucci, Noor-E-Alam and Rudin, arXiv:1812.02227; {method})"
    yield f"With {method}, we examined all matchings{which or _however_far(analysis)}."
    yield f"Among them {', and '.join(findings)}."
    if sample.effect.horizon and sample.effect.kind != "difference":
        yield _PSEUDO_VALUES


def _program() -> str:
    return f"robustz {version('robustz')}"


def _however_far(analysis: Analysis) -> str:
    """Describe the matchings of a study without limits."""
    which = f" of {analysis.n:,} allowed {phrases.nouns(analysis.sample).group}s"
    return f"{which}, however distant or unbalanced" if analysis.sample.has_distance else which
