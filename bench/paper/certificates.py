"""Proofs of what contradicts a publication, so that nobody need trust our solver for it."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from robustz.core.problem import SENSES, Sense
from robustz.datasets.catalog import Dataset
from robustz.paper.conclusions import Verdicts, against, true_verdicts
from robustz.paper.published import is_attainable, published
from robustz.proofs import check_proof
from robustz.proofs.folder import CLAIM, write_proof
from robustz.proofs.proving import solve_and_prove
from robustz.report.sheet import Cell, Column, Sheet

FOLDER, ACCEPTED = "proofs", "accepted"
_SECONDS = 60.0


class Needed(NamedTuple):
    dataset: str
    n: int
    sense: Sense
    purpose: str

    @property
    def folder(self) -> Path:
        return Path(FOLDER, f"{self.dataset}-{self.n}-{self.sense}")


def needed(found: Verdicts) -> Iterator[Needed]:
    for dataset, conclusion in published().claims.items():
        truth = true_verdicts(found, dataset)
        if faults := against(conclusion, truth):
            for n in sorted({conclusion.n, faults[0].n, faults[-1].n}):
                purpose = f"the conclusion: {conclusion.text}"
                yield from (Needed(dataset, n, sense, purpose) for sense in SENSES)
    truth = true_verdicts(found, "bike")
    for value in published().values["bike"]["ilp-grid"]:
        if verdict := truth.get(value.n):
            optimum = verdict.z_max if value.sense == "max" else verdict.z_min
            if not is_attainable(value, optimum):
                yield Needed("bike", value.n, value.sense, f"the ILP grid's value of {value.z}")


def write_proofs(found: Verdicts, datasets: Mapping[str, Dataset], out: Path) -> None:
    for each in needed(found):
        proof = solve_and_prove(datasets[each.dataset].instance, each.n, each.sense, _SECONDS)
        write_proof(proof, out / each.folder, datasets[each.dataset].about(each.dataset))


def proofs_sheet(found: Verdicts, out: Path) -> Sheet:
    """Checks each again, with our own copy of the checker: a run folder's code is never run."""
    rows: list[list[Cell]] = []
    for each in (each for each in needed(found) if (out / each.folder).is_dir()):
        z = bound = None
        try:
            check_proof.check(out / each.folder)
            claim, verdict = check_proof.parse((out / each.folder / CLAIM).read_bytes()), ACCEPTED
            check_proof.require(
                (claim["n"], claim["sense"]) == each[1:3], "it is of another extreme"
            )
            z, bound = float(claim["z"]), float(claim["bound"])
        except Exception as fault:
            verdict = f"REFUSED: {check_proof.describe(fault)}"
        rows.append([each.folder.as_posix(), each.purpose, z, bound, verdict])
    columns = [Column("folder"), Column("against"), Column("a matching's Z", ".6f")]
    columns += [Column("none passes", ".6f"), Column("the checker")]
    note = (
        "Each folder is named by its study, n and extreme. To check one in exact arithmetic, with "
        "nothing installed, run python FOLDER/check_proof.py FOLDER."
    )
    return Sheet("proofs", "Proofs of what contradicts the publications", columns, rows, note)
