"""Generated stores that are laid out as public terabyte stores are. Chunks are made on demand.

The values are cosine modes whose sizes fall as a power, over a mean, with noise. So the rows of a
strip are near copies, as in a measured field, and the principal components are known at any size.
"""

import asyncio
import json
import math
from functools import cached_property

import numpy as np
import zarr
from zarr.abc.store import Store

# name: (shape, chunks, type), after ERA5 by fields and by series, CONUS404, MUR, the National Water
# Model, a biobank, and a web-scale image set. The first dimension makes the rows.
LAYOUTS = {
    "reanalysis": ((745_000, 721, 1440), (1, 721, 1440), "float32"),
    "time series": ((372_552, 721, 1440), (372_552, 5, 5), "float32"),
    "regional": ((368_064, 1015, 1367), (144, 175, 175), "float32"),
    "sea surface": ((6443, 17_999, 36_000), (5, 1799, 3600), "int16"),
    "streamflow": ((367_439, 2_776_738), (672, 30_000), "int32"),
    "genotypes": ((488_377, 800_000), (1000, 10_000), "int8"),
    "embeddings": ((400_000_000, 768), (10_000, 768), "float16"),
}

# Small enough for whole passes. Under the `memory` given, no strip fits either way.
# name: (shape, chunks, type, memory)
MINIATURES = {
    "small streamflow": ((24_000, 36_000), (1500, 1500), "int32", "200MB"),
    "small sea surface": ((600, 900, 1800), (5, 300, 450), "int16", "200MB"),
}

MEAN, SPREAD, NOISE = 20.0, 8.0, 2.0  # of an entry; they fit in a byte


def cosines(size, frequencies, start=0, stop=None):
    """Return rows of an orthonormal cosine basis."""
    at = np.arange(start, size if stop is None else stop)[:, None] + 0.5
    norms = np.sqrt(np.where(frequencies == 0, 1, 2) / size)
    return (norms * np.cos(np.pi / size * at * frequencies)).astype("f4")


class Field(Store):
    """A read-only zarr store of one array."""

    supports_writes = supports_deletes = supports_listing = False

    def __init__(self, shape, chunks, dtype, power=0.8, seed=0):
        super().__init__(read_only=True)
        self._given = shape, chunks, dtype, power, seed
        self.shape, self.chunks, self.dtype, self.seed = shape, chunks, np.dtype(dtype), seed
        rng = np.random.default_rng(seed)
        self._in_space = (
            [np.arange(1, 17), np.arange(1, 17)] if len(shape) == 3 else [np.arange(1, 97)]
        )
        # Large modes are the wide and slow ones, roughly.
        scales = sum(np.ix_(*self._in_space)).ravel()
        order = np.argsort(np.argsort(scales + 3 * rng.random(len(scales))))
        cycles = np.geomspace(2 + shape[0] / 5000, shape[0] / 4, len(order)).astype(int)
        self._in_time = (cycles + np.arange(len(order)))[order]
        sizes = (1.0 + order) ** -power
        self.s = sizes * SPREAD * math.sqrt(math.prod(shape)) / np.linalg.norm(sizes)

    def array(self):
        return zarr.open_array(self, mode="r")

    @property
    def energy(self):
        """The squared norm of the centred matrix. Rounding to integers adds to the noise."""
        variance = NOISE**2 + (self.dtype.kind == "i") / 12
        return np.sum(self.s**2) + variance * math.prod(self.shape)

    @property
    def mean_mode(self):
        """The singular value that the mean adds."""
        return MEAN * math.sqrt(math.prod(self.shape))

    def best(self, rank):
        """Return the leading singular values of the centred matrix, noise aside."""
        return np.sort(self.s)[::-1][:rank]

    def score(self, components):
        """Return the error over the best, and the share of the best energy, of k x n components."""
        overlaps = np.asarray(components, "f4").reshape(-1, *self.shape[1:])
        for size, frequencies in zip(self.shape[1:], self._in_space, strict=True):
            overlaps = np.concatenate(
                [
                    np.tensordot(
                        overlaps[:, at : at + 2**16],
                        cosines(size, frequencies, at, min(at + 2**16, size)),
                        (1, 0),
                    )[None]
                    for at in range(0, size, 2**16)
                ]
            ).sum(axis=0)
        return self._scored(overlaps.reshape(len(overlaps), -1))

    def _scored(self, overlaps):
        caught, most = np.sum((overlaps * self.s) ** 2), np.sum(self.best(len(overlaps)) ** 2)
        total = self.energy
        return math.sqrt((total - caught) / (total - most)), float(caught / most)

    @cached_property
    def _noise(self):
        """Each chunk takes its own stretch of this, which is far cheaper than drawing anew."""
        rng = np.random.default_rng(self.seed)
        return MEAN + NOISE * rng.standard_normal(math.prod(self.chunks) + 2**22, "f4")

    def _chunk(self, position):
        starts = [p * c for p, c in zip(position, self.chunks, strict=True)]
        time, *space = (
            cosines(n, frequencies, start, start + c)
            for n, frequencies, start, c in zip(
                self.shape, [self._in_time, *self._in_space], starts, self.chunks, strict=True
            )
        )
        time = time * self.s.astype("f4")
        if len(space) == 1:
            values = time @ space[0].T
        else:
            values = (space[0] @ time.reshape(len(time), 16, 16)).reshape(-1, 16) @ space[1].T
        at = np.random.default_rng([self.seed, *position]).integers(2**22)
        values += self._noise[at : at + values.size].reshape(values.shape)
        if self.dtype.kind == "i":
            np.rint(values, out=values)
        return values.astype(self.dtype, copy=False).view("u1").ravel()

    async def get(self, key, prototype, byte_range=None):
        if key == "zarr.json":
            return prototype.buffer.from_bytes(
                json.dumps(
                    {
                        "zarr_format": 3,
                        "node_type": "array",
                        "shape": self.shape,
                        "data_type": self.dtype.name,
                        "fill_value": 0,
                        "chunk_grid": {
                            "name": "regular",
                            "configuration": {"chunk_shape": self.chunks},
                        },
                        "chunk_key_encoding": {"name": "default"},
                        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
                    }
                ).encode()
            )
        if not key.startswith("c/"):
            return None
        position = [int(part) for part in key.split("/")[1:]]
        return prototype.buffer.from_array_like(await asyncio.to_thread(self._chunk, position))

    async def exists(self, key):
        return key == "zarr.json" or key.startswith("c/")

    async def get_partial_values(self, prototype, key_ranges):
        return [await self.get(key, prototype, span) for key, span in key_ranges]

    def with_read_only(self, read_only=False):
        return self

    def __reduce__(self):
        return type(self), self._given

    def __eq__(self, other):
        return isinstance(other, Field) and self._given == other._given

    def _refuse(self, *arguments):
        raise NotImplementedError("a generated store can only be read")

    set = delete = list = list_prefix = list_dir = _refuse
