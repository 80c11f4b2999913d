"""The evidence for the ranks."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesmf.estimators import RankSelection
from bayesmf.plots import canvas
from bayesmf.plots.canvas import AxesLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIDES = {"rows": "rows", "cols": "columns"}
THRESHOLD = "trend_threshold"
MOST_RANKS = 20
# The block whose ranks a curve decides, by its table's stage and its column. Others are background.
DECIDES = {
    ("", "persistence"): "trends",
    ("", "eigenvalue"): "factors",
    ("", "statistic"): "factors",
    ("", "ratio"): "factors",
    ("", "noise_eigenvalue"): "shocks",
    ("trend", "eigenvalue"): "trends",
    ("trend", "ratio"): "trends",
    ("factor", "eigenvalue"): "factors",
    ("factor", "ratio"): "factors",
}
# Sequences of tests, by table: a title, then the columns of the two ranks, the statistic and its limit.
TESTS = {
    "search": ("co-movement left in the residuals", "rows", "cols", "residual_variance", "limit"),
    "path": (
        "white-noise statistic of the rest",
        "rows_dropped",
        "cols_dropped",
        "statistic",
        "critical_value",
    ),
}


def ranks(selection: RankSelection, *, ax: AxesLike | None = None) -> np.ndarray:
    """Draw the evidence for a choice of ranks, and return the matplotlib axes as a flat array.

    Rings mark the chosen ranks. Which charts there are depends on the method that chose them.

    Parameters
    ----------
    selection
        What `bayesmf.select_ranks` returned, or a fit's ``rank_selection``.
    ax
        Your own axes, one for each chart. By default a new figure is made.

    Examples
    --------
    >>> axes = bmf.plots.ranks(bmf.select_ranks(np.log(y)))
    >>> axes[0].get_title()
    'co-movement left in the residuals'
    """
    if not isinstance(selection, RankSelection):
        raise TypeError(f"Pass what bayesmf.select_ranks returns, not {type(selection).__name__}.")
    evidence = selection.evidence
    curves = [
        (name.removesuffix("rows"), column)
        for name, table in evidence.items()
        if name.endswith("rows")
        for column in table.columns.drop(THRESHOLD, errors="ignore")
    ]
    tests = [name for name in TESTS if len(evidence.get(name, ()))]
    if not (count := len(curves) + len(tests)):
        raise ValueError(f"There is no evidence to draw. {selection.reason}")
    axes = canvas.panels(
        ax, count, 3 if count == 3 else 2, (4.0, 3.0 if count <= 3 else 2.4), selection.reason
    )
    for own, name in zip(axes, tests, strict=False):
        _tests(own, evidence[name], *TESTS[name])
    for own, (prefix, column) in zip(axes[len(tests) :], curves, strict=True):
        _curves(own, selection, prefix, column)
    canvas.legend(axes, ax is None)
    return axes


def _curves(ax: "Axes", selection: RankSelection, prefix: str, column: str) -> None:
    from matplotlib.ticker import MaxNLocator

    stage = prefix.removesuffix("_")
    block = DECIDES.get((stage, column))
    chosen = (getattr(selection, block) or (0, 0)) if block else (-1, -1)
    drawn: list[float] = []
    rings: list[tuple[int, float]] = []
    for k, (side, noun) in enumerate(SIDES.items()):
        table = selection.evidence[prefix + side]
        values = table[column].dropna().loc[: max(MOST_RANKS, chosen[k] + 2)]
        # Eigenvalues that are zero but for rounding would flatten all the others.
        values = values[np.isfinite(values) & ((values.abs() > 1e-12 * values.max()) | (column == "ratio"))]
        ax.plot(values.index, values, marker="os"[k], markersize=4, color=f"C{k}", label=noun)
        rings += [(chosen[k], values[chosen[k]])] if chosen[k] in values.index else []
        drawn += list(values)
    if rings:
        ax.plot(*np.transpose(rings), "o", markersize=11, fillstyle="none", color=canvas.DATA, label="chosen")
    if column == "persistence" and len(table):
        drawn.append(table[THRESHOLD].iloc[0])
        ax.axhline(drawn[-1], linestyle="--", color=canvas.GUIDE, label="threshold")
    _scale(ax, np.array(drawn))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.set_xlabel("rank", fontsize="small")
    title = f"{stage}: {column}" if stage else column
    ax.set_title(title.replace("_", " ") + (f" ({block})" if block and not stage else ""), fontsize="small")


def _tests(ax: "Axes", table: pd.DataFrame, title: str, rows: str, cols: str, value: str, limit: str) -> None:
    steps, names = np.arange(len(table)), table[rows].astype(str) + "×" + table[cols].astype(str)
    runs = table.get("data", pd.Series("", table.index))
    for k, run in enumerate(runs.unique()):
        own = (runs == run).to_numpy()
        name = f"in {run}" if run else "statistic"
        ax.plot(steps[own], table[value][own], marker="D", markersize=4, color=f"C{2 + 2 * k}", label=name)
        ax.plot(steps[own], table[limit][own], "_--", color=canvas.GUIDE, label="threshold")
    _scale(ax, table[[value, limit]].to_numpy(float))
    canvas.label_ticks(ax.xaxis, pd.Index(names), most=20, rotation=90 if len(names) > 8 else 0)
    ax.set_xlabel("ranks tried, in order", fontsize="small")
    ax.set_title(title, fontsize="small")


def _scale(ax: "Axes", values: np.ndarray) -> None:
    if values.size and values.min() > 0 and values.max() > 30 * values.min():
        ax.set_yscale("log")
    ax.margins(0.08)
