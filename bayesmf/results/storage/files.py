"""Writing the file without endangering an older one, and saying what is wrong with one that will not open."""

import io
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import xarray as xr

from bayesmf.models.specification import Specification
from bayesmf.results.record import Record, of_its_kind
from bayesmf.results.storage import arrays, tree
from bayesmf.results.storage.groups import portable_tree

FORMAT = 3
PRIVATE_GROUP = "bayesmf"
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def write_record(record: Record, path: str | os.PathLike[str]) -> None:
    with replacing(path) as draft:
        draft.write_bytes(_content(record).getbuffer())


def _content(record: Record) -> io.BytesIO:
    """The file is made in memory, because HDF5 cannot close one after a failed write, and crashes the process."""
    import h5netcdf

    vectors: arrays.Vectors = {}
    fields = tree.encode({name: getattr(record, name) for name in tree.field_names(record)}, vectors)
    vectors["tree"] = np.frombuffer(json.dumps(fields).encode(), np.uint8)
    with h5netcdf.File(content := io.BytesIO(), "w") as file:
        _write_groups(portable_tree(record), file)
        file.attrs.update(bayesmf_format=FORMAT, bayesmf_version=version("bayesmf"))
        group = file.create_group(PRIVATE_GROUP)
        group.attrs["checksum"] = arrays.checksum(vectors["tree"])
        for name, vector in vectors.items():
            dim = f"length_{len(vector)}"
            if dim not in group.dimensions:
                group.dimensions[dim] = len(vector)
            group.create_variable(name, (dim,), data=vector)
    return content


def _write_groups(groups: xr.DataTree, file: Any) -> None:
    """As ``to_netcdf``, which in earlier versions of xarray writes no HDF5 to memory."""
    for name, group in groups.children.items():
        group.to_dataset().dump_to_store(xr.backends.H5NetCDFStore(file.create_group(name)))


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A file beside ``path`` that takes its place once it is complete."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise OSError(f"{path} is a folder or a device. Give a file's name, such as {Path(path) / 'fit.nc'}.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
        raise PermissionError(f"There is no permission to write {path}. Choose another place.")
    draft = target.with_name(f".bayesmf-{uuid4().hex}.tmp")
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None  # and not the draft's name
    finally:
        draft.unlink(missing_ok=True)


def read_record(
    path: str | os.PathLike[str], model_class: type[Specification], migrations: Mapping[int, tree.Builders]
) -> Record:
    """The saved record, in any format so far. Its model is made a ``model_class``.

    ``migrations`` has, by earlier format, what builds today's types from the records that it laid out differently.
    """
    import h5py

    source = Path(path).expanduser()
    with source.open("rb") as raw:
        start = raw.read(len(HDF5_SIGNATURE))
    if not HDF5_SIGNATURE.startswith(start):
        raise _foreign(path)
    with blaming_damage(path), h5py.File(source, "r") as file:
        found, writer = file.attrs.get("bayesmf_format"), file.attrs.get("bayesmf_version")
        found = None if found is None else int(np.ravel(found)[0])
    if found is None:
        raise _foreign(path)
    check_format(path, found, writer)
    try:
        with blaming_damage(path), h5py.File(source, "r") as file:
            group = file[PRIVATE_GROUP]
            vectors = {name: group[name][()] for name in group if not name.startswith("length_")}
            if arrays.checksum(vectors["tree"]) != group.attrs["checksum"]:
                raise ValueError("the checksum of its description is wrong")
            nodes = json.loads(vectors["tree"].tobytes())
            builders: tree.Builders = {
                **tree.record_types(),
                "Model": model_class,
                **migrations.get(found, {}),
            }
            return of_its_kind(tree.build(builders["Record"], tree.decode(nodes, vectors, builders)))
    except tree.UnknownContentError as error:
        raise ValueError(
            f"{path} was saved by bayesmf {writer} and holds {error}, which bayesmf {version('bayesmf')} "
            "lacks. Open it with the version that saved it, or a later one."
        ) from None


def check_format(path: str | os.PathLike[str], found: int, writer: str) -> None:
    if found > FORMAT:
        raise ValueError(
            f"{path} was saved by bayesmf {writer} in format {found}, but this is bayesmf "
            f"{version('bayesmf')}, which reads up to format {FORMAT}. Upgrade bayesmf."
        )


@contextmanager
def blaming_damage(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except (tree.UnknownContentError, BlockingIOError):  # the second: another program is writing it
        raise
    except (EOFError, OSError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged or cut short ({error}). Copy or save it again.") from error


def _foreign(path: str | os.PathLike[str]) -> ValueError:
    return ValueError(
        f"{path} is not a fit that Fit.save wrote. For data use bayesmf.read_panel, and for another "
        "package's draws arviz.from_netcdf."
    )
