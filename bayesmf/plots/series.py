"""Single series over time: fan charts, and one series split into its components."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.plots import canvas
from bayesmf.plots.canvas import AxesLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Up to the first number of series all are drawn; past it, about the second; and never more than the third.
ALL_UP_TO, SAMPLE_SIZE, MOST_PANELS = 25, 12, 60
LEAST_HISTORY = 36


def series_to_draw(panel: xr.DataArray, free: tuple[bool, bool]) -> dict[Hashable, pd.Index]:
    """The labels to draw. Of too many series, the best observed, along the sides that the user left ``free``."""
    rows, cols = panel.shape[1:]
    if rows * cols <= ALL_UP_TO:
        return {}
    if free[1]:
        cols = min(cols, max(SAMPLE_SIZE // (min(rows, 3) if free[0] else rows), 1))
    if free[0]:
        rows = min(rows, max(SAMPLE_SIZE // cols, 1))
    if rows * cols > MOST_PANELS:
        raise ValueError(
            f"That would be {rows * cols:,} charts, past the limit of {MOST_PANELS} in a figure. Choose fewer "
            "labels with row= and col=."
        )
    gaps = np.isnan(panel.to_numpy()).sum(0)
    return {
        dim: panel.get_index(dim)[np.sort(np.argsort(gaps.sum(other), kind="stable")[:size])]
        for dim, other, size in zip(panel.dims[1:], (1, 0), (rows, cols), strict=True)
    }


def fan_charts(
    bands: xr.DataArray, data: xr.DataArray | None, total: int, history: int | None, ax: AxesLike | None
) -> np.ndarray:
    """``bands`` is (quantile, time, row, col), named for what it predicts; its series are some of ``total``.

    ``data`` is the observed panel of those series, and ``history`` the number of its periods to show.
    """
    ends, times, rows, cols = map(bands.get_index, bands.dims)
    count, title = len(rows) * len(cols), str(bands.name).capitalize()
    if count < total:
        title += f": {count} of {total:,} series"
    across = len(cols) if len(rows) > 1 and 1 < len(cols) <= 5 else 3 if count <= 9 else 4
    size = (7.0, 3.6) if count == 1 else (3.4, 2.3)
    axes = canvas.panels(ax, count, across, size, title)

    quantiles = bands.to_numpy()
    observed = np.full(quantiles.shape[1:], np.nan) if data is None else data.to_numpy()
    ahead = data is not None and times[0] not in data.get_index(data.dims[0])
    if data is not None and not ahead:
        observed = data.reindex({data.dims[0]: times}).to_numpy()
    if ahead and data is not None:
        past = max(LEAST_HISTORY, 4 * len(times)) if history is None else history
        start = max(len(observed) - past, 0)
        times = data.get_index(data.dims[0])[start:].append(times)
        quantiles, observed = _end_to_end(quantiles, observed[start:])
    elif history:
        times, quantiles, observed = times[-history:], quantiles[:, -history:], observed[-history:]
    elif history == 0:
        observed = np.full_like(observed, np.nan)

    for own, (i, j) in zip(axes, np.ndindex(len(rows), len(cols)), strict=True):
        x = canvas.time_axis(own, times, 8 if count == 1 else 5)
        canvas.fan(own, x, quantiles[:, :, i, j], ends.to_numpy())
        _observations(own, x, observed[:, i, j], joined=ahead or bands.name == "imputation")
        own.set_title(_series_title(rows[[i]], cols[[j]], 80 if count == 1 else 40), fontsize="small")
    canvas.legend(axes, ax is None)
    return axes


def components(
    bands: dict[str, xr.DataArray], intercept: float, data: xr.DataArray, in_logs: bool, ax: AxesLike | None
) -> np.ndarray:
    """One series' "signal" and its components, each (quantile, time, 1, 1), with ``data`` (time, 1, 1).

    ``in_logs`` says that the components multiply.
    """
    ends, (times, rows, cols) = bands["signal"]["quantile"].to_numpy(), map(data.get_index, data.dims)
    observed = data.to_numpy()[:, 0, 0]
    parts = {name: own.to_numpy()[:, :, 0, 0] for name, own in bands.items()}
    parts["idiosyncratic"] = (np.divide if in_logs else np.subtract)(observed, parts["signal"][::-1])
    level = f"{intercept:,.0f}" if abs(intercept) >= 1000 else f"{intercept:.4g}"
    formula = (" × " if in_logs else " + ").join([level, *list(parts)[1:]])
    title = f"{_name(rows)} · {_name(cols)} = {formula}"

    axes = canvas.panels(ax, len(parts), 1, (8.5, 1.4), title, sharex=True)
    for own, (name, values) in zip(axes, parts.items(), strict=True):
        x = canvas.time_axis(own, times, 9)
        canvas.fan(own, x, values, ends)
        own.set_ylabel(name)
        if name == "signal":
            _observations(own, x, observed, joined=False)
        else:
            own.axhline(float(in_logs), color=canvas.GUIDE, linewidth=0.6, zorder=0)
    canvas.legend(axes, ax is None)
    return axes


def _end_to_end(quantiles: np.ndarray, past: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A forecast and its history on one axis. The fan opens from the last period, if that was observed."""
    before = np.full((len(quantiles), *past.shape), np.nan)
    before[:, -1:] = past[-1:]
    return np.hstack([before, quantiles]), np.vstack([past, np.full(quantiles.shape[1:], np.nan)])


def _observations(ax: "Axes", x: np.ndarray, values: np.ndarray, joined: bool) -> None:
    if np.isnan(values).all():
        return
    if joined:
        canvas.line(ax, x, values, color=canvas.DATA, label="observed")
    else:
        ax.plot(x, values, ".", markersize=2, color=canvas.DATA, label="observed")


def _name(label: pd.Index) -> Hashable:
    """A number says little without its dimension's name."""
    return f"{label.name} {label[0]}" if label.dtype.kind in "iuf" else label[0]


def _series_title(row: pd.Index, col: pd.Index, width: int) -> str:
    first, second = canvas.text(_name(row), width), canvas.text(_name(col), width)
    return f"{first} · {second}" if len(first + second) + 3 <= width else f"{first}\n{second}"
