"""Draw what a decomposition reads of a matrix whose rows are sorted into clusters."""

import sys

import numpy as np
from matplotlib import pyplot

import lazycur as lc

rng = np.random.default_rng(0)
clusters = [rng.standard_normal((1024, 2)) @ rng.standard_normal((2, 4096)) for _ in range(4)]
matrix = np.vstack(clusters) + 1e-3 * rng.standard_normal((4096, 4096))
result = lc.cur(lc.as_oracle(matrix, chunks=(64, 64)), rank=8, rng=0)

figure, axes = pyplot.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
for draw, ax in zip((lc.plot.chunk_map, lc.plot.convergence, lc.plot.spectrum), axes, strict=True):
    draw(result, ax)
figure.savefig(output := sys.argv[1] if sys.argv[1:] else "chunk-map.png", dpi=90)
print(f"Wrote {output}")
