"""The columns of a one-pass CUR, chosen from an initial sample of rows."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lazycur._goal import Goal
from lazycur._linalg.buffers import temporary
from lazycur._linalg.dense import MODEL_ROUNDING, adjoint, energy, gaussian, rounding_level
from lazycur._linalg.posterior import RowModel
from lazycur._linalg.qr import thin_qr
from lazycur._linalg.selection import pivoted_qr
from lazycur._linalg.tall import SideBySide, map_blocks
from lazycur._oracle.source import dense
from lazycur._results.report import no_indices
from lazycur._skeleton.selection import Candidates, pick_lines, prefix_errors
from lazycur._types import Array, Block
from lazycur.methods._passes.compression import (
    STREAMED,
    column_candidates,
    compress,
    project,
    residual_energy,
    times_adjoint,
    wide_svd,
    with_spare_columns,
)
from lazycur.methods._passes.gap_tally import GapReport, in_stack
from lazycur.methods._passes.gaps import Filled, fill_gaps, model_of
from lazycur.methods._passes.width import Width

#: The share of ``tol`` that a sample of rows must meet, since other rows will fare worse.
SAMPLE_MARGIN = 0.8
_SPARE_COLUMNS = 8  # and half as many again as the sample needs, for what other rows may hold
_UNLIKE = 2  # times the sample's energy outside its own leading subspace
_FAR_LARGER = 1e4  # in energy; the sample's rows could rebuild such rows only with huge weights
#: So many random mixes of rows show under this share of their energy once in a hundred, at worst.
_PROBES, _SURELY_USUAL = 8, 1 / 5


@dataclass(frozen=True)
class ColumnModel:
    """What the initial sample tells each panel."""

    columns: Array  #: those to keep, the most useful first
    s: Array  #: the sample's leading singular values
    vectors: Array  #: and its right vectors, conjugated
    discarded: float  #: its energy outside them
    height: int
    gap_model: RowModel
    width: Width
    seed: int

    @property
    def usual_misfit(self) -> float:
        """The energy that as many other rows of the same kind would have outside the vectors.

        A sample with no more rows than vectors leaves nothing itself, so there it is what half of
        its vectors leave of it.
        """
        return self.discarded + (len(self.s) == self.height) * 2 * energy(
            self.s[self.height // 2 :]
        )

    def best_error(self, rank: int, of_rows: int) -> float:
        """Estimate the least relative error at a rank, for a matrix of so many rows."""
        # A few rows fit more of their own noise than all do.
        unfitted = max(1 - rank / self.height, 1 / self.height)
        optimism = 1.0 if of_rows == self.height else (1 - rank / of_rows) / unfitted
        tail, total = energy(self.s[rank:]) + self.discarded, energy(self.s) + self.discarded
        return float(np.sqrt(optimism * tail / total)) if total else 0.0


def choose_columns(
    filled: Filled, goal: Goal, whole: bool, rng: np.random.Generator
) -> ColumnModel:
    """Choose the columns, and some to spare unless the sample is the ``whole`` matrix."""
    block, tol = filled.block, goal.tol and goal.tol * (1 if whole else SAMPLE_MARGIN)
    width = Width(goal.rank if tol else max(goal.first_rank, goal.columns // 2), tol)
    found = compress(filled, None, width, STREAMED, rng)
    left, s, vectors = wide_svd(found.b)
    candidates, target = column_candidates(block, found, left), np.diag(s)
    columns = pick_lines(candidates, target, goal.n_columns, goal, rng, found.discarded)
    needed = goal.columns
    if tol is not None and goal.n_columns is None:
        allowed = max(tol, rounding_level(block.dtype)) ** 2 * (energy(s) + found.discarded)
        row_candidates = Candidates.of(block.T, vectors.conj())
        rows = pick_lines(row_candidates, target, goal.n_rows, goal, rng, found.discarded)
        needed = _enough(block, columns, rows, allowed)
    wanted = needed if whole else needed + needed // 2 + _SPARE_COLUMNS
    columns = columns[:wanted]
    if not whole:
        columns = with_spare_columns(filled, columns, wanted, rng)
    return ColumnModel(
        columns,
        s,
        vectors,
        found.discarded,
        len(block),
        model_of(filled, s, vectors, found.discarded),
        Width(goal.rank, goal.tol),
        int(rng.integers(2**62)),
    )


def _enough(block: Array, columns: Array, rows: Array, allowed: float) -> int:
    """Return the least number of the first columns and rows whose CUR is within ``allowed``."""
    if not (len(columns) and len(rows)):
        return 0
    on_columns = project(block, np.linalg.qr(block[:, columns])[0])
    on_both = project(on_columns.b.T, np.linalg.qr(block[rows].T)[0])
    met = prefix_errors(on_both.b) + on_columns.discarded + on_both.discarded <= allowed
    return int(np.argmax(met)) if met.any() else len(columns)


class ProjectedPanel(NamedTuple):
    """A panel's part of C, as ``q @ r``, and the panel's projection ``q @ b`` on that."""

    columns: Array
    r: Array
    b: Array
    discarded: float
    unusual: Array  #: positions of rows unlike the initial sample's, which R may need
    unusual_values: Array
    missing_rows: Array
    missing_columns: Array
    gap_sums: Array
    gap_sample: Array

    @property
    def gaps(self) -> GapReport:
        """What was missing."""
        return GapReport(self.missing_rows, self.missing_columns, self.gap_sums, self.gap_sample)


def project_panel(model: ColumnModel, block: Block) -> ProjectedPanel:
    """Fill a panel's gaps, and project it."""
    filled = fill_gaps(block, model.gap_model, model.width, np.random.default_rng(model.seed))
    return project_filled(model, filled, watch=True)


def project_filled(model: ColumnModel, filled: Filled, watch: bool) -> ProjectedPanel:
    """Project a panel on its part of C, and ``watch`` for unusual rows."""
    block = filled.block
    columns = dense(block[:, model.columns])
    q, r = thin_qr(columns)
    _, b, discarded = project(block, q, filled.total)
    unusual = np.empty(0, np.intp)
    if watch and len(b) and _is_unusual(model, b, block.shape[0] / model.height):
        unusual = pivoted_qr(q.T, len(b))
    values = dense(block[unusual])
    return ProjectedPanel(columns, r, b, discarded, unusual, values, *filled.report())


def stacked_projections(rs: list[Array], bs: list[Array]) -> tuple[Array, Array, float]:
    """Return the r and b of projected panels stacked, and the energy that they lose together."""
    q, r = np.linalg.qr(np.vstack(rs), mode="complete")
    count, size, stacked = min(r.shape), bs[0].shape[1], SideBySide([b.T for b in bs])
    b = temporary((count, size), np.result_type(q, *bs))

    def rotate(part: slice) -> float:
        rotated = times_adjoint(q, stacked[part].T)
        b[:, part] = rotated[:count]
        return energy(rotated[count:])

    return r[:count], b, sum(map_blocks(rotate, stacked))


def combine_projected(values: Iterable[tuple[Array, ...]]) -> ProjectedPanel:
    """Return projected panels as one."""
    parts: list[ProjectedPanel] = []
    r = b = no_indices()
    for part in map(ProjectedPanel._make, values):
        r, b, lost = stacked_projections([r, part.r], [b, part.b]) if parts else (*part[1:3], 0.0)
        parts.append(part._replace(b=no_indices(), discarded=float(part.discarded) + lost))
    discarded = sum(part.discarded for part in parts)
    heights = [len(part.columns) for part in parts]
    return ProjectedPanel(
        np.vstack([part.columns for part in parts]),
        r,
        b,
        discarded,
        in_stack([part.unusual for part in parts], heights),
        np.vstack([part.unusual_values for part in parts]),
        *GapReport.stacked([part.gaps for part in parts], heights),
    )


def _is_unusual(model: ColumnModel, b: Array, relative_height: float) -> bool:
    def outside(rows: Array) -> float:
        return residual_energy(rows, rows @ model.vectors, adjoint(model.vectors))

    total = energy(b)
    if total > _FAR_LARGER * (energy(model.s) + model.discarded) * relative_height:
        return True
    rounding = (MODEL_ROUNDING * rounding_level(b.dtype)) ** 2 * total
    usual = _UNLIKE * model.usual_misfit * relative_height + rounding
    if len(b) > 2 * _PROBES:
        probes = gaussian(np.random.default_rng(model.seed), (_PROBES, len(b)), b.dtype)
        if outside(probes @ b) / _PROBES < _SURELY_USUAL * usual:
            return False
    return outside(b) > usual
