"""One night: measure, compare with the baseline, settle what is in doubt, and record it all."""

import time
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from robustz.core.problem import FAULTS
from robustz.helpers.errors import InputError
from robustz.helpers.files import write_atomically
from robustz.helpers.terminal import note_stored_outcomes
from robustz.regression.changes import COMPARISON, changes_of
from robustz.regression.comparison import compare
from robustz.regression.dating import add_commits, date_in_history
from robustz.regression.evidence import Caution, Comparison, Finding, Side, Thresholds, by_key
from robustz.regression.formats import as_json
from robustz.regression.history import History, open_history
from robustz.regression.history_page import write_history_page
from robustz.regression.levels import add_missing_datasets, summarise_night
from robustz.regression.measuring import Measurements
from robustz.regression.revision import repository_under_test
from robustz.store.manifest import current_environment
from robustz.store.results import Row
from robustz.sweep.building import build_programs
from robustz.sweep.config import SweepConfig, with_program_labels
from robustz.sweep.plan import check_names

BASELINE_REFERENCE = "@baseline"
_LEAST_BUDGET_S, _BUDGET_IN_NIGHTS = 600.0, 5


def run_night(
    history_folder: Path,
    config: SweepConfig,
    folder: Path,
    against: str | None,
    thresholds: Thresholds,
    progress: bool,
    budget_s: float | None = None,
) -> tuple[Comparison, bool]:
    """Return a night's verdict, and whether it has a new gain. ``budget_s`` is for its pairs."""
    _build(config, folder)
    check_names(config, folder)
    with open_history(history_folder, create=True) as history, ExitStack() as stack:
        known = history.solvers()
        config = with_program_labels(config, known)
        measurements = Measurements(config, folder, thresholds, progress, stack)
        reference = _baseline_commit(history) if against == BASELINE_REFERENCE else against
        if reference:
            measurements.compare_with(reference, known if against == BASELINE_REFERENCE else None)

        pending, started = history.start_night(), time.monotonic()
        base, tonight = measurements.measure(measurements.config, pending)
        if budget_s is None:
            budget_s = max(_LEAST_BUDGET_S, _BUDGET_IN_NIGHTS * (time.monotonic() - started))
        if base is None and history.index.accepted:
            base = history.baseline(tonight)
        if base is None:
            result = _first_night(tonight)
        else:
            result = measurements.judge(base, tonight, pending, budget_s)
            _add_lost_gains(result, history, tonight, thresholds)
        has_failed = _add_failures(result, measurements.rows)
        if not history.index.accepted and (has_failed or base is None):
            what = "this is the first night: it is now the baseline"
            if has_failed:
                what = "there is no baseline yet, and a night on which a solver fails is none"
            result.cautions.insert(0, Caution(None, None, what))
        result.cautions += [Caution(None, None, line) for line in measurements.skipped]

        add_missing_datasets(history)
        night = summarise_night(history, tonight, result, thresholds)
        # Against a revision of the user's choice, the history's quiet nights say nothing.
        if history.index.accepted and against in (None, BASELINE_REFERENCE):
            date_in_history(result, night, history, measurements.repository)
        elif base:
            old = base.manifest.environment
            add_commits(result, old, night.environment, measurements.repository)
        write_atomically(pending / COMPARISON, as_json(result))
        history.finish_night(night, may_be_baseline=not has_failed)
        if progress and tonight.manifest.has_users_data:
            note_stored_outcomes(history_folder)
        changes = changes_of(history)
        write_history_page(history, changes)
    return result, any(change.night is night and change.direction == "gain" for change in changes)


def _build(config: SweepConfig, folder: Path) -> None:
    try:
        build_programs(config, folder)
    except InputError as fault:
        present = current_environment(repository_under_test(config, folder))
        which = f" for {present.revision}" if present.commit else ""
        raise InputError(f"no night was added{which}, because {fault}") from None


def _add_failures(result: Comparison, rows: list[Row]) -> bool:
    """Make an alarm of every crash and invalid answer, even if the baseline had it too."""
    failed = by_key(row for row in rows if {row.status, row.mishap} & FAULTS)
    alarmed = {finding.key for finding in result.regressions if finding.kind == "correctness"}
    for key, (row, *_) in failed.items():
        if key not in alarmed:
            what = f"it fails, {row.status if row.status in FAULTS else row.mishap}: {row.message}"
            found = Finding("correctness", key.solver, key.place, what, certain=True, key=key)
            result.regressions.append(found)
    result.drop_false_savings()
    return bool(failed)


def _add_lost_gains(
    result: Comparison, history: History, tonight: Side, thresholds: Thresholds
) -> None:
    """Against a fixed baseline, a solver that falls back to it looks unchanged."""
    alarmed = {(finding.kind, finding.solver) for finding in result.regressions}
    later = {night.name for night in history.index.since_baseline[1:]}
    gains = (c for c in changes_of(history) if c.direction == "gain" and c.night.name in later)
    latest = {change.subject: change for change in gains if change.subject not in alarmed}
    for (kind, solver), change in latest.items():
        night, gain = change.night, change.findings[0]
        lost = []
        paired = [
            e
            for e in result.estimates
            if e.pairs and (e.solver, e.measure) == (solver, gain.measure)
        ]
        if not paired:
            with suppress(InputError):  # its folder may have been cleared away
                worse = compare(history.side(night), tonight, thresholds).regressions
                lost = [f for f in worse if (f.kind, f.solver) == (kind, solver)]
        elif not any(map(gain.is_like, result.improvements)) and paired[0].low > (gain.ratio or 1):
            what = f"its {gain.measure} is {paired[0].span}"
            lost = [replace(gain, what=what, ratio=paired[0].ratio / (gain.ratio or 1))]
        if lost:
            result.lost_gains += lost
            what = (
                f"it has lost the gain of night {night.name} ({night.environment.revision}): "
                f"{lost[0].where}: {lost[0].what}"
            )
            result.cautions.append(Caution(kind, solver, what))


def _baseline_commit(history: History) -> str | None:
    """None on a first night, which has nothing to be compared with."""
    for night in history.index.since_baseline[:1]:
        if night.environment.commit is None:
            raise InputError(f"the baseline, night {night.name}, was not run in a git repository")
        return night.environment.commit
    return None


def _first_night(tonight: Side) -> Comparison:
    revision, solvers = tonight.manifest.environment.revision, sorted(tonight.manifest.solvers)
    absent = {row.solver: row.message for row in tonight.rows if row.status == "unavailable"}
    cautions = [Caution(None, solver, f"unavailable: {why}") for solver, why in absent.items()]
    return Comparison("nothing", revision, solvers, cautions=cautions, faults=list(tonight.faults))
