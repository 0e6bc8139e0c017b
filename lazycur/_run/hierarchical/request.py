"""What `hierarchical`, or its plan, is asked for."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from lazycur._checks import check_choice, check_tol
from lazycur._oracle.jobs import GapsFound
from lazycur._oracle.oracle import oracle_of
from lazycur._results.hierarchical import NEEDS_SQUARE
from lazycur._run.advice import HIERARCHICAL_ROWS
from lazycur._run.arguments import Resources
from lazycur._run.hierarchical.attempt import Target
from lazycur._run.hierarchical.geometry import Geometry, geometry_of
from lazycur._run.hierarchical.start import Entries
from lazycur._run.run import Run
from lazycur._types import DType

R = TypeVar("R")

DEFAULT_TOL = 1e-6


@dataclass(frozen=True)
class HierarchicalRequest:
    """A source with its limits, its points, and the accuracy to reach."""

    resources: Resources
    geometry: Geometry
    target: Target
    precision: DType  #: the type that the source computes in; a nugget is added in double

    @classmethod
    def checked(
        cls,
        resources: Resources,
        points: ArrayLike | None,
        column_points: ArrayLike | None,
        tol: float,
        accuracy: str,
    ) -> "HierarchicalRequest":
        """Check the arguments, and find the points."""
        check_tol(tol)
        check_choice("accuracy", accuracy, ("product", "solve"))
        oracle, target = resources.oracle, Target(float(tol), accuracy == "solve")
        if target.for_solves and oracle.shape[0] != oracle.shape[1]:
            raise ValueError(NEEDS_SQUARE.format("accuracy='solve'", *oracle.shape))
        geometry = geometry_of(oracle._source, points, column_points, target.for_solves)
        precise = oracle_of(oracle._source.in_double(), oracle._ledger)
        return cls(replace(resources, oracle=precise), geometry, target, oracle.dtype)

    @property
    def usual_share(self) -> float:
        """About the share of the matrix that is read, for a covariance in the plane."""
        height, width = self.resources.oracle.shape
        points = width if self.geometry.columns is None else height + width
        return min(1.0, HIERARCHICAL_ROWS * points / (height * width))

    def settings(self) -> dict[str, str]:
        """Return what a checkpoint must have been made with."""
        digest = hashlib.sha256(self.geometry.rows.tobytes())
        if self.geometry.columns is not None:
            digest.update(self.geometry.columns.tobytes())
        return {"tol or accuracy": repr(self.target), "set of points": digest.hexdigest()}

    def carry_out(self, run: Run, work: Callable[[Entries, Target, np.random.Generator], R]) -> R:
        """Do some work on the matrix, within a run."""
        try:
            return run.attempt(
                lambda reader, rng: work(
                    Entries(reader, self.geometry, self.precision), self.target, rng
                )
            )
        except GapsFound:
            raise ValueError(
                "the matrix has missing entries, and a hierarchical matrix needs them all; "
                "fill them in, or leave out their rows and columns"
            ) from None
