"""The labels of a PCA's modes, and matching scores to them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lazycur._types import Array


def mode_names(rank: int) -> list[str]:
    """Return the modes' labels in pandas."""
    return [f"PC{number + 1}" for number in range(rank)]


def numbered(data: Any, mode: str) -> Any:
    """Label an xarray object's modes by position, so that they can be told after a reordering."""
    return data.assign_coords({mode: np.arange(data.sizes[mode])})


def in_mode_order(scores: Array, labels: Sequence[Any], rank: int) -> Array:
    """Put labelled scores in the model's order, with zeros for the modes that are left out."""
    known: dict[Any, int] = {name: number for number, name in enumerate(mode_names(rank))}
    known |= {number: number for number in range(rank)}
    positions = [known[label] for label in labels if label in known]
    if not positions and len(labels) == rank:  # the user's own names say nothing of the order
        return scores
    if len(set(positions)) != len(labels):
        raise ValueError(
            f"the scores' modes are labelled {list(labels)}, and the model's are 0 to {rank - 1}, "
            f"or PC1 to PC{rank}; use each of those at most once, or give a plain array"
        )
    ordered = np.zeros((*scores.shape[:-1], rank), scores.dtype)
    ordered[..., positions] = scores
    return ordered
