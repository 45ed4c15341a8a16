"""Constants that decide the spatial search's speed, and never what it finds."""

LEAF = 32
"""Controls in a leaf. They are priced together in vector instructions, for the time of 3 nodes."""
KNOT_QUANTILES = 0.0, 0.02, 0.25, 0.5, 0.75, 0.98, 1.0
"""Of the treated outcomes. A node knows its least value at each; few rows lie beside an outlier."""
KNOTS = len(KNOT_QUANTILES)
WIDEST_NODE = 2.0
"""In calipers' reaches. A wider node is split along that caliper, which rules out most of it."""
OUTCOME_SPREAD = 32.0
"""In calipers' reaches, where no distance counts: nodes are to be thin in the outcome."""
FIRST_WIDTH, GROWTH_OF_WIDTH = 8, 4
"""Partners that are looked for at once, while it is not known how many are cheap enough."""
ENTRIES_AT_ONCE = 2**19
"""Rows times partners in one call. That bounds its memory, and the wait for Ctrl-C."""
