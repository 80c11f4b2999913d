"""Wording shared by the errors and warnings about data."""

import inspect
import sys
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

T = TypeVar("T")
_PACKAGE = str(Path(__file__).parent.parent)
_PREFIX = ContextVar("prefix", default="")
_COLLECTED: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def show(label: object) -> str:
    """A label as its owner would write it, without NumPy's or pandas' wrapping."""
    if isinstance(label, str):
        return repr(str(label) if len(label) <= 80 else label[:77] + "...")
    if isinstance(label, pd.Timestamp | np.datetime64):
        return str(pd.Timestamp(label)).removesuffix(" 00:00:00")
    return str(label)


def show_some(labels: Iterable[T], limit: int = 8, written: Callable[[T], str] = show) -> str:
    """The first few of `labels`, and a count of the rest."""
    labels = list(labels)
    rest = f" and {len(labels) - limit:,} more" if len(labels) > limit else ""
    return ", ".join(map(written, labels[:limit])) + rest


def show_cell(dims: Sequence[Hashable], labels: Sequence[pd.Index], position: Sequence[int]) -> str:
    """A cell by its labels: ``year=1950, country='AUS', variable='pop'``."""
    return ", ".join(f"{dim}={show(axis[i])}" for dim, axis, i in zip(dims, labels, position, strict=True))


def summer_time_hint(time: object) -> str:
    """What to add to an error about a `time` that is given twice."""
    is_early = isinstance(time, pd.Timestamp) and time.tz is None and 1 <= time.hour <= 3
    return (
        " If the end of summer time repeats this hour, give all times with their offsets, or in UTC."
        * is_early
    )


def printable(text: str) -> str:
    """`text` with escapes for what the standard output cannot encode, as labels in another script under cp1252."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def warn(message: str) -> None:
    """Warn at the caller's own line, however deep in the package the cause was found."""
    if (collected := _COLLECTED.get()) is not None:
        collected.append(_PREFIX.get() + message)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(_PREFIX.get() + message, UserWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep this thread's warnings back, so that a worker can pass them to the user's process."""
    token = _COLLECTED.set(messages := list[str]())
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


@contextmanager
def citing(source: str) -> Iterator[None]:
    """Begin errors and warnings with the name of one of several sources. An empty name changes nothing."""
    token = _PREFIX.set(prefix := f"In {source}: " if source else "")
    try:
        yield
    except (TypeError, ValueError) as error:
        if not source:
            raise
        raise (TypeError if isinstance(error, TypeError) else ValueError)(f"{prefix}{error}") from error
    finally:
        _PREFIX.reset(token)
