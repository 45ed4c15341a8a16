"""Proofs of a test's two extremes."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from robustz.analysis.computing.analysis import Analysis
from robustz.api import solve
from robustz.core.problem import SENSES
from robustz.proofs.folder import require_room, run_checker, write_proof
from robustz.proofs.proving import prove


def require_room_for_both(folder: Path) -> None:
    for sense in SENSES:
        require_room(folder / sense)


def write_proofs(analysis: Analysis, folder: Path, note: Callable[[str], object]) -> None:
    require_room_for_both(folder)
    verdict, request, instance = analysis.last, analysis.request, analysis.sample.instance
    for sense in SENSES:
        result = analysis.results.get((sense, verdict.n))
        result = result or solve(instance, verdict.n, sense, time_limit=request.time_limit)
        bound = verdict.z_max_bound if sense == "max" else verdict.z_min_bound
        known = replace(result, bound=bound)
        proof = prove(instance, verdict.n, sense, known, request.time_limit, request.cores)
        write_proof(proof, folder / sense, analysis.sample.about)
        if not (checked := run_checker(folder / sense)).is_proved:
            note(f"the checker refuses the proof of the {sense}imum. {checked.statement}")
        elif not proof.is_tight:
            note(f"for the {sense}imum, {proof.shortfall}")
