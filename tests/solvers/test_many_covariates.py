"""Distances that are worked out once, held to the tree and to a list of the pairs."""

import numpy as np
import pytest
from exact_checks import close
from limited import sample_of
from ranged import never_listing

import robustz
from robustz.core.problem import SENSES
from robustz.datasets.synthetic import many_covariates
from robustz.solvers.spatial import PartnerSearch, many_dimensions
from robustz.solvers.spatial.tree import CostWeights, Points


def points(seed, dimensions, rows=70, controls=900):
    """By turns with twins, an outlier, a large offset, and a second caliper."""
    rng = np.random.default_rng(seed)
    coordinates = rng.normal(size=(rows + controls, dimensions)) + 1e6 * (seed % 4 == 3)
    if seed % 4 == 1:
        coordinates[rows:][rng.choice(controls, rows)] = coordinates[:rows]
    if seed % 4 == 2:
        coordinates[rng.choice(rows + controls, 2), 0] = 1e9
    places = np.column_stack([np.arange(controls), rng.permutation(controls)])
    firsts = np.sort(rng.integers(controls - 300, size=(rows, 2)), axis=0)
    boxes = np.stack(
        [firsts, (firsts + rng.integers(250, 500, (rows, 2))).clip(max=controls - 1)], 1
    )
    calipers, outcomes = slice(1 + seed // 4), rng.normal(size=rows + controls)
    return (
        Points(outcomes[:rows], coordinates[:rows], boxes[..., calipers].astype(np.int32)),
        Points(outcomes[rows:], coordinates[rows:], places[:, calipers].astype(np.int32)),
    )


@pytest.mark.parametrize("seed", range(8))
def test_the_cheapest_partners_are_those_of_all_the_pairs(seed):
    (rows, controls), rng = points(seed, 30), np.random.default_rng(seed)
    search = PartnerSearch(rows, controls)
    distances = np.linalg.norm(rows.coordinates[:, None] - controls.coordinates, axis=2)
    e = np.subtract.outer(rows.outcomes, controls.outcomes)
    low, high = rows.places[:, None, 0], rows.places[:, None, 1]
    is_allowed = ((low <= controls.places) & (controls.places <= high)).all(axis=2)
    for linear, square, per_distance in ((0.0, 0.0, 1.0), (0.3, -0.2, 2.0), (-1.0, 4.0, 0.01)):
        prices = rng.exponential(size=e.shape[1]) * (linear != 0)
        tree = search.priced(CostWeights(linear, square, per_distance), prices)
        assert tree.tree.known.step > 0
        [found] = tree.cheapest(np.arange(len(e)), np.full(len(e), np.inf), 5)
        values = e * (linear + square * e) + per_distance * distances + prices
        expected = np.sort(np.where(is_allowed, values, np.inf))[:, :5]
        assert np.sort(found.values) == pytest.approx(expected, rel=1e-12, abs=1e-12)


def test_the_tree_stays_where_it_skips_enough_or_the_distances_would_not_fit(monkeypatch):
    rows, controls = points(0, 30, controls=20_000)
    rows = rows._replace(places=np.tile(np.int32([[0], [19_999]]), (70, 1, 1)))
    flat = (
        each._replace(coordinates=each.coordinates * (np.arange(30) < 2))
        for each in (rows, controls)
    )
    assert not many_dimensions.tree_by_distance(*flat).known.step
    assert many_dimensions.tree_by_distance(rows, controls).known.step
    monkeypatch.setattr(many_dimensions, "_MOST_KEPT", 10**6)
    assert not many_dimensions.tree_by_distance(rows, controls).known.step


def study(**design):
    frame = many_covariates(np.random.RandomState(0), 400, 24).astype({"t": int})
    caliper = {"column": "x1", "width": 1.5}
    return sample_of(frame, covariates=list(frame.columns[2:]), calipers=[caliper], **design)


@pytest.mark.slow
@pytest.mark.parametrize("sense", SENSES)
def test_a_study_has_the_same_extremes_and_reruns_as_with_a_list(sense):
    listed = study(slack=0.005)
    with never_listing():
        unlisted = study(slack=0.005)
        assert unlisted.closeness.matchings.partners
    expected, found = (robustz.solve(each.instance, 70, sense) for each in (listed, unlisted))
    assert (found.status, found.z) == ("optimal", close(expected.z))
    assert unlisted.closeness.matchings.partners._trees[True].known.step
    assert unlisted.closeness.closest(70).tolist() == listed.closeness.closest(70).tolist()
    reruns = [np.array(list(each.closeness.greedy_matchings(3, 0))) for each in (listed, unlisted)]
    assert reruns[0].tolist() == reruns[1].tolist()


def test_under_a_slack_alone_the_shortest_limit_still_gives_the_closest_matching(monkeypatch):
    monkeypatch.setattr("robustz.solvers.budget._LEAST_GRACE_S", 0.0)
    sample = study(slack=0.05)
    result = robustz.solve(sample.instance, 70, "max", time_limit=1e-9)
    assert result.status == "feasible"
    assert sample.closeness.slack_of(result.pairs) == pytest.approx(0, abs=1e-12)
