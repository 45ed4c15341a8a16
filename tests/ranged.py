"""Small instances that are held as ranges, as only large ones otherwise are."""

from unittest import mock

import numpy as np

from robustz.core import range_graph
from robustz.core.instance import as_outcomes
from robustz.datasets import pairing
from robustz.datasets.conditions import Condition


def as_ranges(treated, control, scores, width, keys=None):
    conditions = [Condition("score", *scores, width)]
    conditions += [Condition("key", *keys)] if keys else []
    with mock.patch.object(range_graph, "MOST_PAIRS_WORTH_LISTING", 0):
        return pairing.pair_up(as_outcomes(treated, control), conditions, 10**9)


def one_score_instance(seed, rows, effect=0.5, places=9, width=0.5):
    rng = np.random.default_rng(seed)
    scores = rng.normal(0.3, size=rows).round(2), rng.normal(size=2 * rows).round(2)
    treated, control = (score + rng.normal(size=len(score)) for score in scores)
    return as_ranges((treated + effect).round(places), control.round(places), scores, width)
