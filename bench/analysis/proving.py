"""Proofs of a test's two extremes."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from robustz.analysis.robust_test import RobustTest
from robustz.api import solve
from robustz.core.problem import SENSES
from robustz.proofs.folder import require_room, run_checker, write_proof
from robustz.proofs.proving import prove


def require_room_for_both(folder: Path) -> None:
    for sense in SENSES:
        require_room(folder / sense)


def write_proofs(test: RobustTest, folder: Path, note: Callable[[str], object]) -> None:
    require_room_for_both(folder)
    verdict, request = test._verdicts[-1], test._request
    for sense in SENSES:
        result = test._results.get((sense, verdict.n))
        result = result or solve(test.instance, verdict.n, sense, time_limit=request.time_limit)
        bound = verdict.z_max_bound if sense == "max" else verdict.z_min_bound
        known = replace(result, bound=bound)
        proof = prove(test.instance, verdict.n, sense, known, request.time_limit, request.cores)
        write_proof(proof, folder / sense, test._sample.about)
        if not (checked := run_checker(folder / sense)).is_proved:
            note(f"the checker refuses the proof of the {sense}imum. {checked.statement}")
        elif not proof.is_tight:
            note(f"for the {sense}imum, {proof.shortfall}")
