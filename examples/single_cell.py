"""Principal components of cells in an .h5ad file, without loading or densifying the matrix.

The matrix should be normalised and log-transformed. With no file, some cell types are simulated.
"""

import argparse

import anndata
import numpy as np
import scipy.sparse
from matplotlib import pyplot

import lazycur as lc


def simulate(path, cells=3000, genes=600, types=5):
    rng = np.random.default_rng(0)
    rates = rng.lognormal(-2.5, 1, genes) * rng.lognormal(0, 0.9, (types, genes))
    kinds = rng.integers(types, size=cells)
    counts = scipy.sparse.csr_matrix(rng.poisson(rates[kinds]).astype(np.float32))
    data = anndata.AnnData(counts.log1p())
    data.obs["type"] = kinds
    data.write_h5ad(path)
    return path


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", nargs="?", help="cells x genes; default: write simulated_cells.h5ad")
parser.add_argument("--components", type=int, default=30)
parser.add_argument("--colour", default="type", help="a column of obs")
parser.add_argument("--output", default="cells.png")
arguments = parser.parse_args()
path = arguments.path or simulate("simulated_cells.h5ad")

model = lc.pca(path, arguments.components, rng=0)
print(model.summary())
adata = anndata.read_h5ad(path, backed="r")
model.to_anndata(adata)  # scanpy.pp.neighbors(adata) could follow
adata.file.close()

groups = adata.obs.get(arguments.colour)
figure, (cells, spectrum) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
colours = None if groups is None else groups.factorize()[0]
cells.scatter(*adata.obsm["X_pca"][:, :2].T, s=3, c=colours)
cells.set(xlabel="PC1", ylabel="PC2")
spectrum.semilogy(np.arange(model.rank) + 1, adata.uns["pca"]["variance_ratio"], ".")
spectrum.set(xlabel="component", ylabel="share of the variance")
figure.savefig(arguments.output, dpi=90)
print(f"Wrote {arguments.output}")
