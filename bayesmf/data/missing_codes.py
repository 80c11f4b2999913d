"""Warning about numbers such as -99.99, which probably stand for a missing value."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from bayesmf.data.checks import describe_cell, equals_code
from bayesmf.data.messages import warn

_NINES = [10.0**digits - last for digits in range(2, 10) for last in (1, 0.1, 0.01)]
_USUAL_CODES = np.array(
    [round(sign * code, 2) for code in [*_NINES, 9998, 8888, 7777] for sign in (-1, 1)]
    + [-9, -9.99, -66, -77, -88, -98, -666, -777, -888, -998, -32767, -32768, 1e20, -1e20, 1e30, -1e30]
)


def warn_about_codes(panel: xr.DataArray) -> None:
    """Warn about a usual code for "missing" that recurs far outside the range of its series."""
    for code, count, first in find_codes(panel.to_numpy()):
        warn_about_code(code, count, describe_cell(panel, first))


def warn_about_code(code: float, count: int, cell: str) -> None:
    warn(
        f"The value {code:.12g} occurs {count:,} times far outside the range of the data, first "
        f"at {cell}. If it stands for a missing value, pass "
        f"na_values=[{code:.12g}] to as_panel or read_panel."
    )


def find_codes(values: np.ndarray) -> Iterator[tuple[float, int, np.ndarray]]:
    """Each code to warn about, with its count and its first position."""
    series = values.reshape(len(values), -1)
    codes = np.concatenate([_USUAL_CODES, _USUAL_CODES.astype(np.float32)])
    # Most panels have no code. If a series has one that is far out, its least or its greatest value is one.
    by_series = np.asfortranarray(series) if series.shape[1] < 8 else series  # short lines reduce slowly
    if not any(np.isin(end.reduce(by_series, initial=np.nan), codes).any() for end in (np.fmin, np.fmax)):
        return
    suspect = np.isin(series, codes)
    genuine = ~suspect & ~np.isnan(series)
    found = np.unique(series[suspect])
    for code in (code for code in _USUAL_CODES if equals_code(found, code).any()):
        far = equals_code(series, code)
        for k in np.flatnonzero(far.any(axis=0)):
            # Series differ in units, so each is its own yardstick unless it has too few values.
            others = series[genuine[:, k], k]
            far[:, k] &= _is_far(code, others if len(others) >= 4 else series[genuine])
        if far.sum() >= 2:
            yield code, int(far.sum()), np.argwhere(far.reshape(values.shape))[0]


def _is_far(code: float, others: np.ndarray) -> bool:
    if not len(others):
        return False
    low, lower_quartile, upper_quartile, high = np.quantile(others, [0, 0.25, 0.75, 1])
    return bool(max(low - code, code - high) > 3 * (upper_quartile - lower_quartile))
