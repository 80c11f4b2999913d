"""A folder of real panels, and the windows in which they are forecast. panels.toml describes the folder."""

import hashlib
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

LIST = Path(__file__).with_name("panels.toml")
ORIGINS, LONGEST_WINDOW, SHORTEST_WINDOW = 6, 300, 12
HORIZONS = {"annual": 4, "quarterly": 4, "monthly": 6, "weekly": 4, "daily": 7}
# Periods from one origin to the next. No step divides a season, so the origins fall in different parts of it.
STEPS = {"annual": 1, "quarterly": 3, "monthly": 5, "weekly": 5, "daily": 9}
# A short panel has closer origins, or they would leave it little past.
SHORT_PANEL, SHORT_STEP = 70, 3
TRANSFORMS = (None, "log", "count")

# A forecaster's arrays for all origins, by name. scores.py says which it may give.
Forecasts = dict[str, np.ndarray]


@dataclass(frozen=True)
class Panel:
    """``y`` is (time, row, col), with logs already taken. Its windows have one length, and share compiled code."""

    name: str
    y: np.ndarray
    frequency: str
    season: int | None = None
    counts: bool = False

    @property
    def options(self) -> dict[str, Any]:
        """All that the model is told."""
        return {"season": self.season, "transform": "count" if self.counts else None}

    @property
    def horizon(self) -> int:
        return HORIZONS[self.frequency]

    @property
    def ends(self) -> np.ndarray:
        """The first period that is forecast, from each origin."""
        step = min(STEPS[self.frequency], SHORT_STEP) if len(self.y) < SHORT_PANEL else STEPS[self.frequency]
        return len(self.y) - self.horizon - step * np.arange(ORIGINS)[::-1]

    @property
    def pasts(self) -> np.ndarray:
        """(origin, time, row, col)"""
        length = min(self.ends[0], LONGEST_WINDOW)
        return self.y[self.ends[:, None] + np.arange(-length, 0)]

    @property
    def outcomes(self) -> np.ndarray:
        """(origin, horizon, row, col)"""
        return self.y[self.ends[:, None] + np.arange(self.horizon)]

    @property
    def early(self) -> np.ndarray:
        """(origin, 1, col): the columns that a nowcast knows. The even and the odd ones take turns."""
        return (np.arange(ORIGINS)[:, None, None] + np.arange(self.y.shape[2])) % 2 == 0

    @property
    def news(self) -> np.ndarray:
        """(origin, row, col): what a nowcast knows of the next period, with NaN for the rest."""
        return np.where(self.early, self.outcomes[:, 0], np.nan)

    @property
    def fingerprint(self) -> str:
        """Of all that a forecaster is told. Single precision hides the last digits of a logarithm."""
        told = repr((self.y.shape, self.horizon, self.ends.tolist(), self.season, self.counts))
        return hashlib.sha256(told.encode() + self.y.astype(np.float32).tobytes()).hexdigest()


def read(folder: Path, names: Sequence[str] = ()) -> list[Panel]:
    """By default, every scored panel of the list that the folder holds."""
    own = folder / LIST.name
    entries = tomllib.loads((own if own.exists() else LIST).read_text(encoding="utf-8"))
    scored = [name for name, entry in entries.items() if entry.get("scored", True)]
    if unknown := [name for name in names if name not in scored]:
        raise ValueError(f"{', '.join(unknown)}: not among {', '.join(scored)}. List other panels in {own}.")
    paths = {name: folder / f"{name}.csv.gz" for name in names or scored}
    if absent := [path.name for path in paths.values() if not path.exists()]:
        message = f"{folder} lacks {', '.join(absent)}. {LIST} says how to build a panel's file."
        if names or len(absent) == len(paths):
            raise ValueError(message)
        print(message)
    return [_panel(name, path, entries[name]) for name, path in paths.items() if path.exists()]


def _panel(name: str, path: Path, entry: dict[str, Any]) -> Panel:
    frequency, transform = entry.get("frequency"), entry.get("transform")
    if frequency not in HORIZONS:
        raise ValueError(f"{name} has the frequency {frequency!r}. Give one of {', '.join(HORIZONS)}.")
    if transform not in TRANSFORMS:
        raise ValueError(f"{name} has the transform {transform!r}. Give 'log' or 'count', or leave it out.")
    # Only values can be missing: NA is also a country.
    lines = pd.read_csv(
        path, dtype={"row": str, "col": str}, keep_default_na=False, na_values={"value": ["", "NA"]}
    )
    if lacking := {"time", "row", "col", "value"} - set(lines):
        raise ValueError(f"{path} needs the columns time, row, col and value, and lacks {sorted(lacking)}.")
    if lines["time"].dtype.kind not in "if":
        lines["time"] = pd.to_datetime(lines["time"], format="ISO8601")
    cells = lines.set_index(["time", "row", "col"])["value"].astype(float)
    if cells.index.has_duplicates:
        raise ValueError(
            f"{path} repeats {cells.index[cells.index.duplicated()][0]}. Give each cell one line."
        )

    labels, columns = cells.index.levels, cells.index.levels[2]
    y = cells.reindex(pd.MultiIndex.from_product(labels)).to_numpy(copy=True).reshape([*map(len, labels)])
    in_logs = columns if transform == "log" else entry.get("log_columns", [])
    if strangers := set(in_logs) - set(columns):
        raise ValueError(
            f"{name} has no columns {sorted(strangers)}. Take its log_columns from {list(columns)}."
        )
    logged = columns.isin(in_logs)
    if (y[..., logged] <= 0).any():
        raise ValueError(f"{name} has values of zero or less under logs. Remove them, or the transform.")
    y[..., logged] = np.log(y[..., logged])

    panel = Panel(name, y, frequency, entry.get("season"), transform == "count")
    if panel.ends[0] < SHORTEST_WINDOW:
        raise ValueError(
            f"{name} needs {SHORTEST_WINDOW - panel.ends[0]} more periods for {ORIGINS} origins."
        )
    return panel
