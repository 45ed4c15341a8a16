"""The commands that run solvers, `run`, `reproduce` and `check-solver`, and `list` of what exists.

A sweep solves every combination of dataset, solver, sense and n, and stores each answer.
"""

import sys
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from robustz.cli.common import CHECK_FAILED, COUNT, FOLDER, POSITIVE, SweepCommand, strict_option
from robustz.helpers.resources import usable_cores
from robustz.helpers.text import counted, note_stored_outcomes, print_note, printable

if TYPE_CHECKING:
    from robustz.report.sheet import Sheet
    from robustz.store.folder import Run

_ROWS_PRINTED = 24


@click.command("run", cls=SweepCommand, short_help="Sweep dataset × solver × sense × n.")
@click.argument("config", required=False)
@click.option(
    "--dataset",
    "datasets",
    multiple=True,
    metavar="NAME",
    help="A name from `robustz list`, a study's TOML file, or an exported instance.",
)
@click.option(
    "--tag", "tags", multiple=True, metavar="TAG", help="The library's problems with this tag."
)
@click.option(
    "--solver",
    "solvers",
    multiple=True,
    metavar="NAME",
    help="A name, FILE.py:FUNCTION, or cmd:COMMAND.  [default: greedy, exact]",
)
@click.option(
    "--option", "options", multiple=True, metavar="[SOLVER.]KEY=VALUE", help="A solver's option."
)
@click.option(
    "--depends-on",
    "files",
    multiple=True,
    metavar="FILE",
    help="Your solvers are run again if this file changes.",
)
@click.option(
    "--redo",
    multiple=True,
    metavar="SOLVER",
    help="Solve its stored rows again.",
)
@click.option("--n", metavar="SPEC", help="20, 20,30, 20:38:2, max or all.  [default: max]")
@click.option("--sense", metavar="max|min|both", help="[default: both]")
@click.option(
    "--repeats", type=COUNT, metavar="K", help="Solves of each value, with consecutive seeds."
)
@click.option("--seed", type=int, help="The first repeat's seed.")
@click.option("--time-limit", type=POSITIVE, metavar="S", help="For each call.  [default: 300]")
@click.option(
    "--memory-limit", type=POSITIVE, metavar="MB", help="For a worker and its subprocesses."
)
@click.option(
    "--min-time",
    type=float,
    metavar="S",
    help="Repeat shorter solves for this long, to time them well.",
)
@click.option("--threads", type=COUNT, metavar="K", help="For each solve.  [default: 1]")
@click.option(
    "--workers", type=COUNT, metavar="K", help="Solves at once on this machine.  [default: 1]"
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
@click.option(
    "--gaps-to",
    metavar="optimum|best",
    help="With best, exact is not run just to measure gaps.  [default: optimum]",
)
@click.option(
    "--out", type=FOLDER, metavar="DIR", help="The run folder; an existing one is resumed."
)
@strict_option
@click.option("--lockstep", is_flag=True, hidden=True)
@click.option("--beside", type=FOLDER, hidden=True, help="As if the config lay in this folder.")
def run_command(
    config: str | None,
    datasets: tuple[str, ...],
    solvers: tuple[str, ...],
    options: tuple[str, ...],
    files: tuple[str, ...],
    redo: tuple[str, ...],
    out: Path | None,
    strict: bool,
    lockstep: bool,
    beside: Path | None,
    **flags: Any,
) -> int:
    """Sweep dataset × solver × sense × n, from flags or from CONFIG.

    CONFIG is a TOML file, or a shipped sweep such as `comparison`. Flags override it.
    """
    from robustz.sweep.config import SweepConfig, find_config, read_config, with_flags
    from robustz.sweep.lockstep import wait_for_turns
    from robustz.sweep.runner import run_sweep

    flags["tags"] = flags["tags"] or None
    path = find_config(config) if config else None
    settings = with_flags(
        read_config(path) if path else SweepConfig(), flags, datasets, solvers, options, files
    )
    out = out or Path("results", f"{datetime.now():%Y%m%d-%H%M%S}")
    folder = beside or (path.parent if path else Path())
    if lockstep:  # one side of a comparison in turns, which another process reads and judges
        run_sweep(settings, out, folder, pace=wait_for_turns, progress=False)
        return 0
    return _print_run(run_sweep(settings, out, folder, redo=redo), out, strict)


def _print_run(run: "Run", out: Path, strict: bool) -> int:
    """Print a finished run's tables and alerts, and return the exit status."""
    from robustz.core.statistic import DEFAULT_ALPHA
    from robustz.plugins.registry import REFERENCE_SOLVER
    from robustz.report.leaderboard import leaderboard
    from robustz.report.solves import failures, values
    from robustz.store.alerts import false_bound_alerts, fault_lines, run_alerts
    from robustz.store.folder import TABLE

    if run.manifest.has_users_data:
        note_stored_outcomes(out)

    sheets = [values(run.frame)] if len(run.rows) <= _ROWS_PRINTED else []
    for sheet in [*sheets, leaderboard(run.frame, DEFAULT_ALPHA), failures(run.frame)]:
        if sheet.rows:
            click.echo(sheet.terminal())
    click.echo(f"{counted(len(run.rows), 'row')} in {out / TABLE}")
    alerts = fault_lines(run) if strict else false_bound_alerts(run)
    for alert in [*run_alerts(run), *alerts]:
        click.secho(printable(alert), err=True, bold=True)
    # A plug-in's fault is a finding. The reference solver's would put every gap in doubt.
    in_doubt = alerts and any(record.method == REFERENCE_SOLVER for record, _ in run.false_bounds)
    return CHECK_FAILED if in_doubt or (strict and alerts) else 0


@click.command("reproduce", cls=SweepCommand, short_help="Compute the paper's tables and figures.")
@click.option(
    "--quick/--full",
    help="Only samples of the slow MIP solvers, in about a minute; or all their values.",
)
@click.option("--workers", type=COUNT, metavar="K", help="[default: the cores, at most 4]")
@click.option(
    "--out",
    type=FOLDER,
    metavar="DIR",
    help="[default: results/reproduce, or results/reproduce-quick]",
)
def reproduce_command(quick: bool, workers: int | None, out: Path | None) -> int:
    """Compute the paper's tables and figures, beside the published numbers."""
    from robustz.paper.reproduction import reproduce

    out = out or Path("results", "reproduce-quick" if quick else "reproduce")
    done = reproduce(out, quick, workers or min(4, usable_cores()))
    for sheet in done.sheets:
        click.echo(sheet.terminal())
    click.echo(done.claims)
    click.echo(f"The report is {done.page}, with tables/, figures/ and proofs/ beside it.")
    if done.skipped:
        print_note(
            f"it lacks {' and '.join(done.skipped)}; run it again with a network, or with "
            "their files in the folder that ROBUSTZ_DATA names"
        )
    for line in done.faults:
        click.echo(line, err=True)
    return CHECK_FAILED if done.faults else 0


@click.command(
    "check-solver", cls=SweepCommand, short_help="Try a solver on instances with known answers."
)
@click.argument("name")
@click.option("--option", "options", multiple=True, metavar="KEY=VALUE", help="A solver's option.")
@click.option(
    "--time-limit",
    type=POSITIVE,
    default=5.0,
    show_default=True,
    metavar="S",
    help="For each solve.",
)
def check_solver_command(name: str, options: tuple[str, ...], time_limit: float) -> int:
    """Try a solver on edge cases and on small instances with known answers."""
    from robustz.sweep.config import SweepConfig, with_flags
    from robustz.sweep.solver_checks import check_solver

    config = with_flags(SweepConfig(), {"time_limit": time_limit}, solvers=[name], options=options)
    if sys.stderr.isatty():
        print_note("the first check compiles the built-in solvers, for a minute or two")
    checkup = check_solver(name, config.solvers[0].options, config.time_limit)
    # One fault tends to repeat at every n of a case, or in every case; the first shows it.
    shown: set[str] = set()
    printed = 0
    for failure in checkup.failures:
        marks = {failure.reproduction or failure.case, failure.explanation}
        if marks & shown:
            continue
        shown |= marks
        click.echo(f"FAILED {failure.case}\n  {failure.explanation}")
        if failure.reproduction:
            click.echo(f"  {failure.reproduction}")
        printed += 1
    if printed < len(checkup.failures):
        click.echo("The other faults are on the same instances, or of the same kind.")
    click.echo(
        f"{name} {'failed' if checkup.failures else 'passed'}: {counted(checkup.solves, 'solve')}, "
        f"{counted(checkup.answered, 'valid matching')}, {checkup.optimal} of them optimal, "
        f"{counted(len(checkup.failures), 'fault')}."
    )
    return CHECK_FAILED if checkup.failures else 0


@click.command("list", short_help="Show the datasets, the library and the solvers.")
def list_command() -> None:
    """Show the datasets, the library's problems and the solvers, and whether each is available."""
    from robustz.configs import shipped
    from robustz.datasets.catalog import availability
    from robustz.report.sheet import Sheet, headings
    from robustz.sweep.solver_checks import solver_availability

    columns = headings("name", "status", "description")
    datasets = [
        [name, f"{'available' if is_available else 'unavailable'}: {source}", description]
        for name, is_available, source, description in availability()
    ]
    click.echo(Sheet("datasets", "Datasets", columns, datasets).terminal())
    click.echo(_library_sheet().terminal())
    solvers = [
        [name, f"unavailable: {reason}" if reason else "available", summary]
        for name, reason, summary in solver_availability()
    ]
    click.echo(Sheet("solvers", "Solvers", columns, solvers).terminal())
    click.echo(f"Shipped sweeps: {', '.join(shipped('sweeps'))}")


def _library_sheet() -> "Sheet":
    """Return a row for each shipped problem, with its best known Z and bound if it has any."""
    from robustz.datasets.library import PREFIX, TAGS, library_recipes, read_entries, tags_of
    from robustz.report.sheet import Cell, Sheet, headings

    library = library_recipes()
    entries = read_entries()
    rows: list[list[Cell]] = []
    for name, recipe in library.problems.items():
        entry = entries.get(name)
        known = [getattr(entry, key, None) for key in ("n", "class_pairs", "z", "bound", "z_by")]
        rows.append([name, " ".join(tags_of(name, entry)), recipe.limits, *known])
    columns = headings("problem", "tags", "limits", "n:,", "class pairs:,")
    columns += headings("best known Z:.6f", "bound:.6f", "found by")
    note = (
        f"Name one with --dataset {PREFIX}PROBLEM, or many with --tag: {', '.join(TAGS)}. "
        f"The real studies need the extra 'offline'. This is version {library.version}."
    )
    return Sheet("library", "Library", columns, rows, note)


COMMANDS = run_command, reproduce_command, check_solver_command, list_command
