"""Labelled results: fits, predictions, diagnostics, storage and plots."""

from bayesmf.results.fit import Fit
from bayesmf.results.prediction import Prediction

__all__ = ["Fit", "Prediction"]
