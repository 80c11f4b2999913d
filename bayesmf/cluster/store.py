"""A split fit on disk: a folder with a file for each block's record, and one for what belongs to the whole."""

import os
import shutil
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast
from uuid import UUID

import numpy as np
import pandas as pd
import xarray as xr

from bayesmf.models.inputs import Part
from bayesmf.models.specification import Specification
from bayesmf.results.record import InnovationsRecord, Record
from bayesmf.results.storage.files import replacing
from bayesmf.results.storage.parts import read_part, write_part
from bayesmf.results.summary.commonality import by_label

CONTENTS = "contents.bmf"


def template_of(labels: dict[Any, pd.Index]) -> xr.DataArray:
    """A panel that has these labels and takes no memory. A copy of it would."""
    return xr.DataArray(np.broadcast_to(np.nan, [len(own) for own in labels.values()]), labels, tuple(labels))


def block_file(folder: Path, name: str, number: int) -> Path:
    return folder / f"block-{UUID(name).hex}-{number}.bmf"


def read_block(path: Path) -> InnovationsRecord:
    if not path.exists():
        raise FileNotFoundError(
            f"The fit's block {path} is not there. Either this machine does not share that folder, or the folder was "
            "changed since the fit was opened. Open it again with bayesmf.load."
        )
    return cast(InnovationsRecord, read_part(path))


class Contents(NamedTuple):
    name: str  # in the blocks' files, so that those of two fits are never mixed
    outline: Record  # with a `template_of` the panel, the anchor of a sample of it, and no draws
    ends: list[int]  # of the blocks' labels
    absent: np.ndarray  # (row, col): the series that are constant or never observed
    missing: float  # the share of the cells
    diagnostics: pd.DataFrame
    tables: tuple[pd.DataFrame, ...]  # of the summary


class Lease:
    """It removes a temporary folder once nothing in this process refers to it."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.end = folder, weakref.finalize(self, _remove, folder, os.getpid())

    def __reduce__(self) -> tuple[object, ...]:
        return object, ()


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        shutil.rmtree(folder, ignore_errors=True)


class Store(NamedTuple):
    folder: Path
    contents: Contents
    lease: Lease | None = None

    @property
    def part(self) -> Part:
        return cast(Part, self.contents.outline.part)

    @property
    def files(self) -> list[Path]:
        return [
            block_file(self.folder, self.contents.name, number) for number in range(len(self.contents.ends))
        ]

    @property
    def spans(self) -> list[slice]:
        return list(map(slice, [0, *self.contents.ends], self.contents.ends))

    def save(
        self, path: str | os.PathLike[str], copy: Callable[[Sequence[Path], Sequence[Path]], object]
    ) -> None:
        """The contents are written last, so a failed save leaves an older fit as it was."""
        target = self._replace(folder=Path(path).expanduser().resolve())
        if not target.folder.parent.is_dir():
            raise FileNotFoundError(f"The folder {target.folder.parent} does not exist. Create it first.")
        target.folder.mkdir(exist_ok=True)
        if not (target.folder / CONTENTS).exists() and any(
            own.suffix != ".bmf" for own in target.folder.iterdir()
        ):
            raise FileExistsError(
                f"{path} holds other files than a fit's. Give the name of a new or empty folder."
            )
        if target.folder != self.folder:
            copy(self.files, target.files)
        variance, dynamics, common, factors = self.contents.tables
        tables = variance, dynamics, common.reset_index(drop=True), factors
        with replacing(target.folder / CONTENTS) as draft:
            write_part(draft, self.contents._replace(tables=tables)._asdict())
        for older in set(target.folder.glob("block-*.bmf")) - set(target.files):
            older.unlink()

    @classmethod
    def open(cls, path: str | os.PathLike[str], model_class: type[Specification]) -> "Store":
        if not ((folder := Path(path).expanduser().resolve()) / CONTENTS).exists():
            raise ValueError(f"{path} is a folder, but not one that Fit.save wrote: it has no {CONTENTS}.")
        contents = Contents(**read_part(folder / CONTENTS, model_class))
        (variance, dynamics, common, factors), y = contents.tables, contents.outline.y
        sides = dict(zip(y.dims[1:], (common[: y.shape[1]], common[y.shape[1] :]), strict=True))
        return cls(
            folder, contents._replace(tables=(variance, dynamics, by_label(contents.outline, sides), factors))
        )
