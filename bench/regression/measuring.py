"""A night's measurements: the run itself, further pairs of solves, and a second measurement."""

import time
from collections.abc import Collection
from contextlib import ExitStack
from pathlib import Path

from robustz.helpers.errors import InputError
from robustz.helpers.terminal import print_note
from robustz.helpers.wording import abridged
from robustz.regression.changes import PAIRS
from robustz.regression.checkout import holds, package_in
from robustz.regression.comparison import Side, compare
from robustz.regression.evidence import Comparison, Thresholds, by_key
from robustz.regression.paired import timed_values
from robustz.regression.revision import Revision, installed_revision, repository_under_test
from robustz.regression.settling import MOST_PAIRS, adopt, confirm, in_question, judge_sequentially
from robustz.regression.significance import FEWEST_SAMPLES
from robustz.store.manifest import Manifest
from robustz.sweep.config import SweepConfig
from robustz.sweep.plan import load_obtainable
from robustz.sweep.runner import run_sweep


class Measurements:
    """The programs of the present code are built by now."""

    def __init__(
        self,
        config: SweepConfig,
        folder: Path,
        thresholds: Thresholds,
        progress: bool,
        stack: ExitStack,
    ) -> None:
        self._datasets, self.skipped = load_obtainable(config, folder)
        self.config, self._folder, self._thresholds = (
            config.only_on(self._datasets),
            folder,
            thresholds,
        )
        self._progress, self._stack = progress, stack
        self.repository = repository_under_test(config, folder)
        self._against: Revision | None = None

    def compare_with(self, reference: str, known: Collection[str] | None) -> None:
        """From now on, measure in turns with it. A program that is not ``known`` is too new."""
        built = self.config.model_copy(
            update={"solvers": [s for s in self.config.solvers if s.build]}
        )
        old = built if known is None else built.only_with(known)
        self._against = self._install(reference, old)
        self._against.left_out = {s.name for s in built.solvers} - {s.name for s in old.solvers}

    def measure(self, config: SweepConfig, out: Path) -> tuple[Side | None, Side]:
        """The old revision's side, if there is one, and the new."""
        if self._against:
            old, new = self._against.measure_in_turns(config, out)
            return Side.of(old), Side.of(new)
        solvers = [solver.model_copy(update={"build": None}) for solver in config.solvers]
        config = config.model_copy(update={"solvers": solvers})
        datasets = {each.title: self._datasets[each.title] for each in config.datasets}
        run = run_sweep(config, out, self._folder, datasets=datasets, progress=self._progress)
        return None, Side.of(run)

    def judge(self, base: Side, tonight: Side, out: Path, budget_s: float) -> Comparison:
        def again(solvers: set[str]) -> Comparison:
            old, new = self.measure(self.config.only_with(solvers), out / "recheck")
            return compare(old or base, new, self._thresholds)

        result = compare(base, tonight, self._thresholds)
        settled = self._settle_in_pairs(result, base, tonight, out / PAIRS, budget_s)
        confirm(result, settled, again)
        return result

    def _install(self, reference: str, to_build: SweepConfig) -> Revision:
        if self._progress:
            print_note(f"checking out and building {reference}, to run it in turns")
        revision = self._stack.enter_context(
            installed_revision(reference, self.repository, self._folder)
        )
        revision.build(to_build)
        return revision

    def _settle_in_pairs(
        self, result: Comparison, base: Side, tonight: Side, out: Path, budget_s: float
    ) -> set[str]:
        """Returns the solvers whose time is settled."""
        values = timed_values(base, tonight)
        timed = {value.key.solver for value in values if len(value.new) >= FEWEST_SAMPLES}
        if not (budget_s and timed):
            return set()
        if self._against:
            # A solve that only one side has would put the two out of step.
            is_in_step = by_key(base.rows).keys() == by_key(tonight.rows).keys()
            at_hand = (base, tonight) if is_in_step else None
            return self._add_pairs(result, self._against, timed, at_hand, out, budget_s)
        # The machine's speed may have moved either way since the baseline, so new code is in doubt.
        old, new = base.manifest.solvers, tonight.manifest.solvers
        changed = {label for label in old.keys() & new.keys() if old[label].code != new[label].code}
        solvers = self._pairable(timed & (in_question(result) | changed), base, tonight, result)
        if not solvers:
            return set()
        try:
            commit, config = str(base.manifest.environment.commit), self.config.only_with(solvers)
            revision = self._install(commit, config)
            solvers &= {
                label for s in config.solvers if revision.has(s) for label, _ in s.variants()
            }
            return self._add_pairs(result, revision, solvers, None, out, budget_s, base.manifest)
        except InputError as fault:
            result.notes.append(f"the baseline's commit could not be run in turns: {fault}")
            return set()

    def _pairable(
        self, solvers: set[str], base: Side, tonight: Side, result: Comparison
    ) -> set[str]:
        """Those for which the baseline's commit can stand in for the baseline."""
        repository, old, new = self.repository, base.manifest, tonight.manifest
        if not (solvers and repository):
            return set()
        held = {
            label
            for solver in self.config.solvers
            if holds(repository, solver, self._folder)
            for label, _ in solver.variants()
        }
        if not held:
            return set()
        versions = [each.environment.versions for each in (old, new)]
        packages = (versions[0].keys() & versions[1].keys()) - {package_in(repository)}
        reason = ""
        if changed := sorted(name for name in packages if versions[0][name] != versions[1][name]):
            reason = f"{abridged(changed)} changed since the baseline"
        elif old.environment.commit is None or old.environment.uncommitted_changes:
            reason = "the baseline's code is in no commit"
        if reason:
            result.notes.append(f"nothing was measured in pairs, because {reason}; accept a night")
            return set()
        return {
            label
            for label in solvers & old.solvers.keys()
            if old.solvers[label].options == new.solvers[label].options
            and (label in held or old.solvers[label].code == new.solvers[label].code)
        }

    def _add_pairs(
        self,
        result: Comparison,
        revision: Revision,
        solvers: set[str],
        at_hand: tuple[Side, Side] | None,
        out: Path,
        budget_s: float,
        baseline: Manifest | None = None,
    ) -> set[str]:
        deadline, strangers = time.monotonic() + budget_s, set[str]()

        def more(waiting: Collection[str], pairs: int) -> tuple[Side, Side]:
            if self._progress:
                print_note(f"measuring {abridged(sorted(waiting))} in turns, up to {pairs} pairs")
            settings = {"repeats": pairs, "seed": self.config.seed + self.config.repeats}
            config = self.config.only_with(waiting).model_copy(update=settings)
            old, new = revision.measure_in_turns(config, out, deadline)
            strangers.update(_not_as_in(baseline, old.manifest, config) if baseline else ())
            return Side(old.manifest, [r for r in old.rows if r.solver not in strangers]), Side.of(
                new
            )

        judgements = judge_sequentially(solvers, at_hand, more, self._thresholds, deadline)
        result.notes += [
            f"{label} was not judged in pairs, because git does not hold all its files"
            for label in sorted(strangers)
        ]
        return adopt(result, judgements, f"{budget_s:,.0f} s or {MOST_PAIRS} pairs")


def _not_as_in(baseline: Manifest, old: Manifest, config: SweepConfig) -> set[str]:
    """The solvers whose old files are not the baseline's. A build seldom gives the same bytes."""
    labels = (label for s in config.solvers if not s.build for label, _ in s.variants())
    return {
        label
        for label in labels
        if label in baseline.solvers and old.solvers[label].code != baseline.solvers[label].code
    }
