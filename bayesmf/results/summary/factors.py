"""What each factor looks like, in a few words: which rows and columns it moves, and its course over time."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from bayesmf.data.messages import show, show_some
from bayesmf.models.components.noise_correlation import sides_of
from bayesmf.models.components.spikes import without_spikes
from bayesmf.models.parameters import State, state_slices
from bayesmf.results.record import Record
from bayesmf.results.summary.commonality import SHARED_INNOVATIONS
from bayesmf.statespace.linalg import kron

COLUMNS = ["share", "rows", "cols", "lowest", "highest", "path", "5%", "95%"]
# A label is named if its loading has a clear sign, and is at least this share of the largest.
NOTABLE = 0.25
NAMED, LONGEST_LABEL = 4, 30
BARS, MOST_BARS = "▁▂▃▄▅▆▇█", 24


def factor_table(record: Record, draws: State, shares: dict[str, np.ndarray]) -> pd.DataFrame:
    """A line for each entry of each block, the largest first, and one for the innovations' correlation.

    ``shares`` has each block's share of the variance in each of the ``draws``.
    """
    times, *labels = (record.y.get_index(dim) for dim in record.y.dims)
    observed = record.problem.pattern.observed.reshape(record.y.shape)
    periods = np.flatnonzero(observed.any((1, 2)))[-1] + 1

    def signs(axis: int, loadings: np.ndarray) -> str | None:
        fitted = observed.any((0, 2 - axis))  # a row of constants keeps the loadings that it started with
        return signed_labels(labels[axis][fitted], loadings[:, fitted])

    (parameters, paths), lines = without_spikes(draws, record.model), dict[str, dict]()
    for name, where in state_slices(parameters.blocks).items():
        block, path = parameters.blocks[name], paths[:, :periods, where]
        sizes = (kron(block.row.loadings, block.col.loadings) ** 2).sum(1) * np.diff(path, axis=1).var(1)
        # The loadings are close to orthogonal, so the entries divide the block's share by their sizes.
        own_shares = shares[name] * sizes.T / sizes.sum(1)
        for (i, j), share, mean in zip(np.ndindex(block.ranks), own_shares, path.mean(0).T, strict=True):
            rows, cols = signs(0, block.row.loadings[..., i]), signs(1, block.col.loadings[..., j])
            lines[f"{name}[{i}, {j}]"] = factor_line(share, rows, cols, times, mean)
    sides = {
        f"{side.side}s": signs(side.axis, side.first_loadings())
        for side in sides_of(parameters)
        if len(labels[side.axis]) > 1
    }
    if any(sides.values()):
        lines[SHARED_INNOVATIONS] = sides
    return as_table(lines)


def factor_line(
    share: np.ndarray, rows: str | None, cols: str | None, times: pd.Index, path: np.ndarray
) -> dict[str, object]:
    """From the draws of an entry's ``share``, and the mean of its ``path``."""
    median, low, high = np.quantile(share, [0.5, 0.05, 0.95])
    values = median, rows, cols, times[path.argmin()], times[path.argmax()], sketch(path), low, high
    return dict(zip(COLUMNS, values, strict=True))


def as_table(lines: dict[str, dict]) -> pd.DataFrame:
    table = pd.DataFrame(list(lines.values()), list(lines), COLUMNS, dtype=object)
    table = table.astype(dict.fromkeys(["share", "5%", "95%"], float))
    return table.sort_values("share", ascending=False, kind="stable")


def signed_labels(labels: pd.Index, loadings: np.ndarray) -> str | None:
    """From draws (draw, label): the labels that move with the factor and against it, the strongest first."""
    (low, high), mean = np.quantile(loadings, [0.05, 0.95], axis=0), loadings.mean(0)
    notable = (low * high > 0) & (abs(mean) >= NOTABLE * abs(mean).max())
    order = np.argsort(-abs(mean), kind="stable")
    groups = {mark: order[(notable & (sign * mean > 0))[order]] for mark, sign in (("+", 1), ("-", -1))}
    named = [f"{mark} {show_some(labels[own], NAMED, plain)}" for mark, own in groups.items() if len(own)]
    return "; ".join(named) or None


def plain(label: Hashable) -> str:
    """Short, and in quotes only if a comma would split it in a list."""
    if isinstance(label, float | np.floating):
        return f"{label:.7g}"
    if not isinstance(label, str):
        return show(label)
    short = (
        label
        if len(label) <= LONGEST_LABEL
        else f"{label[: LONGEST_LABEL // 2]}…{label[-LONGEST_LABEL // 2 :]}"
    )
    return repr(short) if "," in short else short


def sketch(path: np.ndarray) -> str:
    heights = np.array([part.mean() for part in np.array_split(path, min(len(path), MOST_BARS))])
    levels = np.rint((heights - heights.min()) / (np.ptp(heights) or 1) * (len(BARS) - 1))
    return "".join(BARS[int(level)] for level in levels)
