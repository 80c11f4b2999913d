"""Choosing the blocks' ranks. The rule and its thresholds are those of `bayesmf.select_ranks`."""

from dataclasses import replace

import numpy as np

from bayesmf.auto.rough_fit import least_squares
from bayesmf.estimators import RankSelection, select_ranks
from bayesmf.models.components.exog import standardised
from bayesmf.models.specification import BLOCK_NAMES, Specification


def choose_ranks(
    model: Specification, values: np.ndarray, season: int | None
) -> tuple[Specification, RankSelection | None]:
    """``values`` is the transformed panel, `without_exog`. It may still have a plain ``season`` of that length."""
    asked = {name: getattr(model, name) for name in BLOCK_NAMES}
    if "auto" not in asked.values():
        return model, None
    selection = select_ranks(values, season=season, **asked)
    return replace(model, **{name: getattr(selection, name) for name in BLOCK_NAMES}), selection


def without_exog(values: np.ndarray, exog: np.ndarray) -> np.ndarray:
    """The panel less its regression on ``exog``.

    A regressor that moves every series would pass for a factor, and one that grows for a drift.
    """
    if not exog.size:
        return values
    columns = np.column_stack([np.ones(len(exog)), standardised(exog)])
    flat = values.reshape(len(values), -1)
    slopes = least_squares(columns, np.nan_to_num(flat), ~np.isnan(flat))[1:]
    return values - (columns[:, 1:] @ slopes).reshape(values.shape)
