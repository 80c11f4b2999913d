"""Bayesian matrix factor models for matrix-valued time series."""

from importlib.metadata import version

from bayesmf import datasets, estimators, inference, models
from bayesmf.data import as_panel, read_panel, simulate
from bayesmf.estimators import select_ranks
from bayesmf.model import MatrixFactorModel
from bayesmf.models import Priors
from bayesmf.results import Fit, Prediction

__version__ = version("bayesmf")

__all__ = [
    "Fit",
    "MatrixFactorModel",
    "Prediction",
    "Priors",
    "as_panel",
    "datasets",
    "estimators",
    "inference",
    "models",
    "read_panel",
    "select_ranks",
    "simulate",
]
