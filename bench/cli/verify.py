from pathlib import Path

import click

from robustz.cli.common import CHECK_FAILED, FOLDER
from robustz.helpers.escaping import printable
from robustz.helpers.notes import print_note
from robustz.helpers.plurals import counted

_FAULTS_PRINTED = 50


@click.command("verify", short_help="Check a stored run, or a proof, again.")
@click.argument("folder", type=FOLDER, metavar="DIR")
@click.option(
    "--dataset", metavar="STUDY", help="Also check that the proof in DIR is about this study."
)
def command(folder: Path, dataset: str | None) -> int:
    """Check every stored matching, Z and bound of a run again; or check a proof.

    DIR is a run's folder, a proof's, or one that `robustz test --proof` wrote both proofs to.
    STUDY is a study file, or any other dataset that `robustz run` takes. Its rows may be in any
    order.
    """
    from robustz.core.problem import SENSES
    from robustz.proofs.folder import holds_a_proof

    both = [folder / sense for sense in SENSES]
    proofs = [folder] if holds_a_proof(folder) else both * any(map(holds_a_proof, both))
    if proofs:
        return _verify_proofs(proofs, dataset)
    if dataset:
        raise click.UsageError(f"--dataset is for a proof's folder, and {folder} holds no proof")
    return _verify_run(folder)


def _verify_proofs(folders: list[Path], dataset: str | None) -> int:
    from robustz.datasets.catalog import load
    from robustz.proofs.folder import run_checker
    from robustz.proofs.same_study import AGREEMENT, first_difference

    study = load(dataset, {}) if dataset else None
    for note in study.notes if study else ():
        print_note(note)
    for folder in folders:
        checked = run_checker(folder)
        click.echo(
            printable(f"{folder}:")
            + "\n"
            + "\n".join(map(printable, checked.statement.splitlines()))
        )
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


def _verify_run(folder: Path) -> int:
    from robustz.store.folder import open_run
    from robustz.store.verification import verify

    run = open_run(folder)
    faults = verify(run)
    for fault in faults[:_FAULTS_PRINTED]:
        click.echo(printable(fault))
    matchings = sum(record.matching is not None for record in run.records)
    click.echo(
        f"Checked {counted(len(run.records), 'record')} and {counted(matchings, 'matching')}: "
        f"{counted(len(faults), 'fault')}."
    )
    return CHECK_FAILED if faults else 0
