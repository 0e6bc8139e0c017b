"""What a decomposition will read and hold, worked out from metadata."""

import math
import os
from dataclasses import dataclass, replace
from typing import Any, Literal, cast

from numpy.typing import ArrayLike

from lazycur import cores
from lazycur._checks import check_choice
from lazycur._errors import BudgetError, MemoryLimitError
from lazycur._estimation.holdout import holdout_cost
from lazycur._goal import WITHIN, Cost, Goal
from lazycur._linalg.dense import double
from lazycur._oracle.evaluation.session import session_for
from lazycur._oracle.reader import Reader
from lazycur._oracle.reads import Reads
from lazycur._oracle.source import Source
from lazycur._oracle.workspace import Workspace, factor_room
from lazycur._results.display import as_html, as_text
from lazycur._routing.choice import choose
from lazycur._routing.handover import Handover, Route
from lazycur._run.arguments import Request, Resources
from lazycur._run.hierarchical.forecast import outlook, probed
from lazycur._run.hierarchical.request import DEFAULT_TOL, HierarchicalRequest
from lazycur._run.principal import column_weights, pca_request, svd_request
from lazycur._run.probe import forecast
from lazycur._units import format_bytes, format_passes, round_up
from lazycur.methods import Method, Strips
from lazycur.methods._strips.method import LimitedStrips

#: A search holds about so many times its result, and logs as much, on data with no surprises.
_FACTOR_COPIES = 4
_SMALL_MATRICES = 40  # of the rank squared, in double precision, that a method may hold at once


@dataclass(frozen=True, repr=False)
class Plan:
    """What `cur`, `svd`, `pca` or `hierarchical` will do.

    Attributes
    ----------
    method : str
        The method that will start; for ``"auto"``, the one that it chooses.
    note : str
        What it reads.
    reason : str
        Why that method.
    reads : Reads
        The least reading that gives an answer, and so the least ``budget``.
    expected : Reads
        What it reads if the data hold no surprises; after a probe, what that forecasts.
    most : Reads or None
        The most that it reads, whatever the data, unless gaps make a pass start again. It is None
        where only a ``budget`` would set a bound.
    forecast : float or None
        From ``probe=True``: the passes that it is likely to read, with 1 for one pass.
    probed : Reads or None
        What the probe read.
    memory : int
        The least ``memory`` that it runs in, in bytes.
    factor_bytes : int
        The size of the result's factors.
    spills : bool
        Whether those will be on disk.
    disk : int
        The bytes of disk that it needs at its peak: for working factors that do not fit in memory,
        and for the checkpoint if there is a ``workdir``. A run is refused if less is free.
    shape, chunks, dtype
        The source's.
    """

    method: str
    note: str
    reads: Reads
    expected: Reads
    memory: int
    factor_bytes: int
    spills: bool
    shape: tuple[int, int]
    chunks: tuple[int, int]
    dtype: str
    most: Reads | None = None
    forecast: float | None = None
    probed: Reads | None = None
    disk: int = 0
    reason: str = ""

    def _facts(self) -> tuple[str, list[tuple[str, str]]]:
        title = "Plan for {} x {} {} in chunks {} x {}".format(
            *self.shape, self.dtype, *self.chunks
        )
        most = "any amount, unless there is a budget" if self.most is None else str(self.most)
        if self.forecast is not None:
            share = "one pass" if self.forecast == 1 else f"about {format_passes(self.forecast)}"
            reading = [("forecast", share), ("reads at most", most), ("probed", str(self.probed))]
        elif self.most == self.expected:
            reading = [("reads", most)]
        else:
            reading = [("reads at first", str(self.expected)), ("reads at most", most)]
        return title, [
            ("method", self.method),
            ("reason", self.reason),
            ("note", self.note),
            *reading,
            ("least budget", format_passes(round_up(self.reads.fraction))),
            ("least memory", format_bytes(round_up(self.memory))),
            ("factors", format_bytes(self.factor_bytes) + (", on disk" if self.spills else "")),
            ("peak disk", format_bytes(round_up(self.disk)) if self.disk else "none"),
        ]

    def __repr__(self) -> str:
        return as_text(*self._facts())

    def _repr_html_(self) -> str:
        return as_html(*self._facts())


def core_to_fit(method: Method, core: cores.CoreMethod) -> cores.CoreMethod | None:
    """Return the core that the driver must fit, or None if the method brings its own."""
    if not isinstance(core, cores.Auto):
        return core
    return None if method._self_contained else method._own_core or core


def core_for_mirrored_rows(reader: Reader, core: cores.CoreMethod) -> cores.CoreMethod:
    """Return the core for a symmetric source, where the method chose other rows than columns.

    An indefinite matrix's principal submatrices are too often nearly singular to be inverted.
    """
    if not isinstance(core, cores.Auto):
        return core
    free = min(reader.cached, reader.remaining) >= reader.grid.size
    return cores.Projection() if free else cores.Sampled()


def cost_after(reader: Reader, goal: Goal, method: Method, core: cores.CoreMethod) -> Cost:
    """Return the cost of what the driver does once the method is done."""
    fitted = core_to_fit(method, core) if goal.skeleton else None
    if reader.symmetric and goal.skeleton and method.name not in ("strips", "rpcholesky", "spsd"):
        fitted = core_for_mirrored_rows(reader, core)
    if fitted is None:
        tested = method._self_contained and not reader.symmetric
        return Cost.fixed(0) if tested else holdout_cost(reader.grid)
    if (
        method.name in ("pass", "greedy")
        and isinstance(fitted, cores.Projection)
        and not reader.symmetric
    ):
        return Cost.fixed(0)
    return fitted._cost(reader, *method._counts(reader, goal), goal.first_rank).plus(
        holdout_cost(reader.grid)
    )


def _route(reader: Reader, request: Request, plain_array: bool) -> tuple[Route, Cost]:
    """Return the route for what a named core leaves of the budget, or else the cheapest."""
    goal, options = request.goal, []
    for reserve in (cost_after(reader, goal, Strips(), request.core).least, -math.inf):
        route = choose(reader.reserving(reserve), goal, request.method, plain_array)
        after = cost_after(reader, goal, route.method, request.core)
        cost, most = route.method._cost(reader, goal).plus(after), reader.most_cost
        cost = cost._replace(
            least=min(cost.least, most), usual=min(cost.usual, most), most=min(cost.most, most)
        )
        if cost.least <= reader.remaining:
            return route, cost
        options.append((route, cost))
    return min(options, key=lambda option: option[1].least)


def _planning_reader(resources: Resources) -> Reader:
    oracle = resources.oracle
    session = session_for(
        oracle._source, oracle._ledger, resources.memory, budget=resources.budget, remembers=True
    )
    return Reader(session, Workspace(resources.memory, None))


def _as_reads(source: Source, entries: float) -> Reads:
    entries, grid = math.ceil(entries), source.grid
    chunks = round(entries / grid.size * grid.rows.count * grid.columns.count)
    return Reads(entries, chunks, math.ceil(entries * source.itemsize), 0, source.pass_bytes)


def make_plan(resources: Resources, request: Request, to_run: bool = False) -> tuple[Plan, Route]:
    """Choose the method, and refuse a request that cannot fit its budget or its memory.

    If it is ``to_run`` here and now, it must fit the free disk too.
    """
    oracle, goal = resources.oracle, request.goal
    source, reader = oracle._source, _planning_reader(resources)
    request.core._check(reader)
    route, cost = _route(reader, request, resources.plain_array)
    method = route.method
    rows, columns = method._counts(reader, goal)
    small = _SMALL_MATRICES * 8 * min(rows * columns, source.grid.size // 8)
    chunks = max(2 * source.held_bytes(source.grid.chunk_size), source.padded_chunk_bytes)
    memory = max(cost.memory, chunks, small)
    factor_bytes = (oracle.shape[0] * columns + oracle.shape[1] * rows) * oracle.dtype.itemsize
    stored = cost.stored or _FACTOR_COPIES * factor_bytes
    logged = (cost.logged or stored) + reader.logged_bytes(cost.usual)
    workspace = Workspace(resources.memory, resources.workdir)
    ranks_grow = goal.tol is not None and not method._takes_tol
    first, held = source.preparation(resources.memory)
    first_passes = first.bytes / source.pass_bytes
    allowed = (resources.budget - first_passes) * source.grid.size
    most = min(math.inf if ranks_grow else cost.most, allowed)
    memory += held
    note = method._explain(reader, goal)
    if first_passes:
        what = "a data frame's length, or what the blocks share, such as a mean"
        note = f"dask first needs {format_passes(first_passes)} for {what}. {note}"
    plan = Plan(
        method.name,
        note,
        first + _as_reads(source, cost.least),
        first + _as_reads(source, max(cost.least, min(cost.usual, reader.remaining))),
        memory,
        factor_bytes,
        factor_bytes > factor_room(resources.memory),
        oracle.shape,
        oracle.chunks,
        str(oracle.dtype),
        first + _as_reads(source, most) if math.isfinite(most) else None,
        disk=workspace.disk_needed(stored, logged),
        reason=route.reason,
    )
    if cost.least > reader.remaining:
        least = round_up(plan.reads.fraction)
        raise BudgetError(
            f"a budget of {format_passes(resources.budget)} is too small; the least that works is "
            f"budget={least:g} ({format_passes(least)}, "
            f"{format_bytes(round_up(plan.reads.bytes))}). {plan.note}"
        )
    if memory > resources.memory:
        raise MemoryLimitError(
            f"{format_bytes(resources.memory)} of memory is too little for this rank and these "
            "chunks; "
            f"set memory='{format_bytes(round_up(memory))}' or more, or lower the rank, "
            "or use smaller chunks"
        )
    if to_run:
        workspace.require_disk(stored, logged)
    return plan, route


def plan(
    source: Any,
    rank: int | float | None = None,
    *,
    tol: float | None = None,
    within: float = WITHIN,
    probe: bool = False,
    kind: Literal["cur", "svd", "pca", "hierarchical"] = "cur",
    n_columns: int | None = None,
    n_rows: int | None = None,
    method: str | Method = "auto",
    core: str | cores.CoreMethod = "auto",
    lazy: bool = False,
    passes: int | None = None,
    center: bool = True,
    scale: bool = False,
    weights: Any = None,
    points: ArrayLike | None = None,
    column_points: ArrayLike | None = None,
    accuracy: Literal["product", "solve"] = "product",
    budget: float | str | None = None,
    memory: int | str | None = None,
    workdir: str | os.PathLike[str] | None = None,
) -> Plan:
    """Say what `cur`, `svd`, `pca` or `hierarchical` would do, and what it may read.

    By default no entry is read. ``probe=True`` reads at most about 3% of the matrix, and forecasts
    the share that a search by strips will read; the other methods need no probe, and get none. For
    `hierarchical` the probe is the build's own start, a few hundred entries for each point, and it
    forecasts the form, the reads and the size.

    ``kind`` names the function, and the other arguments are its own. A request that it would refuse
    is refused here in the same words, except for want of disk. For a ``tol``, the plan is that of
    the first rank tried.

    Returns
    -------
    Plan
    """
    check_choice("kind", kind, ("cur", "svd", "pca", "hierarchical"))
    if kind != "hierarchical" and (
        points is not None or column_points is not None or accuracy != "product"
    ):
        raise ValueError(
            "points, column_points and accuracy are for kind='hierarchical'; drop them"
        )
    low_rank = (rank, within, method, lazy, passes) != (None, WITHIN, "auto", False, None)
    if kind == "hierarchical" and low_rank:
        raise ValueError("rank, within, method, lazy and passes are for a low rank; drop them")
    if kind != "cur" and (n_columns or n_rows or core != "auto"):
        raise ValueError("n_columns, n_rows and core are for kind='cur'; drop them")
    if kind != "pca" and (not center or scale or weights is not None):
        raise ValueError("center, scale and weights are for kind='pca'; drop them")
    if kind == "pca" and (tol is not None or method != "auto"):
        raise ValueError("tol and method are for kind='cur' or 'svd'; drop them")
    if kind == "cur" and passes is not None:
        raise ValueError("passes is for kind='svd' or 'pca'; drop it")
    resources = Resources.checked(source, budget, memory, workdir)
    if kind == "hierarchical":
        tol = DEFAULT_TOL if tol is None else tol
        asked = HierarchicalRequest.checked(resources, points, column_points, tol, accuracy)
        return _hierarchical_plan(asked, probe)
    oracle = resources.oracle
    goal = Goal(cast(int | None, rank), tol, kind == "cur", n_rows, n_columns, lazy, within)
    if kind == "pca":
        factors, _ = column_weights(weights, oracle)
        request = pca_request(oracle, rank, center, scale, factors, passes, lazy, within)
    elif kind == "svd":
        request = svd_request(oracle, goal, method, passes)
    else:
        request = Request.checked(oracle, goal, method, core)
    found, route = make_plan(resources, request)
    return _probed(found, route.method, resources, request) if probe else found


def _hierarchical_plan(request: HierarchicalRequest, probe: bool) -> Plan:
    resources, oracle = request.resources, request.resources.oracle
    source, itemsize = oracle._source, double(oracle.dtype).itemsize
    session = session_for(source, oracle._ledger, resources.memory, budget=resources.budget)
    found = outlook(request, Reader(session, Workspace(resources.memory, None)))
    found = probed(request, found) if probe else found
    allowed = resources.budget * source.grid.size
    expected = _as_reads(source, min(found.expected, allowed))
    return Plan(
        found.method,
        "It reads blocks between nearby points, and samples of the others.",
        _as_reads(source, found.least),
        expected,
        math.ceil(found.first * itemsize),
        math.ceil(found.held * itemsize),
        False,
        oracle.shape,
        oracle.chunks,
        str(request.precision),
        _as_reads(source, allowed) if math.isfinite(allowed) else None,
        forecast=expected.fraction if probe else None,
        probed=found.probed,
        disk=Workspace(resources.memory, resources.workdir).disk_needed(0, expected.bytes),
        reason=found.reason,
    )


def _probed(found: Plan, method: Method, resources: Resources, request: Request) -> Plan:
    source, reader = resources.oracle._source, _planning_reader(resources)
    first = method.first if isinstance(method, Handover) else method
    if not isinstance(first, Strips):
        return replace(found, forecast=found.expected.fraction, probed=_as_reads(source, 0))
    limit = first.limit if isinstance(first, LimitedStrips) else None
    share, read = forecast(resources, reader, request.goal, limit)
    share += cost_after(reader, request.goal, method, request.core).usual / source.grid.size
    share = min(max(share, found.expected.fraction), resources.budget)
    expected = _as_reads(source, share * source.grid.size)
    return replace(found, expected=expected, forecast=share, probed=read)
