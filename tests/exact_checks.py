"""Calling the exact solver with a chosen oracle, and holding it to enumeration."""

import pytest

import robustz
from robustz import Problem
from robustz.core.checker import score
from robustz.solvers import exact

ORACLES = ("paths", "simplex")


def close(z):
    return pytest.approx(z, rel=1e-6, abs=1e-6)


def solve_all(instance, sense, oracle="auto", **limits):
    problems = {
        n: Problem(instance, n, sense, options={"oracle": oracle}, **limits)
        for n in range(2, instance.max_pairs + 1)
    }
    answers = exact.solve_many(list(problems.values())) if problems else []
    return {n: score(problems[n], solution) for n, solution in answers}


def assert_matches_enumeration(instance, expected):
    for oracle in ORACLES:
        for sense in ("max", "min"):
            for n, shared in solve_all(instance, sense, oracle).items():
                alone = robustz.solve(instance, n, sense, options={"oracle": oracle})
                for result in (shared, alone):
                    assert (result.status, result.z) == ("optimal", close(expected[n, sense]))
    assert instance.max_pairs == max((n for n, _ in expected), default=instance.max_pairs)
