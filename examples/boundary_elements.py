"""The charge that a point charge induces on a grounded sphere, by 20,000 boundary elements.

The unknown charges must cancel the point charge's potential on the sphere. Kelvin's method of
images gives the exact answer.
"""

import numpy as np
from scipy.spatial.distance import cdist

import lazycur as lc

ELEMENTS, DISTANCE = 20_000, 2.0


def potential(X, Y):
    return 1 / cdist(X, Y)


def fibonacci_sphere(count):
    heights = 1 - (2 * np.arange(count) + 1) / count
    angles, radii = np.pi * (1 + np.sqrt(5)) * np.arange(count), np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])


centres, charge = fibonacci_sphere(ELEMENTS), np.array([[DISTANCE, 0, 0]])

# On itself, an element acts as an evenly charged disc of its own area.
disc_radius = np.sqrt(4 / ELEMENTS)
operator = lc.from_kernel(potential, centres, replace_diagonal=2 / disc_radius)
H = lc.hierarchical(operator, rng=0)
print(H.summary())

induced = H.solve(-potential(centres, charge)[:, 0])
print(f"The induced charge is {induced.sum():.5f}, and should be {-1 / DISTANCE:.5f}.")

outside = 1.5 * fibonacci_sphere(300)
exact = -potential(outside, charge / DISTANCE**2)[:, 0] / DISTANCE
error = np.linalg.norm(potential(outside, centres) @ induced - exact) / np.linalg.norm(exact)
print(f"Its potential is within {error:.1e} of the image charge's, which the elements' size sets.")
