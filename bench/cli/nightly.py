import sys
from pathlib import Path
from typing import Any

import click

from robustz.cli.common import FOLDER, SweepCommand
from robustz.cli.comparing import announce, judging_options, thresholds
from robustz.helpers.notes import print_note


@click.command("nightly", cls=SweepCommand, short_help="Add a night to a history, and judge it.")
@click.argument("config", default="nightly")
@click.option("--history", type=FOLDER, required=True, metavar="DIR", help="Made if it is missing.")
@click.option(
    "--against",
    metavar="GIT_REF",
    help="Compare with this revision, or @baseline, run in turns tonight.",
)
@click.option("--quiet", is_flag=True, help="Print nothing if all is well, and no gain is new.")
@judging_options
def command(config: str, history: Path, against: str | None, quiet: bool, **flags: Any) -> int:
    """Run CONFIG (by default the shipped one), add it to the history, and judge it.

    Suspects are measured a second time. Exits 1 if a regression stands.
    """
    from robustz.regression.nightly import run_night
    from robustz.sweep.config import find_config, read_config

    path, progress = find_config(config), sys.stderr.isatty() and not quiet
    result, is_news = run_night(
        history, read_config(path), path.parent, against, thresholds(flags), progress
    )
    if not quiet:
        print_note(f"the history's page is {history / 'history.html'}")
    return announce(result, flags, silent=quiet and result.verdict == "pass" and not is_news)
