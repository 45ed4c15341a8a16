"""The library's simulated registry, as a table that an analyst would bring."""

import numpy as np
import pandas as pd

from robustz.datasets import synthetic

COVARIATES = ["age", "female", "income", "visits", "smoker", "region"]


def registry(rows: int, effect: float, seed: int) -> pd.DataFrame:
    return synthetic.registry(np.random.default_rng(seed), rows, effect)


def with_score(frame: pd.DataFrame, covariates: list[str] = COVARIATES) -> pd.DataFrame:
    """With the logit of a logistic regression on the covariates, as an analyst would bring it."""
    from statsmodels.api import Logit, add_constant

    terms = add_constant(pd.get_dummies(frame[covariates], drop_first=True).astype(float))
    return frame.assign(score=(terms @ Logit(frame["t"], terms).fit(disp=False).params).round(6))
