from pathlib import Path

import click

from robustz.cli.common import CHECK_FAILED, COUNT, FOLDER, SweepCommand
from robustz.helpers.resources import usable_cores


@click.command("reproduce", cls=SweepCommand, short_help="Compute the paper's tables and figures.")
@click.option("--quick", is_flag=True, help="Only samples of the slow solvers: about a minute.")
@click.option("--workers", type=COUNT, metavar="K", help="[default: the cores, at most 4]")
@click.option(
    "--out",
    type=FOLDER,
    metavar="DIR",
    help="[default: results/reproduce, or results/reproduce-quick]",
)
def command(quick: bool, workers: int | None, out: Path | None) -> int:
    """Compute the paper's tables and figures, beside the published numbers."""
    from robustz.paper.reproduction import reproduce

    out = out or Path("results", "reproduce-quick" if quick else "reproduce")
    done = reproduce(out, quick, workers or min(4, usable_cores()))
    for sheet in done.sheets:
        click.echo(sheet.terminal())
    click.echo(done.claims)
    click.echo(f"The report is {done.page}, with tables/, figures/ and proofs/ beside it.")
    for line in [*done.skipped, *done.faults]:
        click.echo(line, err=True)
    return CHECK_FAILED if done.faults else 0
