"""Compiled code kept on disk between processes.

Loading it runs it, so only a folder that no other user can write to is used. A cache must never stop a fit: an
entry that cannot be read or run is compiled again, and one that cannot be written is left out.
"""

import hashlib
import io
import os
import pickle
import platform
import stat
import sys
import tempfile
import threading
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
import platformdirs
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from bayesmf.runtime.threads import cores, in_background, result_of

Result = TypeVar("Result")

VARIABLE, OFF = "BAYESMF_CACHE", "off"
# The entries that were used longest ago make room beyond this. A model's code takes a few MB.
MOST_BYTES = 500e6
# Only files with this ending are ever removed, as the user may have named a folder with others in it.
ENDING = ".bayesmf-code"
LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "scipy")
JAX_CACHE_HIT = "/jax/compilation_cache/cache_hits"


def _hash_of_modules(folder: Path) -> str:
    """Editors leave files such as ``.#x.py`` beside them, which may be links to nothing."""
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*.py")):
        with suppress(OSError):
            if path.stem.isidentifier() and path.is_file():
                digest.update(path.read_bytes())
    return digest.hexdigest()


# Read on import, so that it describes the code that runs even if the files change later.
_SOURCE = _hash_of_modules(Path(__file__).parents[1])


def fetch(description: str, build: Callable[[], Result]) -> Result:
    """What ``build`` made in an earlier process, or else makes now. ``description`` must determine that."""
    if (folder := _private_folder()) is None:
        return build()
    name = hashlib.sha256(f"{_machine()} {_settings()} {description}".encode()).hexdigest()
    path = folder / f"{name}{ENDING}"
    renew = partial(_renew, path, build)
    with suppress(Exception):
        leaves, structure = jax.tree.flatten(_read(path))
        tried = [
            _OnTrial(leaf, k, renew) if isinstance(leaf, jax.stages.Compiled) else leaf
            for k, leaf in enumerate(leaves)
        ]
        return jax.tree.unflatten(structure, tried)
    return renew()


@cache
def _jax_events() -> Counter[str]:
    """Counted from the first compilation on, so that the import leaves JAX as it is."""
    counts: Counter[str] = Counter()
    jax.monitoring.register_event_listener(lambda event, **_: counts.update([event]))
    return counts


def _renew(path: Path, build: Callable[[], Result]) -> Result:
    with suppress(OSError):
        path.unlink()
    hits = _jax_events()[JAX_CACHE_HIT]
    made = build()
    # What JAX has loaded from its own cache would be written without its machine code.
    if _jax_events()[JAX_CACHE_HIT] == hits:
        with suppress(Exception):
            _write(path, made)
            _trim(path.parent)
    return made


class _OnTrial:
    """Loaded code, which shows only when it runs whether it is whole. If not, that leaf of its entry is made again."""

    def __init__(self, code: Callable[..., Any], leaf: int, renew: Callable[[], object]) -> None:
        self.code, self.leaf, self.lock = code, leaf, threading.Lock()
        self.renew: Callable[[], object] | None = renew

    def __call__(self, *arguments: object) -> Any:
        if (renew := self.renew) is None:
            return self.code(*arguments)
        try:
            result = jax.block_until_ready(self.code(*arguments))
        except Exception:
            with self.lock:  # all chains meet the failure at once
                if self.renew is renew:
                    self.code = jax.tree.leaves(result_of(in_background(renew)))[self.leaf]
                    self.renew = None
            return self.code(*arguments)
        self.renew = None  # it holds the arrays of the first call
        return result


def _private_folder() -> Path | None:
    chosen = os.environ.get(VARIABLE, "")
    if chosen.lower() == OFF:
        return None
    try:
        folder = Path(chosen or platformdirs.user_cache_dir("bayesmf", appauthor=False)).expanduser()
        folder.mkdir(stat.S_IRWXU, parents=True, exist_ok=True)
        return folder if _is_private(folder.stat()) else None
    except (OSError, RuntimeError):  # the latter if there is no home folder
        return None


def _is_private(status: os.stat_result) -> bool:
    """Windows has no such bits, and keeps other users out of a user's own folders."""
    if not hasattr(os, "getuid"):
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@cache
def _machine() -> str:
    """The code's and the libraries' versions, and the processor, for a home folder that several machines share."""
    processor = [platform.machine(), str(np.show_config(mode="dicts")["SIMD Extensions"])]
    try:
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        processor += [line for line in lines if line.startswith(("model", "flags", "Features", "CPU part"))]
    except OSError:
        processor.append(platform.processor())
    return f"{_SOURCE} {sys.version} {[*map(version, LIBRARIES)]} {processor}"


def _settings() -> str:
    device = jax.devices()[0]
    compiler = os.environ.get("XLA_FLAGS"), device.client.platform_version, device.device_kind, cores()
    return f"{compiler} {sorted(jax.config.values.items())}"


def _read(path: Path) -> Any:
    with path.open("rb") as file:
        if not _is_private(os.fstat(file.fileno())):
            raise PermissionError(path)
        checksum, content = file.read(hashlib.sha256().digest_size), file.read()
    if checksum != _checksum(path, content):
        raise ValueError(f"{path} is damaged.")
    with suppress(OSError):
        path.touch()
    _load_lapack()
    return pickle.loads(content)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


@cache
def _load_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call of it. Code that is loaded instead would call a null pointer."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, jax.stages.Compiled)
        return (_load_code, serialize(value)) if is_code else NotImplemented


def _load_code(code: bytes, arguments: object, results: object) -> jax.stages.Compiled:
    return deserialize_and_load(code, arguments, results, execution_devices=jax.devices()[:1])


def _write(path: Path, value: object) -> None:
    """Beside its place, and then renamed, so that another process sees all of it or nothing."""
    _Pickler(content := io.BytesIO()).dump(value)
    handle, draft = tempfile.mkstemp(ENDING, dir=path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(_checksum(path, content.getvalue()) + content.getvalue())
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _trim(folder: Path) -> None:
    entries = []
    for path in folder.glob(f"*{ENDING}"):
        with suppress(FileNotFoundError):  # another process has just removed it
            entries.append((path.stat(), path))
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
