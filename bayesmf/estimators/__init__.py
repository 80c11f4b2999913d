"""Frequentist estimators of matrix factor models, and the choice of their ranks."""

from bayesmf.estimators.autoregression import MatrixAutoregression, mar
from bayesmf.estimators.estimate import Estimate
from bayesmf.estimators.pca import alpha_pca, projected
from bayesmf.estimators.subspaces import subspace_distance, varimax
from bayesmf.estimators.trends import TrendEstimate, anti_projection

__all__ = [
    "Estimate",
    "MatrixAutoregression",
    "TrendEstimate",
    "alpha_pca",
    "anti_projection",
    "mar",
    "projected",
    "subspace_distance",
    "varimax",
]
