"""The steps from one prediction to the next."""

import numpy as np
import pandas as pd

from bayesmf.data.arguments import check_count
from bayesmf.plots import canvas
from bayesmf.plots.canvas import AxesLike

COLOURS = {"release": "C0", "revision": "C1", "model": "0.5", "other series": "0.75"}


def waterfall(table: pd.DataFrame, most: int, ax: AxesLike | None) -> np.ndarray:
    """One bar for each series and kind of a news ``table``, starting where the one above it ends."""
    most, impacts = check_count("most", most, 1), dict[tuple[str, str], float]()
    for kind, row, col, impact in zip(
        table["kind"], table["row"], table["col"], table["impact"], strict=True
    ):
        name = (
            "changes in the model" if kind == "model" else f"{canvas.text(row, 24)} · {canvas.text(col, 24)}"
        )
        impacts[name, kind] = impacts.get((name, kind), 0.0) + impact
    steps = sorted(impacts.items(), key=lambda step: -abs(step[1]))
    if len(steps) > most:
        steps[most:] = [
            ((f"{len(steps) - most} more", "other series"), sum(size for _, size in steps[most:]))
        ]

    before, after = table.attrs["before"], table.attrs["after"]
    axes = canvas.panels(ax, 1, 1, (7.5, 1.4 + 0.27 * len(steps)), f"What moved {table.attrs['target']}")
    own, start = axes[0], before
    own.use_sticky_edges = False
    for place, ((_, kind), size) in enumerate(steps):
        own.barh(place, size, left=start, color=COLOURS[kind], label=kind)
        start += size
    own.axvline(before, color=canvas.GUIDE, linestyle="--", label=f"before: {before:.6g}")
    own.axvline(after, color=canvas.DATA, linewidth=1.1, label=f"after: {after:.6g}")
    own.set_yticks(range(len(steps)), [f"{name}  {size:+.4g}" for (name, _), size in steps])
    own.invert_yaxis()
    own.ticklabel_format(axis="x", useOffset=False)
    canvas.legend(axes, ax is None)
    return axes
