"""Section 5.5: the paper's search for an n at which the test is robust."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import groupby, islice
from typing import TYPE_CHECKING, Literal, NamedTuple

from robustz.analysis.computing.verdict import Verdict, judge
from robustz.core.problem import SENSES, SMALLEST_N, SOLVED
from robustz.datasets.catalog import Dataset
from robustz.helpers.wording import counted
from robustz.paper.claims import Claim
from robustz.paper.conclusions import Verdicts, true_verdicts
from robustz.paper.small_tables import SmallTable, at_random
from robustz.report.sheet import Cell, Column, Sheet
from robustz.store.folder import MANIFEST, Run, open_run
from robustz.store.instances import instance_path, load_instance
from robustz.store.results import current_records

Answer = Literal["robust", "not robust", "no matching", "not run"]

_WHERE, _FIRST_SHARE = "Section 5.5", 0.2
_UNITS, _EFFECT, _DENSITY, _TRIALS = 5, 6, 0.4, 1000
if TYPE_CHECKING:
    from robustz.sweep.config import SweepConfig

_FOLDER = "bisection"


class Search(NamedTuple):
    dataset: str
    method: str
    tried: dict[int, Answer]
    truth: dict[int, Verdict]

    @property
    def is_finished(self) -> bool:
        return "not run" not in self.tried.values()

    @property
    def found(self) -> int | None:
        return next((n for n, answer in self.tried.items() if answer == "robust"), None)

    @property
    def robust_sizes(self) -> list[int]:
        return [n for n, verdict in self.truth.items() if verdict.robust]

    @property
    def is_right(self) -> bool:
        return self.found in self.robust_sizes if self.found else not self.robust_sizes


def bisect(units: int, ask: Callable[[int], Answer]) -> dict[int, Answer]:
    """``units`` is the smaller group's, counting those that have a partner."""
    low, high, tried = max(SMALLEST_N, round(_FIRST_SHARE * units)), units, dict[int, Answer]()
    while low <= high:
        n = (low + high) // 2
        tried[n] = ask(n)
        if tried[n] in ("robust", "not run"):
            break
        low, high = (n + 1, high) if tried[n] == "not robust" else (low, n - 1)
    return tried


def bisection_sheet(searches: Sequence[Search]) -> Sheet:
    marks = {"robust": "", "not robust": "↑", "no matching": "↓", "not run": "?"}
    rows: list[list[Cell]] = []
    for search in searches:
        tried = " ".join(f"{n}{marks[answer]}" for n, answer in search.tried.items())
        verdict = "right" if search.is_right else "not robust there" if search.found else "missed"
        ending: list[Cell] = [search.found or "none", verdict]
        ending = ending if search.is_finished else [None, "not run"]
        rows.append(
            [search.dataset, search.method, tried, ending[0], _runs(search.robust_sizes), ending[1]]
        )
    columns = [*map(Column, ("study", "method", "n tried")), Column("robust n found", ",")]
    columns += [Column("truly robust n"), Column("the search is")]
    note = (
        "It starts between the smaller group's units that have a partner and a fifth of them. "
        "↑: not robust by this method, so a larger n is next. ↓: the method found no matching. "
        "?: --quick leaves this solve out."
    )
    return Sheet("bisection", "The bisection on n (Section 5.5)", columns, rows, note)


def _runs(sizes: Sequence[int]) -> str:
    groups = groupby(enumerate(sizes), key=lambda each: each[1] - each[0])
    runs = [[n for _, n in run] for _, run in groups]
    return ", ".join(f"{r[0]:,}" + (f" to {r[-1]:,}" if len(r) > 1 else "") for r in runs) or "none"


def on_bisection(searches: Sequence[Search], alpha: float) -> Iterator[Claim]:
    for search, steps in ((s, {"concrete": 1, "bike": 2}.get(s.dataset)) for s in searches):
        if steps and search.method == "greedy" and search.is_finished:
            ending = "without a robust n"
            if search.found:
                truly = "truly" if search.is_right else "not"
                ending = f"at n = {search.found}, where the test is {truly} robust"
            yield Claim(
                _WHERE,
                f"On {search.dataset}, bisection with greedy finds a robust n in "
                f"{counted(steps, 'step')}.",
                f"It ends after {counted(len(search.tried), 'step')} {ending}.",
                bool(search.found and search.is_right and len(search.tried) <= steps),
            )
    yield _on_small_tables(alpha)


def by_enumeration(table: SmallTable, alpha: float) -> Search:
    every = {n: table.every_z(n) for n in range(SMALLEST_N, table.largest + 1)}
    truth = {n: judge(n, min(z), max(z), alpha) for n, z in every.items()}
    units = min((len(set(side)) for side in zip(*table.pairs, strict=True)), default=0)
    tried = bisect(
        units,
        lambda n: (
            "no matching" if n not in truth else "robust" if truth[n].robust else "not robust"
        ),
    )
    return Search("", "", tried, truth)


@cache
def _on_small_tables(alpha: float) -> Claim:
    tables = islice(at_random(_UNITS, _EFFECT, _DENSITY), _TRIALS)
    searches = [(table, by_enumeration(table, alpha)) for table in tables]
    misses = [(table, search) for table, search in searches if not search.is_right]
    finding = (
        f"With the true extremes, it finds none in {len(misses)} of the "
        f"{sum(bool(search.robust_sizes) for _, search in searches)} small random tables that "
        "have one."
    )
    if misses:
        table, search = min(misses, key=lambda each: len(each[0].pairs))
        finding += (
            f" Robustness can be lost as n grows. One with few pairs: {table}. It is robust at n "
            f"= {_runs(search.robust_sizes)} only, and the search tries "
            f"{', '.join(map(str, search.tried))}."
        )
    return Claim(_WHERE, "Bisection on n finds a robust test.", finding, not misses)


def searches_of(run: Run, found: Verdicts, alpha: float) -> list[Search]:
    """For each method that answered on a study."""
    records, more = current_records(run.records), run.folder / _FOLDER
    subjects = {(r.dataset, r.solver): r.subject for r in records}
    further = current_records(open_run(more).records) if (more / MANIFEST).exists() else []
    solves = {
        (r.dataset, r.solver, r.n, r.sense): r
        for r in further + records
        if r.subject == subjects.get((r.dataset, r.solver))
    }

    def ask(dataset: str, method: str, n: int) -> Answer:
        if n > run.manifest.datasets[dataset].max_pairs:
            return "no matching"
        both = [solves.get((dataset, method, n, sense)) for sense in SENSES]
        z = [r.z for r in both if r and r.status in SOLVED and r.z is not None]
        if len(z) < len(both):
            return "no matching" if all(both) else "not run"
        return "robust" if judge(n, min(z), max(z), alpha).robust else "not robust"

    searches = []
    for dataset, entry in run.manifest.datasets.items():
        # A report can be made without the instances, which hold the data.
        if instance_path(run.folder, entry.instance).exists() and (
            truth := true_verdicts(found, dataset)
        ):
            graph = load_instance(run.folder, entry.instance).classes
            units = int(min(graph.treated.sizes.sum(), graph.control.sizes.sum()))
            for method in found[dataset]:
                tried = bisect(units, partial(ask, dataset, method))
                searches.append(Search(dataset, method, tried, truth))
    return searches


def finish_searches(
    run: Run, found: Verdicts, alpha: float, config: "SweepConfig", datasets: Mapping[str, Dataset]
) -> None:
    """A step of every search at a time, as a sweep with the main one's limits."""
    from robustz.sweep.runner import run_sweep

    choices, asked = (
        {choice.label or choice.name: choice for choice in config.solvers},
        set[object](),
    )
    while (
        wanted := {
            (search.dataset, search.method, list(search.tried)[-1])
            for search in searches_of(run, found, alpha)
            if not search.is_finished and search.method in choices
        }
        - asked
    ):
        asked |= wanted
        solvers = [
            choices[method].model_copy(update={"datasets": [dataset], "n": str(n)})
            for dataset, method, n in sorted(wanted)
        ]
        step = config.model_copy(
            update={"solvers": solvers, "title": "The bisection's further solves"}
        )
        quiet = {label: replace(dataset, notes=()) for label, dataset in datasets.items()}
        run_sweep(step, run.folder / _FOLDER, datasets=quiet, progress=False)
