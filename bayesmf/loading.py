"""Opening a saved fit."""

import os

from bayesmf.compatibility.formats import MIGRATIONS
from bayesmf.factor_model import MatrixFactorModel
from bayesmf.fit import Fit, from_record
from bayesmf.results.storage import files


def load(path: str | os.PathLike[str]) -> Fit[MatrixFactorModel]:
    """Open the fit that `bayesmf.Fit.save` wrote. It forecasts and updates exactly as the original did.

    Examples
    --------
    >>> fit.save("fit.nc")
    >>> bmf.load("fit.nc").forecast(2).mean().equals(fit.forecast(2).mean())
    True
    """
    return from_record(files.read_record(path, MatrixFactorModel, MIGRATIONS))
