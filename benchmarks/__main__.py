import tempfile
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path

import click

from benchmarks import (
    answer,
    anytime,
    calibration,
    chance,
    designs,
    exact,
    hard_problems,
    harness,
    large,
    level,
    library,
    limits,
    own_data,
    proofs,
    registry,
    scaling,
)
from benchmarks.answer import waiting
from benchmarks.calibration import bisection, stored_runs
from benchmarks.calibration.settings import SETTINGS
from benchmarks.common import Benchmark, Figure, as_sheet
from benchmarks.designs.against_r import against_r
from benchmarks.large.against_release import against_the_latest
from robustz.helpers.errors import InputError
from robustz.helpers.files import write_atomically
from robustz.report.sheet import Sheet
from robustz.store.manifest import current_environment, repository_of

BENCHMARKS: dict[str, Benchmark] = {
    "paper": exact.against_published_methods,
    "exact": exact.at_scale,
    "large": large.large,
    "release": against_the_latest,
    "registry": registry.at_registry_size,
    "limits": limits.limits,
    "many-covariates": hard_problems.many_covariates,
    "common-difference": hard_problems.common_difference,
    "proofs": proofs.proofs,
    "scaling": scaling.scaling,
    "harness": harness.harness,
    "anytime": anytime.anytime,
    "library": library.library,
    "own-data": own_data.own_data,
    "answer": answer.honesty,
    "waiting": waiting.against_the_release,
    "time-limit": waiting.within_the_limit,
    "designs": designs.level,
    "against-r": against_r,
    "chance": chance.chance,
    "grades": chance.grades,
    "level": level.level,
    **{f"calibration-{each.name}": partial(calibration.calibration, each) for each in SETTINGS},
    "compare": stored_runs.gross_slowdown,
    "bisect": bisection.bisection,
}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(BENCHMARKS)))
@click.option(
    "--out", type=click.Path(path_type=Path), default="results/benchmarks", show_default=True
)
@click.option(
    "--keep",
    type=click.Path(path_type=Path),
    help="Keep each benchmark's runs in a new folder here, to look into a miss.",
)
def main(names: tuple[str, ...], out: Path, keep: Path | None) -> None:
    """Run the named benchmarks, or all of them. Exits 1 if a target is missed."""
    missed = False
    for name in names or BENCHMARKS:
        environment = current_environment(repository_of([]))
        with _scratch(name, keep) as scratch:
            try:
                results = list(BENCHMARKS[name](Path(scratch), out))
            except InputError as error:
                raise click.ClickException(str(error)) from None
        figures = [result for result in results if isinstance(result, Figure)]
        sheets = [
            as_sheet(name, figures),
            *(result for result in results if isinstance(result, Sheet)),
        ]
        click.echo("\n".join(sheet.terminal() for sheet in sheets))
        when = f"{environment.revision}, {environment.started:%Y-%m-%d}"
        context = f"Measured at {when}, on {environment.machine}.\n"
        write_atomically(
            out / f"{name}.md", "\n".join([*(sheet.markdown() for sheet in sheets), context])
        )
        missed |= any(figure.met is False for figure in figures)
    raise SystemExit(missed)


def _scratch(name: str, keep: Path | None) -> AbstractContextManager[str]:
    if keep is None:
        return tempfile.TemporaryDirectory()
    keep.mkdir(parents=True, exist_ok=True)
    return nullcontext(tempfile.mkdtemp(prefix=f"{name}-", dir=keep.resolve()))


if __name__ == "__main__":
    main()
