"""The page that an analyst can publish: one file, which needs no network."""

from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from platform import python_version

from robustz.analysis.computing.analysis import Analysis
from robustz.analysis.computing.appraisal import workbench_of
from robustz.analysis.computing.breakdown import thresholds
from robustz.analysis.computing.reference import DESCRIPTIONS
from robustz.analysis.computing.slack_curve import slack_curve
from robustz.analysis.presenting import sentences as words
from robustz.analysis.presenting.figures import LABELS, love_plot, p_range, z_against_slack
from robustz.analysis.presenting.summary import study_facts, verdict_paragraphs
from robustz.analysis.presenting.unmatched import unmatched_sections
from robustz.core.instance import digest
from robustz.helpers.files import write_atomically
from robustz.report.page import Page, Prose
from robustz.report.sheet import Cell, Column, Sheet, show
from robustz.report.style import Picture

Section = Sheet | Picture | Prose

_PACKAGES = ("robustz", "numpy", "scipy", "pandas", "numba", "highspy", "statsmodels")
_CAVEATS = (
    "It says nothing about unmeasured confounding. Units that are alike in the columns used here "
    "may differ in others, and no choice of matching can mend that.",
    "The ranges of Z, p and the estimate are not confidence intervals, and say nothing of how "
    "likely any value in them is.",
    "The extreme matchings were found by looking at the outcomes, so neither is a valid analysis "
    "to report on its own.",
    "It covers only the matchings that the conditions and limits admit. Those should be chosen "
    "before the outcomes are seen.",
    "It is about the matched units, and does not extend to those left unmatched.",
    "A test that does not reject is no evidence that there is no effect, however robust it is.",
    "The p-values and the confidence interval treat the pairs as independent, and any propensity "
    "score as known.",
)


def write_report(analysis: Analysis, path: Path, command: str, credit: str = "") -> None:
    design, n = analysis.sample.design, analysis.last.n
    page = Page(
        f"The effect of {design.treatment} on {design.outcome}: does it depend on the matching?",
        f"A robust Z-test over the matchings of {n:,} pairs. {design.groups} {credit}",
        list(_sections(analysis, command)),
    )
    write_atomically(path, page.html())


def _sections(analysis: Analysis, command: str) -> Iterator[Section]:
    sample, matchings = analysis.sample, analysis.matchings
    yield _verdict(analysis)
    yield _results(analysis)
    yield from slack_section(analysis)
    if len(analysis.verdicts) > 1:
        yield p_range(analysis.verdicts, analysis.request.alpha, analysis.request.alternative)
    if sample.terms:
        yield from _balance(analysis)
    yield from unmatched_sections(sample, matchings)
    facts = study_facts(sample, analysis.request) | {"Notes": analysis.notes}
    points = [f"{label}: {'; '.join(texts)}" for label, texts in facts.items() if texts]
    yield Prose("study", "The study", points=points)
    yield Prose("caveats", "What this result does not mean", points=_CAVEATS)
    versions = ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    again = (
        f"It was made by the command below, with {versions} and Python {python_version()}. The "
        f"instance's digest is {digest(sample.instance)}. A figure that is not proved depends on "
        "the machine's speed, but will lie within the bounds given here."
    )
    yield Prose("again", "To get this result again", [again], code=command)


def _verdict(analysis: Analysis) -> Prose:
    sample, last, found = analysis.sample, analysis.last, analysis.appraisal
    closest, paragraphs = found.closest, []
    for name, one in (("your", found.yours), ("the closest", closest)):
        if one:
            paragraphs.append(
                f"In {name} matching, {sample.design.outcome} is on average "
                f"{words.amount(abs(one.mean_difference))} "
                f"{'lower' if one.mean_difference < 0 else 'higher'} for the treated (the "
                f"difference has the {words.interval(one, analysis.request.alpha)}). "
                f"With p = {one.p:.3g}, it {words.its_verdict(one, sample.design.null)}. "
                + f"Hidden bias would need Γ = {one.gamma:.3g} to explain that away. "
                * (one.gamma > 1)
                + words.ties_sentence(one) * (one is closest)
            )
    if found.reruns:
        heading, *figures = words.rerun_lines(found.reruns, words.estimate_name(sample))
        paragraphs.append(f"{heading} {'; '.join(map(str.strip, figures))}.")
    among = f" in which {', and '.join(sample.limits)}" if sample.limits else " of allowed pairs"
    verdict, *rest = verdict_paragraphs(sample, last, analysis.request, analysis.appraisal)
    top = "at most 1" if last.p_max_is_bound else f"{last.p_max:.3g}"
    span = f"Among the matchings{among}, p runs from {last.p_min:.3g} to {top}."
    paragraphs += [f"{span} {verdict}", *rest]
    if closest and analysis.appraisal.breakdown:
        paragraphs.append(words.breakdown_sentence(closest, analysis.appraisal.breakdown, sample))
    flags = words.flags_to_try(sample, last)
    return Prose("verdict", "Verdict", paragraphs + [words.UNINFORMATIVE] * bool(flags), code=flags)


def _results(analysis: Analysis) -> Sheet:
    last, found = analysis.last, analysis.appraisal
    closest, mean = found.yours or found.closest, found.mean_difference
    widest = analysis.request.judge(last.n, last.z_min_bound, last.z_max_bound)
    own_z, own_p = (closest.z, closest.p) if closest else (None, None)
    z = [own_z, last.z_min, last.z_max, last.z_min_bound, last.z_max_bound]
    p = [own_p, last.p_min, last.p_max, widest.p_min, widest.p_max]
    rows: list[list[Cell]] = [
        ["Z", *(show(v, ".4f") for v in z)],
        ["p", *(show(v, ".3g") for v in p)],
    ]
    if mean:
        ends = map(words.amount, (mean.min, mean.max, mean.min_bound, mean.max_bound))
        rows.append(
            [
                words.estimate_name(analysis.sample),
                words.amount(closest.mean_difference) if closest else None,
                *ends,
            ]
        )
    if robust := found.interval:
        own_ends = (
            " to ".join(map(words.amount, (closest.ci_low, closest.ci_high))) if closest else None
        )
        ends = map(words.amount, (robust.low, robust.high, robust.low_bound, robust.high_bound))
        rows.append([f"{100 * (1 - analysis.request.alpha):g}% interval", own_ends, *ends])
    but = ", except for a largest p of 1" * last.p_max_is_bound
    own = "your matching" if found.yours else "closest matching"
    titles = (own, "smallest", "largest", "none is below", "none is above")
    note = (
        f"The smallest and the largest belong to real matchings{but}. The last two columns are "
        f"proved bounds. p comes from {DESCRIPTIONS[analysis.request.reference]}."
    )
    return Sheet(
        "results", "Results", [Column(""), *(Column(each, "s") for each in titles)], rows, note
    )


def slack_section(analysis: Analysis) -> Iterator[Section]:
    closest, chosen, request = (
        analysis.appraisal.closest,
        analysis.sample.slack,
        analysis.request,
    )
    if closest is None:
        return
    bench = workbench_of(analysis.sample, closest.n)
    curve = slack_curve(bench, analysis.extremes, analysis.appraisal.breakdown, request)
    if len(curve) > 1:
        critical = [sign * edge for sign, edge in thresholds(closest.n, request).items()]
        yield z_against_slack(curve, closest.z, critical, analysis.appraisal.breakdown, chosen)
    else:
        reason = "too few of the slacks gave a matching that meets the limits in the time"
        reason = reason if closest.mean_distance else "the closest matching's pairs agree exactly"
        yield Prose(
            "slack", "The range of Z against the slack", [f"It is not drawn, because {reason}."]
        )


def _balance(analysis: Analysis) -> Iterator[Section]:
    balance = analysis.balance
    means = {"treated_mean": "treated mean", "control_mean": "control mean"}
    columns = [Column("covariate"), *(Column(title, ",.4g") for title in means.values())]
    columns += [Column(LABELS.get(name, name), "z.3f") for name in balance.columns[3:]]
    note = (
        "The means are before matching. The other columns are standardised differences: the "
        "treated mean less the control mean, over the treated group's SD before matching."
    )
    yield Sheet("balance", "Balance", columns, balance.to_numpy().tolist(), note)
    yield love_plot(balance)
