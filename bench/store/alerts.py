"""What a reader should know before trusting a run: whether it is whole, and what it has beaten."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from robustz.core.problem import sign_of
from robustz.core.sizes import resolve_sizes
from robustz.core.statistic import exceeds
from robustz.helpers.wording import abridged, counted
from robustz.store.folder import Run
from robustz.store.record import Record
from robustz.store.results import Row, current_records


def run_alerts(run: Run) -> list[str]:
    """All of the kinds below, for the terminal and the report alike."""
    return [*unfinished_alerts(run), *_record_alerts(run), *timing_alerts(run), *_idle_alerts(run)]


def unfinished_alerts(run: Run) -> list[str]:
    done = {
        (r.dataset, r.solver, r.sense, r.setup, r.n, r.repeat) for r in current_records(run.records)
    }
    planned, missing = 0, dict[str, int]()
    for each in run.manifest.planned:
        sizes = resolve_sizes(each.n, run.manifest.datasets[each.dataset].max_pairs)
        series = each.dataset, each.solver, each.sense, each.setup
        planned += len(sizes) * each.repeats
        if lacking := sum((*series, n, k) not in done for n in sizes for k in range(each.repeats)):
            missing[each.solver] = missing.get(each.solver, 0) + lacking
    if not missing:
        return []
    whose = abridged(f"{count:,} of {solver}" for solver, count in missing.items())
    return [
        f"This sweep is unfinished: {sum(missing.values()):,} of its {planned:,} solves are "
        f"missing ({whose}), so its rankings may mislead. Run it again to complete it."
    ]


def timing_alerts(run: Run) -> list[str]:
    """Where a time is not what it seems."""
    late = Counter(row.solver for row in run.rows if row.late)
    return [
        *(f"{solver}: {note}." for solver, note in caching_notes(run.rows).items()),
        *(
            f"{solver} was late with {counted(count, 'answer')}, and has no credit for what came "
            "after the time limit."
            for solver, count in late.items()
        ),
    ]


def _idle_alerts(run: Run) -> list[str]:
    """Where a program's Z is that of the start that it was given, and could have been better."""
    idle = Counter(
        row.solver
        for record, row in zip(current_records(run.records), run.rows, strict=True)
        if "{start}" in record.method and len(record.trace) == 1 and row.primal_gap
    )
    return [
        f"{solver} found nothing better than its start in {counted(count, 'solve')}."
        for solver, count in idle.items()
    ]


def _record_alerts(run: Run) -> list[str]:
    """One line for each problem of the library on which the run has beaten what was known."""
    listed, best = run.manifest.listed, dict[tuple[str, str, int], tuple[float, Record]]()
    for record in run.records:
        known, sign = (
            listed.get(key := (record.instance, record.sense, record.n)),
            sign_of(record.sense),
        )
        if known and known.z is not None and record.z is not None:
            is_new = exceeds(sign * record.z, sign * known.z)
            if is_new and (key not in best or sign * record.z > best[key][0]):
                best[key] = sign * record.z, record
    alerts = []
    for problem, (value, record) in best.items():
        known = listed[problem]
        what = f"{record.solver} has Z = {record.z:.9g} on {known.name}"
        if known.bound is not None and exceeds(value, sign_of(record.sense) * known.bound):
            alerts.append(f"FAULT: {what}, beyond the library's bound of {known.bound:.9g}.")
        else:
            before = f"the best known was {known.z:.9g}"
            alerts.append(f"New best: {what}, where {before}. Record it with `robustz fold-in`.")
    return alerts


def caching_notes(rows: Iterable[Row]) -> dict[str, str]:
    """A sentence for each solver whose repeated loops were served from a cache."""
    by_solver: dict[str, dict[object, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        if row.time_s:
            by_solver[row.solver][row.dataset, row.sense, row.n].append(row)
    notes = {solver: _note(list(values.values())) for solver, values in by_solver.items()}
    return {solver: note for solver, note in notes.items() if note}


def _note(values: Sequence[Sequence[Row]]) -> str:
    throughout = [own for own in values if 2 * sum(r.cached_s is not None for r in own) > len(own)]
    # A cache that ignores the seed serves even the first loop of each later repeat.
    at_first = [own for own in values if own[0].cached_s is not None]
    shown = throughout or (at_first if 2 * len(at_first) > len(values) else [])
    if not shown:
        return ""
    row = next(row for row in shown[0] if row.cached_s is not None)
    found = (
        f"it seems to have cached its answers: on {row.dataset} {row.sense} n={row.n} the first "
        f"solve took {row.time_s:.2g} s, and each further loop {row.cached_s:.2g} s"
    )
    if throughout:
        return f"{found}. Only the first solve is counted"
    return f"{found}. Later repeats were as quick; set fresh_workers = true to time them truly"
