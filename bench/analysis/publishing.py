"""The page that an analyst can publish: one file, which needs no network."""

from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import TYPE_CHECKING

from robustz.analysis import closeness_wording as words
from robustz.analysis.breakdown import thresholds
from robustz.analysis.figures import LABELS, love_plot, z_against_slack
from robustz.analysis.plot import p_range
from robustz.analysis.reference import DESCRIPTIONS
from robustz.analysis.slack_curve import slack_curve
from robustz.analysis.unmatched import unmatched_sections
from robustz.analysis.wording import study_facts, verdict_paragraphs
from robustz.analysis.workbench import Workbench
from robustz.core.instance import digest
from robustz.helpers.files import write_atomically
from robustz.report.page import Page, Prose
from robustz.report.sheet import Cell, Column, Sheet, show
from robustz.report.style import Picture

if TYPE_CHECKING:
    from robustz.analysis.robust_test import RobustTest

Section = Sheet | Picture | Prose

_PACKAGES = ("robustz", "numpy", "scipy", "pandas", "numba", "highspy", "statsmodels")
_CAVEATS = (
    "It says nothing about unmeasured confounding. Units that are alike in the columns used here "
    "may differ in others, and no choice of matching can mend that.",
    "The ranges are not confidence intervals, and say nothing of how likely any value in them is.",
    "The extreme matchings were found by looking at the outcomes, so neither is a valid analysis "
    "to report on its own.",
    "It covers only the matchings that the conditions and limits admit. Those should be chosen "
    "before the outcomes are seen.",
    "It is about the matched units, and does not extend to those left unmatched.",
    "A test that does not reject is no evidence that there is no effect, however robust it is.",
    "The p-values and the confidence interval treat the pairs as independent, and any propensity "
    "score as known.",
)


def write_report(test: "RobustTest", path: Path, command: str, credit: str = "") -> None:
    design, n = test._sample.design, test._verdicts[-1].n
    page = Page(
        f"The effect of {design.treatment} on {design.outcome}: does it depend on the matching?",
        f"A robust Z-test over the matchings of {n:,} pairs. {design.groups} {credit}",
        list(_sections(test, command)),
    )
    write_atomically(path, page.html())


def _sections(test: "RobustTest", command: str) -> Iterator[Section]:
    sample, matchings = test._sample, test._matchings
    yield _verdict(test)
    yield _results(test)
    yield from slack_section(test)
    if len(test._verdicts) > 1:
        yield p_range(test._verdicts, test.alpha, test.alternative)
    if sample.terms:
        yield from _balance(test)
    yield from unmatched_sections(sample, matchings)
    facts = study_facts(sample, test._request) | {"Notes": test.notes}
    points = [f"{label}: {'; '.join(texts)}" for label, texts in facts.items() if texts]
    yield Prose("study", "The study", points=points)
    yield Prose("caveats", "What this result does not mean", points=_CAVEATS)
    versions = ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    again = (
        f"It was made by the command below, with {versions} and Python {python_version()}. The "
        f"instance's digest is {digest(test.instance)}. A figure that is not proved depends on "
        "the machine's speed, but will lie within the bounds given here."
    )
    yield Prose("again", "To get this result again", [again], code=command)


def _verdict(test: "RobustTest") -> Prose:
    sample, closest, last, paragraphs = test._sample, test.closest, test._verdicts[-1], []
    if closest:
        paragraphs.append(
            f"In the closest matching, {sample.design.outcome} is on average "
            f"{words.amount(abs(closest.mean_difference))} "
            f"{'lower' if closest.mean_difference < 0 else 'higher'} for the treated (the "
            f"difference has the {words.interval(closest, test.alpha)}). With p = {closest.p:.3g}, "
            f"it {words.its_verdict(closest)} of no effect. "
            f"{words.ties_sentence(closest)}".rstrip()
        )
    among = f" in which {', and '.join(sample.limits)}" if sample.limits else " of allowed pairs"
    verdict, *rest = verdict_paragraphs(sample, last, test._request, test._appraisal)
    top = "at most 1" if last.p_max_is_bound else f"{last.p_max:.3g}"
    span = f"Among the matchings{among}, p runs from {last.p_min:.3g} to {top}."
    paragraphs += [f"{span} {verdict}", *rest]
    if closest and test.breakdown_slack:
        paragraphs.append(words.breakdown_sentence(closest, test.breakdown_slack, sample))
    flags = words.flags_to_try(sample, last)
    return Prose("verdict", "Verdict", paragraphs + [words.UNINFORMATIVE] * bool(flags), code=flags)


def _results(test: "RobustTest") -> Sheet:
    last, closest, mean = test._verdicts[-1], test.closest, test.mean_difference
    widest = test._request.judge(last.n, last.z_min_bound, last.z_max_bound)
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
            ["mean difference", words.amount(closest.mean_difference) if closest else None, *ends]
        )
    but = ", except for a largest p of 1" * last.p_max_is_bound
    titles = ("closest matching", "smallest", "largest", "none is below", "none is above")
    note = (
        f"The smallest and the largest belong to real matchings{but}. The last two columns are "
        f"proved bounds. p comes from {DESCRIPTIONS[test._request.reference]}."
    )
    return Sheet(
        "results", "Results", [Column(""), *(Column(each, "s") for each in titles)], rows, note
    )


def slack_section(test: "RobustTest") -> Iterator[Section]:
    closest, chosen, request = test.closest, test._sample.design.slack, test._request
    if closest is None:
        return
    bench = Workbench(test._sample, closest.n)
    curve = slack_curve(bench, test._extremes, test.breakdown_slack, request)
    if len(curve) > 1:
        critical = [sign * edge for sign, edge in thresholds(closest.n, request).items()]
        yield z_against_slack(curve, closest.z, critical, test.breakdown_slack, chosen)
    else:
        reason = "too few of the slacks gave a matching that meets the limits in the time"
        reason = reason if closest.mean_distance else "the closest matching's pairs agree exactly"
        yield Prose(
            "slack", "The range of Z against the slack", [f"It is not drawn, because {reason}."]
        )


def _balance(test: "RobustTest") -> Iterator[Section]:
    balance = test.balance
    means = {"treated_mean": "treated mean", "control_mean": "control mean"}
    columns = [Column("covariate"), *(Column(title, ",.4g") for title in means.values())]
    columns += [Column(LABELS.get(name, name), "z.3f") for name in balance.columns[3:]]
    note = (
        "The means are before matching. The other columns are standardised differences: the "
        "treated mean less the control mean, over the treated group's SD before matching."
    )
    yield Sheet("balance", "Balance", columns, balance.to_numpy().tolist(), note)
    yield love_plot(balance)
