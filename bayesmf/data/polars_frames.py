"""Polars frames as pandas ones, without depending on Polars."""

import sys
from typing import Any


def from_polars(data: Any) -> Any:
    """`data` with a Polars frame, eager or lazy, alone or in a list, converted. All else is left as it is."""
    polars = sys.modules.get("polars")  # whoever holds such a frame has imported it
    if polars is None:
        return data
    if isinstance(data, polars.LazyFrame):
        data = data.collect()
    if isinstance(data, polars.DataFrame):
        return data.to_pandas()
    frames = (polars.DataFrame, polars.LazyFrame)
    if isinstance(data, list | tuple) and any(isinstance(item, frames) for item in data):
        return [from_polars(item) for item in data]
    return data
