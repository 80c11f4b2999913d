"""Bayesian matrix factor models for matrix-valued time series."""

from importlib.metadata import version

from bayesmf import datasets, estimators, inference, models, plots
from bayesmf.backtesting import Backtest, backtest
from bayesmf.custom import predict
from bayesmf.data import as_panel, read_panel, simulate
from bayesmf.estimators import select_ranks
from bayesmf.loading import load
from bayesmf.model import MatrixFactorModel
from bayesmf.models import Priors
from bayesmf.results import Fit, Prediction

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
]
