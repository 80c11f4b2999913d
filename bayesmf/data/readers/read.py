"""`read_panel`: from a file to a panel."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import IO, Any, Literal

import xarray as xr

from bayesmf.data.arguments import check_choice
from bayesmf.data.cells import ROLES
from bayesmf.data.joining import join
from bayesmf.data.messages import citing, show, show_some
from bayesmf.data.readers.binary import open_parquet, open_stata
from bayesmf.data.readers.bulk import bulk_file
from bayesmf.data.readers.columns import listed
from bayesmf.data.readers.dimensions import with_periods_lowered
from bayesmf.data.readers.files import File, own_share
from bayesmf.data.readers.headers import as_text, fold, heads_two_lines
from bayesmf.data.readers.lazy import open_lazily
from bayesmf.data.readers.netcdf import open_netcdf
from bayesmf.data.readers.numbers import UNCOMPUTED
from bayesmf.data.readers.request import FREQUENCIES, Request
from bayesmf.data.readers.sheets import Sheet, text_sheet
from bayesmf.data.readers.skipping import Skipping
from bayesmf.data.readers.sources import decode, load
from bayesmf.data.readers.splitting import HEADER_JOINT, Split
from bayesmf.data.readers.tables import Table, find_table, with_header
from bayesmf.data.readers.workbooks import excel_sheets
from bayesmf.data.suspicions import warn_about_first_months
from bayesmf.data.types import Labels, NaValues, Renaming

Source = str | os.PathLike[str] | IO[str] | IO[bytes]


def read_panel(
    path: Source | Sequence[Source],
    *,
    time: str | Sequence[str] | None = None,
    row: str | Sequence[str] | None = None,
    col: str | Sequence[str] | None = None,
    value: str | Sequence[str] | None = None,
    split: Split | None = None,
    where: Mapping[str, Labels] | None = None,
    rename: Renaming | None = None,
    na_values: NaValues = None,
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
    chunks: int | Literal["auto"] | None = None,
) -> xr.DataArray:
    """Read a panel from delimited text (compressed or not), Excel, Stata, Parquet, NetCDF or Zarr.

    The result is a panel, as `bayesmf.as_panel` returns. The arguments that you give say how the table is laid out:

    - For a line for each cell, give ``time``, ``row``, ``col`` and ``value``.
    - For a column for each variable, give ``time`` and ``row``, and ``value`` to pick some variables.
    - For a column for each period, give ``row`` and ``col``.
    - For a column for each series, give ``split``. If the header has a line of row labels and a line of column
      labels, give ``row`` and ``col`` instead.
    - For dates beside series with plain names, give at most ``time``. The series then form one row, ``"all"``.

    The format, the encoding, the separator, the decimal mark, the header line and the form of the dates are
    recognised from the content. Where the content is ambiguous, an error names the argument that settles it.

    Parameters
    ----------
    path
        A local path or an open file, or a list of them, which are joined by their labels. Each file of a list uses
        those of the named columns, and of the conditions in ``where``, that it has. With ``chunks`` it is one path,
        which may also be that of a Zarr store or of a folder of Parquet files.
    time, row, col
        The names of the columns that hold the times, the row labels and the column labels, in upper or lower case.
        They also name the panel's dimensions. A list joins several columns, as in ``time=["year", "month"]``. If the
        labels stand in the header, the name only names the dimension. Names that the header lacks go to its unnamed
        columns, in order.
    value
        The name of the column that holds the numbers, or a list of such columns.
    split
        How to cut a series' name, such as ``FR_gdp``, into its row and column labels. It is a separator, a compiled
        regular expression with two groups, or a function that returns the two labels. The times are in the first
        column unless ``time`` names another.
    where
        A dict that keeps only the lines with certain values, such as ``{"FREQ": "A", "AREA": ["FRA", "DEU"]}``.
    rename
        A dict that replaces row and column labels, such as ``{"UK": "GBR"}``.
    na_values
        A further code for a missing value, such as ``-99.99``, or a list of them. They never apply to labels.
    table
        Which of several tables in the file to read, by its number from 0 or by words of its title.
    sheet
        Which sheet of a workbook to read, by its name or by its number from 0.
    sep
        The character between the cells of a text file.
    decimal
        The decimal mark, ``"."`` or ``","``.
    encoding
        The encoding of a text file, such as ``"cp1252"``.
    dayfirst
        True if 01/02/2020 is in February, and False if it is in January.
    date_format
        The ``strptime`` format of the times, such as ``"%d%m%Y"``, or ``"excel"`` for a spreadsheet's serial numbers.
    header
        A list of the columns' names, for a text file or a sheet that has no header.
    skip
        The text of a cell, such as ``"Total"``, or a list of them. Every line that has such a cell is left out.
    empty_keys
        What to do with a line that has numbers but lacks a time or a label. ``"drop"`` leaves it out, and ``"fill"``
        repeats the one above. By default such a line is an error.
    frequency
        Which kind of time to keep from a file that mixes them: ``"year"``, ``"half-year"``, ``"quarter"``,
        ``"month"``, ``"week"`` or ``"date"``.
    chunks
        Leave the values in the file, and return a panel that is backed by Dask and may have any size. Each chunk
        has this many labels of the longer of the row and column sides, or of the rows if they tie, with all periods
        and all of the other side. ``"auto"`` makes chunks of about 500,000 cells, and of at least 10 labels. The
        source must be Zarr, NetCDF, or Parquet with a line for each cell or a column for each variable, and have
        one frequency. A bad value or a duplicate line is found only when its chunk is read.

    Examples
    --------
    >>> from pathlib import Path
    >>> lines = ["quarter,FR_gdp,FR_cpi,DE_gdp,DE_cpi", "2020Q1,5.5,104,8.1,105", "2020Q2,4.8,105,7.4,106"]
    >>> _ = Path("macro.csv").write_text("\\n".join(lines))
    >>> y = bmf.read_panel("macro.csv", split="_")
    >>> y.shape
    (2, 2, 2)
    >>> float(y.sel(time="2020Q2", row="DE", col="gdp"))
    7.4
    """
    check_choice("empty_keys", empty_keys, (None, "drop", "fill"))
    check_choice("frequency", frequency, (None, *FREQUENCIES.values()))
    check_choice("decimal", decimal, (None, ".", ","))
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
    if chunks is not None:
        whole_only = {
            "split": split, "table": table, "sheet": sheet, "sep": sep, "encoding": encoding, "header": header,
            "skip": skip, "frequency": frequency,
        }  # fmt: skip
        return open_lazily(path, chunks, request, whole_only)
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
            find = partial(_in_sheets, name, request, skipping, table)
            with citing(name):
                if kind == "netcdf":
                    files.append(File(name, stack.enter_context(open_netcdf(content)), request))
                elif kind in ("parquet", "stata"):
                    opened = open_parquet(content) if kind == "parquet" else open_stata(content)
                    files.append(File(name, skipping.table(opened), request))
                elif kind == "excel":
                    files.append(find(excel_sheets(content, sheet)))
                else:
                    text = decode(content, encoding)
                    files.append(bulk_file(text, sep, skipping, find) or find([text_sheet(text, sep)]))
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


def _in_sheets(
    name: str, request: Request, skipping: Skipping, choice: int | str | None, pages: list[Sheet]
) -> File:
    sheets = [
        with_header(page, request.header) if request.header else page for page in map(skipping.sheet, pages)
    ]
    names, lowered = request.names, [with_periods_lowered(page, request) for page in sheets]
    if expected := max((own for _, own in lowered), key=len, default=[]):
        sheets = [page for page, _ in lowered]
    elif paired := [page for page in sheets if heads_two_lines(page, request.dim("row"), request.dim("col"))]:
        sheets, request, expected = paired, replace(request, split=HEADER_JOINT), []
    elif request.split is None:
        expected = [name for group in names.values() for name in group] or list(names)
    else:
        expected = names["time"] + names["value"]
    table = find_table(sheets, expected, choice)
    _check_computed(table, request)
    return File(name, table, request)


def _check_computed(table: Table, request: Request) -> None:
    """Refuse a workbook's formulas without results, unless value= leaves their columns out."""
    asked = {fold(name) for names in (*request.names.values(), request.where, ROLES) for name in names}
    for k, name in enumerate(table.header if table.separator is None else ()):
        if not request.names["value"] or not name or fold(name) in asked:
            for cell in (name, *table.cells[k]):
                if isinstance(cell, str) and cell.startswith(UNCOMPUTED):
                    raise ValueError(f"{cell}. Open the workbook in a spreadsheet program and save it again.")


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
