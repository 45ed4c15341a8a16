import math
import re

import pytest
from scipy.stats import norm

import robustz
from robustz.analysis.computing.verdict import judge, unproved
from robustz.paper import propositions
from robustz.paper.allowance import Gap, allowed_gap
from robustz.paper.bisection import bisect, search_by_enumeration
from robustz.paper.propositions import GreedyTiming, growth_claim
from robustz.paper.small_tables import SmallTable, random_tables

EVERY_PAIR = tuple((i, j) for i in range(3) for j in range(3))


@pytest.mark.parametrize("z", [-1.5, -0.3, 0.0, 1.1, 4.0, 45.0])
def test_the_allowed_gap_moves_p_by_alpha(z):
    assert norm.sf(z - allowed_gap(z, 0.05)) - norm.sf(z) == pytest.approx(0.05)


def test_no_gap_can_move_a_p_that_is_already_near_1():
    assert allowed_gap(-1.7, 0.05) == math.inf


def test_a_small_error_in_p_can_still_cross_alpha():
    gap = Gap("concrete", "greedy", "min", 26, -1.993, -1.614)
    assert gap.error_in_p == pytest.approx(norm.sf(1.614) - norm.sf(1.993))
    assert gap.changes_rejection(0.05)
    assert not gap.changes_rejection(0.1)


def test_the_listing_agrees_with_the_solver():
    for table, _ in zip(random_tables(4, 1, 0.6), range(30), strict=False):
        instance = robustz.Instance.from_pairs(*table)
        assert table.max_pairs == instance.max_pairs
        for n in range(2, table.max_pairs + 1):
            assert min(table.every_z(n)) == pytest.approx(robustz.solve(instance, n, "min").z)


def test_greedy_is_not_optimal_under_exact_matching():
    minima = propositions.under_exact_matching(SmallTable((1, 2, 4), (5, 7, 8), EVERY_PAIR), 3)
    assert minima == (pytest.approx(-3.01, abs=0.005), pytest.approx(-15.92, abs=0.005), False)
    claim = propositions.optimality_claim()
    assert not claim.holds
    smallest = SmallTable((0, 1), (2, 4), ((0, 0), (0, 1), (1, 0), (1, 1)))
    assert f"{smallest}; n = 2" in claim.finding
    assert re.findall(r"\d", str(smallest)) == ["0", "1", "2", "4"]


def test_a_table_outside_the_premises_is_no_counterexample():
    assert not propositions.under_exact_matching(
        SmallTable((1, 2, 4), (5, 7, 8), EVERY_PAIR[1:]), 3
    )
    assert not propositions.under_exact_matching(SmallTable((1, 2, 6), (5, 7, 8), EVERY_PAIR), 3)


def test_the_third_case_fails_only_below_the_largest_n():
    table = SmallTable((0, 3, 1), (0, 2, 0), ((0, 0), (0, 1), (1, 1), (2, 2)))
    assert min(map(sum, table.every_matching(2))) < 0
    assert propositions.misses_third_case(table, 2)
    claim = propositions.third_case_claim()
    assert not claim.holds
    assert str(table) in claim.finding
    assert ", and 0 of " in claim.finding


@pytest.mark.parametrize(("power", "holds"), [(1.0, True), (1.5, True), (2.0, False)])
def test_growth_is_judged_against_the_bound(power, holds):
    timings = [
        GreedyTiming(pairs=n * n, n=n, seconds=n ** (2 * power), peak_bytes=n * n)
        for n in (50, 99, 200)
    ]
    claim = growth_claim(timings)
    assert claim.holds == holds
    assert re.findall(r"\d\.\d\d", claim.finding) == [f"{power:.2f}", "1.50", "1.00"]


def test_the_bisection_rises_until_it_is_robust_and_falls_without_a_matching():
    def ask(n):
        return "no matching" if n > 94 else "robust" if n == 94 else "not robust"

    assert list(bisect(111, ask)) == [66, 89, 100, 94]


def test_the_bisection_can_pass_the_only_robust_n():
    pairs = (0, 3), (1, 1), (2, 3), (3, 0), (3, 3), (3, 4), (4, 1), (4, 3)
    search = search_by_enumeration(SmallTable((8, 9, 15, 7, 9), (5, 8, 1, 3, 6), pairs), 0.05)
    assert (search.robust_sizes, search.found, search.is_right) == ([2], None, False)


@pytest.mark.parametrize(
    ("z_min", "z_max", "is_absolute"),
    [
        (2, 2, True),
        (math.inf, math.inf, True),
        (2, 2.001, False),
        (50, 60, False),
        (-60, -50, False),
    ],
)
def test_absolute_robustness_is_not_an_effect_of_underflow(z_min, z_max, is_absolute):
    assert judge(9, z_min, z_max, 0.05).absolutely_robust is is_absolute


def test_absolute_robustness_is_unknown_while_the_bounds_differ():
    assert unproved(judge(9, 2, 2, 0.05), judge(9, 2, 3, 0.05)).absolutely_robust is None


def test_the_summary_names_absolute_robustness(cli, tmp_path):
    (tmp_path / "pairs.csv").write_text("t,y,k\n1,5,a\n0,1,a\n1,7,b\n0,2,b\n0,2,b\n")
    flags = "test", "pairs.csv", "--treatment", "t", "--outcome", "y", "--details"
    assert "absolutely robust" in " ".join(cli(*flags, "--exact", "k").out.split())
    assert "absolutely" not in cli(*flags).out
