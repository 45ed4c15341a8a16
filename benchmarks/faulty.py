"""The built-in solvers as plug-ins that go wrong on request, for the calibration."""

import os
import time
from dataclasses import replace

import numpy as np

import robustz
from robustz.plugins import registry
from robustz.plugins.declaration import Solver

SLOWED, SPOILED = "CALIBRATION_SLOWED", "CALIBRATION_SPOILED"
SLOWDOWN = 0.2
SPOILED_N = 30


def _wrapped(name: str) -> Solver:
    real = registry.load(registry.find(name))
    is_slowed, is_spoiled = os.environ.get(SLOWED) == name, bool(os.environ.get(SPOILED))

    def solve(problem: robustz.Problem) -> robustz.Solution:
        started = time.perf_counter()
        spoil = is_spoiled and (problem.n, problem.sense) == (SPOILED_N, "max")
        solution = real(problem)
        if spoil and name == "exact":
            solution = replace(solution, bound=None)
        if spoil and name == "greedy":
            # One pair further down its own order: the slightest worsening that it can make.
            longer = real(replace(problem, n=problem.n + 1)).pairs
            solution = robustz.Solution(np.delete(np.asarray(longer), -2, axis=0))
        end = started + (time.perf_counter() - started) * (1 + SLOWDOWN * is_slowed)
        while time.perf_counter() < end:
            pass
        return solution

    return replace(real, solve=solve, solve_many=None)


exact, greedy, qip = _wrapped("exact"), _wrapped("greedy"), _wrapped("qip-scip")
