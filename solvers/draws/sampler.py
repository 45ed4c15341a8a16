"""Running the chains: tune the penalties, find how far apart draws must be, and then draw.

All effort is counted in steps and never in seconds, and each chain has its own random numbers,
so the draws follow from the seed alone.
"""

import math
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass
from functools import partial

import numpy as np

from robustz.helpers.arrays import Floats, Ints
from robustz.helpers.threads import Threads
from robustz.solvers.budget import Budget
from robustz.solvers.draws import tuning
from robustz.solvers.draws.chain import NONE, Space, State, Walk, advance
from robustz.solvers.draws.proposals import ReducedCosts, weigh
from robustz.solvers.draws.switches import Seating, sweep


@dataclass
class Chain:
    state: State
    walk: Walk
    seating: Seating
    rng: np.random.Generator
    steps: int = 0


class Sampler:
    def __init__(
        self,
        space: Space,
        start: State,
        costs: ReducedCosts | None,
        seed: int,
        budget: Budget,
        feasible: State | None = None,
    ) -> None:
        """With ``costs``, the ``start`` is the closest matching. The budget may stop it.

        ``feasible`` is a state that meets the limits, from which the chains then set out.
        """
        self._feasible = feasible
        self._space, self._costs, self._n, self._budget = space, costs, len(start.taken), budget
        self._rng = np.random.default_rng(seed)
        self._chains = [
            Chain(deepcopy(start), Walk.within(space), Seating.within(space), rng)
            for rng in self._rng.spawn(tuning.CHAINS)
        ]
        self._prices = _first_prices(space, start)
        self._beta = tuning.BETA_FOR_A_PRICE * self._prices[0]
        self._weights = weigh(space, self._n, costs, self._beta)
        self._steps_for_a_draw = max(min(400 * self._n + 2000, 200_000), 4 * self._n)
        self._has_limits = bool(costs) or len(self._prices) > 1
        are_ranges = np.array_equal(space.columns, np.arange(len(space.columns)))
        sweeps = are_ranges and not self._has_limits and self._n >= tuning.LEAST_PAIRS_TO_SWEEP
        self._walks_for_a_sweep = 1 + self._n // tuning.PAIRS_FOR_A_WALK if sweeps else 0

    def draws(self, count: int) -> Iterator[tuple[int, Ints]]:
        """Each draw's chain and holders. There are fewer if the limits are too hard to meet."""
        is_large = self._n >= tuning.LEAST_PAIRS_FOR_THREADS
        with Threads(self._budget.threads if is_large else 1) as self._threads:
            if self._has_limits:
                self._tune()
            spacing = self._spacing(min(max(count // 8, tuning.FEWEST_TRIALS), tuning.MOST_TRIALS))
            runs = {
                number: self._visits(chain, (count + number) // tuning.CHAINS, spacing)
                for number, chain in enumerate(self._chains)
            }
            waiting = {k: self._threads.start(partial(next, run, None)) for k, run in runs.items()}
            while waiting:
                number = next(iter(waiting))
                if (state := waiting.pop(number)()) is not None:
                    holders = state.holder.copy()
                    waiting[number] = self._threads.start(partial(next, runs[number], None))
                    yield number, holders

    def _tune(self) -> None:
        """Stochastic approximation by Kesten's rule: a gain falls when its error changes sign."""
        is_balance, steps = np.arange(len(self._prices)) > 0, 4 * self._n + 400
        floors = self._prices * np.where(is_balance, 1, tuning.LEAST_PRICE_OF_DISTANCE)
        wanted = 1 - tuning.SHARE_WITHIN ** (1 / np.where(is_balance, is_balance.sum(), 1))
        # Balance can split the matchings into parts, so the chains set out from different ones.
        self._advance_all(2 * steps, self._prices * ~is_balance)
        turns, errors = np.zeros((2, len(wanted)))
        for _ in range(tuning.TUNING_ROUNDS):
            self._return_to_feasible()
            surplus = self._shares_beyond(steps) - wanted
            turns += surplus * errors < 0
            errors = surplus / np.where(surplus > 0, 1 - wanted, wanted)
            self._prices = (
                self._prices * np.exp(tuning.FIRST_GAIN * errors / (1 + turns / 2))
            ).clip(floors)
            beta = tuning.BETA_FOR_A_PRICE * self._prices[0]
            if self._costs and not 1 / tuning.STALE < beta / self._beta < tuning.STALE:
                self._beta, self._weights = beta, weigh(self._space, self._n, self._costs, beta)
        self._return_to_feasible()

    def _return_to_feasible(self) -> None:
        if self._feasible is not None:
            for chain in self._chains:
                chain.state = deepcopy(self._feasible)

    def _shares_beyond(self, steps: int) -> Floats:
        """For each limit, the share of the next moves that leave a chain beyond it."""
        for chain in self._chains:
            chain.state.times_beyond[:] = 0
        moves = self._advance_all(steps, self._prices)
        shares: Floats = (
            np.sum([chain.state.times_beyond for chain in self._chains], axis=0) / moves
        )
        return shares

    def _spacing(self, trials: int) -> int:
        """So many visits that made-up outcomes are nearly uncorrelated between draws."""
        treated = np.append(self._rng.normal(size=len(self._space.row_of)), 0.0)
        control = self._rng.normal(size=self._space.seats[-1])
        spacing = self._walks_for_a_sweep or 1 + self._n // 4

        def sums(state: State) -> list[float]:
            first, second = treated[state.holder], control * (state.holder != NONE)
            return [first.sum(), second.sum(), (first * second).sum(), *state.totals[1:]]

        def trial(chain: Chain) -> list[list[float]]:
            return list(map(sums, self._visits(chain, trials, spacing)))

        while True:
            before = sum(chain.steps for chain in self._chains)
            series = self._threads.map(trial, self._chains)
            steps = sum(chain.steps for chain in self._chains) - before
            room = tuning.CHAINS * trials * self._steps_for_a_draw / steps
            if any(len(each) < trials for each in series):
                return max(int(spacing * room / tuning.PATIENCE), 1)
            correlation = min(_lag_correlation(np.array(series)), 0.99)
            if correlation <= tuning.MOST_CORRELATION:
                return spacing * (2 if steps <= tuning.CHEAP_DRAW * tuning.CHAINS * trials else 1)
            growth = min(math.log(tuning.MOST_CORRELATION / 2) / math.log(correlation), 5)
            if room < 2 * growth:
                return max(int(spacing * min(room, growth)), 1)
            spacing = math.ceil(spacing * growth)

    def _visits(self, chain: Chain, count: int, spacing: int) -> Iterator[State]:
        """Leaves the chain at each of so many matchings that meet the limits."""
        last_step = chain.steps + tuning.PATIENCE * count * self._steps_for_a_draw
        sweeps = math.ceil(spacing / self._walks_for_a_sweep) if self._walks_for_a_sweep else 0
        for _ in range(count):
            for _ in range(sweeps):
                sweep(self._space, chain.state, chain.seating, chain.rng)
                chain.steps += self._n // tuning.SWITCHES_FOR_A_STEP
            # An even spacing would never see a ring's other matching.
            visits = spacing + int(chain.rng.integers(2))
            while visits:
                if (steps := min(last_step - chain.steps, tuning.LONGEST_CALL)) <= 0:
                    return
                visits -= self._advance(chain, visits, steps, self._prices)[0]
            yield chain.state

    def _advance_all(self, steps: int, prices: Floats) -> int:
        """Returns the moves."""
        both = self._threads.map(lambda own: self._advance(own, steps, steps, prices), self._chains)
        return sum(moves for _, moves in both)

    def _advance(self, chain: Chain, visits: int, steps: int, prices: Floats) -> tuple[int, int]:
        """Returns the visits and the moves."""
        self._budget.check()
        visited, moves, taken = advance(
            self._space, self._weights, prices, chain.state, chain.walk, chain.rng, visits, steps
        )
        chain.steps += taken
        return visited, moves


def _first_prices(space: Space, start: State) -> Floats:
    """Those at which one ordinary exchange beyond a limit costs about 1."""
    values = np.abs(np.vstack([space.treated_values, space.control_values]))
    sizes = np.array([np.median(each[each > 0]) if each.any() else 1.0 for each in values.T])
    if space.highs[0] < math.inf and space.distances.any():
        least = start.totals[0] or space.distances[space.distances > 0].min()
        sizes[0] = max(space.highs[0] - start.totals[0], tuning.LEAST_SLACK * least) / len(
            start.taken
        )
    prices: Floats = 1 / sizes
    return prices


def _lag_correlation(series: Floats) -> float:
    """The largest at lag 1, by chain, draw and quantity. Chains that disagree raise it."""
    centred = series - series.mean(axis=(0, 1))
    varies = np.ptp(series, axis=(0, 1)) > 1e-9 * np.abs(series).max(axis=(0, 1))
    products = (centred[:, 1:] * centred[:, :-1]).mean(axis=(0, 1))
    return float((products[varies] / (centred**2).mean(axis=(0, 1))[varies]).max(initial=0.0))
