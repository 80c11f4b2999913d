"""The settings of a structural time series model (Harvey 1989), over which each series' own dynamics are averaged."""

from typing import NamedTuple

import numpy as np


class Structures(NamedTuple):
    """Each field has an entry for each setting. Sizes are standard deviations, in multiples of the series' scale."""

    noise: np.ndarray
    level: np.ndarray  # of the steps of a random walk
    slope: np.ndarray  # of the innovations to a growth rate that fades
    slope_persistence: np.ndarray
    drift: np.ndarray  # of a growth rate that is constant
    cycle: np.ndarray  # of the innovations to a first-order autoregression
    cycle_persistence: np.ndarray
    slow_cycle: np.ndarray
    slow_cycle_persistence: np.ndarray
    season: np.ndarray
    season_change: np.ndarray  # in one whole season
    harmonic_decay: np.ndarray  # the size of harmonic j is proportional to j to minus this power
    exog: np.ndarray
