"""The page that an analyst can publish: one HTML file, which needs no network.

It has the answer, the figures, the tables, and what is needed to get the result again. Others will
read it, so it describes no individual: it has no mean of a few units, no rare category's name, no
column's least or greatest value, and no folder's name.
"""

from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from platform import python_version

import numpy as np

from robustz.analysis.computing.analysis import Analysis, mean_of_known
from robustz.analysis.computing.chance import Chance
from robustz.analysis.computing.single_matching import paired_test
from robustz.analysis.presenting import conclusion, figures, phrases, summary, worst_case
from robustz.analysis.presenting.details import study_facts
from robustz.analysis.presenting.paper import write_up
from robustz.analysis.presenting.phrases import (
    FEWEST_UNITS,
    LABELS,
    amount,
    is_rare_category,
    public_name,
)
from robustz.core.instance import digest
from robustz.helpers.arrays import Floats
from robustz.helpers.text import counted
from robustz.report.page import Page, Prose
from robustz.report.sheet import Cell, Heading, Sheet, show
from robustz.report.style import Picture

Section = Sheet | Picture | Prose

_PACKAGES = ("robustz", "numpy", "scipy", "pandas", "numba", "highspy", "statsmodels")
_MEANINGS = {
    "draws": "Draws are taken at random, without a look at the outcomes, from all the matchings "
    "that meet the study's conditions and limits.",
    "reruns": "Reruns are what a greedy matching program gives for other orders of the rows.",
}
_WHY_THESE = {
    "draws": "The answer and the grade rest on the draws, since the reruns ignore the limits.",
    "reruns": "The answer and the grade rest on the reruns, since each of those seeks close pairs, "
    "and a draw adjusts only as far as the conditions and limits demand.",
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
    "Averaging removes the luck of one matching, and no bias that all the matchings share.",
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
    """Save the page.

    ``command`` is what the analyst typed, ``study`` the text of a study file that says the same,
    and ``credit`` the data's source.
    """
    sample, design = analysis.sample, analysis.sample.design
    if phrases.is_crude(sample):
        subject = f"The unadjusted difference in {design.outcome} by {design.treatment}"
    else:
        subject = f"The effect of {design.treatment} on {design.outcome}"
    scope = f"A robust Z-test over the matchings of {analysis.last.n:,} pairs."
    page = Page(
        f"{subject}: does it depend on the matching?",
        f"{scope} {sample.groups_sentence} {credit}",
        [*_sections(analysis), *_reproduction(analysis, command, study)],
    )
    page.save(path)


def _sections(analysis: Analysis) -> Iterator[Section]:
    yield _answer(analysis)
    yield figures.estimates_picture(analysis)
    yield _verdict(analysis)
    yield Prose("write-up", "For a paper", [write_up(analysis)])
    yield _worst_case(analysis)
    yield _single_matchings(analysis)
    yield _many_matchings(analysis)
    yield from slack_section(analysis)
    if len(analysis.verdicts) > 1:
        yield figures.p_against_n(analysis)
    if analysis.sample.balance_terms:
        yield from _balance(analysis)
    yield _unmatched_counts(analysis)
    yield from _unmatched_means(analysis)
    yield _study(analysis)
    yield Prose("caveats", "What this result does not mean", points=_CAVEATS)


def _answer(analysis: Analysis) -> Prose:
    rows = [*summary.other_matchings(analysis), *summary.worst_case(analysis)]
    explanation = " ".join(summary.explanation(analysis))
    points = [f"{row.label}: {row.text}" for row in rows]
    return Prose("answer", summary.headline(analysis), [explanation] * bool(explanation), points)


def _verdict(analysis: Analysis) -> Prose:
    paragraphs = conclusion.paragraphs(analysis)
    if by_chance := analysis.estimates.by_chance:
        meanings = [_MEANINGS[name] for name in by_chance]
        reference = analysis.reference_set
        if reference and len(by_chance) > 1 and not reference.stands_in:
            meanings.append(_WHY_THESE[reference.name])
        paragraphs.append(" ".join(meanings))
    return Prose("verdict", "Verdict", paragraphs)


def _worst_case(analysis: Analysis) -> Prose:
    sample = analysis.sample
    which = (
        f"in which {', and '.join(sample.limit_rules)}"
        if sample.limit_rules
        else "of allowed pairs"
    )
    paragraphs = [
        f"{_WORST_CASE} Among the matchings {which}, {phrases.p_runs(analysis.last)}.",
        *worst_case.worst_case_paragraphs(analysis),
    ]
    if closest := analysis.estimates.closest:
        paragraphs.append(_THE_CLOSEST)
        if ties := worst_case.ties_paragraph(closest):
            paragraphs.append(ties)
    if code := worst_case.options_to_try(analysis):
        paragraphs.append(worst_case.how_to_narrow(ending=":"))
    return Prose("worst-case", "The worst case", paragraphs, code=code)


def slack_section(analysis: Analysis) -> Iterator[Section]:
    """Yield the picture of Z against the slack, or why it is lacking, if there is a distance."""
    sample, request = analysis.sample, analysis.request
    closest, breakdown = analysis.estimates.closest, analysis.estimates.breakdown
    curve = analysis.estimates.slack_curve
    if closest is None or curve is None:
        return
    if len(curve) > 1:
        critical = [sign * edge for sign, edge in request.critical_values(closest.n).items()]
        yield figures.z_against_slack(curve, closest.z, critical, breakdown, sample.slack)
        return
    if closest.mean_distance:
        why = "too few of the slacks gave a matching that meets the limits in the time"
    else:
        why = "the closest matching's pairs agree exactly"
    yield Prose("slack", "The range of Z against the slack", [f"It is not drawn, because {why}."])


def _study(analysis: Analysis) -> Prose:
    """Describe the study. The notes are left out, since they quote cells of the table."""
    readings = []
    for reading in analysis.sample.readings:
        count = f"{reading.levels:,} " if reading.kind == "categories" else ""
        readings.append(f"{reading.name!r} as {count}{reading.kind}")
    facts = study_facts(analysis) | {"Covariates": readings}
    points = [f"{heading}: {'; '.join(texts)}" for heading, texts in facts.items() if texts]
    return Prose("study", "The study", points=points)


def _reproduction(analysis: Analysis, command: str, study: str) -> Iterator[Section]:
    """Yield what a reader needs to get the result again."""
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


def _single_matchings(analysis: Analysis) -> Sheet:
    """Tabulate the ordinary test on the analyst's matching, the closest, and the two extremes."""
    sample, request = analysis.sample, analysis.request
    tests = [paired_test(sample, pairs, request) for pairs in analysis.matchings.values()]
    intervals = [_span(amount, test.ci_low, test.ci_high) for test in tests]
    cells = {
        phrases.estimate_name(sample): [amount(test.mean_difference) for test in tests],
        f"{phrases.level(request.alpha)} interval": intervals,
        "odds ratio": [show(test.odds_ratio, ".3g") for test in tests],
        "Z": [show(test.z, ".4f") for test in tests],
        "p": [f"{test.p:.3g}" for test in tests],
        "Γ": [f"{test.gamma:.3g}" for test in tests],
    }
    if not sample.is_binary:
        del cells["odds ratio"]
    rows = list(zip([LABELS[name] for name in analysis.matchings], *cells.values(), strict=True))
    note = (
        "Each row is one matching. The last two were picked for their outcomes. The interval is "
        f"two-sided. p comes from {phrases.REFERENCES[request.reference]}, for the alternative "
        f"that {phrases.HYPOTHESES[request.alternative]}. Γ is the hidden bias that would explain "
        "a rejection away: how many times an unmeasured confounder would have to multiply the odds "
        "of treatment within a pair. It is 1 if no bias is needed."
    )
    columns = [Heading("matching"), *(Heading(title, "s") for title in cells)]
    return Sheet("results", "Single matchings", columns, rows, note)


def _many_matchings(analysis: Analysis) -> Sheet:
    """Tabulate each figure's range over the draws, the reruns, and all matchings."""
    estimates = analysis.estimates
    rows = []
    for name, made in estimates.by_chance.items():
        label = name if made.can_be_trusted else f"{name}, not mixed"
        rows.append(_chance_row(label, made.summary))
    rows += _worst_case_rows(analysis)
    titles = [phrases.estimate_name(analysis.sample), "Z", "Γ", "that reject", "robust interval"]
    note = (
        "Each cell is a range of its own, whose ends belong to different matchings. The share that "
        "rejects is of all the draws or reruns. The robust interval holds every matching's "
        f"{phrases.level(analysis.request.alpha)} confidence interval."
    )
    columns = [Heading("matchings"), *(Heading(title, "s") for title in titles)]
    return Sheet("ranges", "Many matchings", columns, rows, note)


def _chance_row(label: str, chance: Chance) -> list[Cell]:
    return [
        f"95% of {chance.count:,} {label}",
        _span(amount, chance.mean_difference.low, chance.mean_difference.high),
        _span("{:z.3f}".format, chance.z.low, chance.z.high),
        _span("{:.3g}".format, chance.gamma.low, chance.gamma.high),
        phrases.percent(chance.share_rejecting),
        None,
    ]


def _worst_case_rows(analysis: Analysis) -> Iterator[list[Cell]]:
    """Yield the row for all matchings, and one for their bounds if any range is not proved."""
    last = analysis.last
    mean, robust = analysis.estimates.mean_difference, analysis.estimates.interval
    is_proved = last.proved and all(each.proved for each in (mean, robust) if each)
    yield [
        "all matchings" if is_proved else "all matchings found",
        _span(amount, mean.min, mean.max) if mean else None,
        _span("{:z.3f}".format, last.z_min, last.z_max),
        None,
        {"every": "all", "some": "some", "none": "none", None: "not settled"}[last.rejects],
        _span(amount, robust.low, robust.high) if robust else None,
    ]
    if not is_proved:
        yield [
            "proved bounds",
            _span(amount, mean.min_bound, mean.max_bound) if mean else None,
            _span("{:z.3f}".format, last.z_min_bound, last.z_max_bound),
            None,
            None,
            _span(amount, robust.low_bound, robust.high_bound) if robust else None,
        ]


def _span(as_text: Callable[[float], str], low: float, high: float) -> str:
    return f"{as_text(low)} to {as_text(high)}"


def _balance(analysis: Analysis) -> Iterator[Section]:
    """Yield the table and the Love plot. Of a covariate's rare categories, the worst is kept."""
    balance = analysis.balance
    treated_count = len(analysis.sample.treated_rows)
    terms = [each.term for each in analysis.sample.balance_terms]
    balance["covariate"] = [public_name(term) for term in terms]
    balance["treated_mean"] = [_public_mean(term.values[:treated_count]) for term in terms]
    balance["control_mean"] = [_public_mean(term.values[treated_count:]) for term in terms]
    imbalance = balance[list(analysis.matchings)].abs().max(axis=1).fillna(0.0)
    balance = balance.loc[imbalance.groupby(balance["covariate"]).idxmax().sort_values()]
    columns = [
        Heading("covariate"),
        Heading("treated mean", "s"),
        Heading("control mean", "s"),
    ]
    columns += [Heading(LABELS.get(name, name), "z.3f") for name in balance.columns[len(columns) :]]
    note = (
        "The means are before matching. The other columns are standardised differences: the "
        "treated mean less the control mean, over the treated group's SD before matching. No "
        f"mean is given of fewer than {FEWEST_UNITS} units. A covariate's categories with fewer "
        "have one row, that of the least balanced."
    )
    yield Sheet("balance", "Balance", columns, balance.to_numpy().tolist(), note)
    yield figures.love_plot(balance)


def _unmatched_counts(analysis: Analysis) -> Sheet:
    """Count each group's units that are left unmatched, by the reason."""
    sample, n, matchings = analysis.sample, analysis.last.n, analysis.matchings
    sides = {"treated": sample.instance.classes.treated, "control": sample.instance.classes.control}
    rows: list[list[Cell]] = []
    for column, (group, side) in enumerate(sides.items()):
        units = len(side.class_of)
        with_partner = int(side.sizes.sum())
        ever_matched = len(np.unique([pairs[:, column] for pairs in matchings.values()]))
        reasons: list[Cell] = [units - with_partner, with_partner - n]
        if group == "treated" and sample.own_pairs is not None:  # the analyst chose them
            reasons = [None, None]
        rows.append([group, units, n, *reasons, units - ever_matched])
    titles = (
        "units",
        "matched",
        "no allowed partner",
        "allowed, but not used",
        "in none of the matchings above",
    )
    if sample.own_pairs is None:
        note = "Every matching leaves out as many, though not the same ones."
    else:
        note = (
            "Every matching leaves out the same treated units as yours, and as many controls, "
            "though not the same ones."
        )
    if sample.dropped_rows:
        note += f" Missing values had already ruled out {counted(sample.dropped_rows, 'row')}."
    columns = [Heading("group"), *(Heading(title, ",") for title in titles)]
    return Sheet("unmatched", "Units left unmatched", columns, rows, note)


def _unmatched_means(analysis: Analysis) -> Iterator[Sheet]:
    """Compare the matched treated units with the others, unless either kind is too few."""
    sample = analysis.sample
    name, pairs = next(iter(analysis.matchings.items()))
    is_matched = np.isin(np.arange(len(sample.treated_rows)), pairs[:, 0])
    # The matched units' mean would give away the others', beside that of them all.
    if not sample.balance_terms or min(is_matched.sum(), (~is_matched).sum()) < FEWEST_UNITS:
        return
    rows: list[list[Cell]] = []
    for term, _ in sample.balance_terms:
        if not is_rare_category(term):
            values = term.values[: len(is_matched)]
            means = _public_mean(values[is_matched]), _public_mean(values[~is_matched])
            rows.append([term.name, *means])
    in_words = {"yours": "your matching", "closest": "the closest matching"}
    which = in_words.get(name, f"the matching with the {LABELS[name]}")
    yield Sheet(
        "unmatched-means",
        "How the unmatched treated units differ",
        [Heading("covariate"), Heading("matched", "s"), Heading("unmatched", "s")],
        rows,
        f"The means of the treated units, in {which}.",
    )


def _public_mean(values: Floats) -> str | None:
    """Give the mean of the known values, unless they are too few."""
    has_enough = np.isfinite(values).sum() >= FEWEST_UNITS
    return phrases.observed(mean_of_known(values)) if has_enough else None
