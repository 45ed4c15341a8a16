"""Running the paper's experiments, and setting the results beside the published ones."""

from dataclasses import dataclass
from pathlib import Path

from robustz.configs import shipped
from robustz.core.statistic import DEFAULT_ALPHA
from robustz.paper.conclusions import conclusions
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
    page: Path
    skipped: list[str]
    """For each dataset that could not be had: why, and how to supply it."""
    faults: list[str]


def reproduce(out: Path, quick: bool, workers: int) -> Reproduction:
    # Imported here, so that reports work on a system without sweeps.
    from robustz.sweep.plan import load_obtainable
    from robustz.sweep.runner import run_sweep

    config = read_config(shipped("sweeps")["reproduce-quick" if quick else "reproduce"])
    datasets, skipped = load_obtainable(config, Path())
    run = run_sweep(
        with_flags(config, {"workers": workers, "title": TITLE}), out, datasets=datasets
    )
    page = paper_report(run, DEFAULT_ALPHA)
    mismatches = [
        f"greedy is off the published value on {line}"
        for line in Comparison(run).greedy_mismatches()
    ]
    faults = mismatches + false_bound_alerts(run)
    return Reproduction(
        _paper_sheets(run, DEFAULT_ALPHA), page.export(out, "report"), skipped, faults
    )


def is_reproduction(run: Run) -> bool:
    """Whether the run began as `reproduce`, whatever was added to its folder later."""
    return run.manifest.title == TITLE


def paper_report(run: Run, alpha: float) -> Page:
    return run_report(run, alpha, _paper_sheets(run, alpha))


def _paper_sheets(run: Run, alpha: float) -> list[Sheet]:
    return [*Comparison(run).sheets(), conclusions(run, alpha)]
