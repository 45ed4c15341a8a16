"""The few lines that a test prints by default: the answer, what stands behind it, and what to do.

The opening lines need only the answer, so a terminal shows them while the worst case is still being
searched. The report opens with the same sentences.
"""

import textwrap
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robustz.analysis.computing.analysis import Analysis
from robustz.analysis.computing.answer import ReferenceSet
from robustz.analysis.computing.chance import corrects_draws, quantiles_of
from robustz.analysis.computing.single_matching import Closest
from robustz.analysis.presenting import conclusion, phrases
from robustz.helpers.arrays import Floats
from robustz.helpers.options import flag
from robustz.helpers.text import counted, printable

_WIDTH = 100
_MOST_LINES = 20
_WORST_CASE = "Chosen by the outcomes"


class Row(NamedTuple):
    """A figure that stands beside the answer."""

    label: str
    text: str


def opening(analysis: Analysis) -> str:
    """Return the lines that are known as soon as the answer is."""
    lines = [*explanation(analysis), *_aligned(analysis, other_matchings(analysis))]
    return "\n".join(map(printable, [headline(analysis), *(f"  {line}" for line in lines)]))


def closing(analysis: Analysis) -> str:
    """Return the worst case, the cautions, the grade, and what to do."""
    lines = [f"  {line}" for line in _aligned(analysis, worst_case(analysis))]
    *paragraphs, last = map(printable, conclusion.paragraphs(analysis))
    paragraphs.append(f"{last} {_what_to_do(analysis)}")
    wrapper = textwrap.TextWrapper(_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
    wrapped = [line for paragraph in paragraphs for line in wrapper.wrap(paragraph)]
    room = _MOST_LINES - len(lines) - len(opening(analysis).splitlines())
    return "\n".join(lines + (wrapped if len(wrapped) <= room else paragraphs))


def headline(analysis: Analysis) -> str:
    """Return the answer in one line, which names the outcome and both groups."""
    sample, design = analysis.sample, analysis.sample.design
    groups = f"{design.treatment} ({sample.levels.treated} against {sample.levels.control})"
    outcome, is_ratio = phrases.outcome_name(sample), sample.effect.is_ratio
    if phrases.is_crude(sample):
        subject = f"Unadjusted difference in {outcome} by {groups}"
    elif sample.effect.kind == "custom":  # nothing is known of its scale
        subject = f"Your estimator's figure for {groups}"
    else:
        subject = f"Effect of {groups} on {outcome}"
    if analysis.headline is None:
        return f"{subject}: no estimate"
    figures = phrases.inference(analysis.headline, analysis, names_the_level=True)
    return f"{subject}: {phrases.estimate_name(sample) + ' ' if is_ratio else ''}{figures}"


def explanation(analysis: Analysis) -> list[str]:
    """Say where the headline's figure comes from, and what it is an estimate of."""
    sample, reference = analysis.sample, analysis.reference_set
    if reference and analysis.answer:
        source = _average_over(reference, analysis)
        n = float(reference.tests.n.mean())
    elif analysis.estimates.primary and analysis.headline:
        source = f"This is from {phrases.primary_name(analysis)} alone."
        n = analysis.n
    else:
        return []
    count, units = len(sample.treated_rows), f"{phrases.nouns(sample).focal}s"
    if round(n) == count:
        whom = f"all {count:,} {units}"
    else:
        about = "" if n == round(n) else "about "
        whom = f"the matched {units}: {about}{n:,.0f} of {count:,}"
    what = phrases.with_article(phrases.estimate_name(sample))
    if sample.effect.kind == "custom":
        what = "on your estimator's own scale"
    if not sample.structure.is_paired:
        what += f", matched {phrases.structure(sample)}"
    return [source, f"It is {what}, and applies to {whom}."]


def _average_over(reference: ReferenceSet, analysis: Analysis) -> str:
    sample = analysis.sample
    if analysis.order_cannot_matter:
        return "With replacement and no ties, every rerun is the same: the order cannot matter."
    if reference.name == "draws":
        which = (
            f"random matchings that meet your {'limits' if sample.limit_rules else 'conditions'}"
        )
    else:
        which = "matchings like yours" if analysis.estimates.yours else "greedy matchings"
    average = f"This is the average over {len(reference.tests.n):,} {which}"
    if _is_corrected(analysis):
        return f"{average}, each corrected for the imbalance that they leave."
    return f"{average}, so no seed or row order decides it."


def _is_corrected(analysis: Analysis) -> bool:
    reference = analysis.reference_set
    return bool(reference and reference.name == "draws" and corrects_draws(analysis.sample))


def other_matchings(analysis: Analysis) -> Iterator[Row]:
    """Yield the one matching's figures, and the spread of those that were averaged."""
    sample, reference, primary = analysis.sample, analysis.reference_set, analysis.estimates.primary
    if reference is None or analysis.answer is None:
        return
    others = phrases.single_estimates(reference.tests, sample)
    if primary:
        sets = counted(primary.n, phrases.nouns(sample).group)
        label = f"{phrases.primary_name(analysis).capitalize()} of {sets}"
        yield Row(label, f"{phrases.inference(primary, analysis)}, {_place(primary, others)}")
    if analysis.order_cannot_matter:
        return
    middle = quantiles_of(others)
    text = phrases.span_of_estimates(middle.low, middle.high, analysis)
    if analysis.has_reliable_p:
        share = phrases.percent(reference.made.summary.share_rejecting)
        text += f", and {share} of them reject at the {100 * analysis.request.alpha:g}% level"
    yield Row(
        f"95% of those {'before correction' if _is_corrected(analysis) else 'matchings'}", text
    )


def _place(primary: Closest, others: Floats) -> str:
    """Say where one matching's estimate lies among the reference set's."""
    differs = ~np.isclose(others, primary.estimate, rtol=1e-10, atol=0)
    higher = float(np.mean(differs & (others > primary.estimate)))
    lower = float(np.mean(differs)) - higher
    if not differs.any():
        return "the same as all the others"
    side, share = ("below", higher) if higher > lower else ("above", lower)
    return f"{side} {'all' if share == 1 else phrases.percent(share) + ' of'} the others"


def worst_case(analysis: Analysis) -> Iterator[Row]:
    """Yield the range over all matchings, say what it is of, and claim no more than is proved."""
    sample, span = analysis.sample, analysis.worst_case
    digits, is_of_the_estimate, _ = analysis.range_scale
    if phrases.is_crude(sample):
        return
    if sample.structure.size is None:
        yield Row(_WORST_CASE, "no range can be proved, since the sets differ in size")
    if span is None or analysis.estimates.is_the_only_matching:
        return
    nouns, n = phrases.nouns(sample), analysis.n
    is_own = analysis.estimates.yours is not None
    whom = f"your {n:,} {nouns.focal}s" if is_own else f"any {n:,} {nouns.group}s"
    ends = (span.low, span.low_bound), (span.high, span.high_bound)
    place = digits.place_at(span.low, span.high)
    found = phrases.span(span.low, span.high, place)
    bounds = phrases.span(span.low_bound, span.high_bound, place)
    if span.proved or all(digits.agree(*end) for end in ends):
        text = f"{bounds} (proved, for {whom})"
    elif span.has_bounds:
        text = f"{found} (for {whom}; at the very most, {bounds})"
    else:
        text = f"{found} or wider (for {whom}; the search was cut short)"
    if is_of_the_estimate:
        yield Row(_WORST_CASE, text)
    else:
        yield Row(_WORST_CASE, f"of another measure, the {phrases.range_name(analysis)}")
        yield Row("That runs from", text)


def _aligned(analysis: Analysis, rows: Iterator[Row]) -> list[str]:
    width = max(map(len, [_WORST_CASE, *(row.label for row in other_matchings(analysis))]))
    return [f"{row.label + ':':{width + 3}}{row.text}" for row in rows]


def _what_to_do(analysis: Analysis) -> str:
    if analysis.headline is None and not analysis.has_finite_estimates:
        return "There is no estimate to report."
    if analysis.headline is None and not analysis.sample.structure.is_paired:
        return f"With {flag('--reruns')}, there would be an estimate to report."
    if analysis.headline is None:
        return f"With more {flag('--draws')}, there may be an estimate to report."
    if phrases.is_crude(analysis.sample):
        return "Do not report it as an effect."
    if not analysis.has_reliable_p:
        return "Report the estimate without a p-value or an interval."
    what = "the first line" if analysis.answer else "the first line as one matching's result"
    if conclusion.has_cautions(analysis):
        what += ", with the cautions"
    return (
        f"Report {what}. {flag('--report', 'FILE.html')} has a paragraph for a paper, and "
        f"{flag('--details')} all the figures."
    )
