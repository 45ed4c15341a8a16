"""Taking a solver out of a run."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from robustz.helpers.errors import unknown_name
from robustz.helpers.files import write_atomically
from robustz.plugins.programs.command import PREFIX
from robustz.plugins.registry import REFERENCE_SOLVER
from robustz.store.folder import Run, locked, open_run, replace_run
from robustz.store.record import to_line

DROPPED = "dropped.jsonl"


def drop_solvers(folder: Path, labels: Collection[str]) -> int:
    """Move their records to a file of their own. Returns how many rows have gone."""
    open_run(folder)
    with locked(folder):
        run = open_run(folder)
        known = {*run.manifest.solvers, *(row.solver for row in run.rows)}
        # A program can be named by its command too.
        programs = {
            e.name: own for own, e in run.manifest.solvers.items() if e.name.startswith(PREFIX)
        }
        labels = [label if label in known else programs.get(label, label) for label in labels]
        for label in set(labels) - known:
            raise unknown_name("solver", label, sorted(known), f" in {folder}")
        kept, gone = [], []
        for record in run.records:
            if record.role != "solve" or record.solver not in labels:
                kept.append(record)
                continue
            gone.append(record)
            if record.method == REFERENCE_SOLVER:  # the others' gaps rest on its proofs
                kept.append(replace(record, role="reference"))
        manifest = run.manifest.without(labels)
        rest, earlier = Run(folder, manifest, kept), folder / DROPPED
        before = earlier.read_bytes() if earlier.exists() else b""
        # In this order, a command that is cut off loses nothing, and can be given again.
        write_atomically(folder / DROPPED, before + b"".join(map(to_line, gone)))
        replace_run(rest)
    return len(run.rows) - len(rest.rows)
