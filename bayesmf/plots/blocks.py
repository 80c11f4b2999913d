"""A block's loadings and its paths."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayesmf.plots import canvas
from bayesmf.plots.canvas import AxesLike


def loadings(
    row: xr.DataArray,
    col: xr.DataArray,
    title: str,
    at_mode: bool,
    levels: Sequence[float],
    ax: AxesLike | None,
) -> np.ndarray:
    """Each side's draws are (chain, draw, label, rank). ``at_mode`` says that they are all the same."""
    ends, ranks = canvas.probabilities(levels), (row.shape[3], col.shape[3])
    heights = [0.7 + canvas.INCHES_PER_LABEL * min(side.shape[2], canvas.MOST_LABELS) for side in (row, col)]
    if ax is None:
        size = 2.4 + 2.5 / max(ranks), sum(heights) / 2
        grid = canvas.panels(None, 2 * max(ranks), max(ranks), size, title, height_ratios=heights)
        used = (np.arange(max(ranks)) < np.array(ranks)[:, None]).ravel()
        for unused in grid[~used]:
            unused.remove()
    axes = canvas.panels(grid[used] if ax is None else ax, sum(ranks), 1, (0, 0), title)

    for side, own_axes in ((row, axes[: ranks[0]]), (col, axes[ranks[0] :])):
        quantiles = np.quantile(side.to_numpy(), ends, axis=(0, 1))
        labels, bands = side.get_index(side.dims[2]), len(ends) // 2
        positions = np.arange(len(labels))
        for k, own in enumerate(own_axes):
            own.axvline(0, color=canvas.GUIDE, linewidth=0.6)
            for band in range(0 if at_mode else bands):
                name = f"{100 * (ends[-1 - band] - ends[band]):.4g}% interval"
                low, high = quantiles[band, :, k], quantiles[-1 - band, :, k]
                own.hlines(positions, low, high, color=canvas.MODEL, linewidth=1 + 1.8 * band, label=name)
            name = "mode" if at_mode else "median"
            own.plot(quantiles[bands, :, k], positions, "o", markersize=3, color=canvas.DATA, label=name)
            canvas.label_ticks(own.yaxis, labels)
            own.set_ylim(len(labels) - 0.4, -0.6)
            own.tick_params(axis="y", labelleft=k == 0, length=0)
            own.grid(axis="y", linewidth=0.4, alpha=0.5)
            own.set_axisbelow(True)
            own.locator_params(axis="x", nbins=5)
            own.set_title(f"{canvas.text(side.dims[2], 28)}: loading {k}", fontsize="small")
    canvas.legend(axes, ax is None)
    return axes


def paths(path: xr.DataArray, horizon: int, levels: Sequence[float], ax: AxesLike | None) -> np.ndarray:
    """``path`` is (chain, draw, time, row rank, column rank), named for its block. It ends with a forecast."""
    ends, draws, block = canvas.probabilities(levels), path.to_numpy(), path.name
    rows, cols = path.shape[3:]
    size = (8.0, 2.2) if cols == 1 else (max(3.0, 10 / cols), 2.0)
    axes = canvas.panels(ax, rows * cols, cols, size, f"Paths of the {block}", sharex=True)
    for own, (row, col) in zip(axes, np.ndindex(rows, cols), strict=True):
        x = canvas.time_axis(own, path.get_index(path.dims[2]), 8 if cols == 1 else 5)
        own.axhline(0, color=canvas.GUIDE, linewidth=0.6)
        canvas.fan(own, x, np.quantile(draws[..., row, col], ends, axis=(0, 1)), ends)
        if horizon:
            own.axvline(
                x[-horizon - 1], color=canvas.GUIDE, linewidth=0.8, linestyle="--", label="end of the data"
            )
        own.set_title(f"{block}[{row}, {col}]", fontsize="small")
    canvas.legend(axes, ax is None)
    return axes
