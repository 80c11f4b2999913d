"""Frequentist estimators of matrix factor models, and the choice of their ranks."""

from bayesmf.estimators.autoregression import MatrixAutoregression, mar
from bayesmf.estimators.distributed import distributed_pca
from bayesmf.estimators.estimate import Estimate
from bayesmf.estimators.lagged import autocovariance, two_way_transformed
from bayesmf.estimators.measures import diebold_mariano, forecast_error, out_of_sample_r2
from bayesmf.estimators.pca import alpha_pca, projected
from bayesmf.estimators.ranks import RankSelection, select_ranks
from bayesmf.estimators.scalar import scalar_forecast
from bayesmf.estimators.subspaces import subspace_distance, varimax
from bayesmf.estimators.trends import TrendEstimate, anti_projection
from bayesmf.estimators.white_noise import white_noise_test

__all__ = [
    "Estimate",
    "MatrixAutoregression",
    "RankSelection",
    "TrendEstimate",
    "alpha_pca",
    "anti_projection",
    "autocovariance",
    "diebold_mariano",
    "distributed_pca",
    "forecast_error",
    "mar",
    "out_of_sample_r2",
    "projected",
    "scalar_forecast",
    "select_ranks",
    "subspace_distance",
    "two_way_transformed",
    "varimax",
    "white_noise_test",
]
