"""Correlation matrices as heat maps."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayesmf.plots import canvas
from bayesmf.plots.canvas import AxesLike

# More labels than this would overlap along the side of a map.
MOST_LABELS = 40


def correlation(sides: Sequence[xr.DataArray], ax: AxesLike | None) -> np.ndarray:
    """One map for each matrix (label, label)."""
    side = 2.5 + 0.12 * min(max(map(len, sides)), MOST_LABELS)
    axes = canvas.panels(ax, len(sides), len(sides), (side + 1, side), "Correlation of the innovations")
    for own, matrix in zip(axes, sides, strict=True):
        image = own.imshow(matrix.to_numpy(), cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest")
        labels = matrix.get_index(matrix.dims[0])
        canvas.label_ticks(own.yaxis, labels, MOST_LABELS, 24, fontsize="x-small")
        canvas.label_ticks(own.xaxis, labels, MOST_LABELS, 24, fontsize="x-small", rotation=90)
        own.set_title(canvas.text(matrix.dims[0], 28), fontsize="small")
    axes[-1].figure.colorbar(image, ax=axes[-1], shrink=0.7, label="posterior mean")
    return axes
