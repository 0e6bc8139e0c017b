"""What a hierarchical build will read and hold: from the points alone, or after its trial boxes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lazycur._hierarchical.choice import Form
from lazycur._hierarchical.nested import Symmetry
from lazycur._hierarchical.problem import OVERSAMPLING, Problem, Settings
from lazycur._hierarchical.tree import Tree
from lazycur._linalg.dense import double
from lazycur._oracle.reader import Reader
from lazycur._oracle.reads import Reads
from lazycur._run.hierarchical.attempt import Target, least_attempt
from lazycur._run.hierarchical.build import prepare
from lazycur._run.hierarchical.request import HierarchicalRequest
from lazycur._run.hierarchical.start import Entries, require_budget
from lazycur._run.run import running

_H2_READS = 2.5  # entries that an H2 build reads for each that it holds, with its preconditioner


class Outlook(NamedTuple):
    """A build, counted in entries."""

    method: str
    reason: str
    first: float  #: read before any compression, and held throughout
    least: float  #: read at any tol
    expected: float  #: read
    held: float  #: in the result
    probed: Reads | None = None


def outlook(request: HierarchicalRequest, reader: Reader) -> Outlook:
    """Return what to expect with no entry read. Refuse what the build would refuse at once."""
    geometry, size = request.geometry, reader.grid.size
    entries = Entries(reader, geometry, request.precision)
    entries.require_first()
    if entries.is_thin:
        return Outlook("dense", "One side is too short to sample.", size, size, size, size)
    tree, no_leaves = (
        Tree.of_points(geometry.rows, geometry.columns),
        [np.empty(0, double(reader.dtype))],
    )
    symmetry = Symmetry.HERMITIAN if tree.one_set else Symmetry.NONE
    problem = Problem(entries.read, tree, symmetry, no_leaves, noise=0)
    least = entries.first_entries + least_attempt(problem, Settings(error=0))
    require_budget(reader, least)
    expected = max(least, request.usual_share * size)
    reason = "The entries decide the form, and the figures are those of a covariance in the plane."
    return Outlook(
        "hierarchical", reason, entries.first_entries, least, expected, expected / OVERSAMPLING
    )


def probed(request: HierarchicalRequest, blind: Outlook) -> Outlook:
    """Return what to expect after the survey and the trial boxes, as the build would read them."""

    def after_trials(entries: Entries, target: Target, rng: np.random.Generator) -> Outlook:
        (found, choice, settings), reader = prepare(entries, target, rng), entries.reader
        problem, trial, size = found.problem, choice.trial, reader.grid.size
        if trial is None:
            method = "hss" if problem.tree.depth else "dense"
            expected, held = blind.expected, blind.held
        elif choice.form is Form.DENSE:
            method, expected, held = "dense", reader.spent + size, size * (1 + problem.tree.one_set)
        elif choice.form is Form.HSS:
            stacked, whole = len(problem.sampled_axes(1)), problem.symmetry.directions / 2
            rest = size * min(trial.passes(problem.tree) * stacked, whole)
            expected = reader.spent + least_attempt(problem, settings) + rest
            method, held = "hss", expected / OVERSAMPLING
        else:
            expected = reader.spent + _H2_READS * choice.h2_entries
            method, held = "h2", expected / _H2_READS
        return blind._replace(method=method, reason=choice.reason, expected=expected, held=held)

    with running(replace(request.resources, workdir=None), 1.0, False, rescaling=True) as run:
        return request.carry_out(run, after_trials)._replace(probed=run.session.reads)
