"""A progress bar that threads share."""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from tqdm import TqdmWarning

with warnings.catch_warnings():
    # In Jupyter without ipywidgets it falls back on a bar of text, which is no cause for a warning.
    warnings.simplefilter("ignore", TqdmWarning)
    from tqdm.auto import tqdm


class _Lines(tqdm):
    """For a log, where a bar cannot be drawn over: a line for each stage, and for each quarter of it.

    A stage of unknown length has a line whenever its count has doubled.
    """

    shown: object = None

    def display(self, msg: str | None = None, pos: int | None = None) -> None:
        reached = self.desc, min(4 * self.n // self.total, 4) if self.total else int(self.n).bit_length()
        if msg is None and reached != self.shown:
            self.shown = reached
            print(self, file=self.fp, flush=True)


class Progress:
    """Counts steps, on a bar if it has one. Once a task fails or the user interrupts, ``advance`` stops the others."""

    def __init__(self, bar: tqdm | None = None) -> None:
        self.bar, self.steps, self.cancelled, self._lock = bar, 0, False, threading.Lock()

    def restart(self, label: str, total: int | None = None) -> None:
        """Start the count and its estimate of time anew. A total of 0 is unknown, and None keeps the last one."""
        if self.bar is not None:
            self.bar.set_description(label, refresh=False)
            self.bar.reset(total)

    def advance(self, count: int) -> None:
        if self.cancelled:
            raise InterruptedError
        with self._lock:
            self.steps += count
            if self.bar is not None:
                self.bar.update(count)


@contextmanager
def progress_bar(label: str, total: int | None, show: bool) -> Iterator[Progress]:
    is_watched = "ipykernel.zmqshell" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    kind = tqdm if is_watched else partial(_Lines, ncols=0, mininterval=0, miniters=1)
    with kind(total=total, desc=label, disable=not show, leave=False) as bar:
        yield Progress(bar)
