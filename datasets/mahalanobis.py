"""The Mahalanobis distance, with the covariance pooled within the groups, as in MatchIt."""

from collections.abc import Sequence

import numpy as np

from robustz.core.measures import Distance
from robustz.datasets.covariates import Term, independent_columns, standardised
from robustz.helpers.arrays import frozen, group_rows


def mahalanobis(
    terms: Sequence[Term], treated: int, notes: list[str]
) -> tuple[Distance, list[str]]:
    """Coordinates in which it is Euclidean, and the covariates in it. The treated come first."""
    matrix = standardised(terms)
    centred = np.vstack([group - group.mean(axis=0) for group in np.split(matrix, [treated])])
    kept = independent_columns(terms, centred, "the distance", notes)
    root = np.linalg.qr(centred[:, kept], mode="r") / np.sqrt(len(matrix) - 1)
    # Each distinct row is transformed once, so that equal rows are at a distance of exactly 0.
    kinds, firsts = group_rows(*matrix[:, kept].T)
    coordinates = np.linalg.solve(root.T, matrix[firsts][:, kept].T).T[kinds]
    used = list(dict.fromkeys(terms[place].covariate for place in kept))
    return Distance(frozen(coordinates[:treated]), frozen(coordinates[treated:])), used
