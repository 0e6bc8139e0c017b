"""Draw the leading modes of variability (EOFs) of a time x latitude x longitude file as maps."""

import argparse

import numpy as np
from matplotlib import pyplot

import lazycur as lc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="NetCDF, HDF5 or zarr, with time as the first dimension")
parser.add_argument("--variable")
parser.add_argument("--modes", type=int, default=3)
parser.add_argument("--output", default="eofs.png")
arguments = parser.parse_args()

anomalies = lc.standardize(lc.as_oracle(arguments.path, variable=arguments.variable), center="pass")
result = lc.svd(anomalies, arguments.modes, rng=0)
print(result.summary())

factors = result.to_xarray()
explained = factors.s**2 / np.sum(result.s**2) * (1 - result.error.value**2)
figure, axes = pyplot.subplots(
    result.rank, 2, figsize=(12, 3 * result.rank), squeeze=False, layout="constrained"
)
for mode, (on_map, in_time) in enumerate(axes):
    pattern = factors.Vh[mode]
    pattern[(0,) * (pattern.ndim - 2)].plot(
        ax=on_map, center=0, robust=True
    )  # the top level of any depth
    on_map.set(
        title=f"Mode {mode + 1}: {float(explained[mode]):.0%} of the variance", facecolor="0.8"
    )
    (factors.U[:, mode] * factors.s[mode]).plot(ax=in_time)
figure.savefig(arguments.output, dpi=90)
print(f"Wrote {arguments.output}")
