"""A night's measurements: the run itself, further pairs of solves, and a second measurement."""

import time
from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from robustz.helpers.errors import InputError
from robustz.helpers.terminal import print_note
from robustz.helpers.wording import abridged
from robustz.regression.changes import PAIRS
from robustz.regression.checkout import holds
from robustz.regression.comparison import compare, name_commits
from robustz.regression.evidence import Caution, Comparison, Side, Thresholds, by_key
from robustz.regression.paired import MOST_PAIRS, Judgement, judge_pairs, judge_sequentially
from robustz.regression.revision import Revision, installed_revision, repository_under_test
from robustz.regression.series import FEWEST_SAMPLES
from robustz.store.results import Row
from robustz.sweep.config import SweepConfig
from robustz.sweep.plan import load_obtainable
from robustz.sweep.runner import run_sweep


@dataclass
class Measurements:
    """Runs the present code, whose programs are built by now, and any old revision beside it."""

    config: SweepConfig
    folder: Path
    thresholds: Thresholds
    progress: bool
    stack: ExitStack

    def __post_init__(self) -> None:
        self._datasets, self.skipped = load_obtainable(self.config, self.folder)
        self.config = self.config.only_on(self._datasets)
        self.repository = repository_under_test(self.config, self.folder)
        self.rows: list[Row] = []
        """Of the present code, in every measurement so far."""
        self._against: Revision | None = None

    def compare_with(self, reference: str, known: Collection[str] | None) -> None:
        """From now on, measure in turns with it. A program that is not ``known`` is too new."""
        solvers = self.config.solvers if known is None else self.config.only_with(known).solvers
        too_new = {each.name for each in self.config.solvers if each.build and each not in solvers}
        self._against = self._install(
            reference, self.config.model_copy(update={"solvers": solvers})
        )
        self._against.left_out = too_new

    def measure(self, config: SweepConfig, out: Path) -> tuple[Side | None, Side]:
        """Return the old revision's side, if there is one, and the new."""
        if self._against:
            old, new = self._against.measure_in_turns(config, out)
        else:
            built = [solver.model_copy(update={"build": None}) for solver in config.solvers]
            datasets = {each.title: self._datasets[each.title] for each in config.datasets}
            config = config.model_copy(update={"solvers": built})
            run = run_sweep(config, out, self.folder, datasets=datasets, progress=self.progress)
            old, new = None, Side.of(run)
        self.rows += new.rows
        return old, new

    def judge(self, base: Side, tonight: Side, out: Path, budget_s: float) -> Comparison:
        """Compare the two, let pairs judge what is timed, and measure other suspects again."""
        result = compare(base, tonight, self.thresholds)
        if budget_s and self.config.repeats >= FEWEST_SAMPLES:
            try:
                judgements = self._judge_in_pairs(result, base, tonight, out / PAIRS, budget_s)
                adopt(result, judgements, f"{budget_s:,.0f} s or {MOST_PAIRS} pairs")
            except InputError as fault:
                if self._against:
                    raise
                result.notes.append(f"nothing was measured in pairs: {fault}")
        if suspects := _suspects(result):
            old, new = self.measure(self.config.only_with(suspects), out / "recheck")
            confirm(result, compare(old or base, new, self.thresholds))
        name_commits(result, base, tonight)
        return result

    def _install(self, reference: str, to_build: SweepConfig) -> Revision:
        if self.progress:
            print_note(f"checking out and building {reference}, to run it in turns")
        installing = installed_revision(reference, self.repository, self.folder, to_build)
        return self.stack.enter_context(installing)

    def _judge_in_pairs(
        self, result: Comparison, base: Side, tonight: Side, out: Path, budget_s: float
    ) -> dict[str, Judgement]:
        revision, solvers, at_hand = self._against, set(result.solvers), None
        if not revision:
            if not (solvers := self._worth_pairing(result, base, tonight)):
                return {}
            commit = str(base.manifest.environment.commit)
            revision = self._install(commit, self.config.only_with(solvers))
        elif by_key(base.rows).keys() == by_key(tonight.rows).keys():  # or they were out of step
            at_hand = base, tonight
        solvers &= {
            name for s in self.config.solvers if revision.has(s) for name, _ in s.variants()
        }
        deadline = time.monotonic() + budget_s

        def more(waiting: Collection[str], pairs: int) -> tuple[Side, Side]:
            if self.progress:
                print_note(f"measuring {abridged(sorted(waiting))} in turns: {pairs} more pairs")
            settings = {"repeats": pairs, "seed": self.config.seed + self.config.repeats}
            config = self.config.only_with(waiting).model_copy(update=settings)
            old, new = revision.measure_in_turns(config, out, deadline)
            self.rows += new.rows
            return old, new

        judge = partial(judge_pairs, thresholds=self.thresholds)
        return judge_sequentially(solvers, more, judge, deadline, at_hand)

    def _worth_pairing(self, result: Comparison, base: Side, tonight: Side) -> set[str]:
        """Return the solvers that are in doubt or may have changed, if git has their old code."""
        old, new, repository = base.manifest, tonight.manifest, self.repository
        held = {
            label
            for solver in self.config.solvers
            if repository and holds(repository, solver, self.folder)
            for label, _ in solver.variants()
        }
        doubted = {
            each.solver for each in result.regressions + result.improvements if each.is_timed
        }
        doubted |= {
            caution.solver for caution in result.cautions if caution.is_noise and caution.solver
        }
        # Stored times would miss a small slowdown, and any file of a commit may be the cause.
        doubted |= held if result.base != result.new else set()
        solvers = {
            label
            for label in doubted & old.solvers.keys() & new.solvers.keys()
            if old.solvers[label].options == new.solvers[label].options
            and (label in held or old.solvers[label].code == new.solvers[label].code)
        }
        if not (solvers and held):
            return set()
        if old.environment.commit is None or old.environment.uncommitted_changes:
            raise InputError("the baseline's code is in no commit, so accept a night whose code is")
        return solvers


def adopt(result: Comparison, judgements: dict[str, Judgement], budget: str) -> None:
    """Put the pairs' verdict on each solver in the place of that from the stored times."""
    for solver, own in judgements.items():
        if own.is_open:
            what = f"the budget of {budget} ended without a verdict: {own.doubts[0]}"
            result.cautions.append(Caution("time", solver, what))
            continue
        stored = [
            f for f in result.regressions + result.improvements if f.is_timed and f.solver == solver
        ]
        suspects = [finding for finding in result.regressions if finding in stored]
        result.regressions = [f for f in result.regressions if f not in stored] + own.worse
        result.improvements = [f for f in result.improvements if f not in stored] + own.gains
        result.estimates = [e for e in result.estimates if e.solver != solver] + own.estimates
        result.cautions = [
            caution
            for caution in result.cautions
            if not (caution.is_noise and caution.solver == solver and caution.kind != "correctness")
        ]
        if suspects and not own.worse:
            what = (
                f"{suspects[0].where}: {suspects[0].what}, but not in turns with the old commit. "
                "So the cause is in no commit: look at the machine, the installed packages, and "
                "files that git does not hold"
            )
            result.cautions.append(Caution(suspects[0].kind, solver, what))
    result.drop_false_savings()


def confirm(result: Comparison, second: Comparison) -> None:
    """Keep a suspect if a second measurement shows it too, and otherwise say what that found."""
    confirmed = {(finding.kind, finding.solver) for finding in second.regressions}
    doubted = [
        finding
        for finding in result.regressions
        if not (finding.certain or finding.pairs or (finding.kind, finding.solver) in confirmed)
    ]
    result.regressions = [finding for finding in result.regressions if finding not in doubted]
    for (kind, solver), first in {(f.kind, f.solver): f for f in reversed(doubted)}.items():
        found = [str(each) for each in second.estimates if ("time", each.solver) == (kind, solver)]
        found = [c.what for c in second.cautions if (c.kind, c.solver) == (kind, solver)] or found
        what = f"a second measurement did not confirm: {first.where}: {first.what}"
        result.cautions.append(Caution(kind, solver, ". There, ".join([what, *found[:1]])))

    for starved in _starved(result):
        if starved.solver not in {caution.solver for caution in _starved(second)}:
            result.cautions.remove(starved)
            result.notes.append(f"{starved}. That was done")
            subject = "correctness", starved.solver
            again = (f for f in second.regressions if (f.kind, f.solver) == subject)
            result.regressions += [f for f in again if f not in result.regressions]


def _suspects(result: Comparison) -> set[str]:
    """Return the solvers that look worse in a way that one more measurement may undo."""
    solvers = {f.solver for f in result.regressions if not (f.certain or f.pairs)}
    return solvers | {caution.solver for caution in _starved(result) if caution.solver}


def _starved(result: Comparison) -> list[Caution]:
    return [each for each in result.cautions if each.kind == "correctness" and each.is_noise]
