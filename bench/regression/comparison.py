"""Judging a run against a base: correctness, quality and cost, each apart."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from robustz.plugins.programs.command import PREFIX
from robustz.regression import cost
from robustz.regression.contention import may_be_contention, without_contention
from robustz.regression.correctness import has_mishap, judge_correctness
from robustz.regression.evidence import (
    Caution,
    Comparison,
    Finding,
    Key,
    Thresholds,
    Value,
    by_key,
    cautions_about,
)
from robustz.regression.quality import improvements, judge_quality
from robustz.regression.slowdown import INTEGRAL, TIME, Scale, judge_slowdowns
from robustz.store.alerts import caching_notes
from robustz.store.folder import Run
from robustz.store.manifest import Manifest
from robustz.store.results import Row
from robustz.store.verification import fault_lines

_BROKEN = ("timeout", "memory_limit", "unavailable", "invalid", "error")
_COSTS = ("time", "memory")
_SETTINGS_THAT_MATTER = ("threads", "workers", "scheduler", "memory_limit", "min_time")


class Side(NamedTuple):
    manifest: Manifest
    rows: list[Row]
    faults: Sequence[str] = ()

    @classmethod
    def of(cls, run: Run) -> "Side":
        return cls(run.manifest, run.rows, fault_lines(run))

    def data_of(self, row: Row) -> str:
        """A library problem's own digest does not change with a distance's last digits."""
        entry = self.manifest.datasets.get(row.dataset)
        problem = entry.library if entry and entry.instance == row.instance else None
        return problem.digest if problem else row.instance


def compare(base: Side, new: Side, thresholds: Thresholds) -> Comparison:
    base = _with_new_labels(base, new.manifest)
    old_rows, new_rows = by_key(base.rows), by_key(new.rows)
    result = Comparison(base.manifest.environment.revision, new.manifest.environment.revision)
    result.solvers = sorted({key.solver for key in (*old_rows, *new_rows)})
    note = result.cautions.extend
    note(
        cautions_about((k for k in old_rows if k not in new_rows), None, "missing from the new run")
    )
    note(cautions_about((k for k in new_rows if k not in old_rows), None, "missing from the base"))
    values, changed = common_values(base, new)
    note(cautions_about(changed, None, "the data changed, so not compared"))
    note(
        cautions_about(
            (v.key for v in values if len(v.new) < len(v.old)),
            None,
            "repeats are missing from the new run",
        )
    )
    note(_changed_settings(base.manifest, new.manifest, values))
    result.compared, result.faults = len(values), list(new.faults)
    if not values:
        note([Caution(None, None, "the runs have no solve in common")])

    result.regressions += [finding for value in values for finding in judge_correctness(value)]
    solved = [value for value in map(Value.solved, values) if value.old and value.new]
    fixed = (value.key for value in map(Value.solved, values) if value.new and not value.old)
    note(cautions_about(fixed, None, "solved now but not in the base, so not compared"))
    broken = (v for v in values if all(row.status in _BROKEN for row in (*v.old, *v.new)))
    note(cautions_about((v.key for v in broken), None, "failed in both runs, so not compared"))
    worse, doubts = judge_quality(solved, thresholds)
    result.regressions += worse
    note(doubts)
    result.improvements += improvements(solved, thresholds)
    cut_short = {value.key for value in solved if has_mishap(value)}
    note(
        cautions_about(
            sorted(cut_short), "time", "it failed after a report, so cost was not judged"
        )
    )
    whole = [value for value in solved if value.key not in cut_short]
    _judge_cost(result, base.manifest, new.manifest, whole, thresholds)
    drop_false_savings(result)

    old_commit, new_commit = base.manifest.environment.commit, new.manifest.environment.commit
    if old_commit and new_commit and result.base != result.new:
        result.regressions = [
            replace(f, since=f"{result.base}..{result.new}") for f in result.regressions
        ]
    return result


def common_values(base: Side, new: Side) -> tuple[list[Value], list[Key]]:
    """Those that both sides have on the same data; and the keys of those whose data changed."""
    old_rows, values, changed = by_key(base.rows), [], []
    for key, rows in by_key(new.rows).items():
        if not (old := old_rows.get(key)):
            continue
        if old[0].instance == rows[0].instance or base.data_of(old[0]) == new.data_of(rows[0]):
            values.append(Value(key, old, rows))
        else:
            changed.append(key)
    return values, changed


def _with_new_labels(base: Side, new: Manifest) -> Side:
    """An older robustz labelled a program with its whole command."""
    labels = {
        old: label
        for old, before in base.manifest.solvers.items()
        if old.startswith(PREFIX) and old not in new.solvers
        for label, now in new.solvers.items()
        if (now.name, now.options) == (before.name, before.options)
        and label not in base.manifest.solvers
    }
    rows = (row._replace(solver=labels.get(row.solver, row.solver)) for row in base.rows)
    return base._replace(rows=list(rows)) if labels else base


def _judge_cost(
    result: Comparison, base: Manifest, new: Manifest, solved: list[Value], thresholds: Thresholds
) -> None:
    machines = [{str(i.environment.machine) for i in (m, *m.earlier)} for m in (base, new)]
    if len(machines[0] | machines[1]) > 1:
        names = " against ".join(" and ".join(sorted(side)) for side in machines)
        result.cautions.append(
            Caution("time", None, f"another machine, so cost was not judged: {names}")
        )
        return
    alike = [value for value in solved if value.old[0].shared_by == value.new[0].shared_by]
    unlike = (value.key for value in solved if value.old[0].shared_by != value.new[0].shared_by)
    result.cautions += cautions_about(
        unlike, "time", "calls were shared among other n, so cost was not judged"
    )
    calls, contended = without_contention(cost.one_per_call(alike))
    result.cautions += [*contended, *cost.time_cautions(calls), *_caching_cautions(alike)]
    single, p_value = thresholds.value_slowdown, thresholds.significance
    # The moments of the reports are wall times, which a shared core delays unevenly.
    alone = [v for v in calls if all(caution.solver != v.key.solver for caution in contended)]
    for values, scale in (
        (calls, Scale(TIME, thresholds.solver_slowdown, single, p_value)),
        (cost.integrals(alone), Scale(INTEGRAL, single, single, p_value)),
    ):
        slower, faster = (judge_slowdowns(each, scale) for each in (values, _swapped(values)))
        for finding in slower.findings:
            if may_be_contention(finding, contended):
                what = f"the shared core may be why {finding.where} is {finding.what}"
                result.cautions.append(Caution("time", finding.solver, what, is_noise=True))
            else:
                result.regressions.append(finding)
        result.estimates += slower.estimates
        result.cautions += slower.cautions
        gains = (each for each in faster.findings if not may_be_contention(each, contended))
        result.improvements += map(as_saving, gains)
    result.regressions += cost.judge_memory(calls, thresholds)
    smaller = cost.judge_memory(_swapped(calls), thresholds)
    result.improvements += map(as_saving, smaller)


def drop_false_savings(result: Comparison) -> None:
    """What a solver saves by giving worse answers is no gain, and mending it is no loss."""
    spoilt = {f.solver for f in result.regressions if f.kind not in _COSTS}
    result.improvements = [
        gain for gain in result.improvements if gain.kind not in _COSTS or gain.solver not in spoilt
    ]


def _swapped(values: list[Value]) -> list[Value]:
    return [value.swapped() for value in values]


def _caching_cautions(values: list[Value]) -> Iterator[Caution]:
    notes = caching_notes(row for value in values for row in value.old)
    notes |= caching_notes(row for value in values for row in value.new)
    return (Caution("time", solver, note) for solver, note in notes.items())


def as_saving(finding: Finding) -> Finding:
    ratio = 1 / (finding.ratio or 1.0)
    return replace(finding, what=f"{1 - ratio:.0%} less {finding.topic}", ratio=ratio)


def _changed_settings(base: Manifest, new: Manifest, values: list[Value]) -> Iterator[Caution]:
    for key in _SETTINGS_THAT_MATTER:
        before, after = base.config.get(key), new.config.get(key)
        if before != after:
            yield Caution(None, None, f"the setting {key} changed from {before} to {after}")
    before, after = (manifest.environment.versions.get("python") for manifest in (base, new))
    if before != after:
        yield Caution(
            "time", None, f"Python changed from {before} to {after}, which may move the yardstick"
        )
    for label, entry in new.solvers.items():
        if label in base.solvers and (options := base.solvers[label].options) != entry.options:
            yield Caution(None, label, f"the options changed from {options} to {entry.options}")
    relimited = (
        value.key for value in values if value.old[0].time_limit != value.new[0].time_limit
    )
    yield from cautions_about(relimited, None, "the time limit changed")
