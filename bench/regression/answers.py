"""Judging answers: new failures, lost proofs, changed optima, and a worse Z."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.stats import mannwhitneyu, rankdata

from robustz.core.problem import FAULTS, SOLVED, sign_of
from robustz.core.statistic import exceeds
from robustz.helpers.arrays import Floats
from robustz.helpers.wording import counted
from robustz.regression.evidence import (
    Caution,
    Comparison,
    Finding,
    Thresholds,
    Value,
    by_solver,
    cautions_about,
    reach_deadline,
)
from robustz.regression.stored_times import SETTLE_IT, was_loaded
from robustz.store.results import Row


def judge_correctness(value: Value) -> Iterator[Finding | Caution]:
    """Yield what has gone wrong in a value. A failure that load may have caused is a caution."""
    key, solved = value.key, value.solved()

    def found(what: str, rows: list[Row], certain: bool = False) -> Finding | Caution:
        is_cut_short = reach_deadline(rows) and not any(row.status in FAULTS for row in rows)
        if is_cut_short and was_loaded(value._replace(new=rows)):
            what = f"{key.place}: {what}; but its time ran out on a starved core, so measure again"
            return Caution("correctness", key.solver, what, is_noise=True)
        return Finding("correctness", key.solver, key.place, what, certain=certain, key=key)

    def new_failure(rows: list[Row]) -> str:
        return f"new failure in {len(rows)} of {counted(len(value.new), 'repeat')}"

    known = {each for row in value.old for each in (row.status, row.mishap)}
    failed = [row for row in value.new if row.status not in SOLVED]
    always_solved_before = len(solved.old) == len(value.old)
    stopped_solving = bool(solved.old) and not solved.new
    # A solver that sometimes gave up before may give up on other seeds now.
    if not (always_solved_before or stopped_solving):
        failed = [row for row in failed if row.status in FAULTS and row.status not in known]
    if failed:
        first = min(failed, key=lambda row: row.status not in FAULTS)
        what = f"{new_failure(failed)}, {first.status}: {first.message}"
        yield found(what, failed, certain=first.status in FAULTS)

    # A solver that fails after it has reported a matching keeps the status feasible.
    if cut := [row for row in solved.new if row.mishap in {*FAULTS, "memory_limit"} - known]:
        yield found(f"{new_failure(cut)}, {cut[0].mishap} after a report: {cut[0].message}", [])

    unproved = [row for row in solved.new if row.status != "optimal"]
    if unproved and solved.old and all(row.status == "optimal" for row in solved.old):
        bound = "no bound" if unproved[0].bound is None else f"the bound {unproved[0].bound:.9g}"
        yield found(f"lost proof: was optimal, and is now feasible with {bound}", unproved)

    old, new = _optimum(value.old), _optimum(value.new)
    if old is not None and new is not None and (exceeds(old, new) or exceeds(new, old)):
        yield found(f"changed optimum: {old:.9g} became {new:.9g}", [], certain=True)


def judge_quality(result: Comparison, solved: list[Value], thresholds: Thresholds) -> None:
    """Add each worse and each better Z to the result.

    What a search finds by its deadline hangs on the machine, so under load that is only a doubt.
    """
    steady = [value for value in solved if not reach_deadline(value.new)]
    searches = [value for value in solved if reach_deadline(value.new)]
    result.regressions += _worse_z(steady, thresholds)
    result.improvements += _worse_z([v.swapped() for v in steady], thresholds, is_swapped=True)
    for solver, own in by_solver(searches).items():
        worse, swapped = _worse_z(own, thresholds), [value.swapped() for value in own]
        if not any(map(was_loaded, swapped)):
            better = _worse_z(swapped, thresholds, is_swapped=True)
            result.improvements += (replace(finding, is_timed=True) for finding in better)
        if worse and any(map(was_loaded, own)):
            what = f"{worse[0].where}: {worse[0].what}, but on a busier machine; {SETTLE_IT}"
            result.cautions.append(Caution("quality", solver, what, is_noise=True))
        else:
            result.regressions += (replace(finding, is_timed=True) for finding in worse)
    for values in (steady, searches):
        random = list(filter(_needs_a_test, values))
        weak = (v.key for v in random if _least_p(v) * len(random) >= thresholds.significance)
        what = "Z changed, with too few seeds to judge it"
        result.cautions += cautions_about(weak, "quality", what, is_noise=values is searches)


def scores(rows: list[Row]) -> Floats:
    """Return each Z, signed so that higher is better. No matching is the worst of all."""
    return np.array([-math.inf if r.z is None else sign_of(r.sense) * r.z for r in rows])


def depends_on_the_seed(value: Value) -> bool:
    return any(exceeds(own.max(), own.min()) for own in map(scores, (value.old, value.new)))


def z_change(value: Value) -> str:
    """Say how the middle Z has changed."""
    middles = (np.sort(scores(rows))[(len(rows) - 1) // 2] for rows in (value.old, value.new))
    old, new = (sign_of(value.key.sense) * middle for middle in middles)
    what = "the median Z over seeds" if depends_on_the_seed(value) else "Z"
    return f"{what} went from {old:.7g} to {new:.7g}"


def _worse_z(
    values: list[Value], thresholds: Thresholds, is_swapped: bool = False
) -> list[Finding]:
    """Find a worse Z: at once where no seed changes it, and otherwise by a test of ranks."""
    findings = []

    def add(own: list[Value], p_value: float | None = None) -> None:
        key, evidence = own[0].key, "" if p_value is None else f" (p = {p_value:.1g})"
        what = z_change(own[0].swapped() if is_swapped else own[0])
        found = Finding("quality", key.solver, key.place, what + evidence, None, p_value, key=key)
        if len(own) > 1:
            what = f"{'better' if is_swapped else 'worse'} Z over seeds{evidence}"
            found = replace(found, where=f"{len(own)} values together", what=what, key=None)
        findings.append(found)

    for value in values:
        if not _is_random(value) and exceeds(scores(value.old).min(), scores(value.new).min()):
            add([value])
    random = list(filter(_needs_a_test, values))
    together = [own for own in by_solver(random).values() if len(own) > 1]
    for family in ([[value] for value in random], together):
        p_values = list(map(_p_of_a_fall, family))
        for own, p_value in zip(family, _holm(p_values), strict=True):
            if p_value < thresholds.significance:
                add(own, p_value)
    return findings


def _is_random(value: Value) -> bool:
    """Return whether a change in Z might be chance. One solve at its deadline is no evidence."""
    is_single = len(value.old) == len(value.new) == 1
    may_differ = value.old[0].seed != value.new[0].seed or value.runs_to_deadline
    return depends_on_the_seed(value) or (is_single and may_differ)


def _needs_a_test(value: Value) -> bool:
    """Return whether it is random and some seed's Z changed or, with no seed in common, any Z."""
    old = dict(zip((row.seed for row in value.old), scores(value.old), strict=True))
    new = zip((row.seed for row in value.new), scores(value.new), strict=True)
    shared = [[old[seed], z] for seed, z in new if seed in old]
    groups = shared or [scores(value.old + value.new).tolist()]
    return _is_random(value) and any(exceeds(max(group), min(group)) for group in groups)


def _p_of_a_fall(values: list[Value]) -> float:
    """Test each seed's mean rank by Mann and Whitney. One seed's values are not independent."""
    ranks: tuple[dict[int, list[float]], ...] = ({}, {})
    for value in values:
        rows = [(0, row) for row in value.old] + [(1, row) for row in value.new]
        shares = rankdata(scores(value.old + value.new)) / (len(rows) + 1)
        for (side, row), share in zip(rows, shares, strict=True):
            ranks[side].setdefault(row.seed, []).append(float(share))
    old, new = (np.array([np.mean(own) for own in side.values()]) for side in ranks)
    return float(mannwhitneyu(new, old, alternative="less").pvalue)


def _holm(p_values: list[float]) -> list[float]:
    """Correct p-values for their number (Holm, 1979)."""
    from statsmodels.stats.multitest import multipletests

    return list(map(float, multipletests(p_values, method="holm")[1])) if p_values else []


def _least_p(value: Value) -> float:
    return 1 / math.comb(len(value.old) + len(value.new), len(value.new))


def _optimum(rows: list[Row]) -> float | None:
    """Return the optimum by the solver's own proof, or failing that by the reference solver's."""
    return next((row.z for row in rows if row.status == "optimal"), rows[0].optimum)
