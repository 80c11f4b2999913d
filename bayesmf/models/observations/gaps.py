"""Series with the same gaps, and gaps that are filled roughly."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class GapPattern(NamedTuple):
    """Series with the same gaps up to their last values, which therefore share their filters."""

    series: np.ndarray
    seen: np.ndarray
    continues: np.ndarray


def patterns_of(published: np.ndarray, continues: np.ndarray) -> list[GapPattern]:
    ended = ~np.logical_or.accumulate(published[:, ::-1], 1)[:, ::-1]
    keys, places = np.unique(np.hstack([published | ended, continues]), axis=0, return_inverse=True)
    return [GapPattern(np.flatnonzero(places == k), *np.split(key, 2)) for k, key in enumerate(keys)]


def bridged(values: np.ndarray) -> np.ndarray:
    """(series, time), with gaps filled by lines. That only keeps the coordinates small."""
    values, gappy = values.copy(), np.isnan(values).any(1)
    values[gappy] = pd.DataFrame(values[gappy].T).interpolate(limit_direction="both").fillna(0.0).to_numpy().T
    return values
