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
from robustz.analysis.computing.chance import corrects_draws
from robustz.analysis.computing.single_matching import Closest
from robustz.analysis.presenting import conclusion, phrases
from robustz.helpers.options import flag
from robustz.helpers.text import printable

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
    outcome = f"the risk of {design.outcome}" if sample.is_binary else design.outcome
    if phrases.is_crude(sample):
        subject = f"Unadjusted difference in {outcome} by {groups}"
    else:
        subject = f"Effect of {groups} on {outcome}"
    if analysis.headline is None:
        return f"{subject}: no estimate"
    return f"{subject}: {phrases.inference(analysis.headline, analysis, names_the_level=True)}"


def explanation(analysis: Analysis) -> list[str]:
    """Say where the headline's figure comes from, and what it is an estimate of."""
    sample, reference = analysis.sample, analysis.reference_set
    if reference:
        source = _average_over(reference, analysis)
        n = float(reference.tests.n.mean())
    elif analysis.estimates.primary:
        source = f"This is from {phrases.primary_name(analysis)} alone."
        n = analysis.last.n
    else:
        return []
    treated = len(sample.treated_rows)
    if round(n) == treated:
        whom = f"all {treated:,} treated units"
    else:
        about = "" if n == round(n) else "about "
        whom = f"the matched treated units: {about}{n:,.0f} of {treated:,}"
    return [source, f"It is a {phrases.estimate_name(sample)}, and applies to {whom}."]


def _average_over(reference: ReferenceSet, analysis: Analysis) -> str:
    sample = analysis.sample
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
    reference, primary = analysis.reference_set, analysis.estimates.primary
    if reference is None:
        return
    if primary:
        label = f"{phrases.primary_name(analysis).capitalize()} of {primary.n:,} pairs"
        yield Row(label, f"{phrases.inference(primary, analysis)}, {_place(primary, reference)}")
    middle = reference.made.summary.mean_difference
    text = phrases.span(middle.low, middle.high, analysis.digits.place)
    if analysis.has_reliable_p:
        share = phrases.percent(reference.made.summary.share_rejecting)
        text += f", and {share} of them reject at the {100 * analysis.request.alpha:g}% level"
    yield Row(
        f"95% of those {'before correction' if _is_corrected(analysis) else 'matchings'}", text
    )


def _place(primary: Closest, reference: ReferenceSet) -> str:
    """Say where one matching's estimate lies among the reference set's."""
    others = reference.tests.mean_difference
    differs = ~np.isclose(others, primary.mean_difference, rtol=1e-12, atol=0)
    higher = float(np.mean(differs & (others > primary.mean_difference)))
    lower = float(np.mean(differs)) - higher
    if not differs.any():
        return "the same as all the others"
    side, share = ("below", higher) if higher > lower else ("above", lower)
    return f"{side} {'all' if share == 1 else phrases.percent(share) + ' of'} the others"


def worst_case(analysis: Analysis) -> Iterator[Row]:
    """Yield the range of the estimate over all matchings, and claim no more than is proved."""
    mean, digits, n = analysis.estimates.mean, analysis.digits, analysis.last.n
    if mean is None or analysis.estimates.is_the_only_matching or phrases.is_crude(analysis.sample):
        return
    whom = f"your {n:,} treated units" if analysis.estimates.yours else f"any {n:,} pairs"
    ends = (mean.low, mean.low_bound), (mean.high, mean.high_bound)
    place = digits.place_at(mean.low, mean.high)
    found = phrases.span(mean.low, mean.high, place)
    bounds = phrases.span(mean.low_bound, mean.high_bound, place)
    if mean.proved or all(digits.agree(*end) for end in ends):
        text = f"{bounds} (proved, for {whom})"
    elif mean.has_bounds:
        text = f"{found} (for {whom}; at the very most, {bounds})"
    else:
        text = f"{found} or wider (for {whom}; the search was cut short)"
    yield Row(_WORST_CASE, text)


def _aligned(analysis: Analysis, rows: Iterator[Row]) -> list[str]:
    width = max(map(len, [_WORST_CASE, *(row.label for row in other_matchings(analysis))]))
    return [f"{row.label + ':':{width + 3}}{row.text}" for row in rows]


def _what_to_do(analysis: Analysis) -> str:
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
