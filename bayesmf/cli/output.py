"""What the commands write: tables, charts, and one-line messages."""

import os
import sys
import warnings
from collections.abc import Callable, Hashable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.cli.wording import in_option_terms
from bayesmf.results import Prediction

FORMULA_STARTS = ("=", "+", "-", "@")
# A lazy panel's table of more lines than the first is written in pieces of about the second.
MOST_LINES = 5_000_000
PIECE_LINES = 1_000_000


def check_writable(path: Path, is_folder: bool = False) -> None:
    """Refuse a bad destination before the fit, whose results would otherwise be lost."""
    existing = next(place for place in (path, *path.absolute().parents) if place.exists())
    if existing.is_dir() == (existing == path and not is_folder):
        kind = "a folder" if existing.is_dir() else "a file"
        raise ValueError(f"Cannot write {path}, because {existing} is {kind}. Give another --out.")
    if not os.access(existing, os.W_OK):
        raise ValueError(f"There is no permission to write {path}. Give another --out.")


def write_table(frame: pd.DataFrame, path: Path) -> None:
    if "\r" in (content := _as_csv(frame)):
        content = _as_csv(frame, lineterminator=_line_end(content))
    path.write_text(content, encoding=_encoding(content), newline="")


def write_prediction(prediction: Prediction, y: xr.DataArray, lines: int, path: Path) -> None:
    """``prediction`` has the rows of the panel ``y``, and at most so many ``lines``."""
    if y.chunks is None or lines <= MOST_LINES:
        return write_table(prediction.to_frame(), path)
    rows = y.get_index(y.dims[1])
    step = max(PIECE_LINES * len(rows) // lines, 1)
    labels = "".join(str(label) for dim in y.dims for label in (dim, *y.get_index(dim)))
    unfinished = path.with_name(f"{path.name}.part")  # a table that ends early would pass for a whole one
    try:
        with unfinished.open("w", encoding=_encoding(labels), newline="") as file:
            for start in range(0, len(rows), step):
                frame = prediction.sel({y.dims[1]: rows[start : start + step]}).to_frame()
                file.write(_as_csv(frame, header=start == 0, lineterminator=_line_end(labels)))
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def _as_csv(frame: pd.DataFrame, **options: object) -> str:
    frame = frame.rename(index=_as_text).rename_axis(index=[_as_text(name) for name in frame.index.names])
    texts = {name: frame[name].map(_as_text) for name in frame.select_dtypes(exclude="number")}
    # An index without a name only numbers the lines.
    return frame.assign(**texts).rename(columns=_as_text).to_csv(index=any(frame.index.names), **options)


def _line_end(text: str) -> str:
    """A label with a carriage return is quoted only if lines end in one. Otherwise its rest would begin a new line."""
    return "\r\n" if "\r" in text else os.linesep


def _encoding(text: str) -> str:
    """Without a byte-order mark, Excel takes UTF-8 for a legacy code page."""
    return "utf-8" if text.isascii() else "utf-8-sig"


def _as_text(label: Hashable) -> Hashable:
    """A spreadsheet would run such a label as a formula."""
    return f"'{label}" if isinstance(label, str) and label.lstrip().startswith(FORMULA_STARTS) else label


def write_chart(plot: Callable[[], np.ndarray], path: Path) -> None:
    """``plot`` draws the chart, and returns its axes."""
    from matplotlib import pyplot

    pyplot.switch_backend("agg")  # whatever the user's settings, there may be no display
    figure = plot()[0].figure.figure  # the second passes from a subfigure to its figure
    with warnings.catch_warnings(record=True) as caught:
        figure.savefig(path, dpi=130)
    pyplot.close(figure)
    # matplotlib warns once for each letter that its font lacks.
    lacking = "The chart's font lacks letters of some labels. Set font.family in a matplotlibrc file."
    for message in dict.fromkeys(lacking if "Glyph" in str(w.message) else str(w.message) for w in caught):
        report("warning", message)


def report(kind: str, message: str) -> None:
    print(f"bayesmf: {kind}: {in_option_terms(' '.join(message.split()))}", file=sys.stderr)
