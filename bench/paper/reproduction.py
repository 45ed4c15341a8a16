"""Running the paper's experiments, and setting the results beside the published ones."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from robustz.configs import shipped
from robustz.core.statistic import DEFAULT_ALPHA
from robustz.helpers.outputs import PAGE, require_replaceable
from robustz.helpers.terminal import print_note
from robustz.paper.allowance import allowance_picture, gaps_of, on_gaps
from robustz.paper.bisection import bisection_sheet, finish_searches, on_bisection, searches_of
from robustz.paper.certificates import ACCEPTED, proofs_sheet, write_proofs
from robustz.paper.claims import Claim, claims_sheet, claims_text
from robustz.paper.conclusions import conclusions, on_the_studies, verdicts_of
from robustz.paper.greedy_growth import growth_sheet, measure_growth, on_growth, stored_growth
from robustz.paper.propositions import greedy_is_optimal, third_case_is_exact
from robustz.paper.tables import Comparison
from robustz.report.page import Page
from robustz.report.run_report import run_report
from robustz.report.sheet import Sheet
from robustz.store.folder import Run
from robustz.store.verification import false_bound_alerts
from robustz.sweep.config import read_config, with_flags

TITLE = "The paper, reproduced"


@dataclass(frozen=True)
class Reproduction:
    sheets: list[Sheet]
    claims: str
    page: Path
    skipped: list[str]
    """The datasets that could not be had."""
    faults: list[str]


class _Review(NamedTuple):
    sheets: list[Sheet]
    claims: list[Claim]
    refused_proofs: list[str]
    page: Page


def reproduce(out: Path, quick: bool, workers: int) -> Reproduction:
    # Imported here, so that reports work on a system without sweeps.
    from robustz.sweep.plan import load_obtainable
    from robustz.sweep.runner import run_sweep

    require_replaceable(out / "report.html", PAGE)
    config = read_config(shipped("sweeps")["reproduce-quick" if quick else "reproduce"])
    datasets, skipped = load_obtainable(config, Path())
    if skipped:
        for line in skipped:
            print_note(line)
        print_note(f"going on with {' and '.join(datasets)} alone")
    config = with_flags(config, {"workers": workers, "title": TITLE})
    run = run_sweep(config, out, datasets=datasets)
    found = verdicts_of(run.rows, DEFAULT_ALPHA)
    if not quick:
        print_note("running the bisection on n with each method")
        finish_searches(run, found, DEFAULT_ALPHA, config, datasets)
    write_proofs(found, datasets, out)
    measure_growth(out, quick)
    review = _review(run, DEFAULT_ALPHA)
    mismatches = [
        f"greedy is off the published value on {line}"
        for line in Comparison(run).greedy_mismatches()
    ]
    faults = mismatches + false_bound_alerts(run) + review.refused_proofs
    page = review.page.export(out, "report")
    lacking = [each.title for each in config.datasets if each.title not in datasets]
    return Reproduction(review.sheets, claims_text(review.claims), page, lacking, faults)


def is_reproduction(run: Run) -> bool:
    """Whether the run began as `reproduce`, whatever was added to its folder later."""
    return run.manifest.title == TITLE


def paper_report(run: Run, alpha: float) -> Page:
    return _review(run, alpha).page


def _review(run: Run, alpha: float) -> _Review:
    """The paper's claims are judged at its own α, and each method's verdicts at the given one."""
    found, gaps, timings = (
        verdicts_of(run.rows, DEFAULT_ALPHA),
        gaps_of(run.rows),
        stored_growth(run.folder),
    )
    searches, proofs = searches_of(run, found, DEFAULT_ALPHA), proofs_sheet(found, run.folder)
    claims = [
        greedy_is_optimal(),
        *([on_growth(timings)] if timings else []),
        third_case_is_exact(),
    ]
    claims += [
        *on_the_studies(found),
        *on_gaps(gaps, DEFAULT_ALPHA),
        *on_bisection(searches, DEFAULT_ALPHA),
    ]
    sheets = [*Comparison(run).sheets(), conclusions(run, verdicts_of(run.rows, alpha), alpha)]
    sheets += [
        each for each in (bisection_sheet(searches), growth_sheet(timings), proofs) if each.rows
    ]
    pictures = [allowance_picture(gaps, DEFAULT_ALPHA)] if gaps else []
    refused = [f"{row[0]} is {row[-1]}" for row in proofs.rows if row[-1] != ACCEPTED]
    page = run_report(run, alpha, [claims_sheet(claims), *sheets, *pictures])
    return _Review(sheets, claims, refused, replace(page, alerts=[*page.alerts, *refused]))
