"""A block's loadings and its paths."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from bayesmf.results.plots import canvas

if TYPE_CHECKING:
    from bayesmf.results.fit import Fit

Rotation = Literal["varimax"] | None


def loadings(
    fit: "Fit", block: str, rotation: Rotation, scaled: bool, levels: Sequence[float], ax: Any
) -> np.ndarray:
    ends, draws, scaling = canvas.probabilities(levels), fit.loadings(block, rotation), fit.anchor.scaling
    ranks, title = (
        fit.model.ranks[block],
        f"Loadings of the {block}" + (", in scaled units" if scaled else ""),
    )
    heights = [0.7 + canvas.INCHES_PER_LABEL * min(size, canvas.MOST_LABELS) for size in fit.y.shape[1:]]
    if ax is None:
        size = 2.4 + 2.5 / max(ranks), sum(heights) / 2
        grid = canvas.panels(None, 2 * max(ranks), max(ranks), size, title, height_ratios=heights)
        used = (np.arange(max(ranks)) < np.array(ranks)[:, None]).ravel()
        for unused in grid[~used]:
            unused.remove()
    axes = canvas.panels(grid[used] if ax is None else ax, sum(ranks), 1, (0, 0), title)

    sides = (draws.row, scaling.row_scale, axes[: ranks[0]]), (draws.col, scaling.col_scale, axes[ranks[0] :])
    for side, unit, own_axes in sides:
        quantiles = np.quantile(side.to_numpy(), ends, axis=(0, 1)) / (unit[:, None] if scaled else 1)
        labels, bands = side.get_index(side.dims[2]), len(ends) // 2
        positions = np.arange(len(labels))
        for k, own in enumerate(own_axes):
            own.axvline(0, color=canvas.GUIDE, linewidth=0.6)
            for band in range(bands if fit.method != "em" else 0):
                name = f"{100 * (ends[-1 - band] - ends[band]):.4g}% interval"
                low, high = quantiles[band, :, k], quantiles[-1 - band, :, k]
                own.hlines(positions, low, high, color=canvas.MODEL, linewidth=1 + 1.8 * band, label=name)
            name = "mode" if fit.method == "em" else "median"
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


def paths(fit: "Fit", block: str, rotation: Rotation, levels: Sequence[float], ax: Any) -> np.ndarray:
    ends, draws = canvas.probabilities(levels), fit.loadings(block, rotation).path.to_numpy()
    rows, cols = fit.model.ranks[block]
    size = (8.0, 2.2) if cols == 1 else (max(3.0, 10 / cols), 2.0)
    axes = canvas.panels(ax, rows * cols, cols, size, f"Paths of the {block}", sharex=True)
    for own, (row, col) in zip(axes, np.ndindex(rows, cols), strict=True):
        x = canvas.time_axis(own, fit.y.get_index(fit.y.dims[0]), 8 if cols == 1 else 5)
        own.axhline(0, color=canvas.GUIDE, linewidth=0.6)
        canvas.fan(own, x, np.quantile(draws[..., row, col], ends, axis=(0, 1)), ends)
        own.set_title(f"{block}[{row}, {col}]", fontsize="small")
    canvas.legend(axes, ax is None)
    return axes
