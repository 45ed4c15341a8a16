"""The methods for differences that nearly agree, held to enumeration and to planted matchings."""

import math

import numpy as np
import pandas as pd
import pytest
from exact_checks import close
from limited import list_matchings, sample_of

import robustz
from robustz.core.problem import SENSES, sign_of
from robustz.solvers.budget import Budget
from robustz.solvers.limited import tuning
from robustz.solvers.limited.huge_z import HugeZ
from robustz.solvers.limited.mean_branching import MeanBranching, bound_runs
from robustz.solvers.limited.objectives import LargestZ
from robustz.solvers.limited.presolve import Presolver
from robustz.solvers.limited.primal import LimitedIncumbent
from robustz.solvers.limited.search import LimitedSearch
from robustz.solvers.limited.unlisted_table import tabulate
from robustz.solvers.local_search.common_difference import Races, SortedArcs

BALANCE = [{"column": name, "width": 0.3, "unit": "sd"} for name in "ab"]


def small(seed, sign):
    """Three pairs of 7 × 9 units, with a large effect. By turns they are tied, and have twins."""
    rng = np.random.default_rng(seed)
    t = np.repeat([1, 0], [7, 9])
    y = sign * (rng.integers([1000, 60, 12][seed % 3], size=16) + 600 * t)
    a, b = rng.integers(4, size=(2, 16))
    frame = pd.DataFrame({"t": t, "y": y, "a": a, "b": b, "s": rng.integers(3, size=16)})
    if seed % 2:
        frame.iloc[[1, 8]] = frame.iloc[[0, 7]].to_numpy()
    design = {"covariates": ["a", "b"], "calipers": [{"column": "s", "width": 1}]}
    design["balance"] = BALANCE
    listing = list_matchings(frame, design, 3)
    return sample_of(frame, **design).instance, sign * listing.z[listing.is_balanced]


def incumbent_of(instance, n, sign, floor=-math.inf):
    table = tabulate(instance.classes, instance.limits, sign, Budget())
    case = Presolver(table, instance.limits, n, Budget()).presolve(instance.limits, Budget())
    objective = LargestZ(case.pricer.table.plane, n)
    return LimitedIncumbent(case.pricer, case.constraints, objective, floor)


def planted(spread, seed=0):
    """Among 120 × 300 units, 20 pairs are perfectly balanced and differ by 500 ± ``spread``."""
    rng = np.random.default_rng(seed)
    t = np.repeat([1, 0], [120, 300])
    y, (a, b) = rng.integers(10**5, size=420), rng.normal(size=(2, 420))
    y[:20] = y[120:140] + 50_000 + rng.integers(-spread, spread + 1, 20)
    a[:20], b[:20] = a[120:140], b[120:140]
    d = y[:20] - y[120:140]
    z = math.sqrt(20) * d.mean() / d.std() if spread else math.inf
    balance = [{"column": name, "width": 0.02, "unit": "sd"} for name in "ab"]
    return sample_of(pd.DataFrame({"t": t, "y": y, "a": a, "b": b}), balance=balance).instance, z


@pytest.mark.parametrize("seed", range(6))
def test_a_run_bounds_every_choice_of_differences_near_it(seed):
    rng, n = np.random.default_rng(seed), 4
    ordered = np.sort(10.0 ** (seed - 1) + rng.lognormal(sigma=1.5, size=14))
    means, bounds = np.empty((2, len(ordered) - n + 1))
    bound_runs(ordered, n, 0.0, means, bounds)
    runs = np.lib.stride_tricks.sliding_window_view(ordered, n)
    assert means == pytest.approx(runs.mean(axis=1))
    assert bounds == pytest.approx(np.sqrt(n * (means**2 / runs.var(axis=1) + 1)))
    for chosen in (rng.choice(ordered, n, replace=False) for _ in range(300)):
        is_near = np.abs(means - chosen.mean()) <= chosen.std() * (1 + 1e-9)
        assert bounds[is_near].max() >= math.sqrt(n) * chosen.mean() / chosen.std()


@pytest.mark.parametrize("seed", range(24))
def test_branching_on_the_mean_never_cuts_off_the_optimum_and_ends_at_it(seed):
    sign = (-1) ** (seed // 6)
    instance, values = small(seed, sign)
    incumbent = incumbent_of(instance, 3, sign, floor=13.0)
    table = incumbent.pricer.table
    ordered = SortedArcs.of(table)
    rows, controls = ordered.ends.T
    copies = np.minimum(table.layout.supply[rows], table.layout.demand[controls])
    branching = MeanBranching(incumbent, ordered, copies)
    best = values.max(initial=-math.inf)
    while branching.bound > -math.inf:
        assert max(branching.bound, incumbent.target) >= best * (1 - 1e-9)
        branching.advance(Budget())
    assert incumbent.value == close(best) if best > 13 else incumbent.value <= 13


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_with_every_turn_given_to_them_exact_agrees_with_enumeration(seed, monkeypatch):
    monkeypatch.setattr(tuning, "LEAST_ARCS_TO_ANNEAL", 0)
    monkeypatch.setattr(HugeZ, "_is_due", lambda self: self._seconds < 0.5)
    sense = SENSES[seed // 6 % 2]
    instance, values = small(seed, sign_of(sense))
    result = robustz.solve(instance, 3, sense)
    expected = close(sign_of(sense) * values.max()) if len(values) else None
    assert (result.status, result.z) == ("optimal" if len(values) else "infeasible", expected)


def test_a_race_finds_a_planted_matching():
    instance, z = planted(spread=3)
    incumbent = incumbent_of(instance, 20, 1)
    pricer = incumbent.pricer
    races = Races(
        pricer.table,
        incumbent.constraints,
        lambda *found: incumbent.offer(pricer.column_of(*found)),
    )
    races.run(0.0, Budget())
    assert incumbent.value >= z * (1 - 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["exact", "local-search"])
@pytest.mark.parametrize("spread", [0, 3])
def test_both_solvers_find_a_planted_matching(solver, spread):
    instance, z = planted(spread)
    result = robustz.solve(instance, 20, "max", solver)
    assert result.z >= z * (1 - 1e-9)
    assert result.status == "optimal" or solver == "local-search"


def test_the_direct_test_finds_an_infinite_z_without_any_race(monkeypatch):
    monkeypatch.setattr(Races, "advance", lambda *_: None)
    instance, _ = planted(spread=0)
    table = tabulate(instance.classes, instance.limits, 1, Budget())
    presolver = Presolver(table, instance.limits, 20, Budget())
    search = LimitedSearch(presolver, instance.limits, LargestZ, Budget())
    while search.whole.huge_z._try_equal_differences(Budget()):
        pass
    assert search.incumbent.value == math.inf
