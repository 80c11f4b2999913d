"""`read_panel`: from a file to a panel."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import IO, Any

import xarray as xr

from bayesmf.data.messages import show
from bayesmf.data.readers.binary import read_netcdf, read_parquet
from bayesmf.data.readers.columns import listed, select_lines
from bayesmf.data.readers.layouts import to_panel
from bayesmf.data.readers.request import Request
from bayesmf.data.readers.sheets import excel_sheets, text_sheet
from bayesmf.data.readers.sources import decode, load
from bayesmf.data.readers.splitting import HEADER_JOINT, Split, join_header_lines
from bayesmf.data.readers.tables import find_table


def read_panel(
    path: str | os.PathLike[str] | IO[Any],
    *,
    time: str | Sequence[str] | None = None,
    row: str | Sequence[str] | None = None,
    col: str | Sequence[str] | None = None,
    value: str | Sequence[str] | None = None,
    split: Split | None = None,
    where: Mapping[str, Any] | None = None,
    rename: Mapping[Any, Any] | None = None,
    na_values: Any = None,
    table: int | str | None = None,
    sheet: int | str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
) -> xr.DataArray:
    """Read a panel from delimited text (compressed or not), Excel (.xlsx), Parquet or NetCDF.

    The arguments given say how the table is laid out:

    - long, a line for each cell: `time`, `row`, `col` and `value`
    - a column for each variable: `time` and `row`, and `value` to pick some
    - a column for each period: `row` and `col`
    - a column for each series: `split` or, if the header has a line for each, `row` and `col`

    The format, encoding, separator, decimal mark, header line and form of the dates are told from the
    content. Where that is ambiguous, an error names the argument that settles it.

    Parameters
    ----------
    path
        A local path or an open file.
    time, row, col
        The key columns, in any case, which also name the panel's dimensions. Several columns are joined:
        ``time=["year", "month"]``, ``col=["measure", "unit"]``. For keys in the header, just the name.
    value
        The column or columns that hold the numbers.
    split
        Cuts a series' name into its (row, col) labels: a separator, a compiled pattern with two groups, or
        a function. The times are in the first column unless `time` names another.
    where
        Keeps the lines that have these values: ``{"FREQ": "A", "AREA": ["FRA", "DEU"]}``.
    rename
        Replaces row and column labels: ``{"UK": "GBR"}``.
    na_values
        Further codes for a missing value, such as ``-99.99``. They never apply to labels.
    table
        Which of several tables to read: its number from 0, or words of its title.
    sheet
        A workbook's sheet, by name or by number from 0.
    sep, decimal, encoding
        The separator, the decimal mark ("." or ",") and the encoding of a text file.
    dayfirst, date_format
        Whether 01/02/2020 is in February; or the times' `strptime` format, or "excel" for serial numbers.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    for argument, mapping in (("where", where), ("rename", rename)):
        if not isinstance(mapping, Mapping | None):
            raise TypeError(f"{argument}= takes a dict, not a {type(mapping).__name__}.")
    names = {"time": listed(time), "row": listed(row), "col": listed(col), "value": listed(value)}
    given = [name for group in names.values() for name in group]
    if repeated := [name for k, name in enumerate(given) if name in given[:k]]:
        raise ValueError(
            f"time, row, col and value need different columns, but {show(repeated[0])} is used twice."
        )
    request = Request(names, split, rename or {}, na_values, decimal, dayfirst, date_format)

    kind, content = load(path)
    if sheet is not None and kind != "excel":
        raise ValueError("sheet= applies to Excel workbooks, and this file is not one. Leave it out.")
    if kind == "netcdf":
        return read_netcdf(content, request, where or {})
    if kind == "parquet":
        return read_parquet(content, request, where or {})
    sheets = excel_sheets(content, sheet) if kind == "excel" else [text_sheet(decode(content, encoding), sep)]
    joined = [join_header_lines(page, request.dim("row"), request.dim("col")) for page in sheets]
    if any(joined):
        sheets, request = [page for page in joined if page], replace(request, split=HEADER_JOINT)
    expected = (given or list(names)) if request.split is None else names["time"] + names["value"]
    return to_panel(select_lines(find_table(sheets, expected, table), where or {}), request)
