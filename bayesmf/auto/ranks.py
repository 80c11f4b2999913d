"""Choosing the blocks' ranks. The rule and its thresholds are those of `bayesmf.select_ranks`."""

from dataclasses import replace

import numpy as np

from bayesmf.auto.rough_fit import least_squares
from bayesmf.core.specification import BLOCK_NAMES, Specification
from bayesmf.estimators import RankSelection, select_ranks


def choose_ranks(model: Specification, values: np.ndarray) -> tuple[Specification, RankSelection | None]:
    """``values`` is the panel after the transform, `without_exog`."""
    asked = {name: getattr(model, name) for name in BLOCK_NAMES}
    if "auto" not in asked.values():
        return model, None
    selection = select_ranks(values, season=model.season, **asked)
    return replace(model, **{name: getattr(selection, name) for name in BLOCK_NAMES}), selection


def judged_columns(model: Specification, scaled: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """The columns from which the choices are made: those at the finest frequency, if they are enough.

    What a quarterly series hides of the months would pass for a factor, or for correlated noise.
    """
    fine = (spans == 1) & ~np.isnan(scaled).all((0, 1))
    needed = max([1, *(ranks[1] for ranks in model.ranks.values())])
    enough = fine.sum() >= needed and (~np.isnan(scaled[..., fine])).any((0, 2)).all()
    return (spans == 1) | (not enough)


def without_exog(values: np.ndarray, exog: np.ndarray) -> np.ndarray:
    """A regressor that moves every series would pass for a factor, and one that grows for a drift."""
    if not exog.size:
        return values
    columns = np.column_stack([np.ones(len(exog)), (exog - exog.mean(0)) / np.maximum(exog.std(0), 1e-300)])
    flat = values.reshape(len(values), -1)
    slopes = least_squares(columns, np.nan_to_num(flat), ~np.isnan(flat))[1:]
    return values - (columns[:, 1:] @ slopes).reshape(values.shape)
