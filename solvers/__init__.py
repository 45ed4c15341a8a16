"""The built-in solvers, and the engines under them.

Each solver registers as a plug-in does, through an entry point in `pyproject.toml`.
`limited` is `exact`'s method for an instance with limits.
`flow`, `simplex`, `spatial` and `mip` are the engines, and `kernels` compiles the inner loops.

The rest of robustz enters only through `exact`, `greedy` and these modules, as `make lint` checks:

| Module | Gives |
| --- | --- |
| `budget` | Time, threads and a way to stop. |
| `workbench` | An analysis's further questions: other slacks, and other objectives than Z. |
| `certifying` | Searches that write down why their bounds hold. |
| `closest`, `nearest_neighbour`, `draws` | Matchings that are made without the outcomes. |
| `flow.max_flow` | The largest n, under several calipers. |
"""
