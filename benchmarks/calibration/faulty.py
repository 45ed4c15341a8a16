"""The built-in solvers as plug-ins that go wrong on request, for the calibration."""

import os
import random
import time
from dataclasses import replace

import numpy as np

import robustz
from robustz.plugins import registry
from robustz.plugins.declaration import Solver

SLOWED, SPOILED = "CALIBRATION_SLOWED", "CALIBRATION_SPOILED"
SLOWDOWN = 0.2
SPOILED_N = 30
_TAIL, _SHARE_IN_TAIL = 9, 1 / 3


def _wrapped(name: str, factor: float = 1.0, tail: float = 0.0) -> Solver:
    """It spins until it has used ``factor`` times its CPU time, and by chance ``tail`` far more."""
    real = registry.load(registry.find(name))
    is_slowed, is_spoiled = os.environ.get(SLOWED) == name, bool(os.environ.get(SPOILED))

    def solve(problem: robustz.Problem) -> robustz.Solution:
        started = time.process_time()
        spoil = is_spoiled and (problem.n, problem.sense) == (SPOILED_N, "max")
        solution = real(problem)
        if spoil and name == "exact":
            solution = replace(solution, bound=None)
        if spoil and name == "greedy":
            # One pair further down its own order: the slightest worsening that it can make.
            longer = real(replace(problem, n=problem.n + 1)).pairs
            solution = robustz.Solution(np.delete(np.asarray(longer), -2, axis=0))
        stretch = factor * (1 + SLOWDOWN * is_slowed) * (_TAIL if random.random() < tail else 1)
        end = started + (time.process_time() - started) * stretch
        while time.process_time() < end:
            pass
        return solution

    return replace(real, solve=solve, solve_many=None)


exact, greedy, qip = _wrapped("exact"), _wrapped("greedy"), _wrapped("qip-scip")
exact_twofold, greedy_twofold, qip_twofold = (
    _wrapped(name, 2) for name in ("exact", "greedy", "qip-scip")
)
erratic, erratic_twofold = (_wrapped("exact", factor, _SHARE_IN_TAIL) for factor in (1, 2))
