"""`robustz test`, the robust Z-test on an analyst's own table, and the hidden command behind R.

The flags that describe the study and the test are made from those settings' fields. Only those that
ask for an output are declared here. The analysis is slow to load, so it is imported late.
"""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from robustz.cli.common import COUNT, FILE, FOLDER, POSITIVE, PROBABILITY, command_line_of
from robustz.helpers.files import PAGE, PICTURE
from robustz.helpers.options import options_of, read_options
from robustz.helpers.text import note_stored_outcomes

_CLICK_TYPES = {
    "text": str,
    "number": float,
    "whole": click.IntRange(min=0),
    "count": COUNT,
    "seconds": POSITIVE,
    "probability": PROBABILITY,
}


class _TestCommand(click.Command):
    """A command that adds the settings' flags on first use, so that others start quickly."""

    _is_complete = False

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        if not self._is_complete:
            self.params[1:1] = _declared_flags()  # after the FILE argument
            self._is_complete = True
        return super().get_params(ctx)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Explain a stray argument, which is usually a second column after one flag."""
        ctx.allow_extra_args = True
        if (extra := super().parse_args(ctx, args)) and not ctx.resilient_parsing:
            ctx.fail(
                f"unexpected extra argument ({' '.join(extra)}); give one table, and repeat a "
                "flag for each column, as in --covariate age --covariate sex"
            )
        return extra


def _declared_flags() -> Iterator[click.Option]:
    """Yield a flag for each option of a study, a request and a file's format."""
    from robustz.analysis.computing.request import Request
    from robustz.datasets.study import Study
    from robustz.datasets.tables.file_format import FileFormat

    for name, option in options_of(Study, Request, FileFormat).items():
        yield click.Option(
            [option.flag_for(name), name],
            type=_CLICK_TYPES[option.kind] if option.metavar else None,
            is_flag=None if option.metavar else True,
            multiple=option.repeats,
            metavar=option.metavar or None,
            help=option.help + (" Repeat it for more." if option.repeats else ""),
        )


@click.command("test", cls=_TestCommand, short_help="The robust Z-test on your own table.")
@click.argument("file")
@click.option("--report", type=FILE, metavar="FILE.html", help="Save a page to publish.")
@click.option("--json", "as_json", is_flag=True, help="Print every figure as JSON instead.")
@click.option(
    "--plot", type=FILE, help="Save p against n, or for one n the estimates, as .png, .svg or .pdf."
)
@click.option(
    "--matchings",
    type=FOLDER,
    metavar="DIR",
    help="Save the extreme matchings, the closest and yours, with the treated units that each "
    "leaves out, and all the matchings that were averaged.",
)
@click.option(
    "--proof",
    type=FOLDER,
    metavar="DIR",
    help="Save checkable proofs of both extremes at the largest n tested. They hold the outcomes.",
)
@click.option(
    "--save-study", type=FILE, metavar="FILE.toml", help="Save the study, for `run --dataset`."
)
def test_command(
    file: str,
    report: Path | None,
    as_json: bool,
    plot: Path | None,
    matchings: Path | None,
    proof: Path | None,
    save_study: Path | None,
    **flags: Any,
) -> None:
    """Estimate an effect over many matchings, and prove how far the choice of one can move it.

    FILE is CSV, TSV, xlsx, xls, Parquet, Feather, Stata, SPSS, SAS or R (.rds, .RData); or a saved
    or built-in study.
    """
    from robustz.analysis import result, study_files
    from robustz.analysis.computing.clock import Clock
    from robustz.analysis.computing.request import Request
    from robustz.analysis.computing.running import RobustRun, Step
    from robustz.cli.console import Console
    from robustz.datasets.catalog import load_study

    context = click.get_current_context()
    source = context.get_parameter_source
    given = {name: flags[name] for name in flags if source(name) != ParameterSource.DEFAULT}
    request = Request(**read_options(Request, given, as_flags=True))

    # A name that cannot be used is refused before any time is spent on the test.
    if plot:
        result.plot_kind(plot)
    if save_study and save_study.suffix.lower() != ".toml":
        raise click.UsageError(f"--save-study needs a name that ends in .toml, not {save_study}")
    if report and report.suffix.lower() not in (".html", ".htm"):
        raise click.UsageError(f"--report needs a name that ends in .html, not {report}")
    if proof:
        result.require_room_for_proofs(proof)
    study, folder = study_files.study_from_flags(file, given)
    outputs = [(report, PAGE), (plot, PICTURE), (save_study, study_files.STUDY_SIGNATURE)]
    study_files.require_room(study, folder, outputs, matchings)

    table, sample, _ = load_study(study, folder)
    steps = set(Step) if report else set(result.TO_PLOT) if plot else set()
    if proof:
        sample.require_the_papers_problem(result.NO_PROOFS)
    if matchings or proof:
        steps.add(result.step_for_the_extremes(sample))
    held_back = result.SECONDS_TO_DRAW if report or plot else 0.0
    with closing(Console()) as console:
        run = RobustRun(sample, request, console)
        clock = Clock(request, held_back + (request.time_limit / 2 if proof or matchings else 0.0))
        analysis = console.show(run, steps, clock, as_json)

    if plot:
        result.write_plot(analysis, plot)
        console.note(f"the plot is {plot}")
    if matchings:
        study_files.save_matchings(analysis, table.frame, matchings)
        console.note(f"the matchings, and the units that each leaves out, are in {matchings}")
    if matchings and analysis.reference_set:
        saved = study_files.save_reference_set(analysis, matchings, clock.budget_for_chance(1))
        if saved < (made := analysis.reference_set.made.summary.count):
            console.note(f"there was time to save {saved:,} of the {made:,} that were averaged")
    if save_study:
        study_files.save_study(study, folder, save_study)
        console.note(
            f"the study is {save_study}; --n, --alpha, --alternative, --reference, --draws, "
            "--reruns and --seed are not part of it"
        )
    if report:
        from robustz.analysis.presenting.report import write_report

        command = command_line_of(
            context, ("file", "pairs", "matching"), left_out=("matchings", "proof")
        )
        with closing(console):
            console.busy("the report")
            write_report(analysis, report, command, study_files.public_toml(study), study.credit)
        console.note(f"the report is {report}")
    if proof:
        with closing(console):
            console.busy("the proofs")
            result.write_proofs(analysis, proof, clock, console.note)
        console.note(
            f"the proofs are {proof / 'min'} and {proof / 'max'}; run check_proof.py in each"
        )
        note_stored_outcomes(proof)


@click.command("answer-r", hidden=True)
@click.argument("folder", type=FOLDER)
@click.option("--report-to", "report", type=FILE, help="Also write the report there.")
def answer_r_command(folder: Path, report: Path | None) -> None:
    """Run the test that the R package has asked for in FOLDER, and leave the answer there."""
    from robustz.analysis.r_package import answer
    from robustz.cli.console import Lines

    answer(folder, report, Lines())


COMMANDS = test_command, answer_r_command
