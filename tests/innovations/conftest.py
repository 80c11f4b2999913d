import warnings

import numpy as np
import pytest

import bayesmf as bmf
from bayesmf.runtime.batches import take


@pytest.fixture(scope="session")
def record():
    """Of 3 × 2 series, whose second column is published as means of three periods.

    There are gaps in the first period, inside and at the end; a period with no data; and a wild one.
    """
    y = bmf.simulate((20, 3, 2), factors=(1, 1), noise_lags=1, seed=1).y
    y[:, :, 1] = y[:, :, 1].rolling({y.dims[0]: 3}).mean()
    y[np.arange(20) % 3 != 2, :, 1] = np.nan
    y[:2, 0, 0] = y[9, :, 0] = y[13:15, 1, 0] = y[19, 2, 0] = y[8, 1, 1] = np.nan
    y[6, :, 0] += [25, -25, 25]
    model = bmf.MatrixFactorModel(factors_in="innovations", season=4, aggregation={1: ("mean", 3)})
    with warnings.catch_warnings(action="ignore"):
        return model.fit(y, draws=20, warmup=20, chains=1, progress=False)._record


@pytest.fixture(scope="session")
def draw(record):
    """One draw, with dynamics of the factors so strong that a slip in them would show."""
    rng, own = np.random.default_rng(0), record.draws.some([0])
    root = np.tril(rng.normal(0, 0.3, (1, 4, 4)), -1) + np.diag([0.8, 1.0, 1.2, 1.5])
    dynamics = own.dynamics._replace(
        transition=rng.normal(0, 0.3, (1, 4, 4)), precision_root=root, mean_ratio=np.array([2.0])
    )
    path = own.correlations.projection(record.plan.ranks).mT @ record.innovations(own)
    return take(own._replace(dynamics=dynamics, path=path, last_mean=rng.normal(size=(1, 4))), 0)
