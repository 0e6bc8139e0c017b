"""Pick the telling bands of a hyperspectral cube, without reading most of it.

The cube is Indian Pines (Baumgardner, Biehl and Landgrebe 2015, doi:10.4231/R7RX991C, CC BY 3.0),
which the tensorly package ships: pip install tensorly
"""

import tempfile

import numpy as np
import zarr
from tensorly.datasets import load_indian_pines

import lazycur as lc

BANDS = 8

pines = load_indian_pines()
cube, wavelengths = np.asarray(pines.tensor), np.asarray(pines.ticks[1])
spectra = cube.reshape(-1, cube.shape[2])

with tempfile.TemporaryDirectory() as folder:
    # Small tiles of whole spectra, as such cubes are often kept. One band then costs a whole pass.
    zarr.create_array(folder, data=cube, chunks=(5, 5, 200), dimension_names=("y", "x", "band"))
    pixels_by_bands = lc.as_oracle(folder, row_dims=("y", "x"))
    result = lc.cur(pixels_by_bands, BANDS, n_rows=4 * BANDS, lazy=True, rng=0)


def rebuilding_error(bands):
    basis = np.linalg.qr(spectra[:, bands])[0]
    return np.linalg.norm(spectra - basis @ (basis.T @ spectra)) / np.linalg.norm(spectra)


print(f"From {result.reads.fraction:.1%} of the cube, the {BANDS} most telling bands are:")
for band in result.column_indices:
    print(f"  band {band:3d}, {wavelengths[band]:.0f} nm")
evenly = np.linspace(0, spectra.shape[1] - 1, BANDS).astype(int)
print(f"They rebuild the cube to {rebuilding_error(result.column_indices):.2%};")
print(f"evenly spaced bands rebuild it to {rebuilding_error(evenly):.2%}.")
