"""The files of a split fit: NumPy's own arrays one after another, of which the first is the JSON tree.

A block of counts has some arrays for each series, which would take HDF5 seconds to write.
"""

import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from bayesmf.models.specification import Specification
from bayesmf.results.record import Record, of_its_kind
from bayesmf.results.storage import arrays, tree
from bayesmf.results.storage.files import FORMAT, blaming_damage, check_format


def write_part(path: Path, value: object) -> None:
    vectors: arrays.Vectors = {}
    nodes = json.dumps(tree.encode(value, vectors)).encode()
    head = {"format": FORMAT, "version": version("bayesmf"), "vectors": list(vectors)}
    head["checksum"] = arrays.checksum(np.frombuffer(nodes, np.uint8))
    with path.open("wb") as file:
        for vector in (
            *(np.frombuffer(own, np.uint8) for own in (json.dumps(head).encode(), nodes)),
            *vectors.values(),
        ):
            np.save(file, vector, allow_pickle=False)


def read_part(path: Path, model_class: type[Specification] = Specification) -> Any:
    with path.open("rb") as file:
        with blaming_damage(path):
            head = json.loads(np.load(file).tobytes())
            found, writer = head["format"], head["version"]
        check_format(path, found, writer)
        with blaming_damage(path):
            if arrays.checksum(nodes := np.load(file)) != head["checksum"]:
                raise ValueError("the checksum of its description is wrong")
            vectors = {name: np.load(file) for name in head["vectors"]}
            value = tree.decode(
                json.loads(nodes.tobytes()), vectors, tree.record_types() | {"Model": model_class}
            )
    return of_its_kind(value) if isinstance(value, Record) else value
