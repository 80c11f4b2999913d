"""What the plots share: their axes, text from users' labels, time axes and bands."""

import textwrap
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesmf.data.fiscal import FiscalSpelling, are_fiscal, first_years
from bayesmf.data.messages import show

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
else:  # Matplotlib is imported only to draw
    Artist = Axes = Axis = object

# The axes to draw on: one for each panel of a plot.
AxesLike = Axes | Sequence[Axes] | Sequence[Sequence[Axes]] | np.ndarray

LEVELS = (0.5, 0.9)
MODEL, DATA, GUIDE = "C0", "0.15", "0.6"
# Beyond so many labels along an axis, only some are written.
MOST_LABELS = 100
INCHES_PER_LABEL = 0.17


def panels(
    ax: AxesLike | None, count: int, across: int, size: tuple[float, float], title: str, **options: Any
) -> np.ndarray:
    """``count`` axes in reading order: the caller's, or a new figure's, each of ``size`` inches."""
    if ax is not None:
        axes = np.ravel(np.array(ax, dtype=object))
        if len(axes) != count:
            raise ValueError(f"This plot has {count} panels, but ax has {len(axes)}. Pass {count}, or none.")
        return axes
    from matplotlib import pyplot

    across = min(across, count)
    down, width = -(-count // across), max(across * size[0], 6.0)
    heading = text(title, int(11 * width), lines=4)
    height = down * size[1] + 0.5 + 0.2 * heading.count("\n")
    figure, grid = pyplot.subplots(
        down, across, figsize=(width, height), layout="constrained", squeeze=False, **options
    )
    figure.suptitle(heading, fontsize="medium")
    for unused in grid.flat[count:]:
        unused.remove()
    for own in grid.flat[:count]:
        own.spines[["top", "right"]].set_visible(False)
        own.tick_params(labelsize="small")
    return grid.ravel()[:count]


def legend(axes: np.ndarray, own_figure: bool) -> None:
    """One legend for all panels: below a new figure, or inside the first of the caller's axes."""
    entries: dict[str, Artist] = {}
    for ax in axes:
        handles, names = ax.get_legend_handles_labels()
        entries.update(zip(names, handles, strict=True))
    where = {"loc": "outside lower center", "ncols": min(len(entries), 6)} if own_figure else {}
    owner = axes[0].figure if own_figure else axes[0]
    owner.legend(entries.values(), entries.keys(), frameon=False, fontsize="small", **where)


def text(label: object, width: int = 40, lines: int = 1) -> str:
    """A label cut to fit, in which ``$`` is no formula. The middle goes: long labels often share a start."""
    from matplotlib import rcParams

    words = " ".join((label if isinstance(label, str) else show(label)).split())
    wrapped = textwrap.wrap(words, width) if lines > 1 else [words]
    last = " ".join(wrapped[lines - 1 :])
    if len(last) > width:
        last = last[: width // 2] + "…" + last[width // 2 + 1 - width :]
    fitted = "\n".join([*wrapped[: lines - 1], last]).strip()
    return fitted.replace("$", r"\$") if rcParams["text.parse_math"] else fitted


def label_ticks(axis: Axis, labels: pd.Index, most: int = MOST_LABELS, width: int = 50, **style: Any) -> None:
    positions = np.arange(0, len(labels), -(-len(labels) // most))
    axis.set_ticks(positions, [text(label, width) for label in labels[positions]], **style)


def time_axis(ax: Axes, times: pd.Index, ticks: int = 6) -> np.ndarray:
    """Give the horizontal axis ticks that suit these times, and return their positions on it."""
    from matplotlib import dates, ticker

    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if isinstance(times, pd.DatetimeIndex):
        locator = dates.AutoDateLocator(times.tz, minticks=3, maxticks=ticks + 1)
        ax.xaxis_date(times.tz)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, times.tz))
        return dates.date2num((times.tz_convert(None) if times.tz else times).to_numpy())
    if isinstance(times, pd.TimedeltaIndex):
        span = abs(times).max()
        unit = next((u for u in ("days", "hours", "minutes") if span >= pd.Timedelta(3, u)), "seconds")
        ax.set_xlabel(unit)
        times = times / pd.Timedelta(1, unit)
    if are_fiscal(times):
        spelling = FiscalSpelling.of(times)
        ax.xaxis.set_major_locator(ticker.MaxNLocator(ticks - 1, integer=True, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter(lambda year, _: spelling.labels(np.array([round(year)]))[0])
        return first_years(times).astype(float)
    ax.xaxis.set_major_locator(
        ticker.MaxNLocator(ticks, integer=times.dtype.kind in "iu", steps=[1, 2, 5, 10])
    )
    ax.ticklabel_format(axis="x", useOffset=False)
    return times.to_numpy(float)


def probabilities(levels: float | Sequence[float]) -> np.ndarray:
    """The ends of central intervals in rising order, with the median in the middle."""
    listed = list(np.ravel(np.array(levels, dtype=object)))
    if not listed or not all(isinstance(level, Real) and 0 < float(level) < 1 for level in listed):
        raise ValueError(f"levels must be probabilities between 0 and 1, such as (0.5, 0.9), not {levels!r}.")
    half = np.unique(np.array(listed, dtype=float)) / 2
    return 0.5 + np.concatenate([-half[::-1], [0], half])


def fan(ax: Axes, x: np.ndarray, quantiles: np.ndarray, ends: np.ndarray) -> None:
    """Bands and the median from ``quantiles`` (probability, time), taken at the probabilities ``ends``."""
    bands, drawn = len(ends) // 2, ~np.isnan(quantiles[0])
    alone = _isolated(drawn)
    for k in range(bands):
        style: dict[str, Any] = {"color": MODEL, "alpha": 0.18 + 0.2 * k / bands}
        name = f"{100 * (ends[-1 - k] - ends[k]):.4g}% interval"
        ax.fill_between(x, quantiles[k], quantiles[-1 - k], linewidth=0, label=name, **style)
        if alone.any():  # a band needs two periods to have an area
            ax.vlines(x[alone], quantiles[k, alone], quantiles[-1 - k, alone], linewidth=4, **style)
    line(ax, x, quantiles[bands], color=MODEL, label="median")


def line(ax: Axes, x: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """A line, with dots for the values between gaps, which it would not show."""
    ax.plot(x, values, linewidth=1.1, **style)
    if (alone := _isolated(~np.isnan(values))).any():
        ax.plot(x[alone], values[alone], ".", markersize=3, color=style["color"])


def _isolated(present: np.ndarray) -> np.ndarray:
    padded = np.pad(present, 1)
    return present & ~padded[:-2] & ~padded[2:]
