"""`test`, and the hidden command behind the R package: an analyst's own table."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from robustz.cli.common import COUNT, FILE, FOLDER, POSITIVE, PROBABILITY, as_typed
from robustz.helpers.options import options_of, read_options
from robustz.helpers.outputs import PAGE, PICTURE
from robustz.helpers.terminal import note_stored_outcomes

_KINDS = {
    "text": str,
    "number": float,
    "whole": click.IntRange(min=0),
    "count": COUNT,
    "seconds": POSITIVE,
    "probability": PROBABILITY,
}


class _TestCommand(click.Command):
    """Its flags are declared with their settings, which take too long to load for `--help`."""

    _is_complete = False

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        if not self._is_complete:
            self.params[1:1], self._is_complete = list(_declared_flags()), True
        return super().get_params(ctx)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.allow_extra_args = True
        if (extra := super().parse_args(ctx, args)) and not ctx.resilient_parsing:
            ctx.fail(
                f"unexpected extra argument ({' '.join(extra)}); give one table, and repeat a "
                "flag for each column, as in --covariate age --covariate sex"
            )
        return extra


def _declared_flags() -> Iterator[click.Option]:
    from robustz.analysis.computing.request import Request
    from robustz.datasets.study import Study
    from robustz.datasets.tables.file_format import FileFormat

    for name, option in options_of(Study, Request, FileFormat).items():
        yield click.Option(
            [option.flag_for(name), name],
            type=_KINDS[option.kind] if option.metavar else None,
            is_flag=None if option.metavar else True,
            multiple=option.repeats,
            metavar=option.metavar or None,
            help=option.help + (" Repeat it for more." if option.repeats else ""),
        )


@click.command("test", cls=_TestCommand, short_help="The robust Z-test on your own table.")
@click.argument("file")
@click.option("--report", type=FILE, metavar="FILE.html", help="Save a page to publish.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the summary.")
@click.option(
    "--plot", type=FILE, help="Save p against n, or for one n the estimates, as .png, .svg or .pdf."
)
@click.option(
    "--matchings",
    type=FOLDER,
    metavar="DIR",
    help="Save the extreme matchings, the closest and yours, at the largest n tested, and the "
    "treated units that each leaves out.",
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
    """Does a finding depend on which matching was used? Find the exact range of Z and p.

    FILE is CSV, TSV, xlsx, xls, Parquet, Feather, Stata, SPSS, SAS or R (.rds, .RData); or a saved
    or built-in study.
    """
    from robustz.analysis import study_files
    from robustz.analysis.computing.request import Request
    from robustz.analysis.computing.running import Interrupted, run_test
    from robustz.analysis.result import RobustTest, plot_kind
    from robustz.cli.console import Console
    from robustz.datasets.catalog import load_study

    source = click.get_current_context().get_parameter_source
    flags = {
        name: value for name, value in flags.items() if source(name) != ParameterSource.DEFAULT
    }
    request = Request(**read_options(Request, flags, as_flags=True))
    if plot:
        plot_kind(plot)
    if save_study and save_study.suffix.lower() != ".toml":
        raise click.UsageError(f"--save-study needs a name that ends in .toml, not {save_study}")
    if report and report.suffix.lower() not in (".html", ".htm"):
        raise click.UsageError(f"--report needs a name that ends in .html, not {report}")
    if proof:
        from robustz.analysis.proving import require_room_for_both

        require_room_for_both(proof)
    study, folder = study_files.study_from_flags(file, flags)
    named = (report, PAGE), (plot, PICTURE), (save_study, study_files.STUDY_SIGNATURE)
    outputs = {path: signature for path, signature in named if path}
    if matchings:
        outputs |= dict.fromkeys(study_files.matching_paths(matchings), study_files.ROWS_SIGNATURE)
    study_files.require_room(study, folder, outputs)
    table, sample, _ = load_study(study, folder)
    console = Console(as_json, table.frame)
    try:
        with closing(console):
            analysis = run_test(sample, request, console)
    except Interrupted as interrupted:
        console.finish(interrupted.analysis)
        raise
    console.finish(analysis)
    if plot:
        RobustTest(analysis, table.frame).plot(plot)
        console.note(f"the plot is {plot}")
    if matchings:
        study_files.save_matchings(analysis, table.frame, matchings)
        console.note(
            f"the matchings, and the treated units that each leaves out, are in {matchings}"
        )
    if save_study:
        study_files.save_study(study, folder, save_study)
        console.note(
            f"the study is {save_study}; --n, --alpha, --alternative, --reference, --draws, "
            "--reruns and --seed are not part of it"
        )
    if report:
        from robustz.analysis.presenting.report import write_report

        with closing(console):
            console.busy("the report")
            files, folders = ("file", "pairs", "matching"), ("matchings", "proof")
            typed = as_typed(click.get_current_context(), files, left_out=folders)
            as_a_file = study_files.as_toml(study_files.without_folders(study))
            write_report(analysis, report, typed, as_a_file, study.credit)
        console.note(f"the report is {report}")
    if proof:
        from robustz.analysis.proving import write_proofs

        with closing(console):
            console.busy("the proofs")
            write_proofs(analysis, proof, console.note)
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
