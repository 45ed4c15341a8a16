"""The options and output that `compare` and `nightly` share."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from robustz.cli.common import CHECK_FAILED, POSITIVE, PROBABILITY, strict_option
from robustz.helpers.escaping import printable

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


def announce(result: "Comparison", flags: dict[str, Any], silent: bool = False) -> int:
    """Print and write the result, and return the exit status."""
    from robustz.helpers.files import write_atomically
    from robustz.regression.formats import FORMATS, as_terminal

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
            write_atomically(Path(target), FORMATS[name](result))
    return CHECK_FAILED if result.regressions or fails_strictly else 0
