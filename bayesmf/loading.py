"""Opening a saved fit."""

import os

from bayesmf.factor_model import MatrixFactorModel
from bayesmf.fit import Fit, from_record
from bayesmf.results.storage import files


def load(path: str | os.PathLike[str]) -> Fit[MatrixFactorModel]:
    """The fit that `Fit.save` wrote. It forecasts and updates exactly as the original did."""
    return from_record(files.read_record(path, MatrixFactorModel))
