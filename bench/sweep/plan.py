"""From a config to the tasks of a sweep."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from robustz.core.instance import digest
from robustz.core.problem import Sense
from robustz.core.sizes import resolve_sizes
from robustz.datasets import catalog
from robustz.helpers.errors import DataUnavailableError, InputError, unknown_name
from robustz.plugins import registry
from robustz.store.instances import version_needed
from robustz.store.manifest import (
    DatasetEntry,
    Manifest,
    Series,
    SolverEntry,
    current_environment,
    repository_of,
)
from robustz.sweep.config import DatasetChoice, SweepConfig
from robustz.sweep.fingerprint import code_digest, expand, files_digest
from robustz.sweep.pool import Workers
from robustz.sweep.task import Conditions, Method, Task, setup_digest

_LEAST_REFERENCE_LIMIT_S = 60.0


@dataclass(frozen=True)
class Plan:
    config: SweepConfig
    datasets: dict[str, catalog.Dataset]
    instances: dict[str, str]
    """The digest of each dataset."""
    series: list[Task]
    """For each solver, dataset and sense: every n, at repeat 0."""
    reference: Method
    sizes: dict[tuple[str, str], str]
    """The n of each solver and dataset, as the config gives them."""

    def labels_for(self, names: Iterable[str]) -> set[str]:
        """A name stands for that label, for each point of its grid, and for that program."""
        labels, found = {series.solver: series.method for series in self.series}, set()
        for name in names:
            own = {
                label
                for label, method in labels.items()
                if label == name
                or label.startswith(f"{name}[")
                or (method.address.is_program and method.name == name)
            }
            if not own:
                raise unknown_name(
                    "solver", name, sorted(labels), " in --redo, among this sweep's solvers"
                )
            found |= own
        return found

    def repeats(self) -> Iterator[Task]:
        """Repeat by repeat, so that one value's samples are spread over the whole run."""
        for repeat in range(self.config.repeats):
            generation = repeat if self.config.fresh_workers else 0
            for series in self.series:
                yield replace(series, repeat=repeat, generation=generation)

    def reference_task(self, dataset: str, sense: Sense, sizes: tuple[int, ...]) -> Task:
        """The untimed solve that gaps are measured against."""
        conditions = Conditions(max(self.config.time_limit, _LEAST_REFERENCE_LIMIT_S))
        instance, method = self.instances[dataset], self.reference
        setup = setup_digest(method, instance, conditions)
        return Task(
            dataset,
            method.name,
            method,
            instance,
            conditions,
            setup,
            sense,
            sizes,
            role="reference",
        )

    def manifest(self) -> Manifest:
        methods = {series.solver: series.method for series in self.series}
        files = places_of(method.address for method in methods.values())
        points = (registry.installed().get(method.name) for method in methods.values())
        distributions = [point.dist.name for point in points if point and point.dist]
        return Manifest(
            format_version=max(version_needed(data.instance) for data in self.datasets.values()),
            config=self.config.model_dump(mode="json", exclude_none=True),
            environment=current_environment(repository_of(files), distributions),
            datasets={
                label: _entry(data, self.instances[label]) for label, data in self.datasets.items()
            },
            solvers={
                label: SolverEntry(
                    name=method.name, options=dict(method.options), code=method.version
                )
                for label, method in methods.items()
            },
            planned=[
                Series(
                    dataset=each.dataset,
                    solver=each.solver,
                    sense=each.sense,
                    n=self.sizes[each.solver, each.dataset],
                    repeats=self.config.repeats,
                    setup=each.setup,
                )
                for each in self.series
            ],
        )


def check_names(config: SweepConfig, folder: Path) -> None:
    """Catch a mistyped name before any slow work."""
    if not config.datasets:
        raise InputError(
            "no dataset is chosen; give --dataset, --tag or a config file (see robustz list)"
        )
    for dataset in config.datasets:
        catalog.resolve(dataset.name, dataset.parameters, folder)
    for solver in config.solvers:
        address = find_solver(solver.name, folder)
        for _, options in solver.variants():
            if command := address.command:
                command.check_placeholders(options)
        try:
            expand(solver.depends_on, folder, Path())
        except InputError as fault:
            raise InputError(f"solver {solver.label or solver.name!r}: {fault}") from None


def find_solver(name: str, folder: Path) -> registry.Address:
    """A relative file is beside the config; failing that, in the working folder."""
    try:
        return registry.find(name, folder)
    except InputError as not_beside_config:
        try:
            return registry.find(name)
        except InputError:
            raise not_beside_config from None


def places_of(addresses: Iterable[registry.Address]) -> list[Path]:
    """The plug-ins' files and the programs' folders."""
    return [Path(address.location) for address in addresses if address.home]


def load_datasets(config: SweepConfig, folder: Path) -> dict[str, catalog.Dataset]:
    return {title: _load(choice, folder) for title, choice in _by_title(config).items()}


def load_obtainable(
    config: SweepConfig, folder: Path
) -> tuple[dict[str, catalog.Dataset], list[str]]:
    """The datasets that can be had, and for each of the others why not and how to supply it."""
    datasets, skipped = {}, []
    for title, choice in _by_title(config).items():
        try:
            datasets[title] = _load(choice, folder)
        except DataUnavailableError as reason:
            skipped.append(f"{title} was skipped: {reason}")
    if not datasets:
        raise DataUnavailableError(f"no dataset is available. {'. '.join(skipped)}")
    return datasets, skipped


def study_folder(choice: DatasetChoice, folder: Path) -> Path:
    """A relative study file is beside the config; failing that, in the working folder."""
    return folder if (folder / choice.name).is_file() else Path()


def _load(choice: DatasetChoice, folder: Path) -> catalog.Dataset:
    return catalog.load(choice.name, choice.parameters, study_folder(choice, folder))


def _by_title(config: SweepConfig) -> dict[str, DatasetChoice]:
    choices = {choice.title: choice for choice in config.datasets}
    for choice in config.datasets:
        other = choices[choice.title]
        if (choice.name, choice.parameters) != (other.name, other.parameters):
            raise InputError(f"two datasets are called {choice.title!r}; give each its own label")
    return choices


def make_plan(
    config: SweepConfig, folder: Path, datasets: dict[str, catalog.Dataset], workers: Workers
) -> Plan:
    instances = {label: digest(dataset.instance) for label, dataset in datasets.items()}
    series: dict[tuple[str, str, Sense], Task] = {}
    specs: dict[tuple[str, str], str] = {}
    # The reference solver goes first, so that rows have their gaps as soon as they are written.
    for solver in sorted(
        config.solvers, key=lambda solver: solver.name != registry.REFERENCE_SOLVER
    ):
        time_limit = solver.time_limit or config.time_limit
        conditions = Conditions(
            time_limit, config.memory_limit, config.threads, config.min_time, config.seed
        )
        for label, options in solver.variants():
            method = settle(solver.name, options, folder, workers, solver.depends_on)
            method = replace(method, shares=method.shares and solver.share)
            for choice in config.datasets:
                title = choice.title
                if title not in datasets or not solver.runs_on(title):
                    continue
                problem = datasets[title].problem
                spec = str(problem.n) if problem else solver.n or choice.n or config.n
                specs[label, title] = ",".join(filter(None, [specs.get((label, title)), spec]))
                sizes = resolve_sizes(spec, datasets[title].instance.max_pairs)
                setup = setup_digest(method, instances[title], conditions)
                for sense in (s for s in config.senses if not problem or s == problem.sense):
                    task = Task(
                        title, label, method, instances[title], conditions, setup, sense, ()
                    )
                    task = series.setdefault((label, title, sense), task)
                    if task.setup != setup:
                        raise InputError(
                            f"two solvers are called {label!r}; give each a label of its own"
                        )
                    series[label, title, sense] = replace(
                        task, sizes=tuple(sorted({*task.sizes, *sizes}))
                    )
    if not series:
        raise InputError(
            "nothing to run: every chosen solver is confined to other datasets, or every chosen "
            "problem of the library has the other sense"
        )
    address = registry.find(registry.REFERENCE_SOLVER)
    reference = Method(registry.REFERENCE_SOLVER, address, code_digest(address), {}, shares=True)
    return Plan(config, datasets, instances, list(series.values()), reference, specs)


def settle(
    name: str,
    options: Mapping[str, Any],
    folder: Path,
    workers: Workers,
    depends_on: Iterable[str] = (),
) -> Method:
    address = find_solver(name, folder)
    code = code_digest(address)
    description = workers.describe(name, address, code, options)
    method = Method(
        name, address, code, description.options, description.shares, description.broken
    )
    try:
        files = address.command.files(options) if address.command else []
        files += expand(description.depends_on, address.home or Path(description.folder))
        files += expand(depends_on, folder.resolve(), Path.cwd())
        return replace(method, files=tuple(files), files_digest=files_digest(files))
    except InputError as fault:
        return replace(method, broken=str(fault))


def _entry(dataset: catalog.Dataset, instance_digest: str) -> DatasetEntry:
    instance = dataset.instance
    return DatasetEntry(
        instance=instance_digest,
        source=dataset.source,
        credit=dataset.credit,
        notes=list(dataset.notes),
        treated=len(instance.treated_outcomes),
        control=len(instance.control_outcomes),
        pairs=instance.pair_count,
        class_pairs=instance.classes.size,
        max_pairs=instance.max_pairs,
        limits=[limit.name for limit in instance.limits],
        library=dataset.problem,
        is_users=dataset.is_users,
    )
