"""Opening a saved fit."""

import os

from bayesmf.model import MatrixFactorModel
from bayesmf.results import Fit, storage


def load(path: str | os.PathLike[str]) -> Fit:
    """The fit that `Fit.save` wrote. It forecasts and updates exactly as the original did."""
    return Fit(**storage.read_fields(path, Fit, MatrixFactorModel))
