"""What a reader has to be told beside the estimate: the grade, and every caution that applies.

Each statement is worded for the analyst, with advice, and for a paper, in its authors' voice. The
summary, the report, the JSON and R's output all use these, so one that is added here reaches all.
"""

import math
from collections.abc import Callable, Iterator
from statistics import median_low
from typing import NamedTuple

from robustz.analysis.computing.analysis import (
    MOST_DISSENT,
    Analysis,
    Obstacle,
    z_towards_alternative,
)
from robustz.analysis.computing.answer import is_borderline
from robustz.analysis.computing.chance import corrects_draws, leans_to_the_edge
from robustz.analysis.computing.verdict import fewest_differing_pairs
from robustz.analysis.presenting import phrases
from robustz.analysis.presenting.phrases import public_name
from robustz.datasets.covariates import Term
from robustz.datasets.sample import Sample
from robustz.effects.estimators import AdjustedDifference
from robustz.helpers.options import flag
from robustz.helpers.text import counted

# In SDs. Beyond this, Rubin (2001) and Stuart (2010) would not trust an analysis.
_POOR_BALANCE = 0.25
# Twice the least total. It is only a hint, so the caution asks and does not assert.
_SLACK_OF_ANOTHER_DISTANCE = 1.0
# A matching whose size is this far outside the reruns' was made under other conditions.
_SHARE_OF_OTHER_SIZE = 0.05
# The usual rule of thumb for a regression.
_SETS_FOR_A_TERM = 10


class Statement(NamedTuple):
    """One thing that a reader has to be told, in whole sentences."""

    text: str
    advice: str = ""
    """What the analyst can do about it. It names options, and has no place in a paper."""
    in_a_paper: str = ""
    """The text as the study's authors would put it, if that differs."""


def paragraphs(analysis: Analysis) -> list[str]:
    """Return each caution, and last the grade or why there is none, with their advice."""
    cautions = [f"Caution: {_with_advice(each)}" for each in _cautions(analysis)]
    return cautions + [_with_advice(each) for each in _grade_or_obstacles(analysis)]


def has_cautions(analysis: Analysis) -> bool:
    """Return whether any caution applies."""
    return any(_cautions(analysis))


def caution_texts(analysis: Analysis) -> list[str]:
    """Return what a program needs beside the figures: why there is no grade, and the cautions."""
    reasons = [] if analysis.grading.grade else _grade_or_obstacles(analysis)
    return [_with_advice(each) for each in (*reasons, *_cautions(analysis))]


def for_a_paper(analysis: Analysis) -> list[str]:
    """Return the grade and the cautions as the study's authors would put them."""
    statements = [*_grade_or_obstacles(analysis), *_cautions(analysis)]
    return [each.in_a_paper or each.text for each in statements]


def _with_advice(statement: Statement) -> str:
    return f"{statement.text} {statement.advice}".rstrip()


def _grade_or_obstacles(analysis: Analysis) -> list[Statement]:
    return [_WHY_NO_GRADE[each](analysis) for each in analysis.obstacles] or [_tell_grade(analysis)]


def _tell_grade(analysis: Analysis) -> Statement:
    """Give the grade of a finding that has no obstacle."""
    grade, rejects, dissent = analysis.grading
    matching = _a_matching_that_counts(analysis.sample)
    null = phrases.null_hypothesis(analysis.sample)
    if grade == "proved":
        return Statement(
            f"Proved: {'every' if rejects else 'no'} {matching} rejects {null}.",
            in_a_paper="The finding therefore does not depend on the choice among them.",
        )
    if grade == "fragile" and analysis.is_alone_in_its_finding:
        return Statement(
            f"Fragile: no {matching} has the finding of {phrases.primary_name(analysis)}.",
            in_a_paper="A single matching's finding therefore depends on which one is used.",
        )
    if analysis.reference_set is None or dissent is None:
        return Statement("Whether chance alone would change the finding is not known.")
    if grade == "stable" and analysis.order_cannot_matter:
        return Statement(
            "Stable: chance has no part in this matching.",
            in_a_paper="Chance had no part in the matching.",
        )
    share = phrases.percent(analysis.reference_set.made.summary.share_rejecting)
    of_those = f"Of the matchings that were averaged, {share} were significant on their own"
    if grade == "stable":
        worst = analysis.worst_test
        could = "could" if worst and worst.rejects == "some" else "might"
        return Statement(
            "Stable: chance does not change whether a matching rejects, though one that was chosen "
            f"by its outcomes {could} differ.",
            in_a_paper=f"{of_those}.",
        )
    return Statement(
        "Fragile: one matching's p depends on chance, which the average removes.",
        in_a_paper=f"{of_those}, so a single matching's finding depends on chance.",
    )


def _a_matching_that_counts(sample: Sample) -> str:
    if sample.has_stated_limits:
        return "matching that meets the limits"
    return "matching as good as yours" if sample.limit_rules else "allowed matching"


def _nothing_matched_on(analysis: Analysis) -> Statement:
    if analysis.estimates.yours:
        return _ask_what_was_matched_on(
            "There is no grade: nothing requires the other matchings to be as close or as balanced "
            "as {yours}, so they are arbitrary pairings, and their differences are unadjusted."
        )
    return Statement(
        "Nothing was matched on, so this difference is unadjusted: it may come from whatever else "
        "sets the groups apart, and it gets no grade.",
        f"Name the columns in which a pair should be alike, with {flag('--covariate')}, "
        f"{flag('--exact')} or {flag('--caliper')}.",
    )


def _ask_what_was_matched_on(template: str) -> Statement:
    """Return a statement about the analyst's matching, which ``{yours}`` stands for."""
    return Statement(
        template.format(yours="yours"),
        f"Say what you matched on, with {flag('--covariate')} or {flag('--distance')}.",
        in_a_paper=template.format(yours="ours"),
    )


def _too_few_pairs_differ(analysis: Analysis) -> Statement:
    request, null = analysis.request, analysis.sample.design.null
    count = int(median_low(analysis.graded_tests.differing))
    needed = fewest_differing_pairs(request.alpha, request.alternative)
    how = f"differ by anything but {null:g}" if null else "differ in outcome"
    if analysis.sample.effect.kind == "hazard-ratio":
        how = "have an event"
    group = phrases.nouns(analysis.sample).group
    return Statement(
        f"Too few {group}s {how} for any exact test to reject at α = {request.alpha:g}: "
        f"{count}, where it takes {needed}. So this is evidence neither for an effect nor against "
        "one, and there is no grade."
    )


def _no_finite_estimate(analysis: Analysis) -> Statement:
    sample = analysis.sample
    if sample.effect.kind == "custom":
        return Statement(
            "There is no grade: the estimator gave no finite result for some matchings."
        )
    return Statement(
        "There is no grade: in some matchings a group has no event, so that their "
        f"{phrases.estimate_name(sample)} is 0, infinite or unknown.",
        f"{flag('--effect', 'difference')} can still be estimated.",
    )


def _test_looks_away(analysis: Analysis) -> Statement:
    alternative = analysis.request.alternative
    return Statement(
        f"There is no grade: the test looks only for {phrases.SOUGHT[alternative]} outcomes in the "
        "treated, and the estimate points the other way. They are clearly "
        f"{phrases.UNSEEN[alternative]}, which this one-sided test cannot detect.",
        _advise_two_sides(),
    )


def _advise_two_sides() -> str:
    return f"{flag('--alternative', 'two-sided')} tests both."


def _only_one_matching(analysis: Analysis) -> Statement:
    sample, n = analysis.sample, analysis.last.n
    if sample.instance.pair_count == n and sample.own_pairs is None:
        advice = (
            f"If these pairs are your own matching, give it with {flag('--matching')}, not as a "
            "condition."
        )
    elif sample.slack is not None:
        advice = f"To compare it with others that are less close, give a {flag('--slack')} above 0."
    else:
        advice = "To compare it with others, loosen them."
    return Statement(
        f"The conditions{' and limits' if sample.limit_rules else ''} admit only one matching of "
        f"{n:,} pairs, so this says nothing about robustness.",
        advice,
    )


_WHY_NO_GRADE = {
    Obstacle.NOTHING_MATCHED_ON: _nothing_matched_on,
    Obstacle.NO_FINITE_ESTIMATE: _no_finite_estimate,
    Obstacle.TOO_FEW_PAIRS_DIFFER: _too_few_pairs_differ,
    Obstacle.TEST_LOOKS_AWAY: _test_looks_away,
    Obstacle.ONLY_ONE_MATCHING: _only_one_matching,
}


def _cautions(analysis: Analysis) -> Iterator[Statement]:
    """Yield what would make the estimate or the grade false comfort."""
    yield from _cautions_on_the_test(analysis)
    yield from _cautions_on_the_average(analysis)
    if not analysis.obstacles:
        yield from _cautions_on_chance(analysis)
    yield from _cautions_on_balance(analysis)
    yield from _cautions_on_the_matching(analysis)
    if analysis.sample.dropped_rows:
        yield _dropped_rows(analysis.sample)


def _cautions_on_the_test(analysis: Analysis) -> Iterator[Statement]:
    request = analysis.request
    points_away = z_towards_alternative(analysis.graded_tests, request) < 0
    if points_away and Obstacle.TEST_LOOKS_AWAY not in analysis.obstacles:
        yield Statement(
            f"The test looks only for {phrases.SOUGHT[request.alternative]} outcomes in the "
            "treated, and the estimate points the other way, which this one-sided test cannot "
            "detect.",
            _advise_two_sides(),
        )
    estimator = analysis.sample.effect.estimator
    if isinstance(estimator, AdjustedDifference):
        terms, sets = estimator.covariates.shape[1], int(median_low(analysis.graded_tests.n))
        if sets < _SETS_FOR_A_TERM * terms:
            yield Statement(
                f"The adjustment fits {counted(terms, 'term')} to {sets:,} units of each group, "
                "too few for its interval to be relied on.",
                f"Use fewer covariates, or leave out {flag('--adjust')}.",
            )
    if analysis.has_opposite_extremes and analysis.has_reliable_p:
        yield Statement(
            "Matchings that are chosen by their outcomes can be significant in opposite "
            "directions.",
            in_a_paper="Matchings selected for their outcomes could be significant in either "
            "direction.",
        )


def _cautions_on_the_average(analysis: Analysis) -> Iterator[Statement]:
    reference, answer, yours = analysis.reference_set, analysis.answer, analysis.estimates.yours
    if not (reference and answer):
        return
    made = reference.made
    if made.is_cut_short:
        yield Statement(
            f"Only {len(made.tests.n):,} of the {made.wanted:,} {reference.name} were made in the "
            "time.",
            f"Raise {flag('--time-limit')}.",
        )
    if left_out := len(made.tests.n) - answer.count:
        yield Statement(f"The average leaves out {left_out:,} that have no finite estimate.")
    sample = analysis.sample
    is_corrected = corrects_draws(sample) or sample.design.adjust
    if reference.name == "draws" and leans_to_the_edge(sample) and not is_corrected:
        yield Statement(
            "Most draws are as unbalanced as the limits allow, and that biases their average.",
            f"Give a {flag('--slack')} too, or leave out {flag('--balance')}.",
        )
    if reference.stands_in:
        why = (
            "The draws' chains have not mixed" if analysis.estimates.draws else "There are no draws"
        )
        yield Statement(f"{why}, so the reruns stand in for them, and those ignore the limits.")
    if yours:
        fewest, most = made.tests.n.min(), made.tests.n.max()
        if max(fewest - yours.n, yours.n - most) > max(1, _SHARE_OF_OTHER_SIZE * yours.n):
            sizes = (
                f"has {counted(yours.n, phrases.nouns(sample).group)}, and the reruns "
                f"{phrases.set_counts(made.summary, sample)}"
            )
            yield _about_the_primary(
                analysis,
                lambda name: f"{name} {sizes}, so their average is about other units.",
                f"Give any {flag('--caliper')} or {flag('--exact')} key that you matched with.",
            )
    has_sharpened = answer.p <= analysis.request.alpha and made.summary.share_rejecting < 0.5
    if has_sharpened and analysis.has_reliable_p:
        yield Statement(
            "The average rejects where most single matchings do not, as its interval is narrower.",
            in_a_paper="The average was nevertheless significant, because averaging removes the "
            "variance that is due to the matching.",
        )
    if analysis.has_reliable_p and is_borderline(
        answer, reference, analysis.sample, analysis.request
    ):
        yield Statement(
            "The average's p is so near α that another seed could move it to the other side.",
            f"More {flag('--' + reference.name)} would settle that.",
            in_a_paper="The average's p-value was within simulation error of the significance "
            "level.",
        )


def _cautions_on_chance(analysis: Analysis) -> Iterator[Statement]:
    sample, draws, reference = analysis.sample, analysis.estimates.draws, analysis.reference_set
    dissent, worst = analysis.grading.dissent, analysis.worst_test
    if reference is None:
        if sample.wants_draws and draws:
            yield Statement("The draws are left out, as their chains have not mixed.")
    elif dissent is not None and dissent > MOST_DISSENT and not reference.stands_in:
        if reference.name == "draws" and sample.has_distance and sample.slack is None:
            yield Statement(
                "The draws may be far less close than the closest matching.",
                f"That is because no {flag('--slack')} limits their distance.",
            )
        elif reference.name == "reruns" and worst and worst.rejects in ("every", "none"):
            yield Statement("The reruns are not held to the same units or limits as the range is.")


def _cautions_on_balance(analysis: Analysis) -> Iterator[Statement]:
    """Yield one caution at most: on the matchings that are averaged, or else on the primary one."""
    advice = f"A narrow caliper ({flag('--caliper')}) may mend that."

    def apart(imbalance: tuple[Term, float], where: str = "") -> str:
        term, size = imbalance
        return (
            f"poorly balanced: {where}the groups are {size:.2f} SD apart in {public_name(term)!r}."
        )

    average, primary = analysis.worst_average_imbalance, analysis.worst_imbalance
    if primary and primary[1] > _POOR_BALANCE:
        both = average and average[1] > _POOR_BALANCE
        verb = "and those that were averaged are" if both else "is"
        how = apart(primary, "in the first, " if both else "")
        yield _about_the_primary(analysis, lambda name: f"{name} {verb} {how}", advice)
    elif average and average[1] > _POOR_BALANCE:
        yield Statement(f"The matchings that were averaged are {apart(average)}", advice)


def _cautions_on_the_matching(analysis: Analysis) -> Iterator[Statement]:
    sample, primary, yours = analysis.sample, analysis.estimates.primary, analysis.estimates.yours
    if primary and primary.unmet_limit:
        yield _about_the_primary(analysis, "{} does not itself meet the limits.".format)
    if yours and not (sample.limit_rules or sample.has_distance or sample.is_unadjusted):
        yield _ask_what_was_matched_on(
            "Nothing requires the other matchings to be as close or as balanced as {yours}."
        )
    is_far = yours and _SLACK_OF_ANOTHER_DISTANCE < (yours.slack or 0) < math.inf
    if is_far and sample.has_assumed_distance and sample.design.slack is None:
        yield _about_the_primary(
            analysis,
            "{} has more than twice the least Mahalanobis distance, so very many others count as "
            "just as close.".format,
            f"If you matched on a score, name it with {flag('--distance')}.",
        )
    if sample.uses_every_control:
        yield _about_the_primary(
            analysis,
            lambda name: (
                f"{name} uses every {phrases.nouns(sample).partner} in the table, so other "
                "matchings have no further ones to choose from."
            ),
            "If the unmatched rows were dropped, put them back.",
        )


def _about_the_primary(
    analysis: Analysis, sentence: Callable[[str], str], advice: str = ""
) -> Statement:
    """Return a statement whose ``sentence`` is given the name of the primary matching."""
    text, in_a_paper = (
        sentence(phrases.primary_name(analysis, in_a_paper).capitalize())
        for in_a_paper in (False, True)
    )
    return Statement(text, advice, in_a_paper)


def _dropped_rows(sample: Sample) -> Statement:
    text = f"These figures leave out {counted(sample.dropped_rows, 'row')} with missing values"
    if not sample.lost_pairs:
        return Statement(f"{text}.")
    text += f", and so {sample.lost_pairs:,} of"
    if sample.structure.ratio > 1:
        return Statement(f"{text} the pairs that make up the matched sets.")
    return Statement(f"{text} your pairs.", in_a_paper=f"{text} our pairs.")
