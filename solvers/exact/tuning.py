"""Constants that decide the exact solver's speed, and never whether its bounds hold.

Its search solves a series of min-cost flows, the *probes*, each at a *centre* m with the costs
(d − m)². A *size* is a number of pairs n. docs/explanation/exact-solver.md has the other terms.
"""

# Choosing the oracle. docs/explanation/exact-solver.md has the rule.

LARGE_GRAPH = 200_000
"""From so many class pairs on, calls that start from nothing are too slow."""
NEAR_THE_LARGEST_N = 0.6
"""Above this share of the largest n, the shortest paths become long."""
PAIRS_PER_SIZE_IF_LARGE = 100
PAIRS_PER_SIZE = 5_000
"""The simplex takes each n in turn, so it needs this many class pairs for each to pay."""
WIDEST_SCAN = 4000
"""With more partners for each row, the k-d tree finds the cheapest sooner than a scan does."""

# How far to search

FINE_TOLERANCE_OF_PATHS = 1e-10
FINE_TOLERANCE_OF_SIMPLEX = 1e-9
"""Far inside the promised tolerance: the last few probes are cheap, and settle the digits shown."""
MOST_FINE_WORK = 1e8
MOST_FINE_SIZES = 100
"""Beyond so many class pairs times sizes, or so many sizes, those probes would be most of it."""

# Where to probe

LEAST_CLASSES_TO_THIN = 20_000
THINNING = 8
"""A search on every eighth class finds the first centre, since probes far off are the slowest."""
SHARES_OF_A_THINNED_CENTRE = 0.5, 0.75
"""A sample's centre is too large, and a flow from nothing is far quicker at a small one."""
LONGEST_SECANT_STEP = 1.5
"""As a factor on the centre."""
TOLERANCE_IF_THINNED = 0.01
SHARE_IF_THINNED = 0.1
MOST_PROBES_IF_THINNED = 30
"""Of that search, which gets a share of the time. Its sampling error is larger in any case."""
MOST_ASCENTS = 3
WORTHWHILE_ASCENT = 1.003
"""Probes at the incumbent's own centre come first, while they still raise it by this factor."""
WIDE_RATIO = 1.25
"""A bracket whose ends are in a larger ratio is halved, and a narrower one is walked along."""
NEARLY_CLOSED = 1.005
"""An interval whose bound is this near the incumbent waits, as a better one may close it."""
STRIDE = 1.75
LEAST_STRIDE = 0.5
"""A step of a walk: just under two probes' reach, and at least this many of the incumbent's SDs."""
EXCESS_SHARE = 0.35
"""The share of the margin that a probe may leave unproved. More means more, but shorter, probes."""
LEAST_BASES = 4
MOST_BASES = 24
NODES_KEPT = 1_000_000
"""The recent bases from which a probe can start. One takes 100 bytes for each node."""
MOST_ENTRIES_PER_REPLAY = 4_000_000
"""Bounds the memory for the matchings that one call of the shortest paths writes down."""

# Bounds that stand in for a probe

CALLS_BEFORE_WINDOWS = 40
SPLITS_BEFORE_HISTOGRAM = 60
"""Both bounds need a sort, which most searches end too soon to repay."""
LARGEST_WINDOW = 128
"""Windows cost n steps each, and for a larger n they are seldom tight."""
QUICK_DETAIL = 1
THOROUGH_DETAIL = 16
"""The histogram's cells for each n differences: enough for a finite bound, or for pruning."""
HISTOGRAM_BATCH = 2**16
"""Crowded bins are sorted in batches, between which the clock is read."""
LEAST_Z_SQUARED_PER_PAIR = 30
"""The nearest differences are worth sorting only once Z² is so many times n."""
LEAST_ROOM = 1.03
"""A bound that rules a centre out by less reaches too few others to replace a probe."""
PROBES_PER_SORTED_ARC = 4e-7
"""Sorting them waits until the probes have taken about as long."""
LEAST_REACH = 0.03
"""Predicted duals must rule out this share of the way to the nearest probe, to be of use."""
MOST_CREDIT = 6
CREDIT_OF_A_PROBE = 0.2
"""A prediction that fails costs 1, and one that holds earns 1. In debt, few are tried."""
MOST_DUALS_KEPT = 10_000_000
"""Numbers, of all the probes together. The oldest go first."""
LARGEST_STEP_OF_N = 0.02
"""The tangent from another n is too weak once that differs by a larger share."""

# Keeping to the time limit

HISTOGRAM_S_PER_PAIR = 1.5e-8
SECONDS_TO_LIST_ONE = 1.5e-8
SECONDS_TO_SORT_ONE = 3e-8
"""Rough times of passes that cannot be interrupted, so that none starts too late."""
HUGE_GRAPH = 15_000_000
EARLY_HISTOGRAM_S = 0.5
"""With more class pairs a histogram outlasts the grace, so the largest n's is taken first."""
PASSES_OF_A_SHORT_LIMIT = 20
"""With more time than so many histograms take, that of one is held back instead."""
MOST_ARCS_BINNED = 200_000_000
"""On more, no histogram is made and no differences are sorted, since that takes too much memory."""
EDGES_WORTH_AN_ALARM = 10_000
"""On fewer, a call of the shortest paths ends before a timer thread would have started."""
LEAST_FOR_A_FIRST_CALL_S = 0.1
"""Even at a limit of 0, a real probe is worth a moment."""
SHARE_FOR_A_CLUSTER = 0.7
"""Of the time left. Where there is a cluster of differences, the optimum is usually in it."""
A_MOMENT_S = 0.002
"""A solve that ends within this has nothing to gain by reporting its incumbents."""
LOOSE_BOUND_PER_PAIR = 4
"""Above this, a histogram that ignores the limits may bound Z better than a search under them."""
