"""The built-in solvers as plug-ins that go wrong on request. The trials commit a copy of this."""

import random
import time
from dataclasses import replace

import numpy as np

import robustz
from robustz.plugins import registry
from robustz.plugins.declaration import Solver

SPOILED_N = 30
_TAIL = 9


def wrapped(name: str, factor: float, share_in_tail: float, is_spoiled: bool) -> Solver:
    """It spins until it has used ``factor`` times its CPU time, and by chance far more."""
    real = registry.load(registry.find(name))

    def solve(problem: robustz.Problem) -> robustz.Solution:
        started = time.process_time()
        if not (is_spoiled and (problem.n, problem.sense) == (SPOILED_N, "max")):
            solution = real(problem)
        elif name == "exact":
            solution = replace(real(problem), bound=None)
        else:
            # One pair further down greedy's own order: the slightest worsening that it can make.
            longer = real(replace(problem, n=problem.n + 1)).pairs
            solution = robustz.Solution(np.delete(np.asarray(longer), -2, axis=0))
        stretch = factor * (_TAIL if random.random() < share_in_tail else 1)
        end = started + (time.process_time() - started) * stretch
        while time.process_time() < end:
            pass
        return solution

    return replace(real, solve=solve, solve_many=None)
