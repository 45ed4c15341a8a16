"""Constants that decide the speed of the search under limits, and never whether its bounds hold.

The search looks for the most extreme Z among the matchings that meet some *limits*: on the
covariates' balance, or on the mean distance, which may exceed the least by a *slack*. Units that
are interchangeable form a *class*, and an *arc* is an allowed pair of classes. A *core* is the arcs
of least reduced cost, and a *crossover* those in which some good matchings differ.

Each matching is a point in a plane, and an outer polygon holds them all. A *probe* bounds one
linear cost, which cuts that polygon. A docstring here covers the constants since the one before it.
"""

# Studies whose arcs are too many to list

LEAST_SAMPLE = 200
"""The fewest arcs to sample for the typical size of a difference or a distance."""
ARCS_LISTED_PER_ROW = 16
"""If presolve leaves no more, they are listed: that is no larger than the simplex's candidates."""
MOST_TIED_ARCS = 2_000_000
"""With more arcs that cost nothing, any pair of the closest matching is taken to be tied."""

# Column generation

FIRST_RADIUS = 0.25
RADIUS_GROWTH = 2.0
RADIUS_SHRINKAGE = 0.7
"""The box round the multipliers grows after a good step, and shrinks after a bad one."""
MOST_MULTIPLIER = 1e10
MOST_STEPS = 400
"""Beyond either, a probe is not converging, and branching will do better."""
MOST_FIRST_MULTIPLIER = 1e4
"""A cap on the guess at the slack's multiplier, which has no bound as the slack falls to 0."""
STEEPEST_FALL = 4.0
"""The most that a step divides the slack's multiplier by. A flow that ignores distance is slow."""
LEAST_HELD_MULTIPLIER = 0.1
"""Below this it may fall freely."""
CUT_SHARE = 0.25
"""The share of its depth that a cut may leave unproved."""
FLOW_SHARE = 0.1
"""The share of a probe's remaining gap that one flow may leave unproved."""
MOST_ASCENTS = 2
"""The first probes aim at the best matching, as the polygon's best point is then far from any."""
MOST_TRIMS = 2
"""Probes that cut the polygon before a core doubles. Each may halve the core that is needed."""
ACCURACIES = 3e-2, 3e-3, 3e-4
"""The relaxation's rounds. Heuristics follow each, for a good matching before a tight bound."""
SHARE_OF_THE_GAP = 0.02
FINEST_ACCURACY = 1e-7
"""Afterwards it pays to tighten the relaxation only to a small share of the gap."""
SHARE_TO_RELAX = 0.6
"""A round's share of the time left. A matching near the relaxation beats its last digits."""
FLOWS_BEFORE_HEURISTICS = 100
"""While the gap is wide, a round also ends after so many, or when their number has doubled."""
MANY_CONSTRAINTS = 40
"""So many need hundreds of flows, and the annealing does not wait for those."""
MOST_LATTICE_SUMS = 2000
"""Whole differences have whole sums, to which the polygon is shrunk unless there are more."""

# Phase I

MOST_PHASE_ONE_STEPS = 300
PHASE_ONE_ACCURACY = 0.02
"""Only the sign of the least violation matters, and a rough size for the message."""
PHASE_ONE_ROOM = 0.25
"""The share of each width that is kept as room for rounding a combination to a matching."""
SMOOTHING = 0.6
"""Wentges' (1997): the share of the best multipliers so far in the next, against oscillation."""

# Primal heuristics

LEAST_PAIRS_TO_RELINK = 200
"""With fewer, two matchings differ in too few cycles, and a crossover is as quick."""
LARGE_CROSSOVER = 1000
ACCURACIES_OF_A_GAP = 10
"""A larger crossover takes seconds. It waits while the gap is under so many times the accuracy."""
NEIGHBOURS_TO_ANNEAL = 12
"""Without a list, the annealing gets so many of a row's cheapest arcs, and as many at random."""
LEAST_ARCS_TO_ANNEAL = 200
"""On fewer, branching ends sooner than one round of annealing would."""
MOST_CONTROLS_TO_ANNEAL = 50_000_000
"""It has a place for every use of a control, of which replacement allows very many."""
ARCS_TO_ANNEAL_FIRST = 500_000
"""With more and no slack, the flows are so slow that the annealing first has a good matching."""
MOVES_PER_ARC = 0.1
"""For its first round, which takes as long as a few flows. The relaxation needs dozens."""
GAP_TO_ANNEAL = 5e-3
"""The annealing seldom comes closer than this gap."""
MOST_FRUITLESS_ROUNDS = 4
"""Its later rounds alternate with the cores, until so many in a row have gained nothing."""
ARCS_OF_A_CORE_PER_PAIR = 2
MOVES_ON_A_CORE = 300_000
"""On a core a move takes about half as long, and a short round does better than on all pairs."""
MOST_PAIRS_TO_ANNEAL_A_CORE = 1000
"""With more, such a round has too few moves for each pair, and rounding loses less anyway."""
WIDE_GAP = 0.02
SHARE_TO_ANNEAL = 0.35
SHARE_IF_ANNEALING_LEADS = 0.6
"""With a wider gap, the annealing may have this share of the time."""
ROUNDING_MARGINS = 0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 32.0, 128.0
"""How far inside the limits to aim, in typical values of one pair, so that rounding keeps them."""
FURTHER_COLUMNS = 3
"""A crossover's parents, beyond the optimal combination's. They give it room to round in."""
NODES_OF_A_CROSSOVER = 100
SHARE_FOR_A_CROSSOVER = 0.1
"""A crossover gets few nodes and little of the time left, since it proves nothing."""
LEAST_CORE_FOR_A_SUB_MIP = 200
MOST_ARCS_FOR_A_SUB_MIP = 5000
"""On fewer arcs diving is enough, and on more HiGHS would not get past its root."""
GAP_FOR_A_SUB_MIP = 2e-3
SHARE_FOR_A_SUB_MIP = 0.3
SECONDS_FOR_A_SUB_MIP = 5.0
"""A sub-MIP proves nothing, so it gets little time, and only while much is left to gain."""

# A huge Z

TURNS = 0.0, 0.2, 8.0
"""Its methods' seconds for each of the others', by how many signs of such a Z there are."""
SECONDS_BEFORE_A_TURN = 1.0
SECONDS_TO_SORT_AN_ARC = 2e-7
"""The first turn waits until so much is due, since the flows alone end most searches."""
SHARE_FOR_EQUAL_DIFFERENCES = 0.1
SHARE_FOR_WINDOWS = 0.25
"""Each beside the races' 1."""
SECONDS_FOR_EQUAL_DIFFERENCES = 1.0
"""For one set of them."""
Z_FOR_WINDOWS_PER_PAIR = 4.0
"""Below this a window would keep most of the pairs."""
RISE_FOR_NEW_WINDOWS = 1.5
"""Once the target is so many times as high, narrower windows repay a fresh start."""
ACCURACY_OF_A_WINDOW = 0.01
LEAST_MOVE_OF_A_PEAK = 1e-9
"""A window's linear programs end at either."""
NODES_OF_A_WINDOW = 20
"""At its second visit. Each later one has four times as many."""

# Branch and bound

FIRST_CORE = 50
"""The first core's arcs beyond the basis. It doubles, so a small start wastes little."""
SMALL_CORE = 1000
NODES_OF_A_SMALL_CORE = 150
"""A small core is soon given up, as its nodes are hardly quicker than those of the next."""
LARGE_CORE = 20_000
"""On so many arcs, a step of HiGHS takes seconds and cannot be stopped."""
GROWTH_OF_TIME = 4
"""A large core's successor is expected to take so many times as long to set up."""
NODES_OF_A_TURN = 10
"""After so many, the caller is asked whether it has enough."""
MOST_PROBES = 8
"""Linear programs in one node. After a few directions, branching gains more."""
WEIGHT_OF_A_CLASS = 4.0
"""Against an arc's 1, in the choice of a variable. Settling a class settles many arcs at once."""

# Certificates

FIRST_CERTIFIED_CORE = 2000
GROWTH_OF_A_CERTIFIED_CORE = 4
"""The optimum is known by then, so small cores have nothing to find."""
MOST_CERTIFIED_PROBES = 4
MOST_PROBES_OF_A_WHOLE_POINT = 40
"""Each probe is a step to check. An integer solution gets more, as branching gains little."""

# Giving up

SMALL_GAP = 1e-3
"""A caller whose patience has run out stops at this gap."""
FAIR_GAP = 1e-2
"""After three times as long, it stops at this one."""
MOST_HALVINGS_TO_EXPLAIN = 8
MOST_SECONDS_TO_EXPLAIN = 1.0
"""Finding how far off impossible limits are serves only a message."""
