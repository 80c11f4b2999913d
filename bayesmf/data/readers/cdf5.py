"""NetCDF's classic format with 64-bit sizes, CDF-5.

SciPy reads only its 32-bit forms. The netCDF4 package reads it, but once installed it changes the engine with which
xarray writes all files. The format is a header of three lists, then the fixed variables, then records that hold
one step of each variable along the unlimited dimension. Everything is big-endian, and padded to four bytes.
"""

import io
import math

import numpy as np
import xarray as xr

_TYPES = dict(enumerate(["i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8"], 1))


class _Header(io.BytesIO):
    def take(self, size: int) -> bytes:
        if len(piece := self.read(size)) < size:
            raise ValueError("the header ends early")
        self.read(-size % 4)
        return piece

    def number(self, size: int = 8) -> int:
        return int.from_bytes(self.take(size))

    def text(self) -> str:
        return self.take(self.number()).decode()

    def entries(self) -> range:
        self.number(4)  # which list this is
        return range(self.number())

    def attribute(self) -> object:
        dtype = np.dtype(_TYPES[self.number(4)])
        raw = self.take(self.number() * dtype.itemsize)
        if dtype.kind == "S":
            return raw.rstrip(b"\0").decode(errors="replace")
        return np.frombuffer(raw, dtype).astype(dtype.newbyteorder("=")).squeeze()[()]

    def attributes(self) -> dict[str, object]:
        return {self.text(): self.attribute() for _ in self.entries()}


def read_cdf5(content: bytes) -> xr.Dataset:
    """The variables as they are stored, before fill values, scales and times are decoded."""
    header = _Header(content)
    header.take(4)
    records = header.number()
    dimensions = [(header.text(), header.number()) for _ in header.entries()]  # the unlimited one has size 0
    attributes, found = header.attributes(), {}
    for _ in header.entries():
        name, dims = header.text(), dict(dimensions[header.number()] for _ in range(header.number()))
        own, dtype = header.attributes(), np.dtype(_TYPES[header.number(4)])
        header.number()  # its size, which the shape gives too
        found[name] = dims, own, dtype, header.number()
    steps = [
        math.prod(filter(None, dims.values())) * dtype.itemsize
        for dims, _, dtype, _ in found.values()
        if 0 in dims.values()
    ]
    # A record that holds a single variable is not padded.
    record = steps[0] if len(steps) == 1 else sum(step + -step % 4 for step in steps)
    variables = {}
    for name, (dims, own, dtype, start) in found.items():
        sizes = list(dims.values())
        strides = [
            math.prod(sizes[k + 1 :]) * dtype.itemsize if size else record for k, size in enumerate(sizes)
        ]
        shape = [size or records for size in sizes]
        variables[name] = list(dims), np.ndarray(shape, dtype, content, start, strides or None), own
    return xr.Dataset(variables, attrs=attributes)
