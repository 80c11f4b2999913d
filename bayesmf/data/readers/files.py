"""An opened file, and its share of arguments that were given for several."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd
import xarray as xr

from bayesmf.data.cells import Cells
from bayesmf.data.messages import show
from bayesmf.data.readers.columns import find_column, has_column, listed, texts
from bayesmf.data.readers.headers import as_text
from bayesmf.data.readers.labelled import labelled_parts
from bayesmf.data.readers.layouts import to_parts
from bayesmf.data.readers.request import Request
from bayesmf.data.readers.tables import Table


@dataclass(frozen=True)
class File:
    """A file's `content`, and what the caller says it means. A file read by itself has no `name`."""

    name: str
    content: Table | pd.DataFrame | xr.Dataset
    request: Request

    def parts(self) -> list[Cells]:
        if isinstance(self.content, Table):
            parts = to_parts(self.content, self.request)
        else:
            parts = labelled_parts(self.content, self.request)
        return [replace(part, source=self.name) for part in parts]

    def has(self, column: str) -> bool:
        if isinstance(self.content, Table):
            return has_column(self.content, column)
        return column in self.content or column in getattr(self.content, "dims", ())

    def holds(self, column: str, value: object) -> bool:
        if not self.has(column):
            return False
        if isinstance(self.content, Table):
            return as_text(value) in texts(self.content, find_column(self.content, column, "where"))
        return value in self.content[column].to_numpy().ravel().tolist()


def own_share(file: File, files: Sequence[File]) -> File:
    """`file` without the columns and values that only other `files` have.

    What no file has stays, and so does a list of which this file has nothing: both end in the usual error.
    """
    if len(files) == 1:
        return file

    def is_elsewhere(column: str) -> bool:
        return not file.has(column) and any(other.has(column) for other in files)

    names = {
        role: [name for name in given if not is_elsewhere(name)] or given
        for role, given in file.request.names.items()
    }
    if len(names["value"]) == 1 < len(file.request.names["value"]) and not any(
        other.has(name) for other in files for name in names["col"]
    ):
        names["col"] = []  # it names the header, of which this file has a single column
    where = {}
    for column, wanted in file.request.where.items():
        if is_elsewhere(column):
            continue
        for value in listed(wanted):
            if file.has(column) and not any(other.holds(column, value) for other in files):
                raise ValueError(f"where= asks for {show(value)} in {show(column)}, which no file has.")
        own = [value for value in listed(wanted) if file.holds(column, value)]
        where[column] = own if 0 < len(own) < len(listed(wanted)) else wanted
    return replace(file, request=replace(file.request, names=names, where=where, is_shared=True))
