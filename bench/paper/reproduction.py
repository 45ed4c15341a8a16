"""`robustz reproduce`: run the experiments of Islam, Morshed and Noor-E-Alam, and review them.

`reproduce` solves and measures, and stores everything in a run's folder. The review reads only
that folder, so `robustz report` can make the same page later: the published tables beside ours,
and each of the paper's claims beside what we find.
"""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from robustz.configs import shipped
from robustz.core.statistic import DEFAULT_ALPHA
from robustz.helpers.files import PAGE, require_replaceable
from robustz.helpers.text import print_note
from robustz.paper import allowance, bisection, conclusions, propositions
from robustz.paper.published import Claim, PublishedTables
from robustz.report.page import Page
from robustz.report.run_report import run_report
from robustz.report.sheet import Sheet, headings
from robustz.report.solves import PROBLEM, attempted, on_common_problems
from robustz.report.style import Picture
from robustz.store.alerts import false_bound_alerts
from robustz.store.folder import Run
from robustz.sweep.config import read_config, with_flags

_TITLE = "The paper, reproduced"
_CLAIMS_TITLE = "The paper's claims"
_TERMINAL_WIDTH = 100
# A quick run only samples the slow solvers, so a ranking would rest on a handful of problems.
_FEWEST_TO_RANK = 20


@dataclass(frozen=True)
class Reproduction:
    """What the command prints when it is done."""

    sheets: list[Sheet]
    claims: str
    page: Path
    skipped: list[str]
    """The datasets that could not be had."""
    faults: list[str]
    """What is wrong on our side, and makes the command fail."""


class _Review(NamedTuple):
    sheets: list[Sheet]
    claims: list[Claim]
    refused_proofs: list[str]
    page: Page


def reproduce(out: Path, quick: bool, workers: int) -> Reproduction:
    """Run the experiments on the studies that can be had, and write the report into ``out``."""
    # Imported here, so that reports work on a system without sweeps.
    from robustz.sweep.inputs import load_obtainable
    from robustz.sweep.runner import run_sweep

    require_replaceable(out / "report.html", PAGE)
    config = read_config(shipped("sweeps")["reproduce-quick" if quick else "reproduce"])
    datasets, reasons_for_skipping = load_obtainable(config, Path())
    if reasons_for_skipping:
        for reason in reasons_for_skipping:
            print_note(reason)
        print_note(f"going on with {' and '.join(datasets)} alone")
    config = with_flags(config, {"workers": workers, "title": _TITLE})
    run = run_sweep(config, out, datasets=datasets)

    verdicts = conclusions.verdicts_of(run.rows, DEFAULT_ALPHA)
    if not quick:
        print_note("running the bisection on n with each method")
        bisection.finish_searches(run, verdicts, DEFAULT_ALPHA, config, datasets)
    conclusions.write_proofs(verdicts, datasets, out)
    propositions.measure_growth(out, quick)

    review = _review(run, DEFAULT_ALPHA)
    greedy_faults = PublishedTables(run).greedy_faults()
    return Reproduction(
        sheets=review.sheets,
        claims=_claims_text(review.claims),
        page=review.page.export(out, "report"),
        skipped=[each.title for each in config.datasets if each.title not in datasets],
        faults=[*greedy_faults, *false_bound_alerts(run), *review.refused_proofs],
    )


def is_reproduction(run: Run) -> bool:
    """Return whether the run began as `reproduce`, whatever was added to its folder later."""
    return run.manifest.title == _TITLE


def paper_report(run: Run, alpha: float) -> Page:
    """Return the report on a stored reproduction."""
    return _review(run, alpha).page


def _review(run: Run, alpha: float) -> _Review:
    """Judge the paper's claims at the paper's α, and each method's verdicts at the given one."""
    verdicts = conclusions.verdicts_of(run.rows, DEFAULT_ALPHA)
    gaps = allowance.gaps_of(run.rows)
    timings = propositions.stored_growth(run.folder)
    searches = bisection.searches_of(run, verdicts, DEFAULT_ALPHA)
    proofs = conclusions.check_proofs(verdicts, run.folder)

    claims = [
        propositions.optimality_claim(),
        *([propositions.growth_claim(timings)] if timings else []),
        propositions.third_case_claim(),
        *conclusions.study_claims(verdicts),
        *allowance.gap_claims(gaps, DEFAULT_ALPHA),
        *bisection.bisection_claims(searches, DEFAULT_ALPHA),
    ]
    sheets = [*PublishedTables(run).sheets(), conclusions.verdicts_sheet(run, alpha)]
    if searches:
        sheets.append(bisection.bisection_sheet(searches))
    if timings:
        sheets.append(propositions.growth_sheet(timings))
    if proofs:
        sheets.append(conclusions.proofs_sheet(proofs))
    pictures = [allowance.allowance_picture(gaps, DEFAULT_ALPHA)] if gaps else []

    refused = [
        f"{proof.needed.folder.as_posix()} is {proof.verdict}"
        for proof in proofs
        if proof.refusal is not None
    ]
    in_common = on_common_problems(attempted(run.frame)).groupby(PROBLEM).ngroups
    lead: list[Sheet | Picture] = [_claims_sheet(claims), *sheets, *pictures]
    page = run_report(run, alpha, lead, is_ranked=in_common >= _FEWEST_TO_RANK)
    return _Review(sheets, claims, refused, replace(page, alerts=[*page.alerts, *refused]))


def _claims_sheet(claims: Sequence[Claim]) -> Sheet:
    columns = headings("where", "the paper", "verdict", "what we find")
    rows = [[claim.where, claim.text, claim.verdict, claim.finding] for claim in claims]
    note = "The claims are in our words. Every verdict and every figure beside it is computed."
    return Sheet("claims", _CLAIMS_TITLE, columns, rows, note)


def _claims_text(claims: Sequence[Claim]) -> str:
    """Return the claims for a terminal, where their table would be far too wide."""
    flush = textwrap.TextWrapper(_TERMINAL_WIDTH)
    indented = textwrap.TextWrapper(_TERMINAL_WIDTH, "    ", "    ")
    lines = [_CLAIMS_TITLE]
    for claim in claims:
        lines += flush.wrap(f"{claim.where}. {claim.text}")
        lines += indented.wrap(f"It {claim.verdict}. {claim.finding}")
    return "\n".join(lines) + "\n"
