"""A plain record of a fit, and functions of it: predictions, updates, checks, summaries and storage."""

from bayesmf.results.prediction import Prediction

__all__ = ["Prediction"]
