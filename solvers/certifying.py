"""All that `robustz.proofs` may ask of the solvers: searches that write down why a bound holds.

A search tells a log each of its steps, in doubles. The log is the caller's, and turns them into
whatever its checker reads.
"""

from robustz.solvers.clusters import Window, clusters_of
from robustz.solvers.exact.certifying import certify_hull
from robustz.solvers.exact.geometry import Support
from robustz.solvers.exact.incumbent import Known
from robustz.solvers.exact.warm_up import compile_limited, compile_simplex
from robustz.solvers.flow.layout import Layout, lay_out
from robustz.solvers.limited.certifying import Certified, certify_under_limits, closest_with_duals
from robustz.solvers.limited.listed_table import ListedTable, list_pairs
from robustz.solvers.limited.pair_table import PairTable
from robustz.solvers.limited.polygons import Direction
from robustz.solvers.limited.relaxation import Cut
from robustz.solvers.limited.side_constraints import SideConstraints
from robustz.solvers.simplex.basis import ArcBounds, Basis

__all__ = [
    "ArcBounds",
    "Basis",
    "Certified",
    "Cut",
    "Direction",
    "Known",
    "Layout",
    "ListedTable",
    "PairTable",
    "SideConstraints",
    "Support",
    "Window",
    "certify_hull",
    "certify_under_limits",
    "closest_with_duals",
    "clusters_of",
    "compile_limited",
    "compile_simplex",
    "lay_out",
    "list_pairs",
]
