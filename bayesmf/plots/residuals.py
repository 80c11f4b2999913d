"""Diagnostics of standardised one-step errors."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from bayesmf.plots import canvas
from bayesmf.plots.canvas import AxesLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Residuals from the first size on are drawn one by one, and those beyond the second are drawn at it.
LARGE, EDGE = 3.0, 8.0
MOST_LAGS, MOST_POINTS, MOST_LABELS = 30, 1000, 25


def diagnostics(residuals: xr.DataArray, is_event: np.ndarray, ax: AxesLike | None) -> np.ndarray:
    """Of a panel. The cells that are events appear in the first chart alone, as they would swamp the others."""
    whole = residuals.to_numpy().reshape(len(residuals), -1)
    is_event = is_event.reshape(whole.shape)
    values = np.where(is_event, np.nan, whole)
    if np.isnan(values).all():
        raise ValueError(
            "These series have no residuals, as they are constant or have too few values. Choose others."
        )
    axes = canvas.panels(ax, 4, 2, (5.0, 3.0), "Standardised one-step errors")
    _over_time(axes[0], residuals.get_index(residuals.dims[0]), whole, is_event)
    _tails(axes[1], np.sort(values[~np.isnan(values)]))
    _autocorrelation(axes[2], values)
    spreads = np.sqrt(pd.DataFrame(values**2).mean().to_numpy())
    _spreads(axes[3], residuals[0].copy(data=spreads.reshape(residuals.shape[1:])))
    titles = (
        "Over time",
        "Quantiles, against those of a normal",
        "Autocorrelation, by lag",
        "Root mean square",
    )
    for own, title in zip(axes, titles, strict=True):
        own.set_title(title, fontsize="small")
    canvas.legend(axes, ax is None)
    return axes


def _over_time(ax: "Axes", times: pd.Index, values: np.ndarray, is_event: np.ndarray) -> None:
    x, ends, shown = canvas.time_axis(ax, times), canvas.probabilities(0.9), values.clip(-EDGE, EDGE)
    ax.axhline(0, color=canvas.GUIDE, linewidth=0.6)
    quantiles = pd.DataFrame(np.where(is_event, np.nan, shown)).quantile(ends, axis=1).to_numpy()
    if values.shape[1] > 1:
        ax.fill_between(
            x, *quantiles[::2], color=canvas.MODEL, alpha=0.2, linewidth=0, label="90% of the series"
        )
    canvas.line(ax, x, quantiles[1], color=canvas.MODEL, label="median")
    marks = {f"beyond ±{LARGE:g}": (~is_event & (np.abs(values) > LARGE), ".", canvas.DATA)}
    for name, (cells, marker, colour) in (marks | {"outlier or jump": (is_event, "x", "C3")}).items():
        if cells.any():
            ax.plot(x[cells.nonzero()[0]], shown[cells], marker, color=colour, markersize=4, label=name)


def _tails(ax: "Axes", ordered: np.ndarray) -> None:
    normal = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    kept = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], MOST_POINTS)))
    ax.axline((0, 0), slope=1, color=canvas.GUIDE, linewidth=0.8)
    ax.plot(normal[kept], ordered[kept], ".", markersize=3, color=canvas.MODEL)


def _autocorrelation(ax: "Axes", values: np.ndarray) -> None:
    """Pooled over the series. They may be correlated, so the band for chance treats each period as one sample."""
    from matplotlib.ticker import MaxNLocator

    seen, values = ~np.isnan(values), np.nan_to_num(values)
    lags = np.arange(1, np.clip(len(values) // 3, 1, MOST_LAGS) + 1)
    products = [np.vecdot(values[lag:], values[:-lag]) for lag in lags]
    pairs = (
        np.array([(seen[lag:] & seen[:-lag]).sum() or np.nan for lag in lags]) * (values[seen] ** 2).mean()
    )
    chance = 1.96 * np.array([np.linalg.norm(own) for own in products]) / pairs
    ax.bar(lags, 2 * chance, 1.0, -chance, color="0.88", label="95% of chance")
    ax.bar(lags, np.array([own.sum() for own in products]) / pairs, 0.4, color=canvas.MODEL)
    ax.axhline(0, color=canvas.GUIDE, linewidth=0.6)
    ax.use_sticky_edges = False
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _spreads(ax: "Axes", spreads: xr.DataArray) -> None:
    from matplotlib.colors import LogNorm

    image = ax.imshow(
        spreads.to_numpy(), cmap="RdBu_r", norm=LogNorm(0.5, 2), aspect="auto", interpolation="nearest"
    )
    rows, cols = map(spreads.get_index, spreads.dims)
    canvas.label_ticks(ax.yaxis, rows, MOST_LABELS, 20, fontsize="x-small")
    canvas.label_ticks(ax.xaxis, cols, MOST_LABELS, 16, fontsize="x-small", rotation=90 * (len(cols) > 4))
    ax.set_facecolor("0.6")
    ax.figure.colorbar(image, ax=ax, ticks=[0.5, 0.7, 1, 1.4, 2], format="%g", extend="both").minorticks_off()
