"""The propensity score: the logit of a logistic regression of the treatment on the covariates."""

import warnings
from collections.abc import Sequence

import numpy as np

from robustz.datasets.covariates import Term, independent_columns, standardised
from robustz.helpers.arrays import Bools, Floats
from robustz.helpers.errors import InputError, abridged

_DECIMALS = 4
_SUSPECT_LOGIT, _SEPARATED = 12.0, 1e-7


def fit_logits(terms: Sequence[Term], treated: int, notes: list[str]) -> Floats:
    """The first ``treated`` units are treated."""
    from statsmodels.discrete.discrete_model import Logit

    matrix = standardised(terms)
    kept = independent_columns(terms, matrix, "the propensity score", notes)
    matrix = np.column_stack([matrix[:, kept], np.ones(len(matrix))])
    is_treated = np.arange(len(matrix)) < treated
    # The same model on orthogonal columns, on which Newton's steps are accurate.
    basis = np.linalg.qr(matrix)[0] * np.sqrt(len(matrix))
    logits = None
    for method, steps in (("newton", 50), ("bfgs", 2000)):
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            try:
                model = Logit(1.0 * is_treated, basis)
                fit = model.fit(method=method, maxiter=steps, gtol=1e-10, disp=False)
            except np.linalg.LinAlgError:
                continue
            if np.abs(model.score(fit.params)).max() <= 1e-7 * len(matrix):
                logits = basis @ fit.params
                break
    if logits is None or np.abs(logits).max() > _SUSPECT_LOGIT:
        _refuse_separation([terms[place] for place in kept], matrix, is_treated)
    if logits is None:
        raise InputError("the logistic regression did not converge; try fewer covariates")
    rounded: Floats = logits.round(_DECIMALS) + 0.0
    if not np.ptp(rounded):
        notes.append("the propensity score is constant, so a caliper on it does nothing")
    return rounded


def _refuse_separation(terms: Sequence[Term], matrix: Floats, is_treated: Bools) -> None:
    """The fit has no maximum if a plane has each group on its own side (Konis, 2007)."""
    signed = np.where(is_treated[:, None], matrix, -matrix)
    if (rows := _separated(signed)) == 0:
        return
    culprits = list(dict.fromkeys(term.covariate for term in terms))
    for name in list(culprits):
        rest = [term.covariate in culprits and term.covariate != name for term in terms]
        if any(rest) and (fewer := _separated(signed[:, [*rest, True]])):
            culprits.remove(name)
            rows = fewer
    remedy = "leave out that covariate or those rows, or match on it with --exact"
    if len(culprits) > 1 or 2 * rows > len(matrix):
        remedy = "use fewer covariates, or leave out --propensity and match on the distance alone"
    raise InputError(
        f"the logistic regression separates the groups: the treatment of at least {rows:,} of "
        f"{len(matrix):,} rows follows from {abridged(map(repr, culprits))}, so their "
        f"propensity is 0 or 1; {remedy}"
    )


def _separated(signed: Floats) -> int:
    """How many rows lie strictly on their own side of a plane that has none on the wrong side."""
    from scipy.optimize import linprog

    distinct = np.unique(signed, axis=0)
    plane = linprog(-distinct.sum(axis=0), -distinct, np.zeros(len(distinct)), bounds=(-1, 1)).x
    if plane is None:
        return 0
    margins = signed @ plane
    return int((margins > _SEPARATED - 1000 * min(margins.min(), 0.0)).sum())
