"""Series with the same gaps, filters of series with any gaps, and gaps that are filled roughly."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesmf.runtime.batches import take
from bayesmf.statespace.filters import Systems, run_filters

# Fewer series than this gain nothing from sharing their filters.
FEWEST_ALIKE = 5
GROUP_ENTRIES = 5_000_000


class GapPattern(NamedTuple):
    """Series with the same gaps up to their last values, which therefore share their filters."""

    series: np.ndarray
    seen: np.ndarray
    continues: np.ndarray


def patterns_of(published: np.ndarray, continues: np.ndarray) -> list[GapPattern]:
    ended = ~np.logical_or.accumulate(published[:, ::-1], 1)[:, ::-1]
    keys, groups = np.hstack([published | ended, continues]), dict[bytes, list[int]]()
    for series, key in enumerate(np.packbits(keys, 1)):
        groups.setdefault(key.tobytes(), []).append(series)
    return [GapPattern(np.array(own), *np.split(keys[own[0]], 2)) for own in groups.values()]


def errors_given_the_past(
    systems: Systems, design: np.ndarray, sums: np.ndarray, published: np.ndarray, continues: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(system, series, time): each published value's standardised error given its series' earlier ones, and its sd.

    The ``sums`` may differ by system. Series with gaps of their own run side by side, each pair as one more system.
    """
    count, patterns = len(systems.noise), patterns_of(published, continues)
    errors, sds = np.empty((2, count, *published.shape), np.float32)
    for series, seen, summed in (own for own in patterns if len(own.series) >= FEWEST_ALIKE):
        own = run_filters(systems, design, sums[..., series, :], seen, summed)
        errors[:, series], sds[:, series] = own.errors, own.sds[:, None]
    if few := [(one, *own[1:]) for own in patterns if len(own.series) < FEWEST_ALIKE for one in own.series]:
        series, seen, summed = map(np.array, zip(*few, strict=True))
        shape = count, len(series), len(design)
        values, seen, summed = (
            np.broadcast_to(own, shape).reshape(-1, len(design))
            for own in (sums[..., series, :], seen, summed)
        )
        own = run_filters(
            take(systems, np.arange(count).repeat(len(series))), design, values[:, None], seen, summed
        )
        errors[:, series], sds[:, series] = own.errors.reshape(shape), own.sds.reshape(shape)
    return errors, sds


def in_groups(series: np.ndarray, entries: int) -> list[np.ndarray]:
    """Small enough for `errors_given_the_past`, with so many ``entries`` for each series."""
    size = max(GROUP_ENTRIES // entries, 1)
    return [series[first : first + size] for first in range(0, len(series), size)]


def bridged(values: np.ndarray) -> np.ndarray:
    """(series, time), with gaps filled by lines. That only keeps the coordinates small."""
    values, gappy = values.copy(), np.isnan(values).any(1)
    values[gappy] = pd.DataFrame(values[gappy].T).interpolate(limit_direction="both").fillna(0.0).to_numpy().T
    return values
