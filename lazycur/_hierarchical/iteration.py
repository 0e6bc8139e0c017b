"""Refining solves by the generalised conjugate residual method (Eisenstat, Elman and Schultz).

SciPy's solvers take one right-hand side at a time. A product here costs little more for many
columns than for one, so all advance together, each with its own coefficients.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lazycur._types import Array

Operator = Callable[[Array], Array]

RESTART = 30  # steps, each of which keeps two vectors for every column
_LEAST_GAIN = 4  # a cycle that divides the residual by less has met rounding, or will not converge


class Refined(NamedTuple):
    """Solutions, and the norm of what each leaves."""

    x: Array
    residuals: Array


def refine(times: Operator, precondition: Operator, b: Array, target: float) -> Refined:
    """Solve for columns of norm 1 or 0, until each residual is within the target or stalls."""
    x, left, norms = np.zeros_like(b), b, np.linalg.norm(b, axis=0)
    while True:
        correction, remainder, steps = _cycle(times, precondition, left, target)
        x += correction
        # After several steps, the recurrence can be far below the true residual.
        left = remainder if steps == 1 else b - times(x)
        before, norms = norms, np.linalg.norm(left, axis=0)
        if not ((norms > target) & (norms * _LEAST_GAIN < before)).any():
            return Refined(x, norms)


class _Cycle(NamedTuple):
    correction: Array
    remainder: Array
    steps: int


def _cycle(times: Operator, precondition: Operator, b: Array, target: float) -> _Cycle:
    x, remainder = np.zeros_like(b), b.copy()
    earlier: list[tuple[Array, Array]] = []
    while len(earlier) < RESTART:
        direction = precondition(remainder)
        image = times(direction)
        for old_direction, old_image in earlier:
            overlap = np.vecdot(old_image.T, image.T)
            direction -= overlap * old_direction
            image -= overlap * old_image
        norms = np.linalg.norm(image, axis=0)
        norms[norms == 0] = 1
        direction, image = direction / norms, image / norms
        earlier.append((direction, image))
        length = np.vecdot(image.T, remainder.T)
        x += length * direction
        remainder -= length * image
        if not (np.linalg.norm(remainder, axis=0) > target).any():
            break
    return _Cycle(x, remainder, len(earlier))
