"""Letting a prediction be made again: after pickling, and from an earlier period on."""

from collections.abc import Callable, Mapping
from functools import partial, wraps
from typing import Any, ParamSpec

import numpy as np
import pandas as pd

from bayesmf.models.inputs import Inputs
from bayesmf.results.copies import detached
from bayesmf.results.prediction import Prediction, Sampler

Arguments = ParamSpec("Arguments")


def reaching_back(
    prediction: Prediction, earlier: pd.Index, again: Callable[[int], Prediction]
) -> Prediction:
    """Let totals and growth rates reach the ``earlier`` times. ``again`` predicts from a position among those."""

    def since(sampler: Sampler, aggregated: bool, start: int) -> Prediction:
        longer = again(start).aggregated() if aggregated else again(start)
        # Without gaps to draw, it keeps its own random numbers, and so agrees with them draw by draw.
        if not longer._known[: len(earlier) - start].isnull().any():
            longer._sampler = sampler
        return longer

    for own in (prediction, prediction.aggregated()):
        own._earlier, own._from = earlier, partial(since, own._sampler, own is not prediction)
    return prediction


def pickled_as_call(make: Callable[Arguments, Prediction]) -> Callable[Arguments, Prediction]:
    """Let the results of a top-level function pickle as its arguments, which are far smaller than their draws."""

    def frozen(value: Any) -> Any:
        """The call is repeated later, by which time the user may have edited its arguments."""
        if isinstance(value, Inputs):
            return value
        try:
            return detached(value)
        except TypeError:  # a view, such as a dict's keys, has no copy of its own kind
            if isinstance(value, Mapping):
                return {key: frozen(own) for key, own in value.items()}
            return np.array(value) if hasattr(value, "shape") else [frozen(own) for own in value]

    @wraps(make)
    def recording(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Prediction:
        named = {name: frozen(value) for name, value in kwargs.items()}
        recipe = partial(recording, *map(frozen, args), **named)
        prediction = make(*recipe.args, **recipe.keywords)
        prediction._recipe = recipe
        if prediction._aggregated is not None:
            prediction._aggregated._recipe = partial(_aggregated_of, recipe)
        return prediction

    return recording


def _aggregated_of(recipe: Callable[[], Prediction]) -> Prediction:
    return recipe().aggregated()
