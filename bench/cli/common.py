"""Exit statuses, and options that several commands have."""

from pathlib import Path
from typing import Any

import click

from robustz.sweep.support import require_sweeps

CHECK_FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

FOLDER = click.Path(file_okay=False, path_type=Path)
FILE = click.Path(dir_okay=False, path_type=Path)
POSITIVE = click.FloatRange(min=0, min_open=True)
COUNT = click.IntRange(min=1)
PROBABILITY = click.FloatRange(0, 1, min_open=True, max_open=True)

alpha_option = click.option(
    "--alpha",
    type=PROBABILITY,
    default=0.05,
    show_default=True,
    metavar="A",
    help="The significance level.",
)


class SweepCommand(click.Command):
    """Refused at once where sweeps cannot run."""

    def invoke(self, ctx: click.Context) -> Any:
        require_sweeps()
        return super().invoke(ctx)
