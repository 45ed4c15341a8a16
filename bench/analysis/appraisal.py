"""What a test with covariates or limits adds to the range of Z, at its largest n."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

from robustz.analysis.breakdown import Breakdown, breakdown_slack
from robustz.analysis.closest import Closest, assess_closest
from robustz.analysis.mean_range import MeanRange, Offer, mean_range
from robustz.analysis.request import Request
from robustz.analysis.workbench import Workbench
from robustz.datasets.building import Sample
from robustz.helpers.arrays import Ints


@dataclass(frozen=True)
class Appraisal:
    closest: Closest | None = None
    closest_pairs: Ints | None = field(default=None, repr=False)
    mean_difference: MeanRange | None = None
    breakdown: Breakdown | None = None


def appraise(
    sample: Sample, n: int, extremes: Iterable[Ints], request: Request, offer: Offer
) -> Iterator[Appraisal]:
    """More complete each time. ``extremes`` are matchings that meet the limits."""
    instance, closeness, slack = sample.instance, sample.closeness, sample.design.slack
    found, graph = Appraisal(), instance.classes
    means = [float((graph.differences_at(graph.locate(pairs)) / n).sum()) for pairs in extremes]
    if closeness:
        pairs = closeness.closest(n)
        offer(pairs)
        found = Appraisal(assess_closest(instance, pairs, closeness.distance, request), pairs)
    bench = Workbench(sample, n)
    slack = math.inf if slack is None else slack
    found = replace(found, mean_difference=mean_range(bench, slack, means, request, offer))
    yield found
    if found.closest:
        yield replace(found, breakdown=breakdown_slack(bench, found.closest, request))
