"""Predictions that pickle as the call that made them."""

import copy
from collections.abc import Callable
from functools import partial, wraps
from typing import Any, ParamSpec

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.results.prediction import Prediction

Arguments = ParamSpec("Arguments")


def pickled_as_call(make: Callable[Arguments, Prediction]) -> Callable[Arguments, Prediction]:
    """Let the results of a top-level function pickle as its arguments, which are far smaller than their draws."""

    def frozen(value: Any) -> Any:
        may_change = isinstance(value, pd.DataFrame | pd.Series | xr.DataArray | np.ndarray | list | dict)
        return copy.deepcopy(value) if may_change else value

    @wraps(make)
    def recording(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Prediction:
        prediction = make(*args, **kwargs)
        named = {name: frozen(value) for name, value in kwargs.items()}
        prediction._recipe = recipe = partial(recording, *map(frozen, args), **named)
        if prediction._aggregated is not None:
            prediction._aggregated._recipe = partial(_aggregated_of, recipe)
        return prediction

    return recording


def _aggregated_of(recipe: Callable[[], Prediction]) -> Prediction:
    return recipe().aggregated()
