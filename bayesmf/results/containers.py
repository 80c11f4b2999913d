"""The installed ArviZ's own container: `InferenceData` before version 1, and a `DataTree` since."""

import warnings
from importlib.metadata import version
from typing import Any

import xarray as xr


def inference_data(groups: dict[str, Any]) -> Any:
    if int(version("arviz").split(".")[0]) >= 1:
        return xr.DataTree.from_dict(groups)
    with warnings.catch_warnings():
        # Importing it announces version 1, which is no concern of a caller who did not ask for ArviZ.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz.InferenceData(**groups)
