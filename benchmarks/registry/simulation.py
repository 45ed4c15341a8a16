"""A simulated registry, in which a fifth are treated and six mixed covariates confound."""

import numpy as np
import pandas as pd

COVARIATES = ["age", "female", "income", "visits", "smoker", "region"]
TREATED_SHARE = 0.2


def registry(rows: int, effect: float, seed: int) -> pd.DataFrame:
    """The ``effect`` of ``t`` on ``y`` is constant, and in SDs of the outcome without treatment."""
    rng = np.random.default_rng(seed)
    age, income, noise = rng.normal(size=(3, rows))
    female, smoker = (rng.random(rows) < share for share in (0.5, 0.25))
    visits, region = rng.poisson(2, rows), rng.integers(4, size=rows)
    leaning = 0.5 * age - 0.3 * income + 0.3 * female + 0.4 * smoker + 0.15 * visits + 0.1 * region
    leaning += rng.logistic(size=rows)
    treated = leaning > np.quantile(leaning, 1 - TREATED_SHARE)
    y = 0.5 * age - 0.3 * income + 0.4 * smoker + 0.1 * visits + 0.1 * region + noise
    columns = {
        "t": treated.astype(int),
        "y": (y / y.std() + effect * treated).round(4),
        "age": (50 + 12 * age).round(1),
        "female": female.astype(int),
        "income": np.exp(10 + 0.5 * income).round(),
        "visits": visits,
        "smoker": smoker.astype(int),
        "region": np.array(["east", "north", "south", "west"])[region],
    }
    return pd.DataFrame(columns)


def with_score(frame: pd.DataFrame) -> pd.DataFrame:
    """With the logit of a logistic regression on the covariates, as an analyst would bring it."""
    from statsmodels.api import Logit, add_constant

    terms = add_constant(pd.get_dummies(frame[COVARIATES], drop_first=True).astype(float))
    return frame.assign(score=(terms @ Logit(frame["t"], terms).fit(disp=False).params).round(6))
