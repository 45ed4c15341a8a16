"""What a test with covariates or limits adds to the range of Z, at its largest n."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

from robustz.analysis.computing.breakdown import Breakdown, breakdown_slack
from robustz.analysis.computing.closest import Closest, assess_closest
from robustz.analysis.computing.extremes import Extremes
from robustz.analysis.computing.mean_range import MeanRange, Offer, mean_difference, mean_range
from robustz.analysis.computing.request import Request
from robustz.datasets.building import Sample
from robustz.helpers.arrays import Ints
from robustz.solvers.workbench import Workbench

_PATIENCES = 2


@dataclass(frozen=True)
class Appraisal:
    closest: Closest | None = None
    closest_pairs: Ints | None = field(default=None, repr=False)
    mean_difference: MeanRange | None = None
    breakdown: Breakdown | None = None


def workbench_of(sample: Sample, n: int) -> Workbench:
    instance, closeness = sample.instance, sample.closeness
    if closeness and sample.design.slack is None:
        instance = closeness.with_distance(instance)
    return Workbench(instance, n, closeness.limit if closeness else None)


def appraise(
    sample: Sample, n: int, extremes: Extremes, request: Request, offer: Offer
) -> Iterator[Appraisal]:
    """More complete each time."""
    instance, closeness, graph = sample.instance, sample.closeness, sample.instance.classes
    found, matchings = Appraisal(), (end.pairs for end in extremes.ends.values())
    means = [mean_difference(graph, pairs) for pairs in matchings]
    if closeness:
        pairs = closeness.closest(n)
        offer(pairs)
        closest = assess_closest(instance, pairs, closeness.distance, request)
        found = Appraisal(closest, pairs)
        means += [] if closest.unmet_limit else [closest.mean_difference]
    bench = workbench_of(sample, n)
    found = replace(found, mean_difference=mean_range(bench, extremes, means, request, offer))
    if closeness:
        with suppress(TimeoutError):
            tied = bench.tied_pairs(pairs, request.budget(_PATIENCES))
            found = replace(found, closest=replace(closest, tied_pairs=tied))
    yield found
    if found.closest:
        yield replace(found, breakdown=breakdown_slack(bench, found.closest, request, extremes))
