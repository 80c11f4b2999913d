"""What the commands write: tables, charts, and one-line messages."""

import os
import sys
import warnings
from collections.abc import Callable, Hashable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bayesmf.cli.wording import in_option_terms

FORMULA_STARTS = ("=", "+", "-", "@")


def check_writable(path: Path) -> None:
    """Refuse a bad destination before the fit, whose results would otherwise be lost."""
    existing = next(place for place in (path, *path.absolute().parents) if place.exists())
    if existing.is_dir() == (existing == path):
        kind = "a folder" if existing.is_dir() else "a file"
        raise ValueError(f"Cannot write {path}, because {existing} is {kind}. Give another --out.")
    if not os.access(existing, os.W_OK):
        raise ValueError(f"There is no permission to write {path}. Give another --out.")


def write_table(frame: pd.DataFrame, path: Path) -> None:
    frame = frame.rename(index=_as_text).rename_axis(index=[_as_text(name) for name in frame.index.names])
    texts = {name: frame[name].map(_as_text) for name in frame.select_dtypes(exclude="number")}
    # An index without a name only numbers the lines.
    as_csv = partial(frame.assign(**texts).rename(columns=_as_text).to_csv, index=any(frame.index.names))
    # A label with a carriage return is quoted only if lines end in one. Otherwise its rest would begin a new line.
    if "\r" in (content := as_csv()):
        content = as_csv(lineterminator="\r\n")
    # Without a byte-order mark, Excel takes UTF-8 for a legacy code page.
    path.write_text(content, encoding="utf-8" if content.isascii() else "utf-8-sig", newline="")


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
