"""Bayesian matrix factor models for matrix-valued time series."""

from importlib.metadata import version

from bayesmf import datasets, estimators, inference, models, plots
from bayesmf.backtesting import Backtest, backtest
from bayesmf.compatibility.paths import keep_earlier_paths
from bayesmf.data import as_panel, read_panel, simulate
from bayesmf.estimators import select_ranks
from bayesmf.factor_model import MatrixFactorModel
from bayesmf.fit import Fit
from bayesmf.loading import load
from bayesmf.models import Priors
from bayesmf.own_models import predict
from bayesmf.results import Prediction
from bayesmf.results.storage.writable import writable

keep_earlier_paths()

__version__ = version("bayesmf")

__all__ = [
    "Backtest",
    "Fit",
    "MatrixFactorModel",
    "Prediction",
    "Priors",
    "as_panel",
    "backtest",
    "datasets",
    "estimators",
    "inference",
    "load",
    "models",
    "plots",
    "predict",
    "read_panel",
    "select_ranks",
    "simulate",
    "writable",
]
