"""The numbers of a saved fit: flat vectors, each with a description that restores its shape."""

import zlib
from typing import Any

import numpy as np

Vectors = dict[str, np.ndarray]


def pack(array: np.ndarray, vectors: Vectors) -> dict[str, Any]:
    """Add ``array`` to ``vectors`` and describe it. A broadcast axis, as in EM's draws, is kept once."""
    core = array[(*(slice(None) if stride else slice(1) for stride in array.strides), ...)]
    # The last bit of a sum depends on the order in memory, so that is kept too.
    order = sorted(range(core.ndim), key=lambda axis: -abs(core.strides[axis]))
    vector = core.transpose(order).astype(core.dtype.newbyteorder("<"), copy=False).ravel()
    name = f"array_{len(vectors)}"
    vectors[name] = vector.view(np.uint8) if vector.dtype.kind == "b" else vector
    return {
        "name": name,
        "dtype": vector.dtype.str,
        "shape": array.shape,
        "stored_shape": [core.shape[axis] for axis in order],
        "order": order,
        "checksum": checksum(vector),
    }


def unpack(description: dict[str, Any], vectors: Vectors) -> np.ndarray:
    vector = vectors[description["name"]]
    if checksum(vector) != description["checksum"]:
        raise ValueError(f"the checksum of {description['name']} is wrong")
    stored = vector.view(description["dtype"]).reshape(description["stored_shape"])
    core, shape = stored.transpose(np.argsort(description["order"])), tuple(description["shape"])
    return core if core.shape == shape else np.broadcast_to(core, shape)


def checksum(vector: np.ndarray) -> int:
    return zlib.crc32(vector.data)
