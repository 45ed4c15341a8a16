"""`minlp-scip` and `minlp-gurobi`, held to enumeration."""

import math
from pathlib import Path

import gurobipy
import numpy as np
import pytest
from enumeration import KINDS, extremes, random_instances
from limited import list_matchings, random_table, sample_of

import robustz
from robustz import Instance
from robustz.core.problem import SENSES, sign_of
from robustz.core.statistic import exceeds
from robustz.solvers import minlp

# Without a start, so that it is the model that finds the matching.
COLD = {"start_share": 0}
RESOLVED = [kind for kind in KINDS if kind != "far from zero"]
both = pytest.mark.parametrize("solver", ["minlp-scip", "minlp-gurobi"])


def assert_agrees(solver, instance, n, sense, z, options=COLD):
    result = robustz.solve(instance, n, sense, solver, options=options)
    assert result.z == pytest.approx(z, rel=1e-6, abs=1e-6)
    assert not exceeds(sign_of(sense) * z, sign_of(sense) * result.bound)
    if abs(z) <= 7 * math.sqrt(n) or sign_of(sense) * z == math.inf:
        assert result.status == "optimal"


@both
@pytest.mark.parametrize("kind", RESOLVED)
def test_it_agrees_with_enumeration(solver, kind):
    for instance, expected in random_instances(5, kind, 5, largest=5):
        for (n, sense), z in expected.items():
            assert_agrees(solver, instance, n, sense, z)


@both
@pytest.mark.parametrize("limits", ["slack", "balance", "both"])
def test_it_agrees_with_enumeration_under_limits(solver, limits):
    rng = np.random.default_rng(0)
    impossible = binding = 0
    for number, kind in enumerate(RESOLVED * 2):
        frame, design = random_table(rng, kind, limits)
        instance = sample_of(frame, **design).instance
        n = int(rng.integers(2, instance.max_pairs + 1))
        listing = list_matchings(frame, design, n)
        values = listing.z[listing.meets(design.get("slack"))]
        options = COLD if number < len(RESOLVED) else {}
        if not len(values):
            impossible += 1
            assert robustz.solve(instance, n, "max", solver, options=options).status == "infeasible"
            continue
        binding += values.max() < listing.z.max()
        for sense in SENSES:
            assert_agrees(solver, instance, n, sense, getattr(values, sense)(), options)
    assert binding
    assert impossible or limits == "slack"


@both
@pytest.mark.parametrize("options", [COLD, {}])
@pytest.mark.parametrize(
    ("treated", "control", "least", "most"),
    [
        ([1, 1], [1, 1], 0, 0),
        ([2, 2], [1, 1], math.inf, math.inf),
        ([3, 5], [1, 3], math.sqrt(2), math.inf),
        ([0, 0], [0, 0, 1, 1], -math.inf, 0),
        ([1, 3], [1, 3, 0], 0, 3 * math.sqrt(2)),
    ],
)
def test_equal_differences_and_zeros(solver, options, treated, control, least, most):
    pairs = np.argwhere(np.ones((len(treated), len(control))))
    instance = Instance.from_pairs(treated, control, pairs)
    assert_agrees(solver, instance, 2, "min", least, options)
    assert_agrees(solver, instance, 2, "max", most, options)


@both
@pytest.mark.parametrize("kind", ["ties", "spread", "all negative"])
def test_the_worst_start_does_not_hide_the_optimum(solver, kind, monkeypatch):
    def worst(problem, share):
        return robustz.solve(problem.instance, problem.n, "min" if problem.sign > 0 else "max")

    monkeypatch.setattr(minlp, "_warm_start", worst)
    for instance, expected in random_instances(3, kind, 10, largest=3):
        for (n, sense), z in expected.items():
            assert_agrees(solver, instance, n, sense, z)


@both
@pytest.mark.parametrize(("treated", "control"), [([-52, -14], [5, 19]), ([0, 2], [1, 1])])
def test_instances_that_a_tighter_tolerance_gets_wrong(solver, treated, control, monkeypatch):
    pairs = [(0, 0), (0, 1), (1, 0), (1, 1)]
    instance = Instance.from_pairs(treated, control, pairs)
    for start in (pairs[::3], pairs[1:3]):
        given = robustz.solve(instance, 2, solver=lambda _, start=start: robustz.Solution(start))
        monkeypatch.setattr(minlp, "_warm_start", lambda *_, given=given: given)
        for (n, sense), z in extremes(treated, control, pairs).items():
            assert_agrees(solver, instance, n, sense, z)


@both
def test_an_outlier_widens_the_bound(solver):
    case = [2_030_000, 502, 262], [19, 750, 62, 280, 498], [(0, 4), (1, 0), (1, 3), (2, 3)]
    result = robustz.solve(Instance.from_pairs(*case), 2, "min", solver, options=COLD)
    assert result.status == "feasible"
    assert result.bound < extremes(*case)[2, "min"]


@both
def test_a_z_beyond_its_precision_gets_no_false_bound(solver):
    for instance, expected in random_instances(5, "far from zero", 5, largest=5):
        for (n, sense), z in expected.items():
            bound = robustz.solve(instance, n, sense, solver, options=COLD).bound
            assert not exceeds(sign_of(sense) * z, sign_of(sense) * bound)


@pytest.mark.parametrize(
    ("solver", "stop", "taken"),
    [
        ("minlp-scip", {"limits/nodes": 0}, "1/1 feasible solution given"),
        ("minlp-gurobi", {"SolutionLimit": 1}, "Loaded user MIP start"),
    ],
)
def test_the_back_end_takes_the_start_and_a_stopped_solve_keeps_it(solver, stop, taken):
    instance = robustz.load_dataset("synthetic", size=30, density=0.2)
    result = robustz.solve(instance, 10, "min", solver, options={"parameters": stop, "log": "log"})
    assert taken in Path("log").read_text()
    assert (result.status, result.z) == ("feasible", pytest.approx(result.details["start"]))
    assert result.message.startswith("stopped at")
    assert result.bound <= robustz.solve(instance, 10, "min").z


def test_a_model_that_is_too_large_is_not_begun(monkeypatch):
    instance = robustz.load_dataset("synthetic", size=30, density=0.2)
    monkeypatch.setattr(minlp, "_MOST_VARIABLES_A_SECOND", instance.classes.size / 7.5)
    result = robustz.solve(instance, 10, solver="minlp-scip", time_limit=5)
    assert (result.status, result.z) == ("timeout", None)
    assert "needs a limit of 8 s" in result.message
    monkeypatch.setattr(minlp, "_MOST_VARIABLES", instance.classes.size - 1)
    assert robustz.solve(instance, 10, solver="minlp-scip").status == "unavailable"


def test_a_refusing_licence_does_not_pass_the_start_off_as_a_result(monkeypatch):
    class Limited(gurobipy.Model):
        def optimize(self, *callback):
            self.update()
            if self.NumVars > 50:
                raise gurobipy.GurobiError(gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED, "too large")
            super().optimize(*callback)

    monkeypatch.setattr(gurobipy, "Model", Limited)
    instance = robustz.load_dataset("synthetic", size=30, density=0.2)
    result = robustz.solve(instance, 10, solver="minlp-gurobi")
    assert (result.status, result.z) == ("unavailable", None)
    assert "licence" in result.message
