"""The test's result in plain words."""

import textwrap
from collections.abc import Sequence

from robustz.analysis.computing.analysis import Analysis
from robustz.analysis.computing.appraisal import Appraisal
from robustz.analysis.computing.grade import Obstacle
from robustz.analysis.computing.request import Request
from robustz.analysis.computing.verdict import DESCRIPTIONS, Alternative, Verdict, holds_from
from robustz.analysis.presenting.findings import conclusion
from robustz.analysis.presenting.sentences import (
    DIRECTIONS,
    HYPOTHESES,
    amount,
    breakdown_sentence,
    chance_lines,
    estimand,
    estimate_name,
    matching_lines,
    null_hypothesis,
    propensity_model,
    ties_sentence,
)
from robustz.datasets.sample import Sample
from robustz.helpers.escaping import printable, under_headings
from robustz.report.sheet import Cell, Column, Sheet, show

_MOST_ROWS_PRINTED, _WIDTH = 20, 88
_HOW_TO_NARROW = (
    "The conditions alone admit matchings that nobody would call equally good. If you have a "
    "matching, give it with --matching, --set-column or --partner-column. To start from the "
    "closest one instead, name the columns in which a pair should be alike:"
)
_WIDE_RANGE_OF_P = 0.5
_TOO_FEW = "  but too few pairs differ to rely on any p or interval"
_AT_FACE_VALUE = "What follows takes each p at face value, which so few pairs do not justify."
_ROBUST = "(α-robust means that the range of p is no wider than α.)"
_SMALL_SLACK = 0.1
_SMALL_IS_USUAL = (
    "A slack of a few per cent is usual even for a real effect, because that matching was picked "
    "for its outcomes."
)


def summary(analysis: Analysis) -> str:
    return _describe_largest(analysis) + _describe_others(analysis)


def verdict_paragraphs(analysis: Analysis) -> list[str]:
    """Return the least that a reader needs. If chance tells nothing, that has the worst case."""
    about = f"The estimand is {estimand(analysis.sample, analysis.last.n)}."
    is_untold = not (analysis.grading.grade or analysis.obstacles)
    worst = worst_case_paragraphs(analysis)[:1] if is_untold else []
    advice = [how_to_narrow(analysis).removesuffix(":") + "."] if options_to_try(analysis) else []
    return [conclusion(analysis), *worst, about, *advice]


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


def _describe_largest(analysis: Analysis) -> str:
    """The study, and the test at the largest n. What is found later is added at the end."""
    sample, request, found = analysis.sample, analysis.request, analysis.appraisal
    blocks, estimate = [under_headings(study_facts(analysis))], estimate_name(sample)
    if found.yours:
        blocks.append(matching_lines(found.yours, request, estimate))
    if found.closest:
        ties = _wrapped(request.dialect.spell(ties_sentence(found.closest)), indent="  ")
        blocks.append(matching_lines(found.closest, request, estimate) + ties)
    doubt = [_TOO_FEW] if Obstacle.TOO_FEW_PAIRS_DIFFER in analysis.obstacles else []
    blocks.append(_ranges(sample, analysis.last, found, request.alpha) + doubt)
    blocks += [chance_lines(each, estimate) + doubt for each in (found.draws, found.reruns) if each]
    blocks.append(_wrapped(f"Verdict: {conclusion(analysis)}"))
    blocks += map(_wrapped, worst_case_paragraphs(analysis))
    if options := options_to_try(analysis):
        blocks += [_wrapped(how_to_narrow(analysis)), [f"  {printable(options)}"]]
    return "\n\n".join("\n".join(lines) for lines in blocks)


def _wrapped(text: str, indent: str = "") -> list[str]:
    return textwrap.wrap(
        printable(text),
        _WIDTH,
        initial_indent=indent,
        subsequent_indent=indent,
        break_on_hyphens=False,
    )


def study_facts(analysis: Analysis) -> dict[str, Sequence[str]]:
    sample, request = analysis.sample, analysis.request
    instance, graph = sample.instance, sample.instance.classes
    treated, control = (
        f"{len(side.class_of):,} units, {side.sizes.sum():,} with a partner"
        for side in (graph.treated, graph.control)
    )
    if sample.own is not None:
        treated = f"{len(graph.treated.class_of):,} units, {len(sample.own):,} in your matching"
        control = control.replace("with a partner", "that could be a partner")
    after = f", once {sample.design.null:g} is taken from them" if sample.design.null else ""
    facts: dict[str, Sequence[str]] = {
        "Outcome": [repr(sample.design.outcome)],
        "Groups": [sample.groups],
        "Treated": [treated],
        "Control": [control],
        **sample.definition,
        "Propensity": [propensity_model(sample)] if sample.propensity is not None else [],
        "Allowed pairs": [f"{instance.pair_count:,} ({graph.size:,} class pairs)"],
        "Largest n": [f"{instance.max_pairs:,}"],
        "Estimand": [estimand(sample, analysis.last.n)],
        "Alternative": [HYPOTHESES[request.alternative] + after],
        "p-values": [DESCRIPTIONS[request.reference]],
    }
    return {label: texts for label, texts in facts.items() if texts}


def worst_case_paragraphs(analysis: Analysis) -> list[str]:
    sample, last, found = analysis.sample, analysis.last, analysis.appraisal
    paragraphs = []
    if not found.is_the_only_matching:
        has_too_few = Obstacle.TOO_FEW_PAIRS_DIFFER in analysis.obstacles
        sentences = _sentences(last, sample, analysis.request)
        paragraphs.append(" ".join([*([_AT_FACE_VALUE] * has_too_few), *sentences, _ROBUST]))
    if found.closest and found.breakdown:
        is_sound = analysis.grading.grade in ("proved", "stable")
        is_usual = is_sound and found.closest.rejects and found.breakdown.high < _SMALL_SLACK
        sentence = breakdown_sentence(found.closest, found.breakdown, sample)
        paragraphs.append(f"{sentence} {_SMALL_IS_USUAL}" if is_usual else sentence)
    return list(map(analysis.request.dialect.spell, paragraphs))


def _describe_others(analysis: Analysis) -> str:
    """What the smaller n add, if there are any."""
    verdicts, spell, sentences = analysis.verdicts, analysis.request.dialect.spell, []
    if since := holds_from(verdicts, lambda verdict: verdict.robust):
        sentences.append(f"Of the n tested, it is α-robust from n = {since:,}.")
    since = holds_from(verdicts, lambda verdict: verdict.rejects == "every")
    if since and Obstacle.TOO_FEW_PAIRS_DIFFER not in analysis.obstacles:
        sentences.append(f"Every matching rejects from n = {since:,}.")
    table = _table(verdicts).terminal().rstrip() if len(verdicts) <= _MOST_ROWS_PRINTED else ""
    if not table:
        sentences.append(spell(f"To see all {len(verdicts):,} values of n, use --plot or --json."))
    parts = (table, textwrap.fill(" ".join(sentences), _WIDTH)) if len(verdicts) > 1 else ()
    return "".join(f"\n\n{part}" for part in parts if part)


def z_range(low: float, high: float) -> str:
    return f"from {show(low, '.6f')} to {show(high, '.6f')}"


def _ranges(sample: Sample, last: Verdict, found: Appraisal, alpha: float) -> list[str]:
    has_limits, mean, robust = bool(sample.limits), found.mean_difference, found.interval
    top = "at most 1" if last.p_max_is_bound else f"{last.p_max:.3g}"
    which = "all matchings" if last.proved else "the matchings found"
    lines = [
        f"Over {which} of {last.n:,} pairs{' that meet the limits' if has_limits else ''}:",
        f"  Z runs {z_range(last.z_min, last.z_max)}",
        f"  p runs from {last.p_min:.3g} to {top}",
    ]
    bounds = (
        f"  No matching has a Z outside the range {z_range(last.z_min_bound, last.z_max_bound)}"
    )
    lines += [] if last.proved else [bounds]
    if mean:
        span = _span(mean.min, mean.max, mean.min_bound, mean.max_bound, mean.proved)
        lines.append(f"  the {estimate_name(sample)} runs {span}")
    if robust:
        span = _span(robust.low, robust.high, robust.low_bound, robust.high_bound, robust.proved)
        lines.append(f"  their {100 * (1 - alpha):g}% confidence intervals together run {span}")
    return lines


def _span(low: float, high: float, least: float, most: float, is_proved: bool) -> str:
    found, outer = (
        f"from {amount(first)} to {amount(last)}" for first, last in ((low, high), (least, most))
    )
    return found if is_proved or outer == found else f"{found} (at the very most, {outer})"


def _sentences(last: Verdict, sample: Sample, request: Request) -> list[str]:
    alpha, alternative, effect = request.alpha, request.alternative, sample.design.null
    robust = {True: "is", False: "is not", None: "may or may not be"}[last.robust]
    if last.p_max_is_bound and last.robust is False:
        robust = "cannot be shown to be"
    null, others = null_hypothesis(sample), ""
    if not last.p_max_is_bound:
        others = " while others do not"
    opposite = _opposite_effect(last, alpha, alternative, effect)
    if opposite:
        null += f" in favour of {DIRECTIONS[alternative][0]} outcomes"
    rejects = {
        "every": f"every matching rejects {null}",
        "none": f"no matching rejects {null}",
        "some": f"some matchings reject {null}{others}",
        None: f"the matchings found reject {null}, though others may not"
        if last.p_min <= alpha
        else f"the matchings found do not reject {null}, though others may",
    }[last.rejects]
    sentences = [f"At α = {alpha:g} the test {robust} α-robust, and {rejects}.", *opposite]
    if last.absolutely_robust:
        sentences.append("It is also absolutely robust: every matching has the same p.")
    if last.p_max_is_bound:
        sentences.append(
            "The extremes differ in sign and do not give the Z nearest 0, "
            "so the largest p is only an upper bound."
        )
    if not last.proved:
        settled = (
            ", but their bounds settle which matchings reject"
            if last.rejects in ("every", "none")
            else ""
        )
        sentences.append(f"These extremes are not proved: the true range may be wider{settled}.")
    return sentences


def _opposite_effect(
    last: Verdict, alpha: float, alternative: Alternative, effect: float
) -> list[str]:
    """A one-sided test is blind to an effect of the other sign, however large."""
    if alternative == "two-sided" or last.rejects in ("every", "some"):
        return []
    direction, other = DIRECTIONS[alternative][1], "less" if alternative == "greater" else "greater"
    nearest = last.z_max_bound if alternative == "greater" else -last.z_min_bound
    if nearest < 0:
        finding = f"every matching shows {direction} outcomes"
    elif last.p_max >= 1 - alpha:
        finding = f"some matchings show clearly {direction} outcomes"
    else:
        return []
    return [
        f"However, {finding} for the treated{' than that effect gives' if effect else ''}, "
        "which this one-sided test cannot detect. "
        f"To test for that, use --alternative {other} or --alternative two-sided."
    ]


def _table(verdicts: list[Verdict]) -> Sheet:
    rows: list[list[Cell]] = [
        [
            v.n,
            v.z_min,
            v.z_max,
            v.p_min,
            "≤ 1" if v.p_max_is_bound else v.p_max,
            {True: "yes", False: "no", None: "unknown"}[v.robust],
            v.rejects or "unknown",
        ]
        for v in verdicts
    ]
    formats = {
        "n": ",",
        "z_min": ".6f",
        "z_max": ".6f",
        "p_min": ".3g",
        "p_max": ".3g",
        "robust": "",
        "rejects": "",
    }
    if not all(verdict.proved for verdict in verdicts):
        formats["proved"] = ""
        for row, verdict in zip(rows, verdicts, strict=True):
            row.append("yes" if verdict.proved else "no")
    return Sheet(
        "results", "By number of pairs", [Column(*column) for column in formats.items()], rows
    )
