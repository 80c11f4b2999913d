"""The map of a panel's missing cells."""

import numpy as np

from bayesmf.data import as_panel
from bayesmf.data.types import PanelLike
from bayesmf.plots import canvas
from bayesmf.plots.canvas import AxesLike

# An image has no more pixels than this along a side, so larger panels are averaged down to it.
MOST_PIXELS = 1500
MOST_COLUMN_LABELS, COLUMN_LABEL_WIDTH = 20, 32


def missing(y: PanelLike, *, ax: AxesLike | None = None) -> np.ndarray:
    """Draw where a panel's cells are missing, and return the two matplotlib axes as an array.

    The first has time across and a stripe for each series, grouped by row. The second has the share of periods that
    each series lacks, by row and column.

    Parameters
    ----------
    y
        A panel (time, row, col), as an array or a DataArray, with NaN for missing cells.
    ax
        Two axes of your own. By default a new figure is made.

    Examples
    --------
    >>> over_time, shares = bmf.plots.missing(y)
    >>> over_time.get_title()
    'Each series over time'
    """
    from matplotlib import colors, ticker

    panel = as_panel(y)
    gaps, (times, rows, cols) = np.isnan(panel.to_numpy()), map(panel.get_index, panel.dims)
    labelled, stripes = min(len(rows), canvas.MOST_LABELS), min(len(rows) * len(cols), 250)
    longest = max(len(canvas.text(label, COLUMN_LABEL_WIDTH)) for label in cols)
    height = 0.9 + 0.065 * longest + max(canvas.INCHES_PER_LABEL * labelled, 0.03 * stripes, 1.5)
    title = f"{gaps.sum():,} of {gaps.size:,} cells are missing ({gaps.mean():.1%})"
    widths = [6, 0.8 + 0.15 * min(len(cols), MOST_COLUMN_LABELS)]
    axes = canvas.panels(ax, 2, 2, (sum(widths) / 2 + 1.2, height), title, width_ratios=widths)
    shades = colors.LinearSegmentedColormap.from_list("missing", ["0.95", "C3"])
    style = {"cmap": shades, "vmin": 0, "vmax": 1, "aspect": "auto", "origin": "upper"}

    x = canvas.time_axis(axes[0], times, 8)
    half = (x[-1] - x[0]) / (2 * len(x) - 2) if len(x) > 1 else 0.5
    down = len(rows) - 0.5, -0.5
    by_time = _averaged(gaps.reshape(len(gaps), -1).T)
    axes[0].imshow(by_time, extent=(x[0] - half, x[-1] + half, *down), **style)
    axes[0].set_title("Each series over time", fontsize="small")
    image = axes[1].imshow(_averaged(gaps.mean(0)), extent=(-0.5, len(cols) - 0.5, *down), **style)
    axes[1].set_title("Share of periods", fontsize="small")
    axes[1].figure.colorbar(image, ax=axes[1], format=ticker.PercentFormatter(1), aspect=40, shrink=0.8)

    canvas.label_ticks(axes[0].yaxis, rows)
    canvas.label_ticks(axes[1].xaxis, cols, MOST_COLUMN_LABELS, COLUMN_LABEL_WIDTH, rotation=90)
    axes[0].set_ylabel(canvas.text(panel.dims[1]))
    axes[1].set_xlabel(canvas.text(panel.dims[2]))
    axes[1].set_yticks([])
    for own in axes:
        own.grid(False)
        if len(rows) <= canvas.MOST_LABELS:
            own.hlines(np.arange(1, len(rows)) - 0.5, *own.get_xlim(), color="white", linewidth=0.8)
    return axes


def _averaged(table: np.ndarray) -> np.ndarray:
    """Means over runs of lines and of columns."""
    for _ in range(2):
        if len(table) > MOST_PIXELS:
            table = np.array([run.mean(0) for run in np.array_split(table, MOST_PIXELS)])
        table = table.T
    return table.astype(float)
