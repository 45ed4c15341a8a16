from pathlib import Path
from typing import TYPE_CHECKING

import click

from robustz.cli.common import CHECK_FAILED, COUNT, FOLDER, POSITIVE
from robustz.helpers.notes import print_note

if TYPE_CHECKING:
    from robustz.core.problem import Sense


@click.command("prove", short_help="Write a proof of an extreme that anyone can check.")
@click.option("--dataset", required=True, metavar="NAME", help="As for `robustz run`.")
@click.option("--n", metavar="N|max", help="[default: max, or a library problem's own]")
@click.option(
    "--sense",
    type=click.Choice(["max", "min"]),
    help="[default: max, or a library problem's own]",
)
@click.option("--out", type=FOLDER, required=True, metavar="DIR")
@click.option(
    "--time-limit",
    type=POSITIVE,
    default=300.0,
    show_default=True,
    metavar="S",
    help="For the search. The certificate gets as long again, and at least 30 s.",
)
@click.option("--threads", type=COUNT, metavar="K", help="[default: every core]")
def command(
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
    import shlex

    from robustz.core.sizes import one_size
    from robustz.datasets.catalog import load
    from robustz.helpers.escaping import printable
    from robustz.proofs.folder import CHECKER, require_room, run_checker, write_proof
    from robustz.proofs.proving import solve_and_prove
    from robustz.solvers.budget import every_core

    require_room(out)
    loaded = load(dataset, {})
    for note in loaded.notes:
        print_note(note)
    instance, own = loaded.instance, loaded.problem
    size = own.n if own and n is None else one_size(n or "max", instance.max_pairs)
    sense = sense or (own.sense if own else "max")
    proof = solve_and_prove(instance, size, sense, time_limit, threads or every_core())
    write_proof(proof, out, loaded.about(dataset))
    checked = run_checker(out)
    click.echo(checked.statement)
    if not proof.is_tight:
        print_note(proof.shortfall)
    again = shlex.join(["python", str(out / CHECKER), str(out)])
    click.echo(printable(f"To check it again: {again}"))
    return 0 if checked.is_proved else CHECK_FAILED
