"""Draws are uniform over whole matchings, and say when they may not be."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from limited import all_matchings, distances_of, in_full, middle_sized, random_table, sample_of
from ranged import never_listing
from scipy import stats

import robustz
from robustz.analysis.computing.chance import mixing_of
from robustz.core.classes import ClassCounts
from robustz.core.limits import breach
from robustz.datasets.sample import Sample
from robustz.solvers.budget import Budget
from robustz.solvers.draws import sampler, tuning

# Each table is drawn from once with a fixed seed, and about a hundred are tested.
LEAST_P = 1e-4


def key(pairs):
    return tuple(sorted(map(tuple, pairs.tolist())))


def enumerated(sample, n):
    graph, instance = sample.instance.classes, sample.instance
    allowed = np.zeros((len(instance.treated_outcomes), len(instance.control_outcomes)), bool)
    allowed[tuple(instance.pairs.T)] = True
    return [
        key(pairs)
        for pairs in all_matchings(allowed, n)
        if not breach(instance.limits, graph, ClassCounts(graph.locate(pairs), np.ones(n, int)))
    ]


def assert_uniform(sample, n, matchings):
    count = max(20 * len(matchings), 600)
    # Draws in a row are a little alike, which a chi-square would take for a bias.
    by_chain = sorted(sample.uniform_matchings(n, 3 * count, 0), key=lambda draw: draw[0])
    found = Counter(key(pairs) for _, pairs in by_chain[::3])
    assert found.total() == count
    assert found.keys() == set(matchings)
    assert stats.chisquare(list(found.values())).pvalue > LEAST_P


@pytest.mark.slow
@pytest.mark.parametrize("fewer", [0, 1, 2], ids=["largest n", "one less", "two less"])
@pytest.mark.parametrize("limits", ["slack", "balance", "both"])
def test_draws_are_uniform_on_random_tables(limits, fewer):
    rng, tested = np.random.default_rng(fewer), 0
    while tested < 10:
        frame, design = random_table(rng, "ties", limits)
        sample = sample_of(frame, **design)
        n = sample.instance.max_pairs - fewer
        if n >= 2 and len(matchings := enumerated(sample, n)) > 1:
            assert_uniform(sample, n, matchings)
            tested += 1


@pytest.mark.slow
@pytest.mark.parametrize("limits", ["slack", "balance", "both"])
def test_draws_are_uniform_without_a_list_of_the_pairs(limits, monkeypatch):
    # Most pairs can then only be asked for blindly, and many tries end at the second caliper.
    monkeypatch.setattr(tuning, "MOST_NEIGHBOURS", 0)
    monkeypatch.setattr(tuning, "LEAST_NEIGHBOURS_PER_ROW", 1)
    rng, tested = np.random.default_rng(7), 0
    while tested < 6:
        frame, design = random_table(rng, "ties", limits)
        frame["r"] = rng.integers(4, size=len(frame))
        design["calipers"] += [{"column": "r", "width": 2}] * (tested % 3 > 0)
        with never_listing():
            sample = sample_of(frame, **design)
            n = sample.instance.max_pairs - tested % 2
            if n >= 2 and len(matchings := enumerated(sample, n)) > 3:
                assert_uniform(sample, n, matchings)
                tested += 1


@pytest.mark.slow
@pytest.mark.parametrize("fewer", [0, 1, 2], ids=["largest n", "one less", "two less"])
@pytest.mark.parametrize("calipers", [1, 2])
def test_draws_are_uniform_with_sweeps_of_switches(calipers, fewer, monkeypatch):
    monkeypatch.setattr(tuning, "LEAST_PAIRS_TO_SWEEP", 0)
    monkeypatch.setattr(tuning, "MOST_TRIES", 2)
    swept, sweep = set(), sampler.sweep
    monkeypatch.setattr(sampler, "sweep", lambda *given: (swept.add(tested), sweep(*given)))
    rng, tested = np.random.default_rng(fewer), 0
    while tested < 4:
        frame = pd.DataFrame(rng.integers(5, size=(10, 2)), columns=["a", "r"])
        frame["t"], frame["y"] = [1] * 5 + [0] * 5, 0
        design = [{"column": "a", "width": 1}, {"column": "r", "width": 2}][:calipers]
        with never_listing():
            sample = sample_of(frame, calipers=design)
            n = sample.instance.max_pairs - fewer
            if n >= 2 and len(matchings := enumerated(sample, n)) > 3:
                assert_uniform(sample, n, matchings)
                tested += 1
    assert len(swept) == 4


def test_draws_do_not_depend_on_the_threads(monkeypatch):
    monkeypatch.setattr(tuning, "LEAST_PAIRS_FOR_THREADS", 0)
    sample = sample_of(middle_sized(0), covariates=["a", "b"], slack=0.2)
    one, two = (
        [(k, key(pairs)) for k, pairs in sample.uniform_matchings(25, 30, 0, Budget(threads=count))]
        for count in (1, 2)
    )
    assert one == two
    assert len(set(one)) == 30


@pytest.mark.parametrize("slack", [None, 0.9])
@pytest.mark.parametrize("fewer", [0, 1])
def test_draws_are_uniform_over_strata_that_leave_treated_units_over(slack, fewer):
    frame = pd.DataFrame({"t": [1] * 6 + [0] * 5, "y": 0, "a": [0, 1, 2, 0, 2, 1, 0, 2, 1, 0, 3]})
    frame["k"] = [0, 0, 0, 1, 1, 2, 0, 0, 1, 2, 2]
    sample = sample_of(frame, exact=["k"], covariates=["a"], slack=slack)
    assert sample.instance.max_pairs == 4
    assert_uniform(sample, 4 - fewer, enumerated(sample, 4 - fewer))


def test_many_strata_take_no_more_steps_than_their_pairs_call_for(monkeypatch):
    steps, advance = [], sampler.advance
    monkeypatch.setattr(
        sampler, "advance", lambda *given: steps.append(advance(*given)) or steps[-1]
    )
    frame = pd.DataFrame(
        {"t": [1, 1, 0] * 400, "k": np.arange(1200) // 3, "y": np.sin(range(1200))}
    )
    assert robustz.robust_test(frame, "t", "y", exact="k", draws=200).draws.mixed
    assert sum(taken for *_, taken in steps) < 200 * 400 * 50


@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("slack", [None, 0, 0.9])
def test_tied_units_are_drawn_unit_by_unit(n, slack):
    a = [0, 0, 0, 3, 1, 1, 1, 2, 4]
    frame = pd.DataFrame({"t": [1] * 4 + [0] * 5, "y": 0, "a": a})
    sample = sample_of(frame, covariates=["a"], slack=slack, calipers=[{"column": "a", "width": 2}])
    assert sample.instance.classes.size < sample.instance.pair_count / 2
    assert_uniform(sample, n, enumerated(sample, n))


def rings(lengths, slack=None):
    """Each has two matchings of all its units, which share no pair."""
    size, firsts = sum(lengths), np.cumsum([0, *lengths])
    turned = np.concatenate(
        [k + np.roll(range(n), 1) for k, n in zip(firsts, lengths, strict=False)]
    )
    pairs = pd.DataFrame(
        {
            "treated": np.tile(range(size), 2) + 1,
            "control": np.concatenate([range(size), turned]) + size + 1,
            "distance": np.repeat([1, 2], size),
        }
    )
    frame = pd.DataFrame({"t": np.repeat([1, 0], size), "y": np.arange(2 * size) ** 2})
    matchings = [[]]
    for first, end in pairwise(firsts):
        ways = [[(k, partner[k]) for k in range(first, end)] for partner in (range(size), turned)]
        matchings = [old + way for old in matchings for way in ways]
    most = np.inf if slack is None else slack * size
    kept = [key(np.array(each)) for each in matchings if sum(a != b for a, b in each) <= most]
    return sample_of(frame, (pairs, "pairs"), slack=slack), size, kept


@pytest.mark.parametrize(
    ("lengths", "slack", "count"),
    [([3], None, 2), ([200], None, 2), ([3, 5, 8, 40], None, 16), ([3, 5, 8, 40], 0.8, 10)],
)
def test_draws_turn_rings_in_which_no_two_pairs_can_swap(lengths, slack, count):
    sample, n, matchings = rings(lengths, slack)
    assert len(matchings) == count
    assert_uniform(sample, n, matchings)


def test_draws_cross_between_the_parts_that_balance_leaves():
    """The balanced sets of controls share no unit, and are not equally many."""
    a = [0, 0, -1, 1, -3, 3, 3, -7, 7]
    frame = pd.DataFrame({"t": [1] * 2 + [0] * 7, "y": 0, "a": a})
    sample = sample_of(frame, balance=[{"column": "a", "width": 0}])
    matchings = enumerated(sample, 2)
    assert len(matchings) == 8
    assert_uniform(sample, 2, matchings)


def test_draws_beside_an_own_matching_keep_its_treated_units():
    frame = middle_sized(1, 5, 6).assign(set=[1, 2, None, 3, None, 3, None, 1, 2, None, None])
    sample = sample_of(frame, covariates=["a", "b"], set_column="set")
    matchings = enumerated(sample, 3)
    assert len(matchings) > 5
    assert {tuple(unit for unit, _ in each) for each in matchings} == {(0, 1, 3)}
    assert_uniform(sample, 3, matchings)


def test_a_larger_table_has_the_distribution_of_rejection_sampling():
    frame, rng = middle_sized(2, 8, 20), np.random.default_rng(0)
    sample = sample_of(
        frame, covariates=["a", "b"], slack=1.5, balance=[{"column": "a", "width": 0.2}]
    )
    distances, a = distances_of(frame, ["a", "b"]), frame.a.to_numpy()
    controls = rng.random((300_000, 20)).argsort(axis=1)[:, :8]
    totals = distances[np.arange(8), controls].sum(axis=1)
    most = 2.5 * distances[tuple(sample.closeness.closest(8).T)].sum()
    is_kept = (totals <= most) & (abs(a[:8].mean() - a[8 + controls].mean(axis=1)) <= 0.2)
    assert 2000 < is_kept.sum() < 60_000
    drawn = np.array([pairs for _, pairs in sample.uniform_matchings(8, 3000, 0)])
    for values in (distances, np.multiply.outer(frame.y[:8].to_numpy(), frame.y[8:].to_numpy())):
        ours = values[drawn[..., 0], drawn[..., 1]].sum(axis=1)
        theirs = values[np.arange(8), controls[is_kept]].sum(axis=1)
        assert stats.ks_2samp(ours, theirs).pvalue > 0.001


def draws_of(frame, **options):
    options = {"covariates": ["a", "b"], "slack": 0.3, "draws": 200} | options
    return robustz.robust_test(frame, "t", "y", **options).draws


@pytest.mark.slow
def test_draws_follow_the_seed_alone():
    frame = middle_sized(0, 15, 25)
    first = draws_of(frame, threads=1)
    assert (first.count, first.mixed) == (200, True)
    assert 80 < first.effective_count <= 200
    assert first.z.low < first.z.median < first.z.high
    assert first == draws_of(frame.sample(frac=1, random_state=0), threads=2, time_limit=7)
    assert first.z != draws_of(frame, seed=1).z
    assert draws_of(frame, draws=0) is None
    with pytest.raises(robustz.InputError, match="whole number"):
        draws_of(frame, draws=-1)


def test_no_outcome_changes_which_matchings_are_drawn():
    def drawn(frame):
        sample = sample_of(frame.assign(who=range(len(frame))), id="who", covariates=["b"], slack=1)
        return [key(pairs) for _, pairs in sample.uniform_matchings(10, 40, 0)]

    frame = middle_sized(0, 12, 15)
    assert drawn(frame) == drawn(frame.assign(y=frame.y.to_numpy()[::-1] > 1))


def test_the_share_that_rejects_is_that_of_all_matchings():
    frame = middle_sized(3, 4, 6, effect=1.5)
    test = robustz.robust_test(frame, "t", "y", n="max", draws=4000, alternative="greater")
    y, pairs = frame.y.to_numpy(), all_matchings(np.ones((4, 6), bool), 4)
    differences = y[pairs[..., 0]] - y[4 + pairs[..., 1]]
    z = 2 * differences.mean(axis=1) / differences.std(axis=1)
    share = np.mean(z * np.sqrt(3 / 4) > stats.t.isf(0.05, 3))
    assert 0.1 < share < 0.9
    assert test.draws.share_rejecting == pytest.approx(share, abs=0.03)
    assert np.mean(z < test.draws.z.median) == pytest.approx(0.5, abs=0.04)


def test_chains_that_have_not_mixed_say_so_and_give_no_grade(monkeypatch):
    monkeypatch.setattr(sampler.Sampler, "_spacing", lambda *_: 1)
    test = robustz.robust_test(middle_sized(0, 150, 300, effect=0.2), "t", "y", n="max")
    assert test.draws.effective_count < 50
    assert (test.draws.mixed, test.grade) == (False, None)
    assert "have not mixed" in in_full(test)


def test_a_chain_that_never_moves_has_not_mixed(monkeypatch):
    pairs = np.column_stack([range(25)] * 2)
    stuck = [(k // 125, pairs) for k in range(500)]
    monkeypatch.setattr(Sample, "uniform_matchings", lambda *_: stuck)
    assert not robustz.robust_test(middle_sized(0), "t", "y", n="max").draws.mixed


def test_chains_that_never_meet_the_limits_leave_a_note(monkeypatch):
    monkeypatch.setattr(sampler, "advance", lambda *arguments: (0, 1, arguments[-1]))
    with pytest.warns(UserWarning, match="there are no draws"):
        assert draws_of(middle_sized(0, 8, 12)) is None


@pytest.mark.parametrize("correlation", [0, 0.5, 0.9])
def test_the_effective_count_is_that_of_an_autoregression(correlation):
    values = np.random.default_rng(0).normal(size=(5000, 4))
    for k in range(1, len(values)):
        values[k] += correlation * values[k - 1]
    r_hat, effective = mixing_of(list(np.exp(values.T)))
    assert r_hat < 1.01
    assert effective == pytest.approx(20_000 * (1 - correlation) / (1 + correlation), rel=0.15)
    r_hat_apart, _ = mixing_of(list(values.T + 2 * values.std() * np.arange(4)[:, None]))
    assert r_hat_apart > 1.5
