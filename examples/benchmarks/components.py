"""Principal components beside xeofs and scanpy. A peer that is not installed is left out."""

import warnings
from importlib.util import find_spec

import numpy as np
import scipy.linalg
import scipy.sparse.linalg
import simulated
from harness import (
    Contender,
    data_folder,
    if_installed,
    measure,
    run_cases,
    scratch,
    side_by_side,
    table,
)

import lazycur as lc

VALUES = "worst error of a value"


def _off(values, exact):
    return float(np.abs(np.asarray(values, float)[: len(exact)] / exact - 1).max())


def _exact_values(centred_gram, rank):
    return np.sqrt(scipy.linalg.eigvalsh(centred_gram)[: -rank - 1 : -1])


def ours(path, rank, exact, options):
    def judge(model):
        note = f"{model.diagnostics['passes']} passes, {model.method}"
        return {"read": model.reads.fraction, "error": _off(model.s, exact), "note": note}

    return lambda: lc.pca(path, rank, rng=0, **options), judge


def scanpy_pca(path, rank, exact, on_dask):
    import anndata
    import h5py
    import scanpy

    def work():
        if on_dask:
            file = h5py.File(path)
            data = anndata.AnnData(anndata.experimental.read_elem_lazy(file["X"], (10_000, -1)))
        else:
            data = anndata.read_h5ad(path)
        scanpy.pp.pca(data, rank)
        np.asarray(data.obsm["X_pca"])
        return np.sqrt(data.uns["pca"]["variance"] * (data.n_obs - 1))

    return work, lambda s: {"error": _off(s, exact)}


def _scanpy(name, *arguments):
    return if_installed("scanpy", Contender(name, scanpy_pca, *arguments))


def xeofs_on_dask(path, rank, exact):
    import xarray
    import xeofs

    def work():
        model = xeofs.single.EOF(n_modes=rank, random_state=0)
        model.fit(xarray.open_zarr(path, consolidated=False).field, "time")
        return model.singular_values().values

    return work, lambda s: {"error": _off(s, exact)}


def write_cells(matrix, path):
    import anndata

    anndata.AnnData(matrix).write_h5ad(path)
    return path


def sea_surface():
    """ERSST with area weights: fit on 100 months, save, load, and score the other 28."""
    import xarray

    sst = xarray.open_dataset(data_folder() / "ersst_sst.nc").sst
    early, late = sst[:100], sst[100:]
    with scratch(0.1) as folder:
        lc.pca(early, 10, weights="coslat").save(folder / "model.zarr")
        model = lc.load(folder / "model.zarr")
        scores = model.transform(late)
    print(f"\n### ERSST, rank 10\n\n{model.reads.fraction:.3g} passes.")
    if not find_spec("xeofs"):
        return
    import xeofs

    peer = xeofs.single.EOF(n_modes=10, use_coslat=True, solver="full").fit(early, "time")
    theirs = peer.transform(late, normalized=False).transpose("time", "mode").values
    theirs = theirs * np.sign(np.sum(theirs * scores.values, axis=0))
    ratios = _off(model.explained_variance_ratio, peer.explained_variance_ratio().values)
    worst = (np.abs(scores.values - theirs).max(axis=0) / np.abs(theirs).max(axis=0)).max()
    print(f"From xeofs: variance ratios {ratios:.1e}; scores {worst:.1e} of each mode's largest.")


def many_cells():
    matrix, rank = simulated.counts(100_000, 2000, 0.1), 50
    gram, mean = np.zeros((2000, 2000)), np.asarray(matrix.astype(float).mean(axis=0))
    for start in range(0, matrix.shape[0], 5000):
        centred = matrix[start : start + 5000].toarray() - mean
        gram += centred.T @ centred
    exact = _exact_values(gram, rank)
    with scratch(0.3) as folder:
        path = write_cells(matrix, folder / "cells.h5ad")
        found = side_by_side(
            Contender("lazycur", ours, path, rank, exact, {}),
            *_scanpy("scanpy on dask", path, rank, exact, True),
            *_scanpy("scanpy in memory", path, rank, exact, False),
        )
    table(f"100,000 x 2,000 counts, {matrix.nnz:,} stored, rank 50", found, 0, VALUES)


def ours_on_the_top(path, rank, exact, vectors, passes):
    def work():
        with warnings.catch_warnings(category=lc.AccuracyWarning, action="ignore"):
            return lc.pca(path, rank, passes=passes, rng=0)

    def judge(model):
        found = model.components[: len(exact)].T.astype(float)
        angle = np.degrees(scipy.linalg.subspace_angles(found, vectors).max())
        note = f"{model.diagnostics['passes']} passes, {model.status}; {angle:.2g} degrees"
        return {"read": model.reads.fraction, "error": _off(model.s, exact), "note": note}

    return work, judge


def many_genes():
    matrix, rank = simulated.counts(16_000, 20_000, 0.04), 50
    double = matrix.astype(float)
    ones = scipy.sparse.linalg.aslinearoperator(np.ones((matrix.shape[0], 1)))
    mean = scipy.sparse.linalg.aslinearoperator(np.asarray(double.mean(axis=0)))
    centred = scipy.sparse.linalg.aslinearoperator(double) - ones @ mean
    _, s, vh = scipy.sparse.linalg.svds(centred, 10, tol=1e-10, rng=0)
    exact = np.sort(s)[::-1]
    with scratch(0.3) as folder:
        path = write_cells(matrix, folder / "cells.h5ad")
        found = [
            measure(f"passes={passes}", ours_on_the_top, path, rank, exact, vh.T, passes, repeats=1)
            for passes in (3, 4, None)
        ]
        found += side_by_side(*_scanpy("scanpy in memory", path, rank, exact, False))
    title = f"16,000 x 20,000 counts, {matrix.nnz:,} stored, rank 50: the first 10"
    table(title, found, 1, VALUES)


def ocean_field():
    import xarray

    field, rank = simulated.ocean(2000, 180, 320), 10
    gram = np.zeros((len(field),) * 2)
    for band in np.split(field, 18, axis=1):
        values = band.reshape(len(field), -1).astype(float)
        values = values[:, ~np.isnan(values[0])]
        values -= values.mean(axis=0)
        gram += values @ values.T
    exact = _exact_values(gram, rank)
    dims = ("time", "lat", "lon")
    coords = {dim: np.arange(size) for dim, size in zip(dims, field.shape, strict=True)}
    data = xarray.Dataset({"field": (dims, field)}, coords)
    for name, chunks in (("whole maps", (50, 180, 320)), ("tiles", (500, 60, 80))):
        with scratch(0.5) as folder:
            path = folder / "ocean.zarr"
            data.to_zarr(path, encoding={"field": {"chunks": chunks}}, consolidated=False)
            found = side_by_side(
                Contender("lazycur", ours, path, rank, exact, {}),
                Contender("in 1 GB", ours, path, rank, exact, {"memory": "1GB"}),
                *if_installed(
                    "xeofs", Contender("xeofs on dask", xeofs_on_dask, path, rank, exact)
                ),
            )
        table(f"A 460 MB ocean field in {name}, rank 10", found, 0, VALUES)


def _promise(error, best):
    """Return the factor of ``within`` that an error keeps."""
    return max(error / best, (1 - best**2) / (1 - error**2))


def lazy_pixels():
    pixels = np.load(data_folder() / "indian_pines.npz")["A"].reshape(-1, 200).astype(float)
    centred = pixels - pixels.mean(axis=0)
    s, norm = scipy.linalg.svdvals(centred), np.linalg.norm(centred)
    print("\n### Indian Pines in strips of 145 rows, lazy, 50 seeds\n")
    print("| rank | median read | most read | worst factor |\n|--:|--:|--:|--:|")
    for rank in (3, 10):
        shares, factors = [], []
        for seed in range(50):
            model = lc.pca(lc.as_oracle(pixels, chunks=(145, 200)), rank, lazy=True, rng=seed)
            error = np.linalg.norm(pixels - model.inverse_transform(model.transform(pixels))) / norm
            shares.append(model.reads.fraction)
            factors.append(_promise(error, np.linalg.norm(s[rank:]) / norm))
        print(f"| {rank} | {np.median(shares):.1%} | {max(shares):.1%} | {max(factors):.3f} |")


def ours_lazily(matrix, rank):
    array = matrix.generated()

    def judge(model):
        factor = _promise(matrix.error(model.components, model.mean), matrix.best(rank))
        rows = round(model.reads.fraction * matrix.shape[0])
        return {"read": model.reads.fraction, "error": factor, "note": f"{rows:,} rows"}

    return lambda: lc.pca(array, rank, lazy=True, rng=0), judge


def lazy_terabyte():
    found = [
        measure(name, ours_lazily, simulated.PowerLaw((height, 12_500), 1000), 20, repeats=1)
        for name, height in (("1 TB", 20_000_000), ("10 TB", 200_000_000))
    ]
    table("Rows of 12,500 with a 1/i spectrum, lazy, rank 20", found, 0)


CASES = [sea_surface, many_cells, many_genes, ocean_field, lazy_pixels, lazy_terabyte]

if __name__ == "__main__":
    run_cases(CASES)
