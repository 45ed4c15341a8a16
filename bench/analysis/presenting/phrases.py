"""The numbers and phrases that the summary, the report, the figures and the conclusion share.

Each is worded once, so that a figure or a hypothesis reads the same wherever it appears.
"""

import math
from typing import NamedTuple

from robustz.analysis.computing.analysis import Analysis
from robustz.analysis.computing.chance import Chance, PairedTests
from robustz.analysis.computing.digits import leading_place
from robustz.analysis.computing.single_matching import Closest, Inference
from robustz.analysis.computing.verdict import Verdict
from robustz.datasets.covariates import Term
from robustz.datasets.sample import Sample
from robustz.helpers.arrays import Floats
from robustz.report.sheet import show

FEWEST_UNITS = 10
"""Fewer could be told apart, so no mean of fewer is published, and no smaller category named."""
HYPOTHESES = {
    "greater": "treated outcomes are greater (one-sided)",
    "less": "treated outcomes are less (one-sided)",
    "two-sided": "treated outcomes differ (two-sided)",
}
SOUGHT = {"greater": "higher", "less": "lower"}
"""The outcomes that a one-sided test looks for in the treated."""
UNSEEN = {"greater": "lower", "less": "higher"}
"""Those that it cannot detect."""
_REFERENCES = {
    "normal": "the normal distribution of Z",
    "t": "the paired t-test",
    "mcnemar": "McNemar's test, without a continuity correction",
}
# Beyond these, a number is written with an exponent.
_FINEST_PLACE = -8
_LARGEST_WRITTEN_OUT = 1e15
_SMALLEST_P = 0.001


def amount(value: float) -> str:
    """Format a number in the outcome's own units, whatever their size."""
    return show(value + 0.0, ",.0f" if 1e4 <= abs(value) < 1e15 else ",.5g")  # −0.0 + 0.0 is 0.0


def observed(value: float) -> str:
    """Format a covariate's value. Below 10,000 it has no separator, since it may be a year."""
    return show(value + 0.0, ".5g") if abs(value) < 1e4 else amount(value)


def rounded(value: float, place: int) -> str:
    """Format a number whose last digit has this power of ten."""
    if not math.isfinite(value):
        return show(value)
    value = round(value, -place) + 0.0
    if place >= _FINEST_PLACE and abs(value) < _LARGEST_WRITTEN_OUT:
        return f"{value:,.{max(-place, 0)}f}"
    return f"{value:.{max(leading_place(abs(value)) - place, 0)}e}" if value else "0"


def span(low: float, high: float, place: int, between: str = " to ", neutral: float = 0.0) -> str:
    """Format a range. An end near the ``neutral`` value keeps more digits, and so its side."""

    def end(value: float) -> str:
        places = (each for each in (place, place - 1, place - 2) if round(value - neutral, -each))
        return rounded(value, next(places, place))

    return f"{end(low)}{between}{end(high)}"


def span_of_estimates(low: float, high: float, analysis: Analysis) -> str:
    """Format a range on the scale of the study's effect."""
    return span(low, high, analysis.digits.place, neutral=analysis.sample.effect.shown(0.0))


def p_value(p: float, alpha: float) -> str:
    """Give p as a journal would, with enough digits to show on which side of α it lies."""
    if p < _SMALLEST_P <= alpha:
        return f"p < {_SMALLEST_P}"
    texts = [f"{p:#.{digits}g}" for digits in range(2, 7)]
    on_its_side = (text for text in texts if (float(text) - alpha) * (p - alpha) > 0)
    return f"p = {next(on_its_side, texts[0])}"


def inference(
    result: Inference | Closest, analysis: Analysis, names_the_level: bool = False
) -> str:
    """Give an estimate, with its interval and its p if those can be relied on."""
    estimate = rounded(result.estimate, analysis.digits.place)
    if not analysis.has_reliable_p:
        return estimate
    return f"{estimate} ({certainty(result, analysis, names_the_level)})"


def certainty(result: Inference | Closest, analysis: Analysis, names_the_level: bool) -> str:
    """Give an estimate's interval and its p."""
    request, null = analysis.request, analysis.sample.design.null
    ends = span_of_estimates(result.ci_low, result.ci_high, analysis)
    p = p_value(result.p, request.alpha)
    if not names_the_level:
        return f"{ends}; {p}"
    side = "" if request.alternative == "two-sided" else "one-sided "
    against = f", against an effect of {null:g}" if null else ""
    return f"{level(request.alpha)} CI {ends}; {side}{p}{against}"


def primary_name(analysis: Analysis, in_a_paper: bool = False) -> str:
    """Name the matching whose finding is graded."""
    if analysis.estimates.yours:
        return "our own matching" if in_a_paper else "your matching"
    return "the optimal matching" if in_a_paper else "the closest matching"


def percent(share: float) -> str:
    """Format a share, with enough places not to round it to 0, to 100%, or onto a grade's line."""
    places = (k for k in range(6) if round(100 * share, k) not in (0, 5, 95, 100))
    return f"{100 * share:.{next(places, 0)}f}%"


def level(alpha: float) -> str:
    """Format the confidence level, as in "95%"."""
    return f"{100 * (1 - alpha):g}%"


def interval(test: Closest, alpha: float) -> str:
    """Give one matching's confidence interval."""
    ends = f"{amount(test.ci_low)} to {amount(test.ci_high)}"
    return f"two-sided {level(alpha)} confidence interval {ends}"


def rejects_or_not(test: Closest) -> str:
    """Give the verb for one matching's finding."""
    return "rejects" if test.rejects else "does not reject"


def p_runs(verdict: Verdict) -> str:
    """Give the range of p, whose upper end may be only a bound."""
    largest = "at most 1" if verdict.p_max_is_bound else f"{verdict.p_max:.3g}"
    return f"p runs from {verdict.p_min:.3g} to {largest}"


class Nouns(NamedTuple):
    """What a study's units and sets are called, each in the singular."""

    focal: str
    """The units for which partners are found, and to which the effect applies."""
    partner: str
    group: str
    """A pair, or a set."""


def nouns(sample: Sample) -> Nouns:
    """Return the study's nouns."""
    focal, partner = sample.as_named("treated unit", "control")
    return Nouns(focal, partner, "pair" if sample.structure.ratio == 1 else "set")


def labels(sample: Sample) -> dict[str, str]:
    """Return what tables and legends call each matching."""
    extreme = "Z" if sample.structure.is_paired else "difference"
    return {
        "before": "before matching",
        "yours": "yours",
        "closest": "closest",
        "min": f"smallest {extreme}",
        "max": f"largest {extreme}",
        "average": "average rerun",
    }


def structure(sample: Sample) -> str:
    """Say how the sets are made, as in "1:2 with replacement"."""
    made = sample.structure
    ratio = f"1:{made.ratio}" if made.size == made.ratio else f"up to 1:{made.ratio}"
    return f"{ratio} {'with' if made.is_with_replacement else 'without'} replacement"


def set_counts(chance: Chance, sample: Sample) -> str:
    """Say how many pairs or sets the reruns have, which can vary."""
    n = chance.n
    count = f"{n.low:,.0f}" if n.low == n.high else f"mostly {n.low:,.0f} to {n.high:,.0f}"
    return f"{count} {nouns(sample).group}s"


def is_crude(sample: Sample) -> bool:
    """Return whether the estimate is only the groups' difference, and must not be called an effect.

    The analyst's own matching may have been made on something that robustz was not told of.
    """
    return sample.is_unadjusted and sample.own_pairs is None


def estimate_name(sample: Sample) -> str:
    """Name the estimate, as the field does."""
    return {
        "difference": difference_name(sample),
        "risk-ratio": "risk ratio",
        "hazard-ratio": "hazard ratio",
        "adjusted": difference_name(sample).removeprefix("un"),
        "custom": "estimate",
    }[sample.effect.kind]


def difference_name(sample: Sample) -> str:
    """Name the mean difference, which is what the worst case is of, whatever is estimated."""
    effect = sample.effect
    if effect.horizon:
        return f"difference in restricted mean survival time to {effect.horizon:g}"
    name = "risk difference" if effect.is_binary else "mean difference"
    return f"unadjusted {name}" if effect.kind in ("adjusted", "custom") else name


def range_name(analysis: Analysis) -> str:
    """Name the quantity whose worst case is shown."""
    name = estimate_name if analysis.range_scale.is_of_the_estimate else difference_name
    return name(analysis.sample)


def outcome_name(sample: Sample) -> str:
    """Name what the treatment may have changed."""
    design, effect = sample.design, sample.effect
    if effect.kind == "hazard-ratio":
        return f"the hazard of {design.event}"
    if effect.horizon and effect.kind == "difference":
        return f"the restricted mean of {design.outcome}"
    return f"the risk of {design.outcome}" if effect.is_binary else design.outcome


def with_article(name: str) -> str:
    """Put "a" or "an" before one of the names above."""
    return f"{'an' if name[0] in 'aeiou' else 'a'} {name}"


def estimator(sample: Sample) -> str:
    """Say how one matching's estimate and its error are made."""
    effect, reuses = sample.effect, sample.structure.is_with_replacement
    if effect.kind == "custom":
        return "an estimator of our own"
    model = {
        "difference": "the mean of the sets' differences",
        "risk-ratio": "the ratio of the weighted risks",
        "hazard-ratio": "a weighted Cox model on the treatment alone, with Efron's method for ties",
        "adjusted": "weighted least squares on the treatment, the covariates and their products",
    }[effect.kind]
    if reuses:
        return (
            f"{model}, and {'robust' if effect.kind == 'hazard-ratio' else 'HC3'} standard errors"
        )
    return f"{model}, and standard errors clustered by matched {nouns(sample).group}"


def source_of_p(sample: Sample, reference: str) -> str:
    """Say which distribution gives p."""
    if sample.is_plain or reference != "t":
        return _REFERENCES[reference]
    return f"Student's t, with one degree of freedom fewer than there are {nouns(sample).group}s"


def estimand(sample: Sample, n: int) -> str:
    """Say what a matching of n sets estimates."""
    count, whom = len(sample.treated_rows), sample.as_named("treated", "controls")[0]
    if is_crude(sample):
        return "the unadjusted difference between the groups, which may be no effect at all"
    if n == count:
        return f"the average effect on the {whom} ({(sample.design.estimand or 'att').upper()})"
    if sample.own_pairs is not None:
        which = "which your matching fixes"
    elif n == sample.with_a_partner:
        which = "which are those with a partner"
    else:
        which = "whichever those are"
    return f"the average effect on the {n:,} matched of the {count:,} {whom}, {which}"


def null_hypothesis(sample: Sample) -> str:
    """Name the null hypothesis. If nothing is matched on, it is about a difference alone."""
    article, noun = ("a", "difference") if sample.is_unadjusted else ("an", "effect")
    if null := sample.design.null:
        return f"the null hypothesis of {article} {noun} of {null:g}"
    return f"the null hypothesis of no {noun}"


def contrast(sample: Sample, operator: str = "−") -> str:
    """Say which group is set against which, for a figure."""
    treated, control = sample.levels
    return f"{sample.design.treatment}: {treated} (treated) {operator} {control} (control)"


def estimate_axis(sample: Sample) -> tuple[str, str]:
    """Return the two lines of the title of an axis that shows the estimate."""
    design, effect = sample.design, sample.effect
    unadjusted = "unadjusted " if is_crude(sample) else ""
    column = design.event if effect.kind == "hazard-ratio" else design.outcome
    quantity = f"{unadjusted}{estimate_name(sample)} {'of' if effect.is_ratio else 'in'} {column}"
    return quantity, contrast(sample, "/" if effect.is_ratio else "−")


def single_estimates(tests: PairedTests, sample: Sample) -> Floats:
    """Return each matching's estimate as it would be reported alone, without any correction."""
    return tests.mean_difference if sample.effect.kind == "difference" else tests.estimate


def plotted_tests(analysis: Analysis) -> dict[str, Inference | Closest]:
    """Return the estimates that a figure shows with their intervals, by their labels."""
    tests: dict[str, Inference | Closest] = {}
    if analysis.headline and (analysis.answer or not analysis.estimates.primary):
        tests["the answer" if analysis.answer else "unadjusted"] = analysis.headline
    if analysis.estimates.primary:
        tests[primary_name(analysis).removeprefix("the ")] = analysis.estimates.primary
    return {label: test for label, test in tests.items() if test.ci_high < math.inf}


def plotted_worst_case(analysis: Analysis) -> list[tuple[float, str]]:
    """Return the two ends of a figure's band with their labels, if it is on the figure's axis."""
    found, scale = analysis.worst_case, analysis.range_scale
    if found is None or not scale.is_of_the_estimate:
        return []
    place = scale.digits.place_at(found.low, found.high)
    return [(end, rounded(end, place)) for end in (found.low, found.high)]


def chance_label(name: str, tests: PairedTests) -> str:
    """Label a figure's row of draws or reruns."""
    return f"{len(tests.z):,} {name}\n{percent(tests.rejects.mean())} reject"


def is_rare_category(term: Term) -> bool:
    """Return whether a term marks so few units that its name might be theirs, as a family's is."""
    is_one_of_many = term.labels is not None and len(term.labels) == 1
    return is_one_of_many and term.values.sum() < FEWEST_UNITS


def public_name(term: Term) -> str:
    """Return the term's name, or only its covariate's if it is a rare category."""
    return f"{term.covariate}: a rare category" if is_rare_category(term) else term.name
