"""The one list of findings: the estimate, the grade, and every caution that applies.

The verdict, the report, the paragraph for a paper, the JSON and R's output all print the whole of
this list, so a caution that is added here reaches them all.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robustz.analysis.computing.analysis import Analysis
from robustz.analysis.computing.grade import MOST_DISSENT, Obstacle, z_towards_alternative
from robustz.analysis.computing.verdict import fewest_differing_pairs
from robustz.analysis.presenting import sentences as words
from robustz.analysis.presenting.disclosure import public_name
from robustz.analysis.presenting.sentences import percent
from robustz.helpers.wording import counted

# In SDs. Beyond this, Rubin (2001) and Stuart (2010) would not trust an analysis.
_POOR_BALANCE = 0.25
# Twice the least total. It is only a hint, so the caution asks and does not assert.
_SLACK_OF_ANOTHER_DISTANCE = 1.0
_SAY_WHAT_YOU_MATCHED_ON = "Say what you matched on, with --covariate or --distance."


class Finding(NamedTuple):
    """One thing that a reader has to be told, in whole sentences."""

    text: str
    advice: str = ""
    """What the analyst can do about it. It names flags, and has no place in a paper."""
    in_a_paper: str = ""
    """The text as the study's authors would put it, if that differs."""


class Findings(NamedTuple):
    estimate: Finding
    grade: list[Finding]
    """The grade, or each reason why there is none."""
    cautions: list[Finding]


def findings_of(analysis: Analysis) -> Findings:
    return Findings(_estimate(analysis), list(_grade(analysis)), list(_cautions(analysis)))


def conclusion(analysis: Analysis) -> str:
    """Return all the findings as one paragraph, with their advice."""
    estimate, grade, cautions = findings_of(analysis)
    return " ".join(_with_advice(each, analysis) for each in (estimate, *grade, *cautions))


def caution_texts(analysis: Analysis) -> list[str]:
    """Return what a program needs beside the figures: why there is no grade, and the cautions."""
    _, grade, cautions = findings_of(analysis)
    reasons = [] if analysis.grading.grade else grade
    return [_with_advice(each, analysis) for each in (*reasons, *cautions)]


def _with_advice(finding: Finding, analysis: Analysis) -> str:
    return f"{finding.text} {analysis.request.dialect.spell(finding.advice)}".rstrip()


def _estimate(analysis: Analysis) -> Finding:
    sample, found, request = analysis.sample, analysis.appraisal, analysis.request
    treated, controls = words.groups(sample)
    outcome = sample.design.outcome
    is_tested = Obstacle.TOO_FEW_PAIRS_DIFFER not in analysis.obstacles

    def effect(difference: float) -> str:
        subject = f"the risk of {outcome} is" if sample.is_binary else f"{outcome} is on average"
        size, direction = words.amount(abs(difference)), "lower" if difference < 0 else "higher"
        return f"{subject} {size} {direction} for {treated} than for {controls}"

    if one := found.one:
        yours, ours = ("your", "our") if found.yours else ("the closest", "the closest")
        name, estimate = words.estimate_name(sample), words.amount(one.mean_difference)
        text = f"In {yours} matching, {effect(one.mean_difference)}"
        in_a_paper = f"In {ours} matching, the {name} was {estimate}"
        if not is_tested:
            return Finding(f"{text}.", in_a_paper=f"{in_a_paper}.")
        interval = words.interval(one, request.alpha)
        sides = "two-sided" if request.alternative == "two-sided" else "one-sided"
        return Finding(
            f"{text}. The {name} is {estimate} ({interval}). With a {sides} p of {one.p:.3g}, "
            f"it {words.its_verdict(one, sample)}.",
            in_a_paper=f"{in_a_paper} ({interval}; Z = {one.z:.2f}, {sides} p = {one.p:.2g}).",
        )
    if found.draws and found.draws.mixed:
        text = f"In a typical matching, {effect(found.draws.mean_difference.median)}."
        if is_tested and analysis.grading.rejects is not None and not sample.is_unadjusted:
            most = "reject" if analysis.grading.rejects else "do not reject"
            text += f" Most draws {most} {words.null_hypothesis(sample)}."
        return Finding(text)
    return Finding(f"The test compares {outcome} in {treated} with that in {controls}.")


def _grade(analysis: Analysis) -> Iterator[Finding]:
    if analysis.obstacles:
        yield from (_WHY_NO_GRADE[obstacle](analysis) for obstacle in analysis.obstacles)
        return
    (grade, _, dissent), last, reference = analysis.grading, analysis.last, analysis.reference_set
    those = "matching that meets the limits" if analysis.sample.limits else "allowed matching"
    therefore = "Whether the test rejects therefore"
    if grade == "proved":
        yield Finding(
            f"Every {those} agrees, and that is proved.",
            in_a_paper=f"{therefore} does not depend on which such matching is used.",
        )
    elif grade == "fragile" and analysis.is_alone_in_its_finding:
        yield Finding(
            f"This finding is fragile: no {those} agrees with it.",
            in_a_paper=f"{therefore} depends on which matching is used.",
        )
    elif reference is None or dissent is None:
        yield Finding("Whether chance alone would change the finding is not known.")
    elif grade == "stable":
        could = "could" if last.rejects == "some" else "might"
        yield Finding(
            f"Chance does not change this finding, so it is stable: {percent(1 - dissent)} of the "
            f"{reference.name} agree. Someone who chose the matching by its outcomes {could} "
            "change it.",
            in_a_paper=f"{therefore} does not depend on chance in the matching.",
        )
    else:
        yield Finding(
            f"This finding is fragile: chance alone changes it, in {percent(dissent)} of the "
            f"{reference.name}.",
            in_a_paper=f"{therefore} depends on which matching is used.",
        )


def _nothing_matched_on(analysis: Analysis) -> Finding:
    if analysis.appraisal.yours:
        text = (
            "There is no grade: nothing requires the other matchings to be as close or as "
            "balanced as {}, so they are arbitrary pairings, and their differences are unadjusted."
        )
        return Finding(text.format("yours"), _SAY_WHAT_YOU_MATCHED_ON, text.format("ours"))
    return Finding(
        "Nothing was matched on, so this difference is unadjusted: it may come from whatever else "
        "sets the groups apart, and it gets no grade.",
        "Name the columns in which a pair should be alike, with --covariate, --exact or --caliper.",
    )


def _too_few_pairs_differ(analysis: Analysis) -> Finding:
    request, sample = analysis.request, analysis.sample
    count = int(np.quantile(analysis.graded_tests.differing, 0.5, method="lower"))
    needed = fewest_differing_pairs(request.alpha, request.alternative)
    how = f"by anything but {sample.design.null:g}" if sample.design.null else "in outcome"
    return Finding(
        f"Too few pairs differ {how} for any exact test to reject at α = {request.alpha:g}: "
        f"{count}, where it takes {needed}. So this is evidence neither for an effect nor against "
        "one, and there is no grade."
    )


def _test_looks_away(analysis: Analysis) -> Finding:
    sought, shown = words.DIRECTIONS[analysis.request.alternative]
    return Finding(
        f"There is no grade: the test looks only for {sought} outcomes in the treated, and the "
        f"estimate points the other way. They are clearly {shown}, which this one-sided test "
        "cannot detect.",
        "--alternative two-sided tests both.",
    )


def _only_one_matching(analysis: Analysis) -> Finding:
    sample, n = analysis.sample, analysis.last.n
    advice = "To compare it with others, loosen them."
    if sample.instance.pair_count == n and sample.own is None:
        advice = (
            "If these pairs are your own matching, give it with --matching, not as a condition."
        )
    elif sample.slack is not None:
        advice = "To compare it with others that are less close, give a --slack above 0."
    return Finding(
        f"The conditions{' and limits' if sample.limits else ''} admit only one matching of "
        f"{n:,} pairs, so this says nothing about robustness.",
        advice,
    )


_WHY_NO_GRADE = {
    Obstacle.NOTHING_MATCHED_ON: _nothing_matched_on,
    Obstacle.TOO_FEW_PAIRS_DIFFER: _too_few_pairs_differ,
    Obstacle.TEST_LOOKS_AWAY: _test_looks_away,
    Obstacle.ONLY_ONE_MATCHING: _only_one_matching,
}


def _cautions(analysis: Analysis) -> Iterator[Finding]:
    """Yield what would make the estimate or the grade false comfort."""
    yield from _cautions_on_the_test(analysis)
    yield from _cautions_on_chance(analysis)
    yield from _cautions_on_the_matching(analysis)
    sample = analysis.sample
    if sample.dropped:
        text = f"These figures leave out {counted(sample.dropped, 'row')} with missing values"
        lost = f", and so {sample.lost_pairs:,} of {{}} pairs." if sample.lost_pairs else "."
        yield Finding(text + lost.format("your"), in_a_paper=text + lost.format("our"))


def _cautions_on_the_test(analysis: Analysis) -> Iterator[Finding]:
    request, obstacles = analysis.request, analysis.obstacles
    points_away = z_towards_alternative(analysis.graded_tests, request) < 0
    if points_away and Obstacle.TEST_LOOKS_AWAY not in obstacles:
        yield Finding(
            f"The test looks only for {words.DIRECTIONS[request.alternative][0]} outcomes in the "
            "treated, and the estimate points the other way, which this one-sided test cannot "
            "detect.",
            "--alternative two-sided tests both.",
        )
    if analysis.has_opposite_extremes and Obstacle.TOO_FEW_PAIRS_DIFFER not in obstacles:
        yield Finding(
            "The extremes are significant in opposite directions: a matching that was chosen by "
            "its outcomes could show higher ones for the treated, and another could show lower."
        )


def _cautions_on_chance(analysis: Analysis) -> Iterator[Finding]:
    sample, draws, reference = analysis.sample, analysis.appraisal.draws, analysis.reference_set
    dissent = analysis.grading.dissent
    if analysis.obstacles:
        return
    if reference and reference.stands_in and dissent is not None:
        why = "The draws' chains have not mixed" if draws else "There are no draws"
        yield Finding(f"{why}, so the reruns stand in for them, and those ignore the limits.")
    elif draws and not draws.mixed and not reference:
        yield Finding("The draws are left out, as their chains have not mixed.")
    elif reference and dissent is not None and dissent > MOST_DISSENT:
        if reference.name == "draws" and sample.has_distance and sample.slack is None:
            yield Finding(
                "The draws may be far less close than this matching.",
                "That is because no --slack limits their distance.",
            )
        elif reference.name == "reruns" and analysis.last.rejects in ("every", "none"):
            yield Finding("The reruns are not held to the same units or limits as the range is.")


def _cautions_on_the_matching(analysis: Analysis) -> Iterator[Finding]:
    sample, one, yours = analysis.sample, analysis.appraisal.one, analysis.appraisal.yours
    if (worst := analysis.worst_imbalance) and worst.size > _POOR_BALANCE:
        yield Finding(
            "This matching is poorly balanced, which no verdict makes up for: its groups are "
            f"{worst.size:.2f} SD apart in {public_name(worst.term)!r}."
        )
    if one and one.unmet_limit:
        yield Finding("This matching does not itself meet the limits.")
    if yours and not (sample.limits or sample.is_unadjusted):
        text = "Nothing requires the other matchings to be as close or as balanced as {}."
        yield Finding(text.format("yours"), _SAY_WHAT_YOU_MATCHED_ON, text.format("ours"))
    is_far = yours and _SLACK_OF_ANOTHER_DISTANCE < (yours.slack or 0) < math.inf
    if is_far and sample.has_assumed_distance and sample.design.slack is None:
        yield Finding(
            "This matching has more than twice the least Mahalanobis distance, so very many "
            "others count as just as close.",
            "So if you matched on a score, name it with --distance.",
        )
    if sample.uses_every_control:
        yield Finding(
            "This matching uses every control in the table, so the others only pair the same "
            "units differently.",
            "If the unmatched rows were dropped, put them back.",
        )
