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
from robustz.analysis.computing.ranges import Span
from robustz.analysis.computing.single_matching import paired_test
from robustz.analysis.presenting import conclusion, figures, phrases, summary, worst_case
from robustz.analysis.presenting.details import study_facts
from robustz.analysis.presenting.paper import write_up
from robustz.analysis.presenting.phrases import (
    FEWEST_UNITS,
    amount,
    is_rare_category,
    public_name,
)
from robustz.core.instance import digest
from robustz.datasets.sample import Sample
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
_ON_CENSORING = (
    "It takes censoring to be unrelated to a unit's prospects within its group. If censoring "
    "depends on the group and the covariates together, every figure here can be wrong."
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
        subject = f"The effect of {design.treatment} on {phrases.outcome_name(sample)}"
    scope = f"A robust Z-test over the matchings of {analysis.n:,} pairs."
    if not sample.is_plain:
        name = phrases.with_article(phrases.estimate_name(sample)).capitalize()
        scope = f"{name}, over matchings {phrases.structure(sample)}."
    page = Page(
        f"{subject}: does it depend on the matching?",
        f"{scope} {sample.groups_sentence} {credit}",
        [*_sections(analysis), *_reproduction(analysis, command, study)],
    )
    page.save(path)


def _sections(analysis: Analysis) -> Iterator[Section]:
    yield _answer(analysis)
    yield figures.estimates_picture(analysis)
    yield from figures.survival_curves(analysis)
    yield _verdict(analysis)
    yield Prose("write-up", "For a paper", [write_up(analysis)])
    if analysis.worst_test:
        yield _worst_case(analysis)
    if analysis.matchings:
        yield _single_matchings(analysis)
    yield _many_matchings(analysis)
    yield from slack_section(analysis)
    if len(analysis.verdicts) > 1:
        yield figures.p_against_n(analysis)
    if analysis.sample.balance_terms:
        yield from _balance(analysis)
    if analysis.matchings:
        yield _unmatched_counts(analysis)
        yield from _unmatched_means(analysis)
    yield _study(analysis)
    caveats = [*_CAVEATS, _ON_CENSORING] if analysis.sample.effect.survival else _CAVEATS
    yield Prose("caveats", "What this result does not mean", points=caveats)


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
        phrases.estimate_name(sample): [amount(test.estimate) for test in tests],
        f"{phrases.level(request.alpha)} interval": intervals,
        "odds ratio": [show(test.odds_ratio, ".3g") for test in tests],
        "Z": [show(test.z, ".4f") for test in tests],
        "p": [f"{test.p:.3g}" for test in tests],
        "Γ": [show(test.gamma, ".3g") for test in tests],
    }
    cells[phrases.difference_name(sample)] = [amount(test.mean_difference) for test in tests]
    if not (sample.effect.is_binary and sample.structure.is_paired):
        del cells["odds ratio"]
    names = map(phrases.labels(sample).__getitem__, analysis.matchings)
    picked = " The last two were picked for their outcomes." if "max" in analysis.matchings else ""
    note = (
        f"Each row is one matching.{picked} The interval is two-sided. p comes from "
        f"{phrases.source_of_p(sample, request.reference)}, for the alternative that "
        f"{phrases.HYPOTHESES[request.alternative]}."
    )
    if sample.is_plain:
        note += (
            " Γ is the hidden bias that would explain a rejection away: how many times an "
            "unmeasured confounder would have to multiply the odds of treatment within a pair. It "
            "is 1 if no bias is needed."
        )
    else:
        del cells["Z"], cells["Γ"]
    rows = list(zip(names, *cells.values(), strict=True))
    columns = [Heading("matching"), *(Heading(title, "s") for title in cells)]
    return Sheet("results", "Single matchings", columns, rows, note)


def _many_matchings(analysis: Analysis) -> Sheet:
    """Tabulate each figure's range over the draws, the reruns, and all matchings."""
    sample = analysis.sample
    lines = {}
    for name, made in analysis.estimates.by_chance.items():
        label = name if made.can_be_trusted else f"{name}, not mixed"
        lines[f"95% of {made.summary.count:,} {label}"] = _over_chance(made.summary, sample)
    lines |= _over_all_matchings(analysis)
    titles = list(dict.fromkeys([phrases.estimate_name(sample), phrases.difference_name(sample)]))
    note = (
        "Each cell is a range of its own, whose ends belong to different matchings. The share that "
        "rejects is of all the draws or reruns."
    )
    if sample.is_plain:
        titles += ["Z", "Γ", "that reject", "robust interval"]
        level = phrases.level(analysis.request.alpha)
        note += f" The robust interval holds every matching's {level} confidence interval."
    else:
        titles.append("that reject")
    rows: list[list[Cell]] = [[label, *map(cells.get, titles)] for label, cells in lines.items()]
    columns = [Heading("matchings"), *(Heading(title, "s") for title in titles)]
    return Sheet("ranges", "Many matchings", columns, rows, note)


def _over_chance(chance: Chance, sample: Sample) -> dict[str, str]:
    """Return the cells of the draws or the reruns, by their columns' titles."""
    figures = {
        phrases.estimate_name(sample): (amount, chance.estimate),
        phrases.difference_name(sample): (amount, chance.mean_difference),
        "Z": ("{:z.3f}".format, chance.z),
        "Γ": ("{:.3g}".format, chance.gamma),
    }
    cells = {title: _span(text, of.low, of.high) for title, (text, of) in figures.items() if of}
    return cells | {"that reject": phrases.percent(chance.share_rejecting)}


def _over_all_matchings(analysis: Analysis) -> dict[str, dict[str, str]]:
    """Return the cells of all matchings, and those of their bounds if any range is not proved."""
    worst = analysis.worst_test
    spans = {
        phrases.range_name(analysis): analysis.worst_case,
        phrases.difference_name(analysis.sample): analysis.estimates.mean,
    }
    if worst:
        spans["Z"] = Span(
            worst.z_min, worst.z_max, worst.z_min_bound, worst.z_max_bound, worst.proved
        )
        spans["robust interval"] = analysis.estimates.interval
    known = {title: span for title, span in spans.items() if span}
    found, bounds = {}, {}
    for title, span in known.items():
        as_text: Callable[[float], str] = "{:z.3f}".format if title == "Z" else amount
        found[title] = _span(as_text, span.low, span.high)
        bounds[title] = _span(as_text, span.low_bound, span.high_bound)
    if worst:
        words = {"every": "all", "some": "some", "none": "none", None: "not settled"}
        found["that reject"] = words[worst.rejects]
    if all(span.proved for span in known.values()):
        return {"all matchings": found} if known else {}
    return {"all matchings found": found, "proved bounds": bounds}


def _span(as_text: Callable[[float], str], low: float, high: float) -> str:
    return f"{as_text(low)} to {as_text(high)}"


def _balance(analysis: Analysis) -> Iterator[Section]:
    """Yield the table and the Love plot. Of a covariate's rare categories, the worst is kept."""
    balance, labels = analysis.balance, phrases.labels(analysis.sample)
    treated_count = len(analysis.sample.treated_rows)
    terms = [each.term for each in analysis.sample.balance_terms]
    balance["covariate"] = [public_name(term) for term in terms]
    balance["treated_mean"], balance["control_mean"] = analysis.sample.as_named(
        [_public_mean(term.values[:treated_count]) for term in terms],
        [_public_mean(term.values[treated_count:]) for term in terms],
    )
    imbalance = balance.filter([*analysis.matchings, "average"]).abs().max(axis=1).fillna(0.0)
    balance = balance.loc[imbalance.groupby(balance["covariate"]).idxmax().sort_values()]
    columns = [
        Heading("covariate"),
        Heading("treated mean", "s"),
        Heading("control mean", "s"),
    ]
    columns += [Heading(labels.get(name, name), "z.3f") for name in balance.columns[len(columns) :]]
    focal = phrases.nouns(analysis.sample).focal
    note = (
        "The means are before matching. The other columns are standardised differences: the "
        f"treated mean less the control mean, over the {focal}s' SD before matching. No "
        f"mean is given of fewer than {FEWEST_UNITS} units. A covariate's categories with fewer "
        "have one row, that of the least balanced."
    )
    yield Sheet("balance", "Balance", columns, balance.to_numpy().tolist(), note)
    yield figures.love_plot(balance, labels)


def _unmatched_counts(analysis: Analysis) -> Sheet:
    """Count each group's units that are left unmatched, by the reason."""
    sample, matchings = analysis.sample, list(analysis.matchings.values())
    graph, focal = sample.instance.classes, phrases.nouns(sample).focal
    sides = zip(sample.as_named("treated", "control"), (graph.treated, graph.control), strict=True)
    rows: list[list[Cell]] = []
    for column, (group, side) in enumerate(sides):
        units, with_partner = len(side.class_of), int(side.sizes.sum())
        matched = len(np.unique(matchings[0][:, column]))
        ever_matched = len(np.unique([pairs[:, column] for pairs in matchings]))
        reasons: list[Cell] = [units - with_partner, with_partner - matched]
        if column == 0 and sample.own_pairs is not None:  # the analyst chose them
            reasons = [None, None]
        rows.append([group, units, matched, *reasons, units - ever_matched])
    titles = (
        "units",
        "matched",
        "no allowed partner",
        "allowed, but not used",
        "in none of the matchings above",
    )
    if not sample.structure.is_paired:
        note = "The counts are those of the first of the matchings above."
    elif sample.own_pairs is None:
        note = "Every matching leaves out as many, though not the same ones."
    else:
        note = (
            f"Every matching leaves out the same {focal}s as yours, and as many of the others, "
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
    focal = phrases.nouns(sample).focal
    in_words = {"yours": "your matching", "closest": "the closest matching"}
    which = in_words.get(name, f"the matching with the {phrases.labels(sample)[name]}")
    yield Sheet(
        "unmatched-means",
        f"How the unmatched {focal}s differ",
        [Heading("covariate"), Heading("matched", "s"), Heading("unmatched", "s")],
        rows,
        f"The means of the {focal}s, in {which}.",
    )


def _public_mean(values: Floats) -> str | None:
    """Give the mean of the known values, unless they are too few."""
    has_enough = np.isfinite(values).sum() >= FEWEST_UNITS
    return phrases.observed(mean_of_known(values)) if has_enough else None
