"""`as_panel`: the one door through which data enter."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import pandas as pd
import xarray as xr

from bayesmf.data.cells import (
    Cells,
    cells_from_array,
    cells_from_dataarray,
    check_names,
    order_dims,
    select_variable,
)
from bayesmf.data.foreign_frames import to_pandas
from bayesmf.data.frames import cells_from_frame, key_names
from bayesmf.data.joining import join
from bayesmf.data.lists import is_list_of_sources
from bayesmf.data.messages import citing, show
from bayesmf.data.parts import split_frequencies
from bayesmf.data.suspicions import warn_about_first_months
from bayesmf.data.types import NaValues, PanelLike, ValueNames


def as_panel(
    data: PanelLike,
    *,
    time: Hashable | None = None,
    row: Hashable | None = None,
    col: Hashable | None = None,
    value: ValueNames = None,
    na_values: NaValues = None,
) -> xr.DataArray:
    """Turn an array, a frame or an xarray object into a panel.

    A panel is an ``xarray.DataArray`` of floats over (time, row, col), with NaN for missing cells. The result is a
    copy that keeps your names and labels. Its time axis is sorted and regular, and absent periods are inserted as
    missing. Data of several frequencies share the finest axis, where each coarser value lies in the last period
    that it covers, as 2020Q1 does in 2020-03. To read a file, use `bayesmf.read_panel`.

    Parameters
    ----------
    data
        An array or masked array of shape (time, row, col); a DataArray or Dataset; or a DataFrame or Series that is
        long, wide, or has a MultiIndex on its index or columns. A Polars or PyArrow frame counts as a DataFrame.
        A list of frames or xarray objects is joined by their labels, and each may have its own frequency.
    time, row, col
        The names of the dimensions, columns or index levels that hold the times, the row labels and the column
        labels. Those that you leave out are taken in order, except that dates are always the time. For a bare array,
        or for the header of a wide frame, these are the names that the dimensions get.
    value
        The name of the column or variable that holds the numbers. For a wide frame or a Dataset, a list of names
        picks several.
    na_values
        A code that stands for a missing value, such as ``-99.99`` or ``"n/a"``, or a list of them.

    Examples
    --------
    >>> frame = pd.DataFrame(
    ...     {"year": [2020, 2021, 2023], "country": "FR", "gdp": [2.3, 2.5, 2.8], "cpi": [100, 102, 113]}
    ... )
    >>> y = bmf.as_panel(frame, time="year", row="country", col="variable")
    >>> y.dims, y.shape
    (('year', 'country', 'variable'), (4, 1, 2))
    >>> y.sel(country="FR", variable="gdp").values.tolist()
    [2.3, 2.5, nan, 2.8]
    """
    data, names = to_pandas(data), (time, row, col)
    check_names(names)
    if is_list_of_sources(data, names):
        panel = join(_parts_of_several(data, names, value, na_values))
    else:
        panel = join(parts_of(data, names, value, na_values))
    # A panel passes through here at every use, and is not warned about each time.
    if isinstance(data, pd.DataFrame | pd.Series | list | tuple):
        warn_about_first_months(panel)
    return panel


def parts_of(
    data: object, names: Sequence[Hashable | None], value: ValueNames, na_values: NaValues
) -> list[Cells]:
    """One source's cells, in a part for each frequency."""
    if isinstance(data, xr.Dataset):
        data, value = select_variable(data, value, names[2]), None
    if isinstance(data, pd.DataFrame | pd.Series):
        return split_frequencies(cells_from_frame(data, names, value, na_values))
    if value is not None:
        raise ValueError(
            "value= picks a column of a DataFrame or a variable of a Dataset. Leave it out here."
        )
    if isinstance(data, xr.DataArray):
        return split_frequencies(cells_from_dataarray(order_dims(data, names), na_values))
    return [cells_from_array(data, names, na_values)]


def _parts_of_several(
    sources: Sequence[object], names: Sequence[Hashable | None], value: ValueNames, na_values: NaValues
) -> list[Cells]:
    for name in value if isinstance(value, list) else ():
        if not any(isinstance(source, pd.DataFrame | xr.Dataset) and name in source for source in sources):
            raise ValueError(f"value={show(name)} is not among the columns of any source.")
    parts = []
    for k, source in enumerate(sources, 1):
        with citing(f"source {k}"):
            found = parts_of(source, _own_names(source, names), _own_value(source, value), na_values)
        for part in found:
            dims = [own if name is None else name for own, name in zip(part.dims, names, strict=True)]
            parts.append(replace(part, dims=dims, source=f"source {k}"))
    return parts


def _own_value(source: object, value: ValueNames) -> ValueNames:
    """What `value` means for one source: each has some of the columns, and a panel has none."""
    if not isinstance(source, pd.DataFrame | xr.Dataset):
        return None
    return [name for name in value if name in source] or value if isinstance(value, list) else value


def _own_names(source: object, names: Sequence[Hashable | None]) -> list[Hashable | None]:
    """`names` without those that the source has no need of."""
    if isinstance(source, xr.DataArray):
        # The time is often called after its frequency.
        return [names[0] if names[0] in source.dims else None, *names[1:]]
    if isinstance(source, pd.DataFrame) and names[2] not in key_names(source):
        # Beside wider frames, col= also names a header of one variable.
        rest = [name for name in source.columns if name not in names]
        if len(rest) == 1 and rest != ["value"]:
            return [*names[:2], None]
    return list(names)
