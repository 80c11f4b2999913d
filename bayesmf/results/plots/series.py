"""Single series over time: fan charts, and one series split into its components."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmf.data.arguments import check_count
from bayesmf.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesmf.results.fit import Fit
    from bayesmf.results.prediction import Prediction

# Up to the first number of series all are drawn; past it, about the second; and never more than the third.
ALL_UP_TO, SAMPLE_SIZE, MOST_PANELS = 25, 12, 60
LEAST_HISTORY = 36


def fan_charts(
    prediction: "Prediction", row: Any, col: Any, levels: Sequence[float], history: int | None, ax: Any
) -> np.ndarray:
    ends = canvas.probabilities(levels)
    history = history if history is None else check_count("history", history, 0)
    chosen = _select(prediction, row, col)
    shown = _sample(chosen, free=(row is None, col is None))
    times, rows, cols = map(shown._known.get_index, shown._known.dims)
    count, title = len(rows) * len(cols), shown.name.capitalize()
    if count > MOST_PANELS:
        raise ValueError(
            f"That would be {count:,} charts, past the limit of {MOST_PANELS} in a figure. Choose fewer "
            "labels with row= and col=."
        )
    if count < (total := chosen._known[0].size):
        title += f": {count} of {total:,} series"
    across = len(cols) if len(rows) > 1 and 1 < len(cols) <= 5 else 3 if count <= 9 else 4
    size = (7.0, 3.6) if count == 1 else (3.4, 2.3)
    axes = canvas.panels(ax, count, across, size, title)

    quantiles = shown.quantile(list(ends)).to_numpy()
    observed = np.full(quantiles.shape[1:], np.nan) if shown.history is None else shown.history.to_numpy()
    ahead = shown.history is not None and times[0] not in shown.history.get_index(shown.history.dims[0])
    if ahead and shown.history is not None:
        past = max(LEAST_HISTORY, 4 * len(times)) if history is None else history
        start = max(len(observed) - past, 0)
        times = shown.history.get_index(shown.history.dims[0])[start:].append(times)
        quantiles, observed = _end_to_end(quantiles, observed[start:])
    elif history:
        times, quantiles, observed = times[-history:], quantiles[:, -history:], observed[-history:]
    elif history == 0:
        observed = np.full_like(observed, np.nan)

    for own, (i, j) in zip(axes, np.ndindex(len(rows), len(cols)), strict=True):
        x = canvas.time_axis(own, times, 8 if count == 1 else 5)
        canvas.fan(own, x, quantiles[:, :, i, j], ends)
        _observations(own, x, observed[:, i, j], joined=ahead or shown.name == "imputation")
        own.set_title(_series_title(rows[[i]], cols[[j]], 80 if count == 1 else 40), fontsize="small")
    canvas.legend(axes, ax is None)
    return axes


def components(fit: "Fit", row: Any, col: Any, levels: Sequence[float], ax: Any) -> np.ndarray:
    ends, in_logs = canvas.probabilities(levels), fit.model.transform == "log"
    signal = _select(fit.signal(), row, col)
    if signal._known[0].size != 1:
        raise ValueError("plot_components draws one series. Give one label for row and one for col.")

    def quantiles(component: str | None) -> np.ndarray:
        return _select(fit.signal(component), row, col).quantile(list(ends)).to_numpy()[:, :, 0, 0]

    terms = [kind for kind in ("drift", "season", "exog") if kind in fit.anchor.regressors.kinds]
    parts = {name or "signal": quantiles(name) for name in (None, *fit.model.ranks, *terms)}
    assert signal.history is not None
    observed, (times, rows, cols) = (
        signal.history.to_numpy()[:, 0, 0],
        map(signal.history.get_index, fit.y.dims),
    )
    parts["noise"] = (np.divide if in_logs else np.subtract)(observed, parts["signal"][::-1])
    level, names = quantiles("intercept")[len(ends) // 2, 0], list(parts)[1:]
    intercept = f"{level:,.0f}" if abs(level) >= 1000 else f"{level:.4g}"
    formula = (" × " if in_logs else " + ").join([intercept, *names])
    title = f"{_name(rows)} · {_name(cols)} = {formula}"

    axes = canvas.panels(ax, len(parts), 1, (8.5, 1.4), title, sharex=True)
    for own, (name, values) in zip(axes, parts.items(), strict=True):
        x = canvas.time_axis(own, times, 9)
        canvas.fan(own, x, values, ends)
        own.set_ylabel(name)
        if name == "signal":
            _observations(own, x, observed, joined=False)
        else:
            own.axhline(float(in_logs), color=canvas.GUIDE, linewidth=0.6, zorder=0)
    canvas.legend(axes, ax is None)
    return axes


def _select(prediction: "Prediction", row: Any, col: Any) -> "Prediction":
    """As ``sel``, but a tuple that is itself a label counts as one."""
    wanted = {}
    for dim, labels in zip(prediction._known.dims[1:], (row, col), strict=True):
        single = isinstance(labels, tuple) and labels in prediction._known.get_index(dim)
        wanted[dim] = [labels] if single else labels
    return prediction.sel(wanted)


def _sample(prediction: "Prediction", free: tuple[bool, bool]) -> "Prediction":
    """Of too many series, the best observed rows and columns, along the sides that the user left free."""
    known = prediction._known
    rows, cols = known.shape[1:]
    if rows * cols <= ALL_UP_TO:
        return prediction
    if free[1]:
        cols = min(cols, max(SAMPLE_SIZE // (min(rows, 3) if free[0] else rows), 1))
    if free[0]:
        rows = min(rows, max(SAMPLE_SIZE // cols, 1))
    gaps = np.isnan((known if prediction.history is None else prediction.history).to_numpy()).sum(0)
    best = {
        dim: known.get_index(dim)[np.sort(np.argsort(gaps.sum(other), kind="stable")[:size])]
        for dim, other, size in zip(known.dims[1:], (1, 0), (rows, cols), strict=True)
    }
    return prediction.sel(best)


def _end_to_end(quantiles: np.ndarray, past: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A forecast and its history on one axis. The fan opens from the last period, if that was observed."""
    before = np.full((len(quantiles), *past.shape), np.nan)
    before[:, -1:] = past[-1:]
    return np.hstack([before, quantiles]), np.vstack([past, np.full(quantiles.shape[1:], np.nan)])


def _observations(ax: "Axes", x: np.ndarray, values: np.ndarray, joined: bool) -> None:
    if np.isnan(values).all():
        return
    if joined:
        canvas.line(ax, x, values, color=canvas.DATA, label="observed")
    else:
        ax.plot(x, values, ".", markersize=2, color=canvas.DATA, label="observed")


def _name(label: pd.Index) -> Any:
    """A number says little without its dimension's name."""
    return f"{label.name} {label[0]}" if label.dtype.kind in "iuf" else label[0]


def _series_title(row: pd.Index, col: pd.Index, width: int) -> str:
    first, second = canvas.text(_name(row), width), canvas.text(_name(col), width)
    return f"{first} · {second}" if len(first + second) + 3 <= width else f"{first}\n{second}"
