from pathlib import Path

import click

from robustz.cli.common import FOLDER
from robustz.helpers.escaping import printable


@click.command("fold-in", short_help="Record a run's better values in the library.")
@click.argument("folder", type=FOLDER, metavar="DIR")
@click.option("--by", metavar="NAME", help="Who found them.  [default: the solver's label]")
@click.option(
    "--retag", is_flag=True, help="Also tag each problem that `exact` was given 60 s for."
)
def command(folder: Path, by: str | None, retag: bool) -> None:
    """Check a run's best matchings again, and record those that beat the best known values.

    They go into the library's own file, or into the one that ROBUSTZ_BEST_KNOWN names.
    """
    from robustz.datasets.library.best_known import best_known_file
    from robustz.store.folder import open_run
    from robustz.sweep.folding import fold_in

    changes = fold_in(open_run(folder), by, retag)
    for change in changes:
        click.echo(printable(change))
    click.echo(
        f"Wrote {best_known_file()}" if changes else "Nothing in the run beats what is known."
    )
