"""The last check of a prediction: whether its means can be believed."""

import numpy as np
import xarray as xr

from bayesmf.data.messages import show, warn

# A mean is lopsided if under this share of the draws lie on one side of it.
TAIL = 0.01
# It is far out at so many times the data's range beyond them. The range counts as at least this share of their size.
# With fewer values, it counts as at least their size.
FAR, LEAST_RANGE, FEWEST_VALUES = 10.0, 0.1, 12

LOPSIDED = "lies beyond 99% of its own draws"
FAR_OUT = "lies far outside all that the series has shown"


def doubt_of(draws: np.ndarray, extremes: np.ndarray, seen: int) -> str | None:
    """For one series' draws (period, draw), its lowest and highest value, and the number of its values."""
    (low, high), least = extremes, LEAST_RANGE if seen >= FEWEST_VALUES else 1.0
    means, reach = draws.mean(1, keepdims=True), FAR * max(high - low, least * abs(high))
    if not np.isfinite(means).all() or (reach > 0 and ((means > high + reach) | (means < low - reach)).any()):
        return FAR_OUT
    # A rare count has few draws above its mean too, but does no harm.
    harmless = (means[:, 0] <= high) & (draws.min(1) == 0)
    shares = np.minimum((draws >= means).mean(1), (draws <= means).mean(1))
    return LOPSIDED if ((shares > 0) & (shares < TAIL) & ~harmless).any() else None


def warn_of_doubts(doubts: dict[tuple[int, int], str], cells: xr.DataArray, seen: np.ndarray) -> None:
    """``seen`` (row, col) counts each series' values."""
    if not doubts:
        return
    series = min(doubts)
    name = ", ".join(
        f"{dim}={show(cells.get_index(dim)[place])}"
        for dim, place in zip(cells.dims[1:], series, strict=True)
    )
    others = f", and {len(doubts) - 1} more series have such means" if len(doubts) > 1 else ""
    count = seen[series]
    few = (
        f"That series has only {count} value{'s' * int(count > 1)} to go by. "
        if 0 < count < FEWEST_VALUES
        else ""
    )
    warn(
        f"A mean of the {cells.name} of {name} {doubts[series]}{others}. {few}Use the median, quantile(0.5), or a "
        "shorter horizon. Check that series' latest values, and any future regressors or given cells, for a change of "
        'unit. If it holds counts, use transform="count".'
    )
