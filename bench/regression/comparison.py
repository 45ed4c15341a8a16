"""Judging a run against a base: correctness, quality and cost, each apart."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from statistics import median

from robustz.regression import series
from robustz.regression.answers import judge_correctness, judge_quality
from robustz.regression.evidence import (
    Caution,
    Comparison,
    Finding,
    Side,
    Thresholds,
    Value,
    by_key,
    cautions_about,
    common_values,
)
from robustz.regression.stored_times import judge_stored_times
from robustz.store.alerts import caching_notes
from robustz.store.manifest import Manifest

_BROKEN = ("timeout", "memory_limit", "unavailable", "invalid", "error")
_SETTINGS_THAT_MATTER = ("threads", "workers", "scheduler", "memory_limit", "min_time")
_DOUBTS: dict[str, Callable[[Value], bool]] = {
    "repeats are missing from the new run": lambda v: len(v.new) < len(v.old),
    "the time limit changed": lambda v: v.old[0].time_limit != v.new[0].time_limit,
    "solved now but not in the base, so not compared": (
        lambda v: bool(v.solved().new) and not v.solved().old
    ),
    "failed in both runs, so not compared": (
        lambda v: all(row.status in _BROKEN for row in v.old + v.new)
    ),
}
_DOUBTS_ON_COST: dict[str, Callable[[Value], bool]] = {
    "it failed after a report, so cost was not judged": series.broke_down,
    "calls were shared among other n, so cost was not judged": series.is_shared_otherwise,
    "too few samples, so time was not judged (use at least 5 --repeats)": (
        lambda v: min(len(v.old), len(v.new)) < series.FEWEST_SAMPLES
    ),
    "too short to time, so not judged (use --min-time)": lambda v: not series.is_measurable(v),
}


def compare(base: Side, new: Side, thresholds: Thresholds) -> Comparison:
    """Judge two stored runs, without measuring anything more."""
    old_keys, new_keys = by_key(base.rows), by_key(new.rows)
    values, changed = common_values(base, new)
    result = Comparison(base.manifest.environment.revision, new.manifest.environment.revision)
    result.solvers = sorted({key.solver for key in (*old_keys, *new_keys)})
    result.compared, result.faults = len(values), list(new.faults)
    for what, keys in {
        "missing from the new run": [key for key in old_keys if key not in new_keys],
        "missing from the base": [key for key in new_keys if key not in old_keys],
        "the data changed, so not compared": changed,
        **{what: [v.key for v in values if applies(v)] for what, applies in _DOUBTS.items()},
    }.items():
        result.cautions += cautions_about(keys, None, what)
    result.cautions += _changed_settings(base.manifest, new.manifest)
    if not values:
        result.cautions.append(Caution(None, None, "the runs have no solve in common"))

    wrong = [each for value in values for each in judge_correctness(value)]
    result.regressions += (each for each in wrong if isinstance(each, Finding))
    result.cautions += (each for each in wrong if isinstance(each, Caution))
    solved = [value for value in map(Value.solved, values) if value.old and value.new]
    judge_quality(result, solved, thresholds)

    machines = [
        sorted({str(each.environment.machine) for each in (side.manifest, *side.manifest.earlier)})
        for side in (base, new)
    ]
    if len({*machines[0], *machines[1]}) > 1:
        names = " against ".join(map(" and ".join, machines))
        what = f"another machine, so cost was not judged: {names}"
        result.cautions.append(Caution("time", None, what))
    else:
        _judge_cost(result, solved, thresholds)
    result.drop_false_savings()
    name_commits(result, base, new)
    return result


def name_commits(result: Comparison, base: Side, new: Side) -> None:
    """Say with each regression between which two commits it came."""
    are_in_git = base.manifest.environment.commit and new.manifest.environment.commit
    if are_in_git and result.base != result.new:
        since = f"{result.base}..{result.new}"
        result.regressions = [replace(finding, since=since) for finding in result.regressions]


def _judge_cost(result: Comparison, solved: list[Value], thresholds: Thresholds) -> None:
    for what, applies in _DOUBTS_ON_COST.items():
        result.cautions += cautions_about((v.key for v in solved if applies(v)), "time", what)
    notes = caching_notes(row for value in solved for row in value.old)
    notes |= caching_notes(row for value in solved for row in value.new)
    result.cautions += (Caution("time", solver, note) for solver, note in notes.items())

    calls = series.timed_calls(solved)
    judge_stored_times(result, series.timed_series(calls, thresholds), thresholds)
    for key, *sides in calls:
        old, new = (median(row.peak_memory_mb or 0.0 for row in rows) for rows in sides)
        least = max(thresholds.memory_mb, thresholds.memory_growth * min(old, new))
        if old and new and abs(new - old) > least:
            what = f"the peak went from {old:,.0f} MB to {new:,.0f} MB"
            found = Finding("memory", key.solver, key.place, what, new / old, key=key)
            (result.regressions if new > old else result.improvements).append(found)


def _changed_settings(base: Manifest, new: Manifest) -> Iterator[Caution]:
    for key in _SETTINGS_THAT_MATTER:
        before, after = base.config.get(key), new.config.get(key)
        if before != after:
            yield Caution(None, None, f"the setting {key} changed from {before} to {after}")
    before, after = (manifest.environment.versions.get("python") for manifest in (base, new))
    if before != after:
        yield Caution("time", None, f"Python changed from {before} to {after}")
    for label, entry in new.solvers.items():
        if label in base.solvers and (options := base.solvers[label].options) != entry.options:
            yield Caution(None, label, f"the options changed from {options} to {entry.options}")
