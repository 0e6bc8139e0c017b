"""Compress the block of a boundary-element matrix that couples two distant spheres."""

import numpy as np
from scipy.spatial.distance import cdist

import lazycur as lc

PANELS, WAVENUMBER = 50_000, 2.0


def sphere(centre):
    """Return points spread evenly over a unit sphere, each standing for a panel of equal area."""
    steps = np.arange(PANELS) + 0.5
    z, angles = 1 - 2 * steps / PANELS, np.pi * (3 - np.sqrt(5)) * steps
    return (
        np.column_stack([np.sqrt(1 - z**2) * np.cos(angles), np.sqrt(1 - z**2) * np.sin(angles), z])
        + centre
    )


def single_layer(targets, sources):
    distances = cdist(targets, sources)
    return np.exp(1j * WAVENUMBER * distances) / (distances * PANELS)  # area / (4 pi) = 1 / PANELS


targets, sources = sphere([6, 0, 0]), sphere([0, 0, 0])
block = lc.cur(lc.from_kernel(single_layer, targets, sources), tol=1e-6, rng=0)
print(block.summary())

# A uniform density on a sphere radiates like a point source at its centre.
distances = np.linalg.norm(targets, axis=1)
exact = np.sinc(WAVENUMBER / np.pi) * np.exp(1j * WAVENUMBER * distances) / distances
error = np.linalg.norm(block @ np.ones(PANELS) - exact) / np.linalg.norm(exact)
print(f"The field of a uniform density is within {error:.1e} of the closed form.")
