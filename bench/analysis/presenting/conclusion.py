"""The graded verdict in plain words, led by the estimate."""

import math
from collections.abc import Iterator

from robustz.analysis.computing.analysis import Analysis
from robustz.analysis.computing.closest import Yours
from robustz.analysis.computing.grade import MOST_DISSENT
from robustz.analysis.presenting import sentences as words
from robustz.analysis.presenting.sentences import percent
from robustz.core.measures import Distance
from robustz.datasets.sample import Sample

_HOW_TO_NARROW = (
    "The conditions alone admit matchings that nobody would call equally good. If you have a "
    "matching, give it with --matching, --set-column or --partner-column. To start from the "
    "closest one instead, name the columns in which a pair should be alike:"
)
_ANY_DISTANCE = (
    "The draws may be far less close than this matching, since no --slack limits their distance."
)
_WIDE_RANGE_OF_P = 0.5
# In SDs. Beyond this, Rubin (2001) and Stuart (2010) would not trust an analysis.
_POOR_BALANCE = 0.25
# Twice the least total. It is only a hint, so the caution asks and does not assert.
_SLACK_OF_ANOTHER_DISTANCE = 1.0


def conclusion(analysis: Analysis) -> str:
    sentences = [estimate_sentence(analysis), *grade_sentences(analysis), *_cautions(analysis)]
    return analysis.request.dialect.spell(" ".join(filter(None, sentences)))


def _cautions(analysis: Analysis) -> Iterator[str]:
    """What would make a good grade false comfort."""
    sample, yours, alternative = (
        analysis.sample,
        analysis.appraisal.yours,
        analysis.request.alternative,
    )
    if analysis.points_the_other_way:
        yield (
            f"The test looks only for {'higher' if alternative == 'greater' else 'lower'} outcomes "
            "in the treated, and this estimate points the other way, so this verdict says nothing "
            "about it; --alternative two-sided tests both."
        )
    if (worst := analysis.worst_imbalance) and worst[1] > _POOR_BALANCE:
        yield (
            f"This matching is poorly balanced, which no verdict makes up for: its groups are "
            f"{worst[1]:.2f} SD apart in {worst[0]!r}."
        )
    if yours and not sample.limits:
        yield (
            "Nothing requires the other matchings to be as close or as balanced as yours; say what "
            "you matched on, with --covariate or --distance."
        )
    if yours and _seems_made_on_another_distance(sample, yours):
        yield (
            "Your matching has more than twice the least Mahalanobis distance, so very many others "
            "count as just as close; if you matched on a score, name it with --distance."
        )
    if sample.uses_every_control:
        yield (
            "Your matching uses every control in the table, so the others only pair the same units "
            "differently; if the unmatched rows were dropped, put them back."
        )


def _seems_made_on_another_distance(sample: Sample, yours: Yours) -> bool:
    design, closeness = sample.design, sample.closeness
    is_default = closeness and isinstance(closeness.distance, Distance) and design.distance is None
    is_far = _SLACK_OF_ANOTHER_DISTANCE < (yours.slack or 0) < math.inf
    return bool(is_default) and design.slack is None and is_far


def estimate_sentence(analysis: Analysis) -> str:
    """Empty if there is no one matching, and no draws to rely on."""
    sample, found = analysis.sample, analysis.appraisal

    def effect(difference: float) -> str:
        size, direction = words.amount(abs(difference)), "lower" if difference < 0 else "higher"
        if sample.is_binary:
            return f"the risk of {sample.design.outcome} is {size} {direction} for the treated"
        return f"{sample.design.outcome} is on average {size} {direction} for the treated"

    if one := found.one:
        sides = "two-sided" if analysis.request.alternative == "two-sided" else "one-sided"
        return (
            f"In {'your' if found.yours else 'the closest'} matching, "
            f"{effect(one.mean_difference)} ({words.estimate_name(sample)} "
            f"{words.amount(one.mean_difference)}, {words.interval(one, analysis.request.alpha)}). "
            f"With a {sides} p of {one.p:.3g}, it "
            f"{words.its_verdict(one, sample.design.null)}."
        )
    if found.draws and found.draws.mixed:
        most = "reject" if analysis.grading.rejects else "do not reject"
        return (
            f"In a typical matching, {effect(found.draws.mean_difference.median)}. "
            f"Most draws {most} {words.null_hypothesis(sample.design.null)}."
        )
    return ""


def grade_sentences(analysis: Analysis) -> list[str]:
    found, last = analysis.appraisal, analysis.last
    grade, _, dissent = analysis.grading
    those = "matching that meets the limits" if analysis.sample.limits else "allowed matching"
    if grade == "proved":
        sentences = [f"Every {those} agrees, and that is proved."]
        if dissent.get("reruns", 0) > MOST_DISSENT:
            sentences.append(
                f"But {percent(dissent['reruns'])} of the reruns, which are not held to the same "
                "units or limits, do not."
            )
        return sentences
    if grade == "stable":
        shares = " and ".join(f"{percent(1 - x)} of the {name}" for name, x in dissent.items())
        could = "could" if last.rejects == "some" else "might"
        sentences = [
            f"Chance does not change this finding, so it is stable: {shares} agree.",
            f"Someone who chose the matching by its outcomes {could} change it.",
        ]
    elif grade == "fragile":
        shares = " and ".join(f"{percent(x)} of the {name}" for name, x in dissent.items())
        sentences = [f"This finding is fragile: chance alone changes it, in {shares}."]
        if last.rejects in ("every", "none"):
            sentences = [f"This finding is fragile: no {those} agrees with it."]
        elif (
            analysis.sample.closeness
            and analysis.sample.slack is None
            and dissent.get("draws", 0) > MOST_DISSENT
        ):
            sentences.append(_ANY_DISTANCE)
    elif found.is_the_only_matching:
        return []
    else:
        sentences = ["Whether chance alone would change the finding is not known."]
    if found.draws and not found.draws.mixed:
        sentences.append("The draws are left out of this verdict, as their chains have not mixed.")
    return sentences


def how_to_narrow(analysis: Analysis) -> str:
    return analysis.request.dialect.spell(_HOW_TO_NARROW)


def options_to_try(analysis: Analysis) -> str:
    """Empty unless there is no matching to start from, and the range is too wide to be of use."""
    sample, last = analysis.sample, analysis.last
    is_wide = last.p_min <= 0.5 and last.p_max - last.p_min >= _WIDE_RANGE_OF_P
    if sample.closeness or sample.own is not None or last.rejects == "none" or not is_wide:
        return ""
    columns = dict.fromkeys(each.column for each in sample.design.calipers) or ["COL"]
    return analysis.request.dialect.covariates(columns)
