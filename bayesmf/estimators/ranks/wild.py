"""Leaving out wild periods, such as a crash. A few of them hold most of the variance, and would hide the rest."""

import numpy as np
import pandas as pd
import scipy

# A period is wild if the median series' change is so many times its own median change. For normal changes that is
# over five standard deviations, in half of the series at once.
WILD = 8.0
# Fewer series than this cannot show that a period is wild for all.
FEWEST_SERIES = 2
# If more periods than this share are wild, that is how the panel behaves.
MOST_WILD = 0.1
# The levels before and after a wild stretch are compared over so many periods.
LEVEL_PERIODS = 10


def calmed(values: np.ndarray, season: int | None) -> tuple[np.ndarray, int]:
    """The panel with wild periods missing and any lasting shift across them undone; and how many they were."""
    flat = pd.DataFrame(values.reshape(len(values), -1))
    changes = flat.diff()
    changes -= changes.groupby(np.arange(len(flat)) % (season or 1)).transform("median")
    usual = changes.abs().median().replace(0.0, np.nan)

    sizes = changes.abs() / usual
    wild = ((sizes.median(axis=1) > WILD) & (sizes.count(axis=1) >= FEWEST_SERIES)).to_numpy()
    if not wild.any() or wild.mean() > MOST_WILD:
        return values, 0
    flat = flat.mask(np.broadcast_to(wild[:, None], flat.shape))
    for (stretch,) in scipy.ndimage.find_objects(scipy.ndimage.label(wild)[0]):
        before, after = flat[: stretch.start].tail(LEVEL_PERIODS), flat[stretch.stop :].head(LEVEL_PERIODS)
        shift = after.mean() - before.mean()
        if (shift.abs() / usual).median() > WILD / 2:
            flat.iloc[stretch.stop :] -= shift.fillna(0.0)
    calm = flat.to_numpy().reshape(values.shape)
    # A row or a column that has values in wild periods alone keeps them, as every one needs some.
    return np.where(np.isnan(calm).all(0), values, calm), int(wild.sum())
