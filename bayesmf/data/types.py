"""The types of the arguments through which data enter. Optional libraries are described, never imported."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import numpy.typing as npt
import pandas as pd
import xarray as xr


class Array(Protocol):
    """An array of any library, such as JAX, Dask or Zarr."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __array__(self) -> np.ndarray: ...


class PolarsFrame(Protocol):
    """A Polars frame, eager or lazy."""

    def lazy(self) -> object: ...


class ArrowTable(Protocol):
    """A table of PyArrow, or of a library that can give one."""

    def __arrow_c_stream__(self) -> object: ...


Frame: TypeAlias = PolarsFrame | ArrowTable
Labelled: TypeAlias = xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series
# What `as_panel` takes. A list holds either sources to join, or the matrices of successive periods.
PanelLike: TypeAlias = Labelled | Array | Frame | Sequence[Labelled | Frame | npt.ArrayLike]
# One label, or several.
Labels = Hashable | Iterable[Hashable]
# One time label for each period.
Times: TypeAlias = pd.Index | np.ndarray | Sequence[Hashable]
# The name of the column or variable that holds the numbers, or a list of names.
ValueNames = Hashable | Sequence[Hashable] | None
# New labels by old. A Mapping is invariant in its keys, so Hashable would refuse a dict[str, str].
Renaming = Mapping[Any, Hashable]
# The codes that stand for a missing value.
NaValues = str | float | Iterable[str | float] | None
