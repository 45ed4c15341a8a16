"""The propensity score: the logit of a logistic regression of the treatment on the covariates.

Where the covariates tell some rows' treatment for certain, the likelihood has no maximum. It is
approached as those rows' logits become infinite, and the others' become those of a fit to them
alone (Albert and Anderson, 1984). That limit is the score.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from robustz.datasets.collinearity import independent_columns, standardised
from robustz.datasets.covariates import Term
from robustz.helpers.arrays import Bools, Floats
from robustz.helpers.errors import InputError
from robustz.helpers.wording import abridged, counted

DECIMALS = 4
"""Of the column that calipers see. Rounding lets more rows share a class."""
_SUSPECT_LOGIT, _SEPARATED = 12.0, 1e-7
_METHODS: dict[str, dict[str, float]] = {
    "newton": {"maxiter": 50},
    "bfgs": {"maxiter": 2000, "gtol": 1e-10},
}


def fit_logits(terms: Sequence[Term], treated: int, notes: list[str]) -> Floats:
    """The first ``treated`` units are treated."""
    matrix = standardised(terms)
    kept = independent_columns(terms, matrix - matrix.mean(axis=0), "the propensity score", notes)
    is_treated = np.arange(len(matrix)) < treated
    is_sure, causes = _in_levels_of_one_group(terms, is_treated)
    terms, matrix = (
        [terms[k] for k in kept],
        np.column_stack([matrix[:, kept], np.ones(len(matrix))]),
    )
    signed, in_levels = np.where(is_treated[:, None], matrix, -matrix), int(is_sure.sum())
    culprits = [name for name, _ in causes]
    while len(np.unique(is_treated[~is_sure])) == 2:
        fitted = _fit(matrix[~is_sure], is_treated[~is_sure])
        is_suspect = fitted is None or np.abs(fitted).max() > _SUSPECT_LOGIT
        if not (is_suspect and (is_apart := _separated(signed[~is_sure])).any()):
            if fitted is None:
                raise InputError("the logistic regression did not converge; try fewer covariates")
            logits = np.where(is_treated, np.inf, -np.inf)
            logits[~is_sure] = fitted
            _note(logits, [cause for _, cause in causes], notes)
            return logits
        culprits = _culprits(terms, signed[~is_sure])
        causes.append(("", f"{counted(is_apart.sum(), 'row')} by {abridged(map(repr, culprits))}"))
        is_sure[np.flatnonzero(~is_sure)[is_apart]] = True
        if 2 * (is_sure.sum() - in_levels) > len(matrix) - in_levels:
            break
    raise InputError(
        f"the logistic regression separates the groups: the treatment of at least "
        f"{is_sure.sum():,} of {len(matrix):,} rows follows from "
        f"{abridged(map(repr, dict.fromkeys(culprits)))}, so their propensity is 0 or 1; use "
        "fewer covariates, or leave out --propensity and match on the distance alone"
    )


def _in_levels_of_one_group(
    terms: Sequence[Term], is_treated: Bools
) -> tuple[Bools, list[tuple[str, str]]]:
    """The rows of categories that only one group has. Each comes with its covariate, in words."""
    is_sure, causes = np.zeros(len(is_treated), bool), list[tuple[str, str]]()
    levels = [
        (term.covariate, name, is_in) for term in terms for name, is_in in term.levels().items()
    ]
    known = -1
    while known < len(causes):  # without one level's rows, another may be left with one group
        known = len(causes)
        for covariate, name, is_in in levels:
            roles = is_treated[is_in & ~is_sure]
            if len(roles) and (roles == roles[0]).all():
                rows = counted(len(roles), "treated row" if roles[0] else "control row")
                causes.append((covariate, f"the {rows} in which {covariate!r} is {name}"))
                is_sure |= is_in
    return is_sure, causes


def _fit(matrix: Floats, is_treated: Bools) -> Floats | None:
    from scipy.linalg import orth
    from statsmodels.discrete.discrete_model import Logit
    from statsmodels.tools.sm_exceptions import ModelWarning

    # The same model on orthogonal columns, on which Newton's steps are accurate.
    basis = orth(matrix) * np.sqrt(len(matrix))
    model = Logit(1.0 * is_treated, basis)
    for method, options in _METHODS.items():
        # Convergence and separation are judged here, and not by its warnings.
        with (
            warnings.catch_warnings(action="ignore", category=ModelWarning),
            np.errstate(all="ignore"),
        ):
            try:
                fit = model.fit(method=method, disp=False, skip_hessian=True, **options)
            except np.linalg.LinAlgError:
                continue
            if np.abs(model.score(fit.params)).max() <= 1e-7 * len(matrix):
                logits: Floats = basis @ fit.params
                return logits
    return None


def _note(logits: Floats, causes: list[str], notes: list[str]) -> None:
    if causes:
        notes.append(
            f"the covariates give away the treatment of {abridged(causes, 8)}; with a propensity "
            "of 0 or 1, such rows can have no partner where the score is used, and are left out "
            "of its SD"
        )
    if not np.ptp(logits[np.isfinite(logits)].round(DECIMALS)):
        notes.append("the propensity score is constant, so a caliper on it does nothing")


def _culprits(terms: Sequence[Term], signed: Floats) -> list[str]:
    """Covariates that separate some rows, and of which none can be spared for that."""
    culprits = list(dict.fromkeys(term.covariate for term in terms))
    for name in list(culprits):
        rest = [term.covariate in culprits and term.covariate != name for term in terms]
        if any(rest) and _separated(signed[:, [*rest, True]]).any():
            culprits.remove(name)
    return culprits


def _separated(signed: Floats) -> Bools:
    """The rows strictly on their own side of a plane with none on the wrong side (Konis, 2007)."""
    from scipy.optimize import linprog

    distinct = np.unique(signed, axis=0)
    plane = linprog(-distinct.sum(axis=0), -distinct, np.zeros(len(distinct)), bounds=(-1, 1)).x
    if plane is None:
        return np.zeros(len(signed), bool)
    margins = signed @ plane
    is_apart: Bools = margins > _SEPARATED - 1000 * min(margins.min(), 0.0)
    return is_apart
