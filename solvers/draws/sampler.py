"""Steering and running the Markov chains that draw uniform matchings.

First the penalties for passing the limits are tuned, and with them the weights by which units ask
for controls. Both decide only the speed, never the law. A pilot run then finds how far apart draws
must be to be nearly independent. After that nothing is tuned, and the chains draw.

A *step* is one request for a control, a *move* a whole walk, and a *visit* a move that ends within
the limits. Effort is counted in steps and never in seconds, so the seed alone fixes the draws.
"""

import math
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from robustz.helpers.arrays import Floats, Ints, starts
from robustz.helpers.threads import Threads
from robustz.solvers.budget import Budget
from robustz.solvers.draws import tuning
from robustz.solvers.draws.chain import (
    NONE,
    AlternatingWalk,
    ChainState,
    MatchingSpace,
    ProposalWeights,
    advance,
    is_allowed,
    sweep,
)
from robustz.solvers.kernels import in_place, unsigned

# The largest exponent, which keeps every weight above 0.
_HOPELESS = 50.0
# Lighter arcs are left out of the scaling.
_NEGLIGIBLE = 1e-5
_LEAST_SCALE = 1e-8
# All the whole weights together still fit into 64 bits.
_TOTAL_WEIGHT = 2.0**60


class ReducedDistances(NamedTuple):
    """Distances less the closest matching's dual prices, and so 0 for its own pairs."""

    arcs: Floats
    pool: Floats
    """Of leaving each row's unit unmatched."""
    vacancy: Floats
    """Of leaving each column's unit free."""
    unlisted: Floats | None = None
    """Where not all pairs are arcs, a line for each row: those of a sample of its other pairs."""


def _weigh(
    space: MatchingSpace, n: int, costs: ReducedDistances | None, beta: float
) -> ProposalWeights:
    """Return the weights for matchings of n pairs. Without ``costs``, all pairs start alike.

    Near a limit on the total distance, uniform matchings look like those of a Gibbs law, in which a
    pair has the weight exp(−β · distance). Moves that follow those weights are seldom refused.
    """
    rows, columns = len(space.firsts), len(space.control_starts) - 1
    arc_sizes = np.diff(space.control_starts)[space.columns]
    if costs:
        arcs, pool, vacancy = (
            np.exp(-np.minimum(beta * cost, _HOPELESS))
            for cost in (costs.arcs, costs.pool, costs.vacancy)
        )
    else:
        arcs, pool, vacancy = np.ones(len(arc_sizes)), np.ones(rows), np.ones(columns)
    scales, pool = _sinkhorn(space, n, arcs, pool, vacancy)
    arcs *= scales[space.columns]

    # Some requests ignore the distance. That weight is added to the arcs if every pair is one, and
    # is otherwise the ``blind`` weight of each of the controls that are ``in_range``.
    blind, in_range = np.zeros((2, rows))
    if costs:
        totals = np.add.reduceat(arcs * arc_sizes, space.firsts) + pool
        if costs.unlisted is None:
            floors = tuning.SHARE_ASKED_BLINDLY * totals / np.add.reduceat(arc_sizes, space.firsts)
            arcs += np.repeat(floors, space.ends - space.firsts)
        else:
            first, last = space.row_points.places[:, :, 0].T
            in_range = space.control_starts[last + 1] - space.control_starts[first]
            others = np.exp(-beta * costs.unlisted).mean(axis=1) * np.median(scales)
            blind = floors = others + tuning.SHARE_ASKED_BLINDLY * totals / in_range
        pool += floors

    factor = _TOTAL_WEIGHT / ((arcs * arc_sizes).sum() + (pool + blind * in_range).max())

    def whole(weights: Floats) -> Ints:
        scaled: Floats = factor * weights
        return 1 + scaled.astype(np.int64)

    of_a_control = whole(arcs)
    running = starts(of_a_control * arc_sizes)
    barred = np.zeros(rows, np.int64)
    has_further_calipers = space.column_points.places.shape[1] > 1
    if has_further_calipers and not costs:
        _weigh_the_barred(space, running, barred)
    of_the_pool = whole(pool) * (np.diff(space.pool_starts) > 0)[space.stratum_of]
    of_any_control = whole(blind) * (in_range > 0)
    return ProposalWeights(of_a_control, running, of_the_pool, of_any_control, barred)


@in_place
def _weigh_the_barred(space: MatchingSpace, running: Ints, barred: Ints) -> None:
    """Fill in each row's total weight of the arcs that a further caliper rules out."""
    for row in range(len(barred)):
        total = 0
        for arc in range(space.firsts[row], space.ends[row]):
            is_barred = not is_allowed(space, row, unsigned(arc))
            total += is_barred * (running[unsigned(arc + 1)] - running[unsigned(arc)])
        barred[row] = total


def _sinkhorn(
    space: MatchingSpace, n: int, arcs: Floats, pool: Floats, vacancy: Floats
) -> tuple[Floats, Floats]:
    """Return each column's scale, and each row's scaled weight for the pool.

    Sinkhorn's scaling (Ann. Math. Statist. 35, 1964) makes a contested control dearer, until each
    is asked for as often as it is given up. Each pool is one more column, and the vacancies a row.
    """
    supply = np.bincount(space.row_of)
    demand = np.diff(space.control_starts)
    unmatched = np.diff(space.pool_starts)
    vacant = demand.sum() - n
    kept = np.flatnonzero(arcs > _NEGLIGIBLE)
    firsts, ends = kept.searchsorted(space.firsts), kept.searchsorted(space.ends)
    arcs, columns = arcs[kept], space.columns[kept]
    scales = np.ones(len(demand))
    pool_scales = 1.0 * (unmatched > 0)
    for _ in range(10 + min(n, tuning.MOST_SCALINGS, tuning.MOST_ARCS_SCALED // (1 + len(kept)))):
        running = np.append(0.0, (arcs * (demand * scales)[columns]).cumsum())
        totals = running[ends] - running[firsts] + pool * pool_scales[space.stratum_of]
        row_scales = supply / totals.clip(_NEGLIGIBLE * _LEAST_SCALE)

        asked = np.bincount(columns, arcs * _sums_by_arc(row_scales, firsts, ends), len(demand))
        asked = asked + vacancy * vacant / (vacancy * demand * scales).sum()
        error = np.abs(asked * scales - 1).max()
        asked = asked.clip(_NEGLIGIBLE)
        scales = (asked.min() / asked).clip(_LEAST_SCALE)
        asked_of_pools = np.bincount(space.stratum_of, row_scales * pool)
        pool_scales = asked.min() * unmatched / asked_of_pools
        if error < tuning.WELL_SCALED:
            break
    return scales, pool * pool_scales[space.stratum_of]


def _sums_by_arc(of_rows: Floats, firsts: Ints, ends: Ints) -> Floats:
    """Return, for each arc, the sum of the values of the rows whose slices hold it."""
    changes = np.bincount(firsts, of_rows, ends.max() + 1) - np.bincount(ends, of_rows)
    return changes[:-1].cumsum().clip(0)


@dataclass
class MarkovChain:
    """One chain's matching, working space and random numbers, and the steps that it has taken."""

    state: ChainState
    walk: AlternatingWalk
    rng: np.random.Generator
    steps: int = 0


class Sampler:
    """Several chains on one space, which share their penalties and weights."""

    def __init__(
        self,
        space: MatchingSpace,
        start: ChainState,
        costs: ReducedDistances | None,
        seed: int,
        budget: Budget,
        feasible: ChainState | None = None,
    ) -> None:
        """With ``costs``, the ``start`` is the closest matching. The budget may stop it.

        ``feasible`` is a state that meets the limits, from which the chains then set out.
        """
        self._space = space
        self._costs = costs
        self._budget = budget
        self._feasible = feasible
        self._n = n = len(start.taken)
        self._rng = np.random.default_rng(seed)
        self._chains = [
            MarkovChain(deepcopy(start), AlternatingWalk.within(space), rng)
            for rng in self._rng.spawn(tuning.CHAINS)
        ]
        self._prices = _first_prices(space, start)
        self._beta = tuning.BETA_FOR_A_PRICE * self._prices[0]
        self._weights = _weigh(space, n, costs, self._beta)
        self._steps_for_a_draw = max(min(400 * n + 2000, 200_000), 4 * n)
        self._has_limits = bool(costs) or len(self._prices) > 1
        are_ranges = np.array_equal(space.columns, np.arange(len(space.columns)))
        makes_sweeps = are_ranges and not self._has_limits and n >= tuning.LEAST_PAIRS_TO_SWEEP
        self._walks_for_a_sweep = 1 + n // tuning.PAIRS_FOR_A_WALK if makes_sweeps else 0

    def draws(self, count: int) -> Iterator[tuple[int, Ints]]:
        """Yield so many draws, each as its chain's number and each control's treated unit.

        There are fewer if the limits are too hard to meet.
        """
        is_large = self._n >= tuning.LEAST_PAIRS_FOR_THREADS
        with Threads(self._budget.threads if is_large else 1) as self._threads:
            if self._has_limits:
                self._tune()
            spacing = self._spacing(min(max(count // 8, tuning.FEWEST_TRIALS), tuning.MOST_TRIALS))
            # Each of these makes its chain's next draw, or returns None after the last.
            next_draw = [
                partial(next, self._visits(chain, (count + number) // tuning.CHAINS, spacing), None)
                for number, chain in enumerate(self._chains)
            ]
            # The chains are waited for in a fixed rotation, whichever thread is done first.
            waiting = {number: self._threads.start(draw) for number, draw in enumerate(next_draw)}
            while waiting:
                number = next(iter(waiting))
                state = waiting.pop(number)()
                if state is not None:
                    holders = state.holder.copy()
                    waiting[number] = self._threads.start(next_draw[number])
                    yield number, holders

    def _tune(self) -> None:
        """Set each limit's price, so that the chains are beyond it for the wanted share of moves.

        This is stochastic approximation by Kesten's rule: a gain falls when its error changes sign.
        """
        steps = 4 * self._n + 400
        is_balance = np.arange(len(self._prices)) > 0
        floors = self._prices * np.where(is_balance, 1, tuning.LEAST_PRICE_OF_DISTANCE)
        wanted = 1 - tuning.SHARE_WITHIN ** (1 / np.where(is_balance, is_balance.sum(), 1))
        # Balance can split the matchings into parts, so the chains set out from different ones.
        self._advance_all(2 * steps, self._prices * ~is_balance)
        sign_changes, errors = np.zeros((2, len(wanted)))
        for _ in range(tuning.TUNING_ROUNDS):
            self._return_to_feasible()
            surplus = self._shares_beyond(steps) - wanted
            sign_changes += surplus * errors < 0
            errors = surplus / np.where(surplus > 0, 1 - wanted, wanted)
            factors = np.exp(tuning.FIRST_GAIN * errors / (1 + sign_changes / 2))
            self._prices = (self._prices * factors).clip(floors)
            beta = tuning.BETA_FOR_A_PRICE * self._prices[0]
            if self._costs and not 1 / tuning.STALE < beta / self._beta < tuning.STALE:
                self._beta = beta
                self._weights = _weigh(self._space, self._n, self._costs, beta)
        self._return_to_feasible()

    def _return_to_feasible(self) -> None:
        if self._feasible is not None:
            for chain in self._chains:
                chain.state = deepcopy(self._feasible)

    def _shares_beyond(self, steps: int) -> Floats:
        """Take so many steps, and return the share of the moves that end beyond each limit."""
        for chain in self._chains:
            chain.state.times_beyond[:] = 0
        moves = self._advance_all(steps, self._prices)
        times_beyond: Ints = np.sum([chain.state.times_beyond for chain in self._chains], axis=0)
        return times_beyond / moves

    def _spacing(self, trials: int) -> int:
        """Return the visits between draws that leave made-up outcomes nearly uncorrelated.

        Each pilot run makes so many ``trials`` on every chain, and then the spacing is widened.
        """
        treated = np.append(self._rng.normal(size=len(self._space.row_of)), 0.0)  # 0 for NONE
        control = self._rng.normal(size=self._space.control_starts[-1])
        spacing = self._walks_for_a_sweep or 1 + self._n // 4
        pilot_draws = tuning.CHAINS * trials

        def sums(state: ChainState) -> list[float]:
            first = treated[state.holder]
            second = control * (state.holder != NONE)
            return [first.sum(), second.sum(), (first * second).sum(), *state.totals[1:]]

        def pilot(chain: MarkovChain) -> list[list[float]]:
            return list(map(sums, self._visits(chain, trials, spacing)))

        while True:
            before = sum(chain.steps for chain in self._chains)
            series = self._threads.map(pilot, self._chains)
            steps = sum(chain.steps for chain in self._chains) - before
            # The factor by which the spacing can grow before a draw takes all its allotted steps.
            room = pilot_draws * self._steps_for_a_draw / steps
            if any(len(draws) < trials for draws in series):  # a chain was given up
                return max(int(spacing * room / tuning.PATIENCE), 1)
            correlation = min(_lag_correlation(np.array(series)), 0.99)
            if correlation <= tuning.MOST_CORRELATION:
                is_cheap = steps <= tuning.CHEAP_DRAW * pilot_draws
                return 2 * spacing if is_cheap else spacing
            # Correlation falls geometrically with the spacing. Aim at half of what is allowed.
            growth = min(math.log(tuning.MOST_CORRELATION / 2) / math.log(correlation), 5)
            if room < 2 * growth:
                return max(int(spacing * min(room, growth)), 1)
            spacing = math.ceil(spacing * growth)

    def _visits(self, chain: MarkovChain, count: int, spacing: int) -> Iterator[ChainState]:
        """Yield the chain's state at so many spaced visits, or at fewer if its steps run out."""
        last_step = chain.steps + tuning.PATIENCE * count * self._steps_for_a_draw
        sweeps = math.ceil(spacing / self._walks_for_a_sweep) if self._walks_for_a_sweep else 0
        for _ in range(count):
            for _ in range(sweeps):
                sweep(self._space, chain.state, chain.rng)
                chain.steps += self._n // tuning.SWITCHES_FOR_A_STEP
            # An even spacing would never see a ring's other matching.
            visits = spacing + int(chain.rng.integers(2))
            while visits:
                steps = min(last_step - chain.steps, tuning.LONGEST_CALL)
                if steps <= 0:
                    return
                visited, _ = self._advance(chain, visits, steps, self._prices)
                visits -= visited
            yield chain.state

    def _advance_all(self, steps: int, prices: Floats) -> int:
        """Take so many steps on every chain, and return the moves that they made."""
        run = partial(self._advance, visits=steps, steps=steps, prices=prices)
        return sum(moves for _, moves in self._threads.map(run, self._chains))

    def _advance(
        self, chain: MarkovChain, visits: int, steps: int, prices: Floats
    ) -> tuple[int, int]:
        """Move for so many visits or steps, and return the visits and the moves that were made."""
        self._budget.check()
        visited, moves, taken = advance(
            self._space, self._weights, prices, chain.state, chain.walk, chain.rng, visits, steps
        )
        chain.steps += taken
        return visited, moves


def _first_prices(space: MatchingSpace, start: ChainState) -> Floats:
    """Return the prices at which one ordinary exchange beyond a limit costs about 1."""
    by_limit = np.abs(np.vstack([space.treated_values, space.control_values])).T
    sizes: Floats = np.array([np.median(row[row > 0]) if row.any() else 1.0 for row in by_limit])
    if space.highs[0] < math.inf and space.distances.any():
        least = start.totals[0] or space.distances[space.distances > 0].min()
        room = max(space.highs[0] - start.totals[0], tuning.LEAST_SLACK * least)
        sizes[0] = room / len(start.taken)
    return 1 / sizes


def _lag_correlation(series: Floats) -> float:
    """Return the largest lag-1 autocorrelation of any quantity. Chains that disagree raise it.

    The axes of ``series`` are chain, draw and quantity.
    """
    centred = series - series.mean(axis=(0, 1))
    varies = np.ptp(series, axis=(0, 1)) > 1e-9 * np.abs(series).max(axis=(0, 1))
    covariances = (centred[:, 1:] * centred[:, :-1]).mean(axis=(0, 1))
    variances = (centred**2).mean(axis=(0, 1))
    return float((covariances[varies] / variances[varies]).max(initial=0.0))
