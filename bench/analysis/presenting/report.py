"""The page that an analyst can publish: one file, which needs no network."""

from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from platform import python_version

from robustz.analysis.computing.analysis import Analysis
from robustz.analysis.computing.appraisal import workbench_of
from robustz.analysis.computing.breakdown import thresholds
from robustz.analysis.computing.chance import Quantiles
from robustz.analysis.computing.closest import assess
from robustz.analysis.computing.slack_curve import slack_curve
from robustz.analysis.computing.verdict import DESCRIPTIONS
from robustz.analysis.presenting import sentences as words
from robustz.analysis.presenting.disclosure import FEWEST_UNITS, public_balance, public_reading
from robustz.analysis.presenting.figures import (
    LABELS,
    estimates_picture,
    love_plot,
    p_range,
    z_against_slack,
)
from robustz.analysis.presenting.findings import conclusion
from robustz.analysis.presenting.summary import (
    how_to_narrow,
    options_to_try,
    study_facts,
    worst_case_paragraphs,
)
from robustz.analysis.presenting.unmatched import unmatched_sections
from robustz.analysis.presenting.write_up import write_up
from robustz.core.instance import digest
from robustz.report.page import Page, Prose
from robustz.report.sheet import Cell, Column, Sheet, show
from robustz.report.style import Picture

Section = Sheet | Picture | Prose

_PACKAGES = ("robustz", "numpy", "scipy", "pandas", "numba", "highspy", "statsmodels")
_MEANINGS = {
    "draws": "Draws are taken at random, without a look at the outcomes, from all the matchings "
    "that meet the study's conditions and limits.",
    "reruns": "Reruns are what a greedy matching program gives for other orders of the rows.",
}
_WORST_CASE = "This is what someone could do who chose a matching for its outcomes."
_THE_CLOSEST = (
    "The closest matching is that of the least total distance. Another's slack is how far its "
    "total is above that, and the breakdown slack is the least at which the closest one's finding "
    "can be reversed."
)
_CAVEATS = (
    "It says nothing about unmeasured confounding. Units that are alike in the columns used here "
    "may differ in others, and no choice of matching can mend that.",
    "Matching without replacement, or inexactly, can itself bias a test, in every matching alike "
    "(Sävje, arXiv:1907.07288; Guo and Rothenhäusler, arXiv:2204.13193).",
    "The ranges of Z, p and the estimate, and their spread over draws and reruns, are not "
    "confidence intervals. They show other matchings of these units, and not other samples.",
    "The extreme matchings were found by looking at the outcomes, so neither is a valid analysis "
    "to report on its own.",
    "It covers only the matchings that the conditions and limits admit. Those should be chosen "
    "before the outcomes are seen.",
    "It is about the matched units, and does not extend to those left unmatched.",
    "A test that does not reject is no evidence that there is no effect, however robust it is.",
    "The p-values and the confidence interval treat the pairs as independent, and any propensity "
    "score as known.",
)


def write_report(
    analysis: Analysis, path: Path, command: str, study: str = "", credit: str = ""
) -> None:
    """``study`` is the text of a study file."""
    sample, design, n = analysis.sample, analysis.sample.design, analysis.last.n
    subject = f"The effect of {design.treatment} on {design.outcome}"
    if sample.is_unadjusted and sample.own is None:
        subject = f"The unadjusted difference in {design.outcome} by {design.treatment}"
    page = Page(
        f"{subject}: does it depend on the matching?",
        f"A robust Z-test over the matchings of {n:,} pairs. {sample.groups} {credit}",
        [*_sections(analysis), *_reproduction(analysis, command, study)],
    )
    page.save(path)


def _sections(analysis: Analysis) -> Iterator[Section]:
    sample, matchings = analysis.sample, analysis.matchings
    verdict, worst_case = _verdict_and_worst_case(analysis)
    yield verdict
    if picture := estimates_picture(analysis):
        yield picture
    yield worst_case
    yield _single_matchings(analysis)
    yield _many_matchings(analysis)
    yield Prose("write-up", "For a paper", [write_up(analysis)])
    yield from slack_section(analysis)
    if len(analysis.verdicts) > 1:
        yield p_range(analysis)
    if sample.terms:
        yield from _balance(analysis)
    yield from unmatched_sections(sample, matchings)
    # The notes are left out, since they quote cells of the table.
    facts = study_facts(analysis) | {"Covariates": list(map(public_reading, sample.readings))}
    points = [f"{label}: {'; '.join(texts)}" for label, texts in facts.items() if texts]
    yield Prose("study", "The study", points=points)
    yield Prose("caveats", "What this result does not mean", points=_CAVEATS)


def _reproduction(analysis: Analysis, command: str, study: str) -> Iterator[Section]:
    versions = ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    again = (
        f"It was made by the command below, with {versions} and Python {python_version()}. The "
        f"instance's digest is {digest(analysis.sample.instance)}. A figure that is not proved "
        "depends on the machine's speed, but will lie within the bounds given here. Files are "
        "named without their folders."
    )
    yield Prose("again", "To get this result again", [again], code=command)
    if study:
        as_a_file = (
            "This is the whole study, with the command's flags applied. If the command names a "
            "study file, save this under that name. Only the data files are then needed."
        )
        yield Prose("study-file", "The study as a file", [as_a_file], code=study)


def _verdict_and_worst_case(analysis: Analysis) -> tuple[Prose, Prose]:
    sample, last, closest = analysis.sample, analysis.last, analysis.appraisal.closest
    among = f" in which {', and '.join(sample.limits)}" if sample.limits else " of allowed pairs"
    top = "at most 1" if last.p_max_is_bound else f"{last.p_max:.3g}"
    span = f"Among the matchings{among}, p runs from {last.p_min:.3g} to {top}."
    options = options_to_try(analysis)
    meanings = " ".join(_MEANINGS[name] for name in analysis.appraisal.by_chance)
    paragraphs = [f"{_WORST_CASE} {span}", *worst_case_paragraphs(analysis)]
    paragraphs += [_THE_CLOSEST] if closest else []
    if closest and (ties := words.ties_sentence(closest)):
        paragraphs.append(analysis.request.dialect.spell(ties))
    if options:
        paragraphs.append(how_to_narrow(analysis))
    verdict = Prose("verdict", "Verdict", list(filter(None, [conclusion(analysis), meanings])))
    return verdict, Prose("worst-case", "The worst case", paragraphs, code=options)


def _single_matchings(analysis: Analysis) -> Sheet:
    sample, request, rows = analysis.sample, analysis.request, list[list[Cell]]()
    for name, pairs in analysis.matchings.items():
        one = assess(sample, pairs, request)
        interval = f"{words.amount(one.ci_low)} to {words.amount(one.ci_high)}"
        figures = show(one.z, ".4f"), f"{one.p:.3g}", f"{one.gamma:.3g}"
        odds = [show(one.odds_ratio, ".3g")] if sample.is_binary else []
        rows.append([LABELS[name], words.amount(one.mean_difference), interval, *odds, *figures])
    titles = [words.estimate_name(sample), f"{100 * (1 - request.alpha):g}% interval"]
    titles += [*(["odds ratio"] if sample.is_binary else []), "Z", "p", "Γ"]
    note = (
        "Each row is one matching. The last two were picked for their outcomes. The interval is "
        f"two-sided. p comes from {DESCRIPTIONS[request.reference]}, for the alternative that "
        f"{words.HYPOTHESES[request.alternative]}. Γ is the hidden bias that would explain a "
        "rejection away: how many times an unmeasured confounder would have to multiply the odds "
        "of treatment within a pair. It is 1 if no bias is needed."
    )
    columns = [Column("matching"), *(Column(each, "s") for each in titles)]
    return Sheet("results", "Single matchings", columns, rows, note)


def _many_matchings(analysis: Analysis) -> Sheet:
    found, last, rows = analysis.appraisal, analysis.last, list[list[Cell]]()

    def span(spell: Callable[[float], str], *ends: float) -> str:
        return " to ".join(map(spell, ends))

    def middle(spell: Callable[[float], str], values: Quantiles) -> str:
        return span(spell, values.low, values.high)

    amount, as_z, as_gamma = words.amount, "{:z.3f}".format, "{:.3g}".format
    for name, chance in (("draws", found.draws), ("reruns", found.reruns)):
        if chance:
            name += "" if name in found.by_chance else ", not mixed"
            spreads = middle(amount, chance.mean_difference), middle(as_z, chance.z)
            share, gamma = words.percent(chance.share_rejecting), middle(as_gamma, chance.gamma)
            rows.append([f"95% of {chance.count:,} {name}", *spreads, gamma, share, None])
    mean, robust = found.mean_difference, found.interval
    rejects = {"every": "all", None: "not settled"}.get(last.rejects, last.rejects)
    is_proved = last.proved and all(each.proved for each in (mean, robust) if each)
    rows.append(
        [
            "all matchings" if is_proved else "all matchings found",
            span(amount, mean.min, mean.max) if mean else None,
            span(as_z, last.z_min, last.z_max),
            None,
            rejects,
            span(amount, robust.low, robust.high) if robust else None,
        ]
    )
    if not is_proved:
        rows.append(
            [
                "proved bounds",
                span(amount, mean.min_bound, mean.max_bound) if mean else None,
                span(as_z, last.z_min_bound, last.z_max_bound),
                None,
                None,
                span(amount, robust.low_bound, robust.high_bound) if robust else None,
            ]
        )
    titles = [words.estimate_name(analysis.sample), "Z", "Γ", "that reject", "robust interval"]
    note = (
        "Each cell is a range of its own, whose ends belong to different matchings. The share that "
        "rejects is of all the draws or reruns. The robust interval holds every matching's "
        f"{100 * (1 - analysis.request.alpha):g}% confidence interval."
    )
    columns = [Column("matchings"), *(Column(each, "s") for each in titles)]
    return Sheet("ranges", "Many matchings", columns, rows, note)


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
    balance = public_balance(analysis)
    means = {"treated_mean": "treated mean", "control_mean": "control mean"}
    columns = [Column("covariate"), *(Column(title, ",.4g") for title in means.values())]
    columns += [Column(LABELS.get(name, name), "z.3f") for name in balance.columns[3:]]
    note = (
        "The means are before matching. The other columns are standardised differences: the "
        "treated mean less the control mean, over the treated group's SD before matching. No "
        f"mean is given of fewer than {FEWEST_UNITS} units. A covariate's categories with fewer "
        "have one row, that of the least balanced."
    )
    yield Sheet("balance", "Balance", columns, balance.to_numpy().tolist(), note)
    yield love_plot(balance)
