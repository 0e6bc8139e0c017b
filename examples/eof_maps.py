"""Draw the leading modes of variability (EOFs) of a time x latitude x longitude file as maps."""

import argparse

from matplotlib import pyplot

import lazycur as lc

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="NetCDF, HDF5 or zarr, with time as the first dimension")
parser.add_argument("--variable")
parser.add_argument("--modes", type=int, default=3)
parser.add_argument("--unweighted", action="store_true", help="for a grid of equal areas")
parser.add_argument("--output", default="eofs.png")
arguments = parser.parse_args()

field = lc.as_oracle(arguments.path, variable=arguments.variable)
model = lc.pca(field, arguments.modes, weights=None if arguments.unweighted else "coslat", rng=0)
print(model.summary())

modes = model.to_xarray()
figure, axes = pyplot.subplots(
    model.rank, 2, figsize=(12, 3 * model.rank), squeeze=False, layout="constrained"
)
for mode, (on_map, in_time) in enumerate(axes):
    pattern = modes.components[mode]
    top_level = pattern[(0,) * (pattern.ndim - 2)]
    top_level.plot(ax=on_map, center=0, robust=True)
    share = model.explained_variance_ratio[mode]
    on_map.set(title=f"Mode {mode + 1}: {share:.1%} of the variance", facecolor="0.8")
    modes.scores[:, mode].plot(ax=in_time)
figure.savefig(arguments.output, dpi=90)
print(f"Wrote {arguments.output}")
