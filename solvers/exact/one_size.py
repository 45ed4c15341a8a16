"""The search for one n on the simplex: the sign of the largest S decides how it goes on."""

import math
from contextlib import suppress

from robustz.solvers.budget import Budget
from robustz.solvers.exact.branching import BranchAndBound, bound_of
from robustz.solvers.exact.geometry import own_centre
from robustz.solvers.exact.incumbent import Incumbent
from robustz.solvers.exact.positive import PositiveSearch
from robustz.solvers.exact.supports import Supports
from robustz.solvers.exact.survey import QUICK, survey
from robustz.solvers.simplex.oracle import Support


class SizeSearch:
    def __init__(
        self, supports: Supports, best: Incumbent, most_mean: float, centre: float | None
    ) -> None:
        """No matching's mean passes ``most_mean``. ``centre`` is a guess at the optimum's."""
        self._supports, self._simplex = supports, supports.simplex
        self._most_mean, self._centre = most_mean, centre
        self._stage: PositiveSearch | BranchAndBound | None = None
        self.best, self.is_done, self.calls = best, False, 0

    @property
    def bound(self) -> float:
        return max(self._stage.bound if self._stage else math.inf, self.best.z)

    @property
    def nodes(self) -> int:
        return self._stage.nodes if isinstance(self._stage, BranchAndBound) else 0

    def run(self, budget: Budget) -> None:
        """Search until it is done or the time is up. A later run goes on from there."""
        before = self._simplex.calls
        with suppress(TimeoutError):
            self._stage = self._stage or self._open(budget)
            self._stage.run(budget)
            self._look_for_near_ties(budget)
            self.is_done = True
        self.calls += self._simplex.calls - before

    def _open(self, budget: Budget) -> PositiveSearch | BranchAndBound:
        simplex, best, centre, known = self._simplex, self.best, self._centre, []
        if centre is None:
            # A negative centre is slow to probe, and wasted if the largest S proves positive.
            extent = simplex.layout.extent
            centre = math.sqrt(extent.mean_square) if extent.mean > 0 else math.inf
        if 0 < centre < math.inf:
            known.append(self._supports.probe(centre, best, budget))
        elif centre < 0:
            support, basis = simplex.probe(best.n, centre, budget, self._settles_the_sign)
            best.offer(support, basis)
            if (bound := bound_of(best.n, support)) < 0:
                return BranchAndBound(simplex, best, own_centre(support.probe), bound)
        if best.z <= 0:
            support, basis = simplex.probe(best.n, math.inf, budget, self._settles_the_sign)
            best.offer(support, basis)
            if not self._settles_the_sign(support):
                raise TimeoutError
            known.append(support)
        if best.z > 0:
            return PositiveSearch(self._supports, best, self._most_mean, known)
        assert best.support is not None
        return BranchAndBound(
            simplex, best, own_centre(best.support.probe) if best.z else -1.0, 0.0
        )

    def _settles_the_sign(self, support: Support) -> bool:
        if math.isinf(support.centre):
            return support.excess <= abs(support.mean) / 2
        return support.mean > 0 or bound_of(self.best.n, support) < 0

    def _look_for_near_ties(self, budget: Budget) -> None:
        """Differences that are equal but for rounding have a huge Z here, and count as ∞."""
        layout, n = self._simplex.layout, self.best.n
        least_z_of_one = math.sqrt(n) * layout.extent.least_positive
        if self.best.z < math.inf and self.bound * layout.tolerance >= least_z_of_one:
            self.best.offer_tie(survey(layout, n, n, QUICK, budget.overtime()).tie)
