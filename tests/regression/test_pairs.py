"""The sequential test on solves in turns, on fixed samples."""

import math
from dataclasses import replace

import numpy as np
import pytest
from builders import record, run_of, timed

from robustz.regression.comparison import Side, compare
from robustz.regression.evidence import Thresholds
from robustz.regression.settling import MOST_PAIRS, adopt, confirm, judge_sequentially
from robustz.regression.significance import median_bounds


def side(records):
    return Side.of(run_of(records))


def sequentially(seed, factors, noise=0.05, tail=0.0, at_hand=0, deadline=math.inf):
    """The machine's speed swings widely from pair to pair. Also returns each request for pairs."""
    rng, asked = np.random.default_rng(seed), []
    shape = 2, MOST_PAIRS, len(factors)
    times = np.exp(rng.normal(0, 0.5, shape[1:]) + rng.normal(0, noise, shape))
    times *= np.where(rng.random(shape) < tail, 9, 1) * np.array(
        [[np.ones(len(factors))], [factors]]
    )

    def sides(first, end):
        return tuple(
            side(
                record(n=n + 2, repeat=k, time_s=0.01 * own[k, n])
                for k in range(first, end)
                for n in range(len(factors))
            )
            for own in times
        )

    def more(solvers, pairs):
        asked.append(pairs)
        return sides(at_hand, at_hand + pairs)

    known = sides(0, at_hand) if at_hand else None
    return judge_sequentially({"s"}, known, more, Thresholds(), deadline).get("s"), asked


def test_the_bounds_hold_however_often_one_looks():
    samples = np.random.default_rng(0).standard_cauchy((300, 60))
    missed = [any(median_bounds(s[:k], 0.05)[0] > 0 for k in range(1, 61)) for s in samples]
    assert 0 < np.mean(missed) <= 0.05


def test_the_bounds_are_those_of_the_mixture_of_sign_tests():
    # With all of m signs alike the evidence is (2^(m+1) − 1)/(m + 1), which passes 100 at m = 9.
    assert median_bounds(np.arange(8.0), 0.01) == (-math.inf, math.inf)
    assert median_bounds(np.arange(9.0), 0.01) == (0, 8)
    # With one exception in 14 it is 156, and with two it is 24.
    assert median_bounds(np.arange(14.0), 0.01) == (1, 12)


@pytest.mark.parametrize(
    ("factor", "noise", "tail", "verdict"),
    [
        (1, 0.05, 0, "cleared"),
        (1, 0.03, 1 / 3, "cleared"),
        (1.2, 0.05, 0, "slower"),
        (2, 0.03, 1 / 3, "slower"),
    ],
)
def test_pairs_are_added_until_the_test_decides(factor, noise, tail, verdict):
    found = [sequentially(seed, [factor], noise, tail) for seed in range(12)]
    assert {own.verdict for own, _ in found} == {verdict}
    assert np.median([asked[-1] for _, asked in found]) <= (62 if tail else 27)


def test_one_slow_value_among_many_is_named():
    own, _ = sequentially(0, [1] * 11 + [1.5])
    assert [finding.where for finding in own.slowdowns] == ["d max n=13"]


def test_the_pairs_at_hand_count_and_a_gain_is_seen():
    own, asked = sequentially(0, [0.5, 0.5], at_hand=12)
    assert (asked, own.gains[0].ratio) == ([], pytest.approx(0.5, abs=0.05))
    own, asked = sequentially(0, [2], at_hand=5)
    assert (asked, own.slowdowns[0].what[-22:]) == ([7], " in 12 pairs of solves")


def test_a_budget_that_ends_is_stated_with_what_was_found():
    own, asked = sequentially(0, [1.07], noise=1)
    result = compare(side(timed(0)), side(timed(1)), Thresholds())
    assert (asked[-1], adopt(result, {"s": own}, "9 s")) == (MOST_PAIRS, set())
    assert "budget of 9 s ended without a verdict: after 200 pairs" in result.cautions[0].what
    own, asked = sequentially(0, [1], at_hand=4, deadline=0)
    assert (own.verdict, asked) == ("open", [])


def contended(seed, cpu):
    return [
        replace(r, cpu_s=cpu * r.time_s, queued_s=r.time_s, time_s=(1 + cpu) * r.time_s)
        for r in timed(seed)
    ]


@pytest.mark.parametrize(("factor", "verdict"), [(1, "pass"), (1.3, "regression")])
def test_pairs_take_the_place_of_a_shared_cores_cautions(factor, verdict):
    result = compare(side(timed(0)), side(contended(1, 1.3)), Thresholds())
    assert result.verdict == "inconclusive"
    adopt(result, {"s": sequentially(0, [factor] * 8)[0]}, "")
    assert (result.verdict, [estimate.pairs for estimate in result.estimates]) == (verdict, [12])


@pytest.mark.parametrize(("looked", "is_settled"), [(1.3, True), (3, False)])
def test_pairs_dismiss_only_what_the_machine_could_have_done(looked, is_settled):
    result = compare(side(timed(0)), side(timed(1, (looked,) * 8)), Thresholds())
    assert bool(adopt(result, {"s": sequentially(0, [1] * 8)[0]}, "")) == is_settled
    assert (not result.regressions, "outside its code" in result.notes[0]) == (is_settled, True)


@pytest.mark.parametrize(
    ("second", "phrases"),
    [
        (contended(2, 1.3), ["held back", "was 1.3", "% slower (p = ", "shared core may be why"]),
        (timed(2), ["did not confirm", "its time was 1.00 times"]),
    ],
)
def test_a_second_measurement_says_what_it_found(second, phrases):
    base = side(timed(0))
    result = compare(base, side(timed(1, (1.3,) * 8)), Thresholds())
    confirm(result, (), lambda solvers: compare(base, side(second), Thresholds()))
    [caution] = result.cautions
    assert [phrase for phrase in phrases if phrase not in caution.what] == []
