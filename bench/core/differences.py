"""Outcome differences, with floating-point noise taken out."""

import numpy as np

from robustz.helpers.arrays import Floats

# Two rounded outcomes and one subtraction, relative to the larger outcome.
OWN_ROUNDING = 2 * np.finfo(float).eps


def clean_differences(treated: Floats, control: Floats, carried: float = 0.0) -> Floats:
    """``treated − control``, where values that are equal but for rounding are exactly equal.

    0.3 − 0.1 and 0.4 − 0.2 differ in binary. Left so, their Z would be 1e16 and not ∞.
    No value moves by more than the rounding error of its own outcomes and its peer's, or by
    more than the noise that the outcomes ``carried`` with them.
    """
    differences = treated - control
    noise = (OWN_ROUNDING * np.maximum(np.abs(treated), np.abs(control))).clip(carried / 2)
    differences[np.abs(differences) <= noise] = 0.0
    if len(differences) < 2:
        return differences

    order = np.argsort(differences, kind="stable")
    values, noise = differences[order], noise[order]
    opens_cluster = np.append(True, np.diff(values) > noise[1:] + noise[:-1])
    cluster = np.cumsum(opens_cluster) - 1
    firsts = np.flatnonzero(opens_cluster)
    least_noise = np.minimum.reduceat(noise, firsts)[cluster]
    surest = np.minimum.reduceat(np.where(noise == least_noise, values, np.inf), firsts)[cluster]
    differences[order] = np.where(np.abs(values - surest) <= noise + least_noise, surest, values)
    return differences
