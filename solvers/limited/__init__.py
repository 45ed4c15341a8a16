"""The exact search under side constraints: limits on a matching's mean distance and its balance.

The bound is the linear relaxation, solved by column generation (Dantzig and Wolfe, Operations
Research 8, 1960): a column is a whole matching, and the pricing problem is a min-cost flow. The
objective is not linear, but depends only on S and Q, the sums of the pairs' differences and of
their squares. So each Lagrangian bound is a cut of an outer approximation in that plane. Primal
heuristics recombine the columns, and branch and bound on ever larger cores of pairs with small
reduced costs (Balas and Zemel, Operations Research 28, 1980) closes the gap.
docs/explanation/limited-solver.md has the argument.

| Part | Modules |
| --- | --- |
| The model | `plane`, `objectives`, `side_constraints` |
| The pairs | `pair_table`, as a `listed_table` or, for a large study, an `unlisted_table` |
| Presolve | `presolve` |
| The relaxation | `pricing`, `relaxation`, `approximation`, `highs` |
| The incumbent, and heuristics | `primal` |
| Branching | `restriction`, `branch_and_bound` |
| Differences that nearly agree | `huge_z`, `mean_branching` |
| Drivers | `search`, `solving` |
"""
