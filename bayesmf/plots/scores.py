"""A backtest's scores by horizon."""

import numpy as np
import pandas as pd

from bayesmf.plots import canvas
from bayesmf.plots.canvas import AxesLike

TITLES = {
    "relative_rmse": "Relative RMSE (lower is better)",
    "mase": "MASE (lower is better)",
    "relative_crps": "Relative CRPS (lower is better)",
    "coverage": "Coverage of the intervals",
}
STYLES = {"model": ("C0", "o"), "naive": ("0.35", "s"), "seasonal_naive": ("C1", "^")}


def backtest_scores(scores: pd.DataFrame, *, ax: AxesLike | None = None) -> np.ndarray:
    """A panel for each score and a line for each forecaster. Returns the axes."""
    from matplotlib import ticker

    columns = [name for name in TITLES if scores[name].notna().any()]
    across = 2 if len(columns) == 4 else 3
    axes = canvas.panels(ax, len(columns), across, (4.0, 2.7), "Scores out of sample")
    for own, column in zip(axes, columns, strict=True):
        for k, (method, values) in enumerate(scores[column].groupby(level=0, sort=False)):
            color, marker = STYLES.get(method, (f"C{k + 2}", "D"))
            name, values = canvas.text(str(method).replace("_", " ")), values.droplevel(0).sort_index()
            own.plot(values.index, values, color=color, marker=marker, markersize=4, label=name)
        if column == "coverage":
            own.axhline(0.9, linestyle="--", color=canvas.GUIDE, label="nominal 90%")
            own.yaxis.set_major_formatter(ticker.PercentFormatter(1))
        own.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
        own.set_xlabel("horizon", fontsize="small")
        own.set_title(TITLES[column], fontsize="small")
    canvas.legend(axes, ax is None)
    return axes
