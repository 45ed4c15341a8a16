"""Telling a solver that remembers its answers from one whose first loop met a hiccup."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from robustz.store.results import Row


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
