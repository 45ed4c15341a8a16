from pathlib import Path
from typing import Any

import click

from robustz.cli.common import FOLDER
from robustz.cli.comparing import announce, judging_options, thresholds


@click.command("compare", short_help="Judge one run against another.")
@click.argument("base", type=FOLDER, metavar="BASE_DIR")
@click.argument("new", type=FOLDER, metavar="NEW_DIR")
@judging_options
def command(base: Path, new: Path, **flags: Any) -> int:
    """Judge a run against a base for correctness, quality and cost. Exits 1 on a regression."""
    from robustz.regression.comparison import Side, compare
    from robustz.store.folder import open_run

    return announce(
        compare(Side.of(open_run(base)), Side.of(open_run(new)), thresholds(flags)), flags
    )
