"""Constants that decide the search's speed, and never whether its bounds hold."""

# Tables that have no list

LEAST_SAMPLE = 200
"""Arcs from which the scales are taken."""
ARCS_LISTED_PER_ROW = 16
"""If presolve leaves no more, their list is no larger than the simplex's candidates."""
MOST_TIED_ARCS = 2_000_000
"""With more arcs that cost nothing, any pair of the closest matching is taken to be tied."""

# Column generation

FIRST_RADIUS, RADIUS_GROWTH, RADIUS_SHRINKAGE = 0.25, 2.0, 0.7
"""Of the box round the multipliers. It grows after a good step, and shrinks after a bad one."""
MOST_MULTIPLIER, MOST_STEPS = 1e10, 400
"""Beyond either, a direction is not converging, and branching will do better."""
MOST_FIRST_MULTIPLIER = 1e4
"""The guess at the slack's grows without bound as the slack falls to 0."""
STEEPEST_FALL, LEAST_HELD_MULTIPLIER = 4.0, 0.1
"""The slack's falls by no more in a step, since a flow that ignores the distance is far slower."""
CUT_SHARE, FLOW_SHARE = 0.25, 0.1
"""The share of its depth that a cut may leave unproved, and that one flow may."""
MOST_ASCENTS = 2
"""Probes at the best point come first, since the outer peak starts far from anything useful."""
MOST_TRIMS = 2
"""Probes at the costliest corner before a core doubles. Each may halve the core that is needed."""
ACCURACIES = 3e-2, 3e-3, 3e-4
"""The heuristics run after each, so that there is a good matching long before a tight bound."""
FINEST_ACCURACY, SHARE_OF_THE_GAP = 1e-7, 0.02
"""Afterwards it pays to tighten the relaxation only to a small share of the gap."""
SHARE_TO_RELAX = 0.6
"""Of the time left. A matching near the relaxation is worth more than its last digits."""
MOST_LATTICE_SUMS = 2000
"""With more possible values of S, rounding the polygon costs more than it cuts off."""

# Phase I

MOST_PHASE_ONE_STEPS, PHASE_ONE_ACCURACY = 300, 0.02
"""Only the sign of the least violation matters, and a rough size for the message."""
PHASE_ONE_ROOM = 0.25
"""The share of each width that is kept as room for rounding a combination to a matching."""
SMOOTHING = 0.6
"""Wentges' (1997): the share of the best multipliers so far in the next, against oscillation."""

# Primal heuristics

LEAST_PAIRS_TO_RELINK = 200
"""With fewer, two matchings differ in too few cycles, and a crossover is as quick."""
LARGE_CROSSOVER, ACCURACIES_OF_A_GAP = 1000, 10
"""One with more free arcs takes seconds. It waits while the gap is within so many accuracies."""
NEIGHBOURS_TO_ANNEAL = 12
"""Without a list, a row's cheapest arcs that the annealing gets, and as many at random."""
LEAST_ARCS_TO_ANNEAL = 200
"""On fewer, branching ends sooner than one round would."""
ARCS_TO_ANNEAL_FIRST = 500_000
"""With more and no slack, the flows are so slow that the annealing first has a good matching."""
MOVES_PER_ARC = 0.1
"""Its first round then takes as long as a few flows, of which the relaxation needs dozens."""
GAP_TO_ANNEAL, MOST_FRUITLESS_ROUNDS = 5e-3, 4
"""Later rounds alternate with the cores, while they gain. It seldom comes closer than this gap."""
ARCS_OF_A_CORE_PER_PAIR, MOVES_ON_A_CORE = 2, 300_000
"""On a core a move takes about half as long, and a short round does better than on all pairs."""
MOST_PAIRS_TO_ANNEAL_A_CORE = 1000
"""With more, such a round has too few moves for each pair, and rounding loses less anyway."""
WIDE_GAP = 0.02
"""With a wider one it gets two rounds for each core."""
ROUNDING_MARGINS = 0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 32.0, 128.0
"""In typical values of one pair, which is about what rounding one cycle moves a total by."""
FURTHER_COLUMNS = 3
"""A crossover's parents, beyond the optimal combination's. They give it room to round in."""
NODES_OF_A_CROSSOVER, SHARE_FOR_A_CROSSOVER = 100, 0.1
"""It is short in nodes and in the time left, since it proves nothing."""
LEAST_CORE_FOR_A_SUB_MIP, MOST_ARCS_FOR_A_SUB_MIP = 200, 5000
"""On fewer arcs our own diving is enough, and on more HiGHS would not get past its root."""
GAP_FOR_A_SUB_MIP, SHARE_FOR_A_SUB_MIP, SECONDS_FOR_A_SUB_MIP = 2e-3, 0.3, 5.0
"""It proves nothing, so it gets little time, and only while much is left to gain."""

# Branch and bound

FIRST_CORE = 50
"""Arcs beyond the basis. It doubles, so a small start wastes little."""
SMALL_CORE, NODES_OF_A_SMALL_CORE = 1000, 150
"""A small core is soon given up, as its nodes are hardly quicker than those of the next."""
LARGE_CORE, GROWTH_OF_TIME = 20_000, 4
"""On a large one a step of HiGHS takes seconds and cannot be stopped; doubling multiplies them."""
NODES_OF_A_TURN = 10
"""After so many, the caller is asked whether it has enough."""
MOST_PROBES = 8
"""Linear programs in one node. After a few directions, branching gains more."""
WEIGHT_OF_A_CLASS = 4.0
"""In the choice of a variable. Settling a class settles many arcs at once."""

# Certificates

FIRST_CERTIFIED_CORE, GROWTH_OF_A_CERTIFIED_CORE = 2000, 4
"""The optimum is known by then, so small cores have nothing to find."""
MOST_CERTIFIED_PROBES, MOST_PROBES_OF_A_WHOLE_POINT = 4, 40
"""Each is a step to check. At a whole point there are more, as branching gains little."""

# Giving up

SMALL_GAP, FAIR_GAP = 1e-3, 1e-2
"""A caller with little patience takes the first, and after three times as long the second."""
MOST_HALVINGS_TO_EXPLAIN, MOST_SECONDS_TO_EXPLAIN = 8, 1.0
"""How far off the limits are is only for a message."""
