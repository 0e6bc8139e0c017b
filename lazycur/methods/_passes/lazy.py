"""The methods behind ``lazy=True``: one factor from a sample of strips, and the other unread."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from lazycur._goal import Cost, Factorisation, Goal, Selection
from lazycur._oracle.reader import Reader
from lazycur._units import format_passes
from lazycur.methods._base import Method, SamplingWillNotPay
from lazycur.methods._passes import storage
from lazycur.methods._passes.cur_sample import SampledCUR
from lazycur.methods._passes.method import memory_for
from lazycur.methods._passes.row_sample import SampledSVD
from lazycur.methods._passes.sampling import Axis
from lazycur.methods._passes.tiling import tiling_for
from lazycur.methods._passes.treatment import Treatment


def _sample_cost(reader: Reader, goal: Goal, axis: Axis, treated: bool) -> Cost:
    """Return the cost of a sample's first round and its test."""
    upright = axis.upright(reader)
    strip, sample = (
        upright.grid.rows.largest * upright.shape[1],
        upright.strips(np.arange(axis.first)),
    )
    sample = sample.T if axis.transposed else sample
    stored = storage.of_sample(
        sample, goal, tiling_for(sample, goal, treated), treated, axis.transposed
    )
    least = axis.least + 1 if goal.skeleton else 2 * axis.first
    return Cost(
        least * strip,
        2 * axis.first * strip,
        memory_for(sample, goal, treated),
        stored=stored.factors,
        logged=stored.checkpoint,
    )


@dataclass(frozen=True)
class LazySVD(Method):
    """Reads strips along one axis until as many others show that ``within`` is met."""

    treatment: Treatment
    axis: Axis
    name: ClassVar[str] = "row_sample"
    _takes_tol: ClassVar[bool] = True
    _self_contained: ClassVar[bool] = True

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        return _sample_cost(reader, goal, self.axis, self.treatment.changes)

    def _explain(self, reader: Reader, goal: Goal) -> str:
        return (
            f"Reads strips of {'columns' if self.axis.transposed else 'rows'} until others show "
            "that within= is met, and leaves the factor along them unread."
        )

    def _factorise(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Factorisation:
        found = SampledSVD(reader, goal, self.treatment, self.axis, rng).run()
        if found is None:
            raise SamplingWillNotPay(
                f"But a sample of {format_passes(reader.spent / reader.grid.size)} did not meet "
                "within=, and one twice as large would save little."
            )
        return found


@dataclass(frozen=True)
class LazyCUR(Method):
    """The first part of a pass's CUR: the choice of rows and columns from a few strips."""

    axis: Axis
    name: ClassVar[str] = "pass"
    _takes_tol: ClassVar[bool] = True
    _self_contained: ClassVar[bool] = True

    def _cost(self, reader: Reader, goal: Goal) -> Cost:
        return _sample_cost(reader, goal, self.axis, False)._replace(most=reader.grid.size)

    def _explain(self, reader: Reader, goal: Goal) -> str:
        line, factor = ("row", "R") if self.axis.transposed else ("column", "C")
        return f"Reads a few strips, and leaves {factor} unread, since a {line} costs far more."

    def _select(self, reader: Reader, goal: Goal, rng: np.random.Generator) -> Selection:
        found = SampledCUR(reader, goal, Treatment(), self.axis, rng).run()
        return found.T if self.axis.transposed else found
