"""The solves that each method's bisection asks for. Those beyond the main run get a folder."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from robustz.analysis.computing.verdict import judge
from robustz.core.problem import SENSES, SOLVED
from robustz.datasets.catalog import Dataset
from robustz.paper.bisection import Answer, Search, bisect
from robustz.paper.conclusions import Verdicts, true_verdicts
from robustz.store.folder import MANIFEST, Run, open_run
from robustz.store.instances import instance_path, load_instance
from robustz.store.results import current_records

if TYPE_CHECKING:
    from robustz.sweep.config import SweepConfig

_FOLDER = "bisection"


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
