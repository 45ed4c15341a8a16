"""`compare`, `nightly` and `accept`: judging a change."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from robustz.cli.common import (
    CHECK_FAILED,
    FOLDER,
    POSITIVE,
    PROBABILITY,
    SweepCommand,
    strict_option,
)
from robustz.helpers.escaping import printable
from robustz.helpers.terminal import print_note

if TYPE_CHECKING:
    from robustz.regression.evidence import Comparison, Thresholds

_FILE_OR_DASH = click.Path(dir_okay=False, allow_dash=True)
_THRESHOLDS = ("value_slowdown", "solver_slowdown", "memory_growth", "significance")
_OPTIONS = (
    click.option(
        "--value-slowdown",
        type=POSITIVE,
        metavar="SHARE",
        help="The least for one value to count.  [default: 0.15]",
    ),
    click.option(
        "--solver-slowdown",
        type=POSITIVE,
        metavar="SHARE",
        help="The least over all of a solver's values.  [default: 0.05]",
    ),
    click.option(
        "--memory-growth",
        type=POSITIVE,
        metavar="SHARE",
        help="The least growth of the peak.  [default: 0.2]",
    ),
    click.option(
        "--significance",
        type=PROBABILITY,
        metavar="P",
        help="For each corrected family of tests.  [default: 0.01]",
    ),
    click.option(
        "--markdown", type=_FILE_OR_DASH, help="Also write Markdown; - is standard output."
    ),
    click.option("--json", type=_FILE_OR_DASH, help="Also write JSON."),
    click.option("--junit", type=_FILE_OR_DASH, help="Also write JUnit XML."),
    strict_option,
)


def judging_options(command: Callable[..., int]) -> Callable[..., int]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def thresholds(flags: dict[str, Any]) -> "Thresholds":
    from robustz.regression.evidence import Thresholds

    return Thresholds(**{name: flags[name] for name in _THRESHOLDS if flags[name] is not None})


def require_room_for_verdicts(flags: dict[str, Any]) -> None:
    """Refuse a file that could not be written, before any work is done."""
    from robustz.helpers.outputs import require_replaceable
    from robustz.regression.formats import FORMATS, SIGNATURE

    for target in {flags[name] for name in FORMATS} - {None, "-"}:
        require_replaceable(Path(target), SIGNATURE)


def announce(result: "Comparison", flags: dict[str, Any], silent: bool = False) -> int:
    """Print and write the result, and return the exit status."""
    from robustz.helpers.outputs import write_output
    from robustz.regression.formats import FORMATS, SIGNATURE, as_terminal

    targets = {name: flags[name] for name in FORMATS if flags[name]}
    fails_strictly = flags["strict"] and (result.verdict != "pass" or result.faults)
    for fault in result.faults if flags["strict"] else ():
        click.echo(printable(fault), err=True)
    if not silent:
        click.echo(as_terminal(result), nl=False, err="-" in targets.values())
    for name, target in targets.items():
        if target == "-":
            click.echo(FORMATS[name](result), nl=False)
        else:
            write_output(Path(target), FORMATS[name](result), SIGNATURE)
    return CHECK_FAILED if result.regressions or fails_strictly else 0


@click.command("compare", short_help="Judge one run against another.")
@click.argument("base", type=FOLDER, metavar="BASE_DIR")
@click.argument("new", type=FOLDER, metavar="NEW_DIR")
@judging_options
def compare_command(base: Path, new: Path, **flags: Any) -> int:
    """Judge a run against a base for correctness, quality and cost. Exits 1 on a regression."""
    from robustz.regression.comparison import Side, compare
    from robustz.store.folder import open_run

    require_room_for_verdicts(flags)
    return announce(
        compare(Side.of(open_run(base)), Side.of(open_run(new)), thresholds(flags)), flags
    )


@click.command("nightly", cls=SweepCommand, short_help="Add a night to a history, and judge it.")
@click.argument("config", default="nightly")
@click.option("--history", type=FOLDER, required=True, metavar="DIR", help="Made if it is missing.")
@click.option(
    "--against",
    metavar="GIT_REF",
    help="Compare with this revision, or @baseline, run in turns tonight.",
)
@click.option(
    "--pairing-budget",
    type=click.IntRange(min=0),
    metavar="S",
    help="For solves in turns with the old code; 0 for none.  [default: 600, or 5 times the run]",
)
@click.option("--quiet", is_flag=True, help="Print nothing if all is well, and no gain is new.")
@judging_options
def nightly_command(
    config: str,
    history: Path,
    against: str | None,
    pairing_budget: int | None,
    quiet: bool,
    **flags: Any,
) -> int:
    """Run CONFIG (by default the shipped one), add it to the history, and judge it.

    A time in doubt is settled by running the baseline's commit in turns with the present code.
    Other suspects are measured a second time. Exits 1 if a regression stands.
    """
    from robustz.regression.nightly import run_night
    from robustz.sweep.config import find_config, read_config

    require_room_for_verdicts(flags)
    path = find_config(config)
    result, is_news = run_night(
        history,
        read_config(path),
        path.parent,
        against,
        thresholds(flags),
        not quiet,
        pairing_budget,
    )
    if not quiet:
        print_note(f"the history's page is {history / 'history.html'}")
    return announce(result, flags, silent=quiet and result.verdict == "pass" and not is_news)


@click.command("accept", short_help="Make a night the baseline.")
@click.argument("night", required=False)
@click.option("--history", "folder", type=FOLDER, required=True, metavar="DIR", help="Its folder.")
def accept_command(night: str | None, folder: Path) -> None:
    """Accept a change: make NIGHT (by default the latest) the history's baseline."""
    from robustz.regression.changes import changes_of
    from robustz.regression.history import open_history
    from robustz.regression.history_page import write_history_page

    with open_history(folder, create=False) as history:
        accepted = history.accept(night)
        write_history_page(history, changes_of(history))
    click.echo(f"The baseline is now night {accepted.name}, {accepted.environment.revision}.")


COMMANDS = compare_command, nightly_command, accept_command
