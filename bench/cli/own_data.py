from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from robustz.cli.common import COUNT, FILE, FOLDER, POSITIVE, alpha_option, as_typed

if TYPE_CHECKING:
    from robustz.analysis.reference import Reference
    from robustz.analysis.verdict import Alternative


@click.command("test", short_help="The robust Z-test on your own table.")
@click.argument("file")
@click.option("--treatment", metavar="COL", help="0/1, true/false, yes/no, or see --treated.")
@click.option("--outcome", metavar="COL")
@click.option("--treated", metavar="VALUE", help="The treatment column's value for treated rows.")
@click.option("--control", metavar="VALUE", help="And for controls; other rows are left out.")
@click.option(
    "--treated-above", type=float, metavar="DOSE", help="Or: rows above this are treated."
)
@click.option(
    "--exact", multiple=True, metavar="COL", help="Pairs must agree in it. Repeat for more."
)
@click.option(
    "--caliper",
    "calipers",
    multiple=True,
    metavar="COL=WIDTH",
    help="In the column's units (age=5), or in standard deviations (score=0.2sd). Repeatable.",
)
@click.option(
    "--pairs",
    metavar="FILE",
    help="A table of the allowed pairs' ids: treated, control, and any distance.",
)
@click.option(
    "--covariate",
    "covariates",
    multiple=True,
    metavar="COL",
    help="Part of the distance between units. Numbers or categories. Repeat for more.",
)
@click.option(
    "--propensity",
    is_flag=True,
    help="Fit the covariates' propensity score, and add its logit as the column 'propensity'.",
)
@click.option(
    "--slack",
    metavar="S",
    help="Only matchings whose total distance is within this share of the least: 0.05 is 5%.",
)
@click.option(
    "--balance",
    multiple=True,
    metavar="COL=WIDTH",
    help="Only matchings whose groups' means are this close: age=1, age=0.1sd, or 0.1sd for "
    "every covariate. Repeatable.",
)
@click.option("--id", metavar="COL", help="The units' ids.")
@click.option(
    "--n",
    metavar="SPEC",
    help="20, 20,30, 20:38:2, max or all.  [default: all, or on a large study a spread; "
    "max with --slack or --balance]",
)
@alpha_option
@click.option(
    "--alternative", default="greater", show_default=True, metavar="greater|less|two-sided"
)
@click.option(
    "--reference",
    default="normal",
    show_default=True,
    metavar="normal|t|mcnemar",
    help="The distribution that gives p.",
)
@click.option("--report", type=FILE, metavar="FILE.html", help="Save a page to publish.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of the summary.")
@click.option("--plot", type=FILE, help="Save p against n, as .png, .svg or .pdf.")
@click.option(
    "--matchings",
    type=FOLDER,
    metavar="DIR",
    help="Save the extreme matchings, and any closest one, at the largest n tested.",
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
@click.option("--drop-missing", is_flag=True, help="Leave out rows that lack a used value.")
@click.option(
    "--missing",
    multiple=True,
    metavar="TEXT",
    help="What means missing, in place of NA, NaN and the like.",
)
@click.option("--separator", metavar="CHAR", help="Or tab, or space.  [default: detected]")
@click.option("--decimal", metavar=".|,", help="The decimal mark.  [default: detected]")
@click.option("--encoding", metavar="NAME", help="[default: the file's own, or UTF-8, else cp1252]")
@click.option("--date-order", metavar="dmy|mdy|ymd", help="For dates like 03/04/2024.")
@click.option(
    "--value-labels", metavar="codes|labels", help="Which counts, in Stata, SPSS and R files."
)
@click.option(
    "--sheet",
    metavar="NAME",
    help="Or a table in an R file.  [default: the one with these columns]",
)
@click.option("--max-class-pairs", type=COUNT, metavar="K", help="[default: 100,000,000]")
@click.option(
    "--time-limit",
    type=POSITIVE,
    default=120.0,
    show_default=True,
    metavar="S",
    help="For each search.",
)
@click.option("--threads", type=COUNT, metavar="K", help="[default: every core]")
def command(
    file: str,
    n: str | None,
    alpha: float,
    alternative: "Alternative",
    reference: "Reference",
    report: Path | None,
    as_json: bool,
    plot: Path | None,
    matchings: Path | None,
    proof: Path | None,
    save_study: Path | None,
    time_limit: float,
    threads: int | None,
    **flags: Any,
) -> None:
    """Does a finding depend on which matching was used? Find the exact range of Z and p.

    FILE is CSV, TSV, xlsx, xls, Parquet, Feather, Stata, SPSS, SAS or R (.rds, .RData); or a saved
    or built-in study.
    """
    from robustz.analysis import study_files
    from robustz.analysis.request import Request
    from robustz.analysis.robust_test import plot_kind
    from robustz.analysis.running import Interrupted, run_test
    from robustz.cli.console import Console
    from robustz.core.sizes import normalise_sizes
    from robustz.datasets.catalog import load_study

    sizes = None if n is None else normalise_sizes(n)
    request = Request(sizes, alpha, alternative, time_limit, threads, reference)
    console = Console(as_json)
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
    outputs = list(study_files.matching_paths(matchings).values()) if matchings else []
    study_files.refuse_to_overwrite(study, folder, outputs + ([report] if report else []))
    table, sample, _ = load_study(study, folder)
    try:
        with closing(console):
            test = run_test(table.frame, sample, request, console)
    except Interrupted as interrupted:
        console.finish(interrupted.test)
        raise
    console.finish(test)
    if plot:
        test.plot(plot)
        console.note(f"the plot is {plot}")
    if matchings:
        study_files.save_matchings(test, table.frame.index, matchings)
        console.note(f"the matchings are in {matchings}")
    if save_study:
        study_files.save_study(study, folder, save_study)
        console.note(
            f"the study is {save_study}; --n, --alpha, --alternative and --reference "
            "are not part of it"
        )
    if report:
        from robustz.analysis.publishing import write_report

        with closing(console):
            console.busy("the report")
            write_report(test, report, as_typed(click.get_current_context()), study.credit)
        console.note(f"the report is {report}")
    if proof:
        from robustz.analysis.proving import write_proofs

        with closing(console):
            console.busy("the proofs")
            write_proofs(test, proof, console.note)
        console.note(
            f"the proofs are {proof / 'min'} and {proof / 'max'}; run check_proof.py in each"
        )
