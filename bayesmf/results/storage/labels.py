"""pandas indexes and single labels as simpler values, since NetCDF itself holds few of their types."""

import datetime as dt
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

# By name: a label's type, how to take it apart, and how to put it together. Subclasses come first.
LABELS: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "timestamp": (pd.Timestamp, lambda x: pd.Index([x]), lambda index: index[0]),
    "duration": (pd.Timedelta, lambda x: pd.Index([x]), lambda index: index[0]),
    "period": (pd.Period, lambda x: pd.Index([x]), lambda index: index[0]),
    "interval": (pd.Interval, lambda x: (x.left, x.right, x.closed), lambda parts: pd.Interval(*parts)),
    "datetime": (dt.datetime, pd.Timestamp, pd.Timestamp.to_pydatetime),
    "timedelta": (dt.timedelta, pd.Timedelta, pd.Timedelta.to_pytimedelta),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (Decimal, str, Decimal),
    "uuid": (UUID, str, UUID),
}


def split_index(index: pd.Index) -> dict[str, Any]:
    parts: dict[str, Any]
    if isinstance(index, pd.MultiIndex):
        parts = {"kind": "levels", "values": [index.get_level_values(k) for k in range(index.nlevels)]}
    elif isinstance(index, pd.RangeIndex):
        parts = {"kind": "range", "values": (index.start, index.stop, index.step)}
    elif isinstance(index, pd.CategoricalIndex):
        parts = {"kind": "categorical", "values": index.codes}
        parts |= {"categories": index.categories, "ordered": index.ordered}
    elif isinstance(index, pd.PeriodIndex):
        parts = {"kind": "periods", "values": index.asi8, "dtype": str(index.dtype)}
    elif isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        parts = {"kind": "ticks", "values": index.asi8, "dtype": f"{index.dtype.kind}8[{index.unit}]"}
        parts |= {"zone": _zone_name(getattr(index, "tz", None)), "freq": _frequency_name(index)}
    elif isinstance(index.dtype, np.dtype) and index.dtype.kind in "biuf":
        parts = {"kind": "numbers", "values": index.to_numpy()}
    else:
        parts = {"kind": "objects", "values": list(index), "text": isinstance(index.dtype, pd.StringDtype)}
    return parts | {"names": list(index.names)}


def join_index(parts: dict[str, Any]) -> pd.Index:
    values = parts["values"]
    match parts["kind"]:
        case "levels":
            index = pd.MultiIndex.from_arrays(values)
        case "range":
            index = pd.RangeIndex(*values)
        case "categorical":
            index = pd.Index(pd.Categorical.from_codes(values, parts["categories"], parts["ordered"]))
        case "periods":
            index = pd.PeriodIndex.from_ordinals(values, freq=pd.PeriodDtype(parts["dtype"]).freq)
        case "ticks":
            index = pd.Index(values.view(parts["dtype"]))
            if parts["zone"]:
                index = index.tz_localize("UTC").tz_convert(parts["zone"])
            # Versions of pandas differ in which frequencies they know and allow. No result needs one.
            with suppress(ValueError):
                index = type(index)(index, freq=parts["freq"])
        case "numbers":
            index = pd.Index(values)
        case _:
            index = pd.Index(values, dtype="str" if parts["text"] else object, tupleize_cols=False)
    return index.set_names(parts["names"])


def split_frame(frame: pd.DataFrame) -> dict[str, Any]:
    if (frame.dtypes == np.float64).all():
        values: Any = frame.to_numpy(float)
    else:
        values = [pd.Index(column, column.dtype, tupleize_cols=False) for _, column in frame.items()]
    return {"values": values, "index": frame.index, "columns": frame.columns}


def join_frame(parts: dict[str, Any]) -> pd.DataFrame:
    values = parts["values"]
    if isinstance(values, list):
        values = {k: pd.Series(column, parts["index"], column.dtype) for k, column in enumerate(values)}
    frame = pd.DataFrame(values, parts["index"], copy=False)
    frame.columns = parts["columns"]
    return frame


def _zone_name(zone: dt.tzinfo | None) -> str | None:
    if zone is None:
        return None
    import pyarrow  # slow to import, but it can name the zones of zoneinfo, pytz and dateutil alike

    try:
        name = pyarrow.timestamp("s", zone).tz
        pd.Timestamp(0, tz=name)
    except (pyarrow.ArrowException, KeyError, ValueError) as error:
        raise TypeError(
            f"The time zone {zone!r} has no name to save. Convert the times to one such as 'Europe/Paris'."
        ) from error
    return name


def _frequency_name(index: pd.Index) -> str | None:
    """None for a frequency that its name does not determine, as with holidays. No result needs it."""
    try:
        return index.freqstr if to_offset(index.freqstr) == index.freq else None
    except ValueError:
        return None
