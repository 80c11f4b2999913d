"""A few settings of the own dynamics, which look at each series before there is a model. They ignore its unit."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmf.models.component import Regressors
from bayesmf.models.components.own_dynamics import design_of, draw_structures, systems_of
from bayesmf.models.observations.gaps import errors_given_the_past, in_groups
from bayesmf.statespace.filters import Filtered, Systems, run_filters

SETTINGS = 32


class References(NamedTuple):
    systems: Systems
    design: np.ndarray

    @classmethod
    def of(cls, regressors: Regressors, exog: pd.DataFrame) -> "References":
        design = design_of(regressors.matrix(exog.to_numpy(), exog.index))
        return cls(systems_of(draw_structures(SETTINGS), regressors), design)

    def filtered(self, values: np.ndarray, seen: np.ndarray, continues: np.ndarray) -> Filtered:
        """Of series (series, time) with one pattern of gaps. The first value only sets the level."""
        errors, sds, states = run_filters(self.systems, self.design, np.nan_to_num(values), seen, continues)
        errors[..., seen.argmax()] = 0
        return Filtered(errors, sds, states)

    def best_errors(self, values: np.ndarray, continues: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each series' standardised one-step errors and their sds, under the setting that leaves them smallest.

        Both are NaN where a value is missing, or is the first.
        """
        seen = ~np.isnan(values)
        scored, (errors, sds) = seen & (seen.cumsum(1) > 1), np.zeros((2, *values.shape))
        # The level's prior is wide in units of the series' changes, and not of its size.
        values = values - np.take_along_axis(values, seen.argmax(1)[:, None], 1)
        unit = np.fmax.reduce(np.abs(values), 1, initial=np.finfo(float).tiny)[:, None]
        for series in in_groups(np.arange(len(values)), SETTINGS * values.shape[1]):
            given = np.nan_to_num(values[series] / unit[series]), seen[series], continues[series]
            (own, own_sds), counted = errors_given_the_past(self.systems, self.design, *given), scored[series]
            sizes = np.vecdot(np.abs(own), counted).astype(float) + np.finfo(float).tiny
            best = (np.vecdot(np.log(own_sds), counted) + counted.sum(1) * np.log(sizes)).argmin(0)
            errors[series], sds[series] = (table[best, np.arange(len(series))] for table in (own, own_sds))
        return np.where(scored, errors * unit, np.nan), np.where(scored, sds, np.nan)
