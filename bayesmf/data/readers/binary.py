"""Parquet and Stata files, whose values and labels already have types."""

import io
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd
import pyarrow as pa

from bayesmf.data.readers.headers import as_text
from bayesmf.data.readers.sources import check_file_size
from bayesmf.data.readers.tables import Table


def open_parquet(content: bytes) -> Table | pd.DataFrame:
    """A Parquet file as a table like a text file's, or as the frame that pandas saved with a MultiIndex header."""
    from pyarrow import parquet  # slow to import, and most users never need it

    with parquet_errors():
        metadata = parquet.read_metadata(io.BytesIO(content))
        check_file_size(metadata.num_rows * metadata.num_columns)
        frame = pd.read_parquet(io.BytesIO(content))
    if isinstance(frame.columns, pd.MultiIndex):
        return frame
    has_keys = any(frame.index.names) or frame.index.dtype.kind != "i"
    return _as_table(frame.reset_index(drop=not has_keys))


@contextmanager
def parquet_errors(name: str = "") -> Iterator[None]:
    """Reword pyarrow's errors. `name` is the file's, if it is one of several."""
    file = f"Parquet file {name}".strip()
    try:
        yield
    except NotImplementedError as error:
        raise ValueError(f"pyarrow cannot read this kind of {file} ({error}). Save it as CSV.") from error
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, MemoryError):
            raise
        raise ValueError(f"The {file} is damaged or cut short ({error}). Get a new copy.") from error


def open_stata(content: bytes) -> Table:
    """A Stata file as a table. A column's value labels replace its codes if every code has a label of its own."""
    try:
        with pd.read_stata(io.BytesIO(content), iterator=True, convert_categoricals=False) as reader:
            reader.variable_labels()  # this reads the header
            # pandas has no public list of the columns' formats and sets of labels. Of the ways to write a date's
            # format, such as %tq, %-tq and the older %q, it knows only the first.
            reader._fmtlist = [re.sub(r"^%-?t?(?=[cdwmqhy])", "%t", style) for style in reader._fmtlist]
            frame, value_labels = reader.read(), reader.value_labels()
            details = zip(frame, reader._fmtlist, reader._lbllist, strict=True)
    except (ValueError, struct.error, LookupError, OSError, StopIteration) as error:
        raise ValueError(
            f"The Stata file cannot be read ({error}). If Stata opens it, export it as CSV. If not, it is cut "
            "short: get a new copy."
        ) from error
    for name, style, label_set in details:
        column, labels = frame[name], value_labels.get(label_set, {})
        if column.dtype.kind == "M" and style[:3] in ("%tm", "%tq", "%ty"):
            # pandas dates a period by its first day, which would not show that it is a quarter.
            frame[name] = column.dt.to_period(style[2].upper())
        elif labels and column.map(labels).nunique() == column.nunique():
            frame[name] = column.map(labels)
    return _as_table(frame)


def _as_table(frame: pd.DataFrame) -> Table:
    cells = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
    return Table([as_text(name) for name in frame], cells)
