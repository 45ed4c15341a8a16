"""All the figures of a test as plain text, which `--details` adds to the summary.

They run from the study, through single matchings, all matchings and chance, to α-robustness and the
smaller n. Those are found last, and so can be printed apart.
"""

import math
import textwrap
from collections.abc import Callable, Sequence

from robustz.analysis.computing.analysis import Analysis
from robustz.analysis.computing.answer import Answer
from robustz.analysis.computing.chance import Chance, Draws, Quantiles
from robustz.analysis.computing.ranges import Span
from robustz.analysis.computing.single_matching import Closest, Yours
from robustz.analysis.computing.verdict import Verdict, fewest_differing_pairs, holds_from
from robustz.analysis.presenting import phrases, worst_case
from robustz.analysis.presenting.phrases import amount
from robustz.helpers.options import flag
from robustz.helpers.text import counted, printable, under_headings
from robustz.report.sheet import Cell, Heading, Sheet, show

_WIDTH = 88
_MOST_ROWS_PRINTED = 20
_TOO_FEW = "  but too few pairs differ to rely on any p or interval"


def largest_n(analysis: Analysis) -> str:
    """Return the text on the study, and on the test at the largest n."""
    return "\n\n".join("\n".join(lines) for lines in _blocks(analysis))


def study_facts(analysis: Analysis) -> dict[str, Sequence[str]]:
    """Return what was tested and how, as texts under headings."""
    sample, request = analysis.sample, analysis.request
    instance, graph, effect = sample.instance, sample.instance.classes, sample.effect
    roles = "with a partner", "with a partner"
    if sample.own_pairs is not None:
        roles = "in your matching", "that could be a partner"
    treated, control = sample.as_named(
        *(
            f"{len(side.class_of):,} units, {side.sizes.sum():,} {role}"
            for side, role in zip((graph.treated, graph.control), roles, strict=True)
        )
    )
    is_paired = sample.structure.is_paired
    less_null = f", once {sample.design.null:g} is taken from them" if sample.design.null else ""
    propensity_model = (
        f"the logit of a logistic regression of {sample.design.treatment!r} on the covariates' "
        "main effects"
    )
    facts: dict[str, Sequence[str]] = {
        "Outcome": [repr(sample.design.outcome)],
        "Groups": [sample.groups_sentence],
        "Event": [repr(sample.design.event)] if effect.survival else [],
        "Treated": [treated],
        "Control": [control],
        "Sets": [] if is_paired else [phrases.structure(sample)],
        **sample.definition,
        "Propensity": [propensity_model] if sample.propensity is not None else [],
        "Allowed pairs": [f"{instance.pair_count:,} ({graph.size:,} class pairs)"],
        "Largest n": [f"{instance.max_pairs:,}"] if is_paired else [],
        "Estimand": [phrases.estimand(sample, analysis.n)],
        "Estimator": [] if sample.is_plain else [phrases.estimator(sample)],
        "Alternative": [phrases.HYPOTHESES[request.alternative] + less_null],
        "p-values": [phrases.source_of_p(sample, request.reference)],
    }
    return {heading: texts for heading, texts in facts.items() if texts}


def z_range(low: float, high: float) -> str:
    """Format a range of Z."""
    return f"from {show(low, '.6f')} to {show(high, '.6f')}"


def _blocks(analysis: Analysis) -> list[list[str]]:
    estimates = analysis.estimates
    blocks = [under_headings(study_facts(analysis))]
    if estimates.yours:
        blocks.append(_one_matching(estimates.yours, analysis))
    if estimates.closest:
        ties = _wrapped(worst_case.ties_paragraph(estimates.closest), indent="  ")
        blocks.append(_one_matching(estimates.closest, analysis) + ties)
    doubt = [] if analysis.has_reliable_p else [_TOO_FEW]
    if analysis.verdicts or estimates.mean:
        blocks.append(_all_matchings(analysis) + doubt)
    blocks += [_by_chance(made.summary, analysis) + doubt for made in estimates.by_chance.values()]
    if answer := analysis.answer:
        blocks.append(_average(answer, analysis) + doubt)
    if not analysis.worst_test:
        return blocks
    blocks += map(_wrapped, worst_case.worst_case_paragraphs(analysis))
    if options := worst_case.options_to_try(analysis):
        blocks += [_wrapped(worst_case.how_to_narrow(ending=":")), [f"  {printable(options)}"]]
    return blocks


def _wrapped(text: str, indent: str = "") -> list[str]:
    wrapper = textwrap.TextWrapper(_WIDTH, indent, indent, break_on_hyphens=False)
    return wrapper.wrap(printable(text))


def _one_matching(test: Closest, analysis: Analysis) -> list[str]:
    sample, request = analysis.sample, analysis.request
    sets = counted(test.n, phrases.nouns(sample).group)
    lines = [
        f"{'Your' if isinstance(test, Yours) else 'The closest'} matching of {sets}:",
        f"  the {phrases.estimate_name(sample)} is {amount(test.estimate)} "
        f"({phrases.interval(test, request.alpha)})",
    ]
    if sample.effect.kind != "difference":
        lines.append(f"  the {phrases.difference_name(sample)} is {amount(test.mean_difference)}")
    if test.odds_ratio is not None:
        lines.append(f"  the matched odds ratio is {amount(test.odds_ratio)}")
    if test.differing_pairs < fewest_differing_pairs(request.alpha, request.alternative):
        finding = "but too few pairs differ to rely on that p or that interval"
    else:
        finding = f"so it {phrases.rejects_or_not(test)} the null hypothesis"
    lines.append(f"  Z is {show(test.z, '.6f')} and p is {test.p:.3g}, {finding}")
    if test.gamma and test.gamma > 1:
        lines.append(f"  hidden bias would need Γ = {test.gamma:.3g} to explain that away")
    if isinstance(test, Yours) and test.slack is not None and test.slack < math.inf:
        lines.append(f"  its total distance is {round(100 * test.slack, 7):,.4g}% above the least")
    if test.unmet_limit:
        lines.append(f"  it does not meet the limits, since in it {printable(test.unmet_limit)}")
    return lines


def _all_matchings(analysis: Analysis) -> list[str]:
    sample, mean, verdicts = analysis.sample, analysis.estimates.mean, analysis.verdicts
    is_proved = verdicts[-1].proved if verdicts else bool(mean and mean.proved)
    which = "all matchings" if is_proved else "the matchings found"
    within = " that meet the limits" if sample.limit_rules else ""
    lines = [f"Over {which} of {counted(analysis.n, phrases.nouns(sample).group)}{within}:"]
    if analysis.risk_ratio and analysis.worst_case:
        lines.append(f"  the risk ratio runs {_range_and_bounds(analysis.worst_case)}")
    name = phrases.difference_name(sample)
    of_the_mean = [f"  the {name} runs {_range_and_bounds(mean)}"] if mean else []
    if not verdicts:
        return lines + of_the_mean

    last = analysis.last
    if not analysis.worst_test:
        lines.append(f"  for {_paired_test_of(analysis)}:")
    lines += [f"  Z runs {z_range(last.z_min, last.z_max)}", f"  {phrases.p_runs(last)}"]
    if not last.proved:
        bounds = z_range(last.z_min_bound, last.z_max_bound)
        lines.append(f"  No matching has a Z outside the range {bounds}")
    lines += of_the_mean
    if robust := analysis.estimates.interval:
        span = _range_and_bounds(robust)
        level = phrases.level(analysis.request.alpha)
        lines.append(f"  their {level} confidence intervals together run {span}")
    return lines


def _paired_test_of(analysis: Analysis) -> str:
    """Name the test that the range of Z is of, in a study that estimates something else."""
    return f"the paired test of the {phrases.difference_name(analysis.sample)}"


def _range_and_bounds(span: Span) -> str:
    """Format a range, and its bounds if they say something else."""
    found = f"from {amount(span.low)} to {amount(span.high)}"
    bounds = f"from {amount(span.low_bound)} to {amount(span.high_bound)}"
    if span.proved or bounds == found:
        return found
    return f"{found} (at the very most, {bounds})" if span.has_bounds else f"{found}, or further"


def _by_chance(chance: Chance, analysis: Analysis) -> list[str]:
    def middle(values: Quantiles, as_text: Callable[[float], str]) -> str:
        low, median, high = map(as_text, (values.low, values.median, values.high))
        return f"from {low} to {high} (median {median})"

    sample = analysis.sample
    if isinstance(chance, Draws):
        draws = counted(chance.count, "random draw")
        heading = f"Over {draws} from those matchings, blind to the outcomes:"
    else:
        reruns = counted(chance.count, "greedy rerun")
        heading = f"Over {reruns} in random orders, of {phrases.set_counts(chance, sample)}:"
    rejecting = round(chance.share_rejecting * chance.count)
    figures = {phrases.estimate_name(sample): chance.estimate}
    figures[phrases.difference_name(sample)] = chance.mean_difference  # which may be the same
    lines = [
        heading,
        f"  {rejecting:,} of them reject{'s' if rejecting == 1 else ''} the null hypothesis",
        *(
            f"  95% have {phrases.with_article(name)} {middle(values, amount)}"
            for name, values in figures.items()
        ),
        f"  95% have a Z {middle(chance.z, lambda z: show(z, '.3f'))}",
    ]
    if chance.gamma and chance.gamma.high > 1:
        lines.append(f"  95% have a Γ {middle(chance.gamma, '{:.3g}'.format)}")
    if isinstance(chance, Draws) and not chance.mixed:
        lines.append("  the chains have not mixed, so do not rely on these figures")
    return lines


def _average(answer: Answer, analysis: Analysis) -> list[str]:
    of_what = " for its logarithm" if analysis.sample.effect.is_ratio else ""
    lines = [
        f"The average over the {answer.over}:",
        f"  the estimate is {amount(answer.estimate)}, with a standard error of "
        f"{amount(answer.standard_error)}{of_what}, and p is {answer.p:.3g}",
        f"  {answer.matching_share:.0%} of one matching's variance is owed to luck in the matching",
    ]
    if (dissent := analysis.grading.dissent) and analysis.estimates.primary:
        lines.append(
            f"  {phrases.percent(dissent)} of the {answer.over} have another finding than "
            f"{phrases.primary_name(analysis)}"
        )
    return lines


def smaller_n(analysis: Analysis) -> str:
    """Return a table by n if that is short, and the n from which verdicts hold; for one n, none."""
    verdicts = analysis.verdicts
    if len(verdicts) <= 1:
        return ""
    sentences = [] if analysis.worst_test else [f"This is for {_paired_test_of(analysis)}."]
    if since := holds_from(verdicts, lambda verdict: verdict.robust):
        sentences.append(f"Of the n tested, it is α-robust from n = {since:,}.")
    since = holds_from(verdicts, lambda verdict: verdict.rejects == "every")
    if since and analysis.has_reliable_p:
        sentences.append(f"Every matching rejects from n = {since:,}.")

    blocks = []
    if len(verdicts) <= _MOST_ROWS_PRINTED:
        blocks.append(_table_by_n(verdicts).terminal().rstrip())
    else:
        sentences.append(
            f"To see all {len(verdicts):,} values of n, use {flag('--plot')} or {flag('--json')}."
        )
    if sentences:
        blocks.append(textwrap.fill(" ".join(sentences), _WIDTH))
    return "\n\n".join(blocks)


def _table_by_n(verdicts: list[Verdict]) -> Sheet:
    answers = {True: "yes", False: "no", None: "unknown"}
    columns: dict[Heading, list[Cell]] = {
        Heading("n", ","): [v.n for v in verdicts],
        Heading("z_min", ".6f"): [v.z_min for v in verdicts],
        Heading("z_max", ".6f"): [v.z_max for v in verdicts],
        Heading("p_min", ".3g"): [v.p_min for v in verdicts],
        Heading("p_max", ".3g"): ["≤ 1" if v.p_max_is_bound else v.p_max for v in verdicts],
        Heading("robust"): [answers[v.robust] for v in verdicts],
        Heading("rejects"): [v.rejects or "unknown" for v in verdicts],
    }
    if not all(v.proved for v in verdicts):
        columns[Heading("proved")] = [answers[v.proved] for v in verdicts]
    rows = list(zip(*columns.values(), strict=True))
    return Sheet("results", "By number of pairs", list(columns), rows)
