"""Rosenbaum's Γ: how much hidden bias a finding can stand.

Γ bounds the ratio of the odds of treatment within a pair. The bound on the one-sided p is that for
the permutational t, an M-statistic with ψ(d) = d (Rosenbaum, Biometrics 63, 2007).
"""

import math
from statistics import NormalDist

import numpy as np

from robustz.analysis.computing.verdict import Alternative, fewest_differing_pairs
from robustz.core.statistic import unit_scaled
from robustz.helpers.arrays import Floats


def gamma_of(differences: Floats, alpha: float, alternative: Alternative) -> float:
    """The Γ at which the bound on p reaches α; 1 if p is above α with no bias at all.

    With κ = (Γ − 1)/(Γ + 1), the deviate (Σd − κΣ|d|) / √((1 − κ²)Σd²) falls as Γ grows. Setting
    it to the critical value gives a quadratic in κ.
    """
    scaled = unit_scaled(differences)
    total, size, squares = float(scaled.sum()), float(np.abs(scaled).sum()), float(scaled @ scaled)
    total = {"greater": total, "less": -total, "two-sided": abs(total)}[alternative]
    critical = -NormalDist().inv_cdf(alpha / 2 if alternative == "two-sided" else alpha)
    has_too_few = np.count_nonzero(scaled) < fewest_differing_pairs(alpha, alternative)
    if has_too_few or total <= critical * math.sqrt(squares):
        return 1.0
    leading = size**2 + critical**2 * squares
    kappa = (total * size - critical * math.sqrt(squares * max(leading - total**2, 0.0))) / leading
    return (1 + kappa) / (1 - kappa) if kappa < 1 and (critical > 0 or total < size) else math.inf
