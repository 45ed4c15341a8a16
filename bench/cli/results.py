"""The commands that work on results, so that others can read and check them.

`report`, `merge`, `drop`, `export` and `fold-in` take stored runs. `prove` and `verify` show that
a result is right without trusting the solver that found it.
"""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING

import click

from robustz.cli.common import CHECK_FAILED, COUNT, FOLDER, POSITIVE, PROBABILITY
from robustz.helpers.text import counted, note_stored_outcomes, print_note, printable

if TYPE_CHECKING:
    from robustz.core.problem import Sense
    from robustz.datasets.catalog import Dataset

_FAULTS_PRINTED = 50


@click.command("report", short_help="Write a run's report.")
@click.argument("folder", type=FOLDER, metavar="DIR")
@click.option(
    "--alpha",
    type=PROBABILITY,
    default=0.05,
    show_default=True,
    metavar="A",
    help="The significance level.",
)
@click.option("--out", type=FOLDER, metavar="DIR", help="[default: the run folder]")
def report_command(folder: Path, alpha: float, out: Path | None) -> None:
    """Write a run's HTML report, with Markdown, LaTeX and image exports."""
    from robustz.paper.reproduction import is_reproduction, paper_report
    from robustz.report.run_report import run_report
    from robustz.report.sheet import Sheet
    from robustz.store.folder import open_run

    run = open_run(folder)
    page = paper_report(run, alpha) if is_reproduction(run) else run_report(run, alpha)
    for alert in page.alerts:
        click.echo(printable(alert), err=True)
    for section in page.sections:
        if isinstance(section, Sheet) and section.name == "leaderboard":
            click.echo(section.terminal())
    written = page.export(out or folder, "report")
    click.echo(f"The report is {written}, with tables/ and figures/ beside it.")


@click.command("merge", short_help="Join runs into one, for one report.")
@click.argument("runs", type=FOLDER, nargs=-1, required=True, metavar="RUN...")
@click.option("--out", type=FOLDER, required=True, metavar="DIR", help="A new run folder.")
def merge_command(runs: tuple[Path, ...], out: Path) -> None:
    """Join runs into a new one, and say where their machines or their settings differ.

    A solver's further seeds and problems join its rows. If it had other code, options or time
    limits on the same data, it gets a label of its own. The runs stay as they are.
    """
    from robustz.store.folder import TABLE
    from robustz.store.merging import merge

    merged = merge(runs, out)
    for note in merged.manifest.merge_notes:
        click.secho(printable(note), err=True, bold=True)
    if merged.manifest.has_users_data:
        note_stored_outcomes(out)
    click.echo(f"{counted(len(merged.rows), 'row')} in {out / TABLE}")


@click.command("drop", short_help="Take a solver out of a run.")
@click.argument("folder", type=FOLDER, metavar="DIR")
@click.option(
    "--solver", "solvers", multiple=True, required=True, metavar="LABEL", help="As in the results."
)
def drop_command(folder: Path, solvers: tuple[str, ...]) -> None:
    """Take a solver's rows out of a run. The others, and their gaps to the optimum, stay."""
    from robustz.store.folder import DROPPED, drop_solvers

    count = drop_solvers(folder, solvers)
    click.echo(f"Dropped {counted(count, 'row')}. The records are kept in {folder / DROPPED}.")


@click.command("export", short_help="Write an instance, or a run's matchings, as text.")
@click.option("--dataset", metavar="NAME", help="As for `robustz run`.")
@click.option("--run", type=FOLDER, metavar="DIR", help="A run folder, or `library`.")
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    required=True,
    metavar="FILE.txt|DIR",
    help="A file for --dataset, or a folder for --run.",
)
def export_command(dataset: str | None, run: Path | None, out: Path) -> None:
    """Write an instance to a file, or a run's matchings to a folder.

    An instance comes with its limits, in the form that a `cmd:` solver reads. That file is a
    dataset too: give it to `robustz run --dataset`. `--run library` writes the matchings of the
    best known values.
    """
    if dataset and not run:
        _export_instance(dataset, out)
    elif run and not dataset:
        _export_matchings(run, out)
    else:
        raise click.UsageError("give either --dataset or --run")


def _export_matchings(run: Path, out: Path) -> None:
    from robustz.store.folder import open_run
    from robustz.store.matchings import INDEX, described_matchings, write_matchings
    from robustz.sweep.library_records import described_records, problems_named

    names = problems_named(run)
    matchings = described_records(names) if names else described_matchings(open_run(run))
    if not (count := write_matchings(matchings, out)):
        raise click.UsageError(f"{run} holds no matching")
    click.echo(f"Wrote {counted(count, 'matching')} to {out}. {out / INDEX} lists them.")


def _export_instance(dataset: str, out: Path) -> None:
    from robustz.core.instance_file import SIGNATURE, to_text
    from robustz.datasets.catalog import INSTANCE_SUFFIX
    from robustz.helpers.files import require_replaceable, write_output

    if out.suffix.lower() != INSTANCE_SUFFIX:
        raise click.UsageError(f"--out needs a name that ends in {INSTANCE_SUFFIX}, not {out}")
    require_replaceable(out, SIGNATURE)  # a study's own table may well end in .txt too
    loaded = _load(dataset)
    instance = loaded.instance
    write_output(out, to_text(instance), SIGNATURE)
    if loaded.is_users:
        note_stored_outcomes(out)
    if problem := loaded.problem:
        what_to_solve = f"The problem is the {problem.sense}imum at n = {problem.n:,}."
    else:
        what_to_solve = f"The largest n is {instance.max_pairs:,}."
    limits = counted(len(instance.limits), "limit")
    click.echo(f"Wrote {out}: {instance.pair_count:,} allowed pairs and {limits}. {what_to_solve}")


@click.command("fold-in", short_help="Record a run's better values in the library.")
@click.argument("folder", type=FOLDER, metavar="DIR")
@click.option(
    "--by",
    metavar="NAME",
    help="Who found them; in a run with solvers of your own, only for those.  [default: the label]",
)
@click.option(
    "--retag", is_flag=True, help="Also tag the problems on which `exact` had 60 s or 600 s."
)
def fold_in_command(folder: Path, by: str | None, retag: bool) -> None:
    """Check a run's best matchings again, and record those that beat the best known values.

    They go into the library's own file, or into the one that ROBUSTZ_BEST_KNOWN names, and
    their matchings into a folder beside it. `robustz verify library` checks them all again.
    """
    from robustz.datasets.library import best_known_file
    from robustz.store.folder import open_run
    from robustz.sweep.library_records import fold_in

    changes = fold_in(open_run(folder), by, retag)
    for change in changes:
        click.echo(printable(change))
    click.echo(
        f"Wrote {best_known_file()}" if changes else "Nothing in the run beats what is known."
    )


@click.command("prove", short_help="Write a proof of an extreme that anyone can check.")
@click.option("--dataset", required=True, metavar="NAME", help="As for `robustz run`.")
@click.option("--n", metavar="N|max", help="[default: max, or a library problem's own]")
@click.option(
    "--sense",
    type=click.Choice(["max", "min"]),
    help="[default: max, or a library problem's own]",
)
@click.option("--out", type=FOLDER, required=True, metavar="DIR", help="The proof's folder.")
@click.option(
    "--time-limit",
    type=POSITIVE,
    default=300.0,
    show_default=True,
    metavar="S",
    help="For the search. The certificate gets as long again, and at least 30 s.",
)
@click.option("--threads", type=COUNT, metavar="K", help="[default: every core]")
def prove_command(
    dataset: str,
    n: str | None,
    sense: "Sense | None",
    out: Path,
    time_limit: float,
    threads: int | None,
) -> int:
    """Find the largest or smallest Z, write a proof of it to DIR, and check that proof.

    DIR holds the outcomes, so share it only where you would share the data. Anyone can
    check it again with `python DIR/check_proof.py DIR`, which needs no installed package.
    """
    from robustz.core.problem import one_size
    from robustz.proofs.folder import CHECKER, require_room, run_checker, write_proof
    from robustz.proofs.proving import solve_and_prove
    from robustz.solvers.budget import every_core

    require_room(out)
    loaded = _load(dataset)
    instance = loaded.instance
    problem = loaded.problem  # only a problem of the library has an n and a sense of its own
    size = problem.n if problem and n is None else one_size(n or "max", instance.max_pairs)
    sense = sense or (problem.sense if problem else "max")
    proof = solve_and_prove(instance, size, sense, time_limit, threads or every_core())
    write_proof(proof, out, loaded.about(dataset))
    note_stored_outcomes(out)
    checked = run_checker(out)
    click.echo(checked.statement)
    if not proof.is_tight:
        print_note(proof.shortfall)
    again = shlex.join(["python", str(out / CHECKER), str(out)])
    click.echo(printable(f"To check it again: {again}"))
    return 0 if checked.is_proved else CHECK_FAILED


@click.command("verify", short_help="Check a stored run, the library, or a proof.")
@click.argument("folder", type=FOLDER, metavar="DIR")
@click.option(
    "--dataset", metavar="STUDY", help="Also check that the proof in DIR is about this study."
)
def verify_command(folder: Path, dataset: str | None) -> int:
    """Check every stored matching, Z and bound of a run again; or check a proof.

    DIR is a run's folder, a proof's, or one that `robustz test --proof` wrote both proofs to.
    STUDY is a study file, or any other dataset that `robustz run` takes. Its rows may be in any
    order. `library` in place of DIR checks the matching of every best known value, and
    `library:NAME` that of one problem, or those with a tag.
    """
    from robustz.core.problem import SENSES
    from robustz.proofs.folder import holds_a_proof
    from robustz.sweep.library_records import problems_named

    both = [folder / sense for sense in SENSES]
    for proofs in ([folder], both):
        if any(map(holds_a_proof, proofs)):
            return _verify_proofs(proofs, dataset)
    if dataset:
        raise click.UsageError(f"--dataset is for a proof's folder, and {folder} holds no proof")
    if names := problems_named(folder):
        return _verify_library(names)
    return _verify_run(folder)


def _verify_proofs(folders: list[Path], dataset: str | None) -> int:
    """Check each proof and, if a dataset is named, that the proof is about it."""
    from robustz.proofs.folder import run_checker
    from robustz.proofs.same_study import AGREEMENT, first_difference

    study = _load(dataset) if dataset else None
    for folder in folders:
        checked = run_checker(folder)
        for line in (f"{folder}:", *checked.statement.splitlines()):
            click.echo(printable(line))
        if not checked.is_proved:
            return CHECK_FAILED
        if study is None:
            click.echo("Its instance was not compared with a study; --dataset does that.")
        elif difference := first_difference(folder, study.instance, study.rows):
            click.echo(printable(f"NOT ABOUT {dataset}: {difference}."))
            return CHECK_FAILED
        else:
            click.echo(printable(f"Its instance is that of {dataset}: {AGREEMENT}."))
    return 0


def _verify_library(names: list[str]) -> int:
    from robustz.sweep.library_records import record_faults

    faults = list(record_faults(names))
    for fault in faults:
        click.echo(printable(fault))
    checked = counted(len(names), "best known value")
    click.echo(f"Checked {checked}: {counted(len(faults), 'fault')}.")
    return CHECK_FAILED if faults else 0


def _verify_run(folder: Path) -> int:
    from robustz.store.alerts import unfinished_alerts
    from robustz.store.folder import open_run
    from robustz.store.verification import verify

    run = open_run(folder)
    faults = verify(run)
    for fault in faults[:_FAULTS_PRINTED]:
        click.echo(printable(fault))
    for alert in unfinished_alerts(run):
        click.secho(printable(alert), err=True, bold=True)
    matchings = sum(record.matching is not None for record in run.records)
    click.echo(
        f"Checked {counted(len(run.records), 'record')} and {counted(matchings, 'matching')}: "
        f"{counted(len(faults), 'fault')}."
    )
    return CHECK_FAILED if faults else 0


def _load(dataset: str) -> "Dataset":
    """Load a dataset, and print its notes."""
    from robustz.datasets.catalog import load

    loaded = load(dataset, {})
    for note in loaded.notes:
        print_note(note)
    return loaded


COMMANDS = (
    report_command,
    merge_command,
    drop_command,
    export_command,
    fold_in_command,
    prove_command,
    verify_command,
)
