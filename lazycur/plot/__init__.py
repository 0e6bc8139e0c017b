"""Pictures of a result. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from typing import Any

import numpy as np

from lazycur._errors import import_extra
from lazycur._results.base import Result
from lazycur._results.cur import CUR
from lazycur._results.hierarchical import Hierarchical
from lazycur._results.svd import SVD
from lazycur._units import format_bytes, format_passes

__all__ = ["blocks", "chunk_map", "convergence", "spectrum"]

_READ, _CHOSEN = "#2166ac", "#d6604d"
_MAKERS: dict[type, str] = {Result: "cur, svd", Hierarchical: "hierarchical"}
_LABELLED_SHARE = 1 / 20  # of the side; a smaller block has no room for its rank


def _axes(result: object, ax: Any, kinds: tuple[type, ...] = (Result, Hierarchical)) -> Any:
    if not isinstance(result, kinds):
        makers = ", ".join(_MAKERS[kind] for kind in kinds)
        raise TypeError(f"give a result of {makers} or load, not a {type(result).__name__}")
    if ax is not None:
        return ax
    return import_extra("matplotlib.pyplot", "plot", "plotting").subplots(layout="constrained")[1]


def chunk_map(result: Result | Hierarchical, ax: Any = None) -> Any:
    """Show which chunks were read, and for a CUR, which rows and columns were chosen.

    A grid finer than 128 x 128 is pooled, and the shade is the share of each cell that was read.
    """
    ax = _axes(result, ax)
    from matplotlib.colors import LinearSegmentedColormap
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    coverage, (m, n) = result._report.coverage, result.shape
    # Any reading at all must show, however small a share of its cell it is.
    shade = np.where(
        coverage > 0, 0.1 + 0.9 * np.sqrt(np.minimum(coverage, 1) / min(coverage.max() or 1, 1)), 0
    )
    edges = []
    for size, cells, chunk in zip((m, n), coverage.shape, result._report.chunks, strict=True):
        regular = -(-size // chunk) == cells
        edges.append(
            np.minimum(np.arange(cells + 1) * chunk, size)
            if regular
            else np.linspace(0, size, cells + 1)
        )
    colours = LinearSegmentedColormap.from_list("read", ["#f0f0f0", _READ])
    lines = {"edgecolors": "white", "linewidth": 0.3} if max(coverage.shape) <= 40 else {}
    ax.pcolormesh(edges[1], edges[0], shade, cmap=colours, vmin=0, vmax=1, **lines)
    handles: list[Any] = [Patch(color=_READ, label="read")]
    if isinstance(result, CUR):
        style = {"color": _CHOSEN, "linestyle": "", "markersize": 5, "clip_on": False}
        ax.plot(np.full(len(result.row_indices), n), result.row_indices + 0.5, marker=4, **style)
        ax.plot(
            result.column_indices + 0.5, np.zeros(len(result.column_indices)), marker=7, **style
        )
        handles.append(Line2D([], [], color=_CHOSEN, linestyle="", marker="v", label="chosen"))
    rows, columns = (", ".join(axis.dims).replace("$", r"\$") for axis in result._report.labels)
    ax.set(
        xlim=(0, n),
        ylim=(m, 0),
        xlabel=columns,
        ylabel=rows,
        box_aspect=float(np.clip(m / n, 1 / 3, 3)),
    )
    ax.set_title(
        f"{format_passes(result.reads.fraction)} read, error {result.error.value:.2g}", pad=12
    )
    ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)
    return ax


def blocks(result: Hierarchical, ax: Any = None) -> Any:
    """Show the blocks of a hierarchical matrix and their ranks, in the order of its tree.

    Blocks that are held whole are red, and those that are zero are white.
    """
    ax = _axes(result, ax, (Hierarchical,))
    from matplotlib.collections import PolyCollection

    tiles, size = result._held.matrix.tiles(), result.shape[0]
    whole, compressed, ranks = [], [], []
    for rows, columns, rank in tiles:
        top, bottom, left, right = rows.start, rows.stop, columns.start, columns.stop
        corners = [(left, top), (right, top), (right, bottom), (left, bottom)]
        if rank is None:
            whole.append(corners)
            continue
        compressed.append(corners)
        ranks.append(rank)
        if right - left >= _LABELLED_SHARE * size:
            ax.text(*np.mean(corners, axis=0), rank, ha="center", va="center", size="x-small")
    ax.add_collection(PolyCollection(whole, facecolors=_CHOSEN, linewidths=0))
    if ranks:
        drawn = PolyCollection(compressed, edgecolors="white", linewidths=0.3, cmap="Blues")
        # The ends of the colours are left unused, so that blocks show and numbers can be read.
        drawn.set(array=ranks, clim=(-max(ranks) / 4, 2 * max(ranks)))
        ax.figure.colorbar(ax.add_collection(drawn), label="rank").ax.set_ylim(0, max(ranks))
    title = f"{format_bytes(result.nbytes)}, error {result.error.value:.2g}"
    ax.set(xlim=(0, size), ylim=(size, 0), aspect="equal", title=title)
    return ax


def convergence(result: Result | Hierarchical, ax: Any = None) -> Any:
    """Show the estimated error against the share read, with the final interval and the best."""
    ax = _axes(result, ax)
    error, (passes, errors) = result.error, np.reshape(result._report.history, (-1, 2)).T
    ax.plot(100 * passes, errors, "o-", color=_READ, label="estimate")
    spread = [[error.value - error.low], [error.high - error.value]]
    label = "result (exact)" if error.exact else "result, 95% interval"
    ax.errorbar(
        100 * result.reads.fraction,
        error.value,
        spread,
        fmt="s",
        color=_CHOSEN,
        capsize=4,
        label=label,
    )
    if error.best:
        label = f"best at this rank (the result is {error.value / error.best:.2f} x)"
        ax.axhline(error.best, color="grey", linestyle="--", label=label)
    ax.set(
        xlabel="read (% of a pass)",
        ylabel="relative Frobenius error",
        yscale="log" if error.value else "linear",
    )
    ax.set_xlim(left=0)
    ax.legend(frameon=False)
    return ax


def spectrum(result: Result, ax: Any = None) -> Any:
    """Show the approximation's singular values, and the norm of what it leaves out."""
    ax = _axes(result, ax, (Result,))
    from matplotlib.ticker import MaxNLocator

    assert isinstance(result, CUR | SVD)
    s, error = (
        (result if isinstance(result, SVD) else result.svd()).s.astype(float),
        result.error.value,
    )
    ax.plot(np.arange(1, len(s) + 1), s, "o-", color=_READ, label="singular values")
    if len(s) and 0 < error < 1:
        left_out = s[0] * np.linalg.norm(s / s[0]) * error / np.sqrt(1 - error**2)
        ax.axhline(left_out, color=_CHOSEN, linestyle="--", label="Frobenius norm of the rest")
        if best := result.error.best:
            ax.axhline(left_out * best / error, color="grey", linestyle=":", label="its least")
    ax.set(xlabel="index", ylabel="singular value", yscale="log" if len(s) else "linear")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return ax
