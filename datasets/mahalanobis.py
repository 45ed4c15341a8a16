"""The Mahalanobis distance, with the covariance pooled within the groups, as in MatchIt."""

from collections.abc import Sequence

import numpy as np

from robustz.datasets.collinearity import independent_columns, standardised
from robustz.datasets.covariates import Term
from robustz.helpers.arrays import Floats, group_rows


def mahalanobis(terms: Sequence[Term], treated: int, notes: list[str]) -> tuple[Floats, list[str]]:
    """Coordinates in which it is Euclidean, and the covariates in it. The treated come first."""
    matrix = standardised(terms)
    centred = np.vstack([group - group.mean(axis=0) for group in np.split(matrix, [treated])])
    kept = independent_columns(terms, centred, "the distance", notes)
    root = np.linalg.qr(centred[:, kept], mode="r") / np.sqrt(len(matrix) - 1)
    # Each distinct row is transformed once, so that equal rows are at a distance of exactly 0.
    kinds, firsts = group_rows(*matrix[:, kept].T)
    coordinates: Floats = np.linalg.solve(root.T, matrix[firsts][:, kept].T).T[kinds]
    return coordinates, list(dict.fromkeys(terms[place].covariate for place in kept))
