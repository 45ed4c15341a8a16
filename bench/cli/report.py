from pathlib import Path

import click

from robustz.cli.common import FOLDER, alpha_option
from robustz.helpers.escaping import printable


@click.command("report", short_help="Write a run's report.")
@click.argument("folder", type=FOLDER, metavar="DIR")
@alpha_option
@click.option("--out", type=FOLDER, metavar="DIR", help="[default: the run folder]")
def command(folder: Path, alpha: float, out: Path | None) -> None:
    """Write a run's HTML report, with Markdown, LaTeX and image exports."""
    from robustz.paper.reproduction import is_reproduction, paper_report
    from robustz.report.leaderboard import leaderboard
    from robustz.report.run_report import run_report
    from robustz.store.folder import open_run

    run = open_run(folder)
    page = paper_report(run, alpha) if is_reproduction(run) else run_report(run, alpha)
    for alert in page.alerts:
        click.echo(printable(alert), err=True)
    click.echo(leaderboard(run.frame, alpha).terminal())
    written = page.export(out or folder, "report")
    click.echo(f"The report is {written}, with tables/ and figures/ beside it.")
