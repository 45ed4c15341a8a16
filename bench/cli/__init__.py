"""The `robustz` command: its subcommands, and how any error becomes one line and an exit status.

Each subcommand imports what it needs when it runs, so that `--help` starts at once.
"""

import atexit
import errno
import gc
import signal
import sys
import tempfile
from collections import Counter
from collections.abc import Sequence
from typing import NoReturn

import click

from robustz.cli import own_data, regressions, results, sweeps
from robustz.cli.common import BAD_INPUT, INTERRUPTED
from robustz.helpers.errors import InputError
from robustz.helpers.text import make_streams_tolerant, printable

# At Python's 700, the collector takes a tenth of the time that the libraries need to load.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


class _Commands(click.Group):
    """Refuses a flag of one value that is given twice, where Click would silently take the last."""

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if command and not ctx.resilient_parsing:
            context = click.Context(command, parent=ctx, info_name=name)
            _, _, given = command.make_parser(context).parse_args(list(rest))
            for flag, count in Counter(given).items():
                takes_one = isinstance(flag, click.Option) and not (flag.multiple or flag.is_flag)
                if takes_one and count > 1:
                    context.fail(f"{flag.opts[0]} is given more than once, but takes one value")
        return name, command, rest


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="robustz", prog_name="robustz")
def robustz() -> None:
    """The robust Z-test of matching-based causal inference: solved exactly, and benchmarked.

    Exit status: 0 done, 1 a check failed, 2 bad input or usage.
    """


for module in (sweeps, results, regressions, own_data):
    for command in module.COMMANDS:
        robustz.add_command(command)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command line and exit. What the user can fix is reported without a traceback."""
    # A scheduler's SIGTERM should end a sweep as tidily as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    make_streams_tolerant()
    # Collecting every library's objects on the way out would take half a second.
    atexit.register(gc.freeze)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        sys.exit(robustz.main(arguments, prog_name="robustz", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(BAD_INPUT)
    except click.ClickException as error:
        _fail(error.format_message())
    except InputError as error:
        _fail(str(error))
    except OSError as error:
        _fail(_describe(error))
    except MemoryError:
        _fail("out of memory")
    except click.Abort:
        _fail(
            "interrupted; what was stored is kept, and run and reproduce go on from it", INTERRUPTED
        )


def _describe(error: OSError) -> str:
    """Return the system's complaint, with the file that it concerns."""
    if error.filename:
        return f"{error.filename}: {error.strerror}"
    if error.errno in (errno.ENOSPC, errno.EDQUOT):  # every other write names its file
        return f"standard output, or the folder {tempfile.gettempdir()}: {error.strerror}"
    return str(error)


def _fail(message: str, status: int = BAD_INPUT) -> NoReturn:
    click.echo(f"error: {printable(message)}", err=True)
    sys.exit(status)
