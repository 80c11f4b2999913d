"""The decomposition of the forecast variance."""

import warnings

import numpy as np
import xarray as xr

from bayesmf.plots import canvas
from bayesmf.plots.canvas import AxesLike

# More sources than this could not be told apart, so the smallest are shown as one.
MOST_SOURCES = 8


def decomposition(shares: xr.DataArray, horizon: int, ax: AxesLike | None) -> np.ndarray:
    """Stacked bars of the mean ``shares`` (chain, draw, row, col, source), of which the last is not common."""
    from matplotlib.ticker import PercentFormatter

    draws, names = shares.to_numpy().reshape(-1, *shares.shape[2:]), shares.get_index(shares.dims[4])
    height = 1.2 + canvas.INCHES_PER_LABEL * min(max(draws.shape[1:3]), canvas.MOST_LABELS)
    title = f"Shares of the forecast variance, {horizon} period{'s' * (horizon > 1)} ahead"
    axes = canvas.panels(ax, 2, 2, (5.0, max(height, 2.5)), title)
    largest = np.argsort(-np.nansum(draws[..., :-1], (0, 1, 2)), kind="stable")
    groups = {names[k]: [k] for k in np.sort(largest[:MOST_SOURCES])}
    groups |= {"other factors": list(largest[MOST_SOURCES:])} if len(largest) > MOST_SOURCES else {}
    # The eighth colour of the cycle is a grey, like that of the last source.
    colours = [*(f"C{k + (k > 6)}" for k in range(len(groups))), "0.88"]
    for own, dim, other in zip(axes, shares.dims[2:4], (2, 1), strict=True):
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of constant series
            means = np.nanmean(draws, other)
        labels, left = shares.get_index(dim), np.zeros(means.shape[1])
        positions = np.arange(len(labels))
        for (name, sources), colour in zip((groups | {names[-1]: [-1]}).items(), colours, strict=True):
            widths = means[..., sources].sum(2).mean(0)
            own.barh(positions, widths, left=left, color=colour, label=name)
            left = left + widths
        low, high = np.quantile(1 - means[..., -1], [0.05, 0.95], axis=0)
        own.hlines(positions, low, high, color=canvas.DATA, linewidth=1, label="90% interval of all factors")
        canvas.label_ticks(own.yaxis, labels)
        own.set(xlim=(0, 1), ylim=(len(labels) - 0.4, -0.6))
        own.xaxis.set_major_formatter(PercentFormatter(1))
        own.set_title(f"by {canvas.text(dim, 28)}", fontsize="small")
    canvas.legend(axes, ax is None)
    return axes
