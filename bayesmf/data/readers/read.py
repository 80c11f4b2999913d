"""`read_panel`: from a file to a panel."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import IO, Any, Literal

import xarray as xr

from bayesmf.data.arguments import check_choice
from bayesmf.data.joining import join
from bayesmf.data.messages import citing, show, show_some
from bayesmf.data.readers.binary import open_parquet, open_stata
from bayesmf.data.readers.columns import listed
from bayesmf.data.readers.files import File, own_share
from bayesmf.data.readers.headers import as_text, heads_two_lines
from bayesmf.data.readers.netcdf import open_netcdf
from bayesmf.data.readers.request import FREQUENCIES, Request
from bayesmf.data.readers.sheets import Sheet, text_sheet
from bayesmf.data.readers.skipping import Skipping
from bayesmf.data.readers.sources import decode, load
from bayesmf.data.readers.splitting import HEADER_JOINT, Split
from bayesmf.data.readers.tables import find_table, with_header
from bayesmf.data.readers.workbooks import excel_sheets
from bayesmf.data.suspicions import warn_about_first_months

Source = str | os.PathLike[str] | IO[Any]


def read_panel(
    path: Source | Sequence[Source],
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
    header: Sequence[str] | None = None,
    skip: str | Sequence[str] | None = None,
    empty_keys: Literal["drop", "fill"] | None = None,
    frequency: str | None = None,
) -> xr.DataArray:
    """Read a panel from delimited text (compressed or not), Excel (.xlsx or .xls), Stata, Parquet or NetCDF.

    The arguments given say how the table is laid out:

    - long, a line for each cell: `time`, `row`, `col` and `value`
    - a column for each variable: `time` and `row`, and `value` to pick some
    - a column for each period: `row` and `col`
    - a column for each series: `split` or, if the header has a line for each, `row` and `col`
    - a column for each series, all in the one row "all": at most `time`

    The format, encoding, separator, decimal mark, header line and form of the dates are told from the
    content. Where that is ambiguous, an error names the argument that settles it.

    Parameters
    ----------
    path
        A local path or an open file; or a list of them, which are joined as `as_panel` joins sources. Each
        file then takes those of the listed columns, and of the conditions in `where`, that it has.
    time, row, col
        The key columns, in any case, which also name the panel's dimensions. Several columns are joined:
        ``time=["year", "month"]``, ``col=["measure", "unit"]``. For keys in the header, just the name.
        Names that the header lacks go to its unnamed columns, in order.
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
    header
        The columns' names, for a text file or a sheet that has no header.
    skip
        Leaves out each line that has one of these cells, such as ``"Total"``.
    empty_keys
        For lines with numbers but an empty key: "drop" leaves them out, and "fill" repeats the key above.
    frequency
        Keeps the times of one kind: "year", "half-year", "quarter", "month", "week" or "date".
    """
    check_choice("empty_keys", empty_keys, (None, "drop", "fill"))
    check_choice("frequency", frequency, (None, *FREQUENCIES.values()))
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
    request = Request(
        names, split, rename or {}, na_values, decimal, dayfirst, date_format,
        where or {}, list(map(as_text, listed(header))), empty_keys, frequency,
    )  # fmt: skip
    loaded = {}
    for name, source in _named(path).items():
        with citing(name):
            loaded[name] = load(source)
    kinds = {kind for kind, _ in loaded.values()}
    for argument, own, formats in (
        ("sheet", sheet, ["excel"]),
        ("header", header, ["text", "excel"]),
        ("frequency", frequency, ["text", "excel", "stata", "parquet"]),
    ):
        if own is not None and kinds.isdisjoint(formats):
            raise ValueError(
                f"{argument}= does not apply to a {show_some(sorted(kinds))} file. Leave it out."
            )

    files, skipping = [], Skipping(listed(skip))
    with ExitStack() as stack:
        for name, (kind, content) in loaded.items():
            with citing(name):
                if kind == "netcdf":
                    files.append(File(name, stack.enter_context(open_netcdf(content)), request))
                elif kind in ("parquet", "stata"):
                    opened = open_parquet(content) if kind == "parquet" else open_stata(content)
                    files.append(File(name, skipping.table(opened), request))
                elif kind == "excel":
                    files.append(
                        _in_sheets(name, map(skipping.sheet, excel_sheets(content, sheet)), request, table)
                    )
                else:
                    page = skipping.sheet(text_sheet(decode(content, encoding), sep))
                    files.append(_in_sheets(name, [page], request, table))
        skipping.check()
        return _read(files)


def _named(path: Any) -> dict[str, Source]:
    """Each file under the name that messages give it. A file read by itself needs none."""
    if not isinstance(path, list | tuple):
        return {"": path}
    if not path:
        raise ValueError("The list of files is empty. Give at least one path.")
    names = [str(own) if isinstance(own, str | os.PathLike) else f"file {k}" for k, own in enumerate(path, 1)]
    return dict(zip(names, path, strict=True))


def _in_sheets(name: str, pages: Iterable[Sheet], request: Request, choice: int | str | None) -> File:
    sheets = [with_header(page, request.header) if request.header else page for page in pages]
    names = request.names
    if paired := [page for page in sheets if heads_two_lines(page, request.dim("row"), request.dim("col"))]:
        sheets, request, expected = paired, replace(request, split=HEADER_JOINT), []
    elif request.split is None:
        expected = [name for group in names.values() for name in group] or list(names)
    else:
        expected = names["time"] + names["value"]
    return File(name, find_table(sheets, expected, choice), request)


def _read(files: list[File]) -> xr.DataArray:
    parts = []
    for file in files:
        with citing(file.name):
            parts += own_share(file, files).parts()
    if len(files) > 1 and len(names := files[0].request.names["col"]) == 1:
        parts[0] = replace(parts[0], dims=[*parts[0].dims[:2], names[0]])
    panel = join(parts)
    if not all(isinstance(file.content, xr.Dataset) for file in files):
        warn_about_first_months(panel)
    return panel
