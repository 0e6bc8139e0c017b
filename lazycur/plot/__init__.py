"""Pictures of a result. All but `overview` draw on ``ax``, or a new figure, and return the axes."""

from typing import Any

import numpy as np

from lazycur._checks import check_count
from lazycur._errors import import_extra
from lazycur._results.base import Result
from lazycur._results.cur import CUR
from lazycur._results.hierarchical import Hierarchical
from lazycur._results.pca import PCA
from lazycur._results.report import TRUSTED_CORRELATION, ModeTrust
from lazycur._results.svd import SVD
from lazycur._units import format_bytes, format_passes
from lazycur.plot._along import draw_along, literal, names_of

__all__ = [
    "blocks",
    "chunk_map",
    "component",
    "convergence",
    "overview",
    "scores",
    "spectrum",
    "variance",
]

_READ, _CHOSEN = "#2166ac", "#d6604d"
_MAKERS: dict[type, str] = {
    Result: "pca, cur, svd",
    SVD: "svd, pca",
    PCA: "pca",
    Hierarchical: "hierarchical",
}
_LABELLED_SHARE = 1 / 20  # of the side; a smaller block has no room for its rank
_MOST_LABELLED_MODES = 20  # more bars are too narrow for a number each
_DECADE = 10
_PANEL_INCHES = (5.5, 2.8)


def _require(result: object, kinds: tuple[type, ...] = (Result, Hierarchical)) -> None:
    if not isinstance(result, kinds):
        makers = ", ".join(_MAKERS[kind] for kind in kinds)
        raise TypeError(f"give a result of {makers} or load, not a {type(result).__name__}")


def _axes(result: object, ax: Any, kinds: tuple[type, ...] = (Result, Hierarchical)) -> Any:
    _require(result, kinds)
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
    rows, columns = (literal(", ".join(axis.dims)) for axis in result._report.labels)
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

    tiles, (height, width) = result._held.matrix.tiles(), result.shape
    whole, compressed, ranks = [], [], []
    for rows, columns, rank in tiles:
        top, bottom, left, right = rows.start, rows.stop, columns.start, columns.stop
        corners = [(left, top), (right, top), (right, bottom), (left, bottom)]
        if rank is None:
            whole.append(corners)
            continue
        compressed.append(corners)
        ranks.append(rank)
        if min(right - left, bottom - top) >= _LABELLED_SHARE * max(height, width):
            ax.text(*np.mean(corners, axis=0), rank, ha="center", va="center", size="x-small")
    ax.add_collection(PolyCollection(whole, facecolors=_CHOSEN, linewidths=0))
    if ranks:
        drawn = PolyCollection(compressed, edgecolors="white", linewidths=0.3, cmap="Blues")
        # The ends of the colours are left unused, so that blocks show and numbers can be read.
        drawn.set(array=ranks, clim=(-max(ranks) / 4, 2 * max(ranks)))
        ax.figure.colorbar(ax.add_collection(drawn), label="rank").ax.set_ylim(0, max(ranks))
    title = f"{format_bytes(result.nbytes)}, error {result.error.value:.2g}"
    ax.set(xlim=(0, width), ylim=(height, 0), aspect="equal", title=title)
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
    ax.set(xlabel="read (% of a pass)", ylabel="relative Frobenius error")
    shown = np.array([*errors, error.high, error.best or error.value])
    shown = shown[np.isfinite(shown)]
    if error.value and shown.max() > _DECADE * shown.min():
        ax.set_yscale("log")
    else:  # from zero, or differences of no account would fill the picture
        ax.set_ylim(0, 1.1 * shown.max() or 1)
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
            ax.axhline(
                left_out * best / error, color="grey", linestyle=":", label="its least at this rank"
            )
    ax.set(xlabel="mode", ylabel="singular value", yscale="log" if len(s) else "linear")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False)
    return ax


def variance(result: PCA, ax: Any = None) -> Any:
    """Show each component's share of the variance, and their running total.

    After a sample, each bar has its 95% interval and its ``least_correlation``, and the bars of
    modes that may correlate with the true ones by less than 0.9 are hatched.
    """
    ax = _axes(result, ax, (PCA,))
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    shares, modes = result.explained_variance_ratio, np.arange(1, result.rank + 1)
    bars = ax.bar(modes, shares, color=_READ, label="each")
    ax.plot(modes, np.cumsum(shares), "o-", color=_CHOSEN, markersize=3, label="running total")
    ax.set(xlabel="mode", ylabel="share of the variance", title=f"{shares.sum():.1%} in all")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    if (trust := result._report.trust) is not None and not trust.is_exact:
        _show_trust(ax, bars, trust, shares / result.s.astype(float) ** 2)
    ax.legend(frameon=False)
    return ax


def _show_trust(ax: Any, bars: Any, trust: ModeTrust, per_square: Any) -> None:
    """Draw each mode's interval on its bar, with the bound on its correlation above."""
    low, high = trust.s_interval.T.astype(float) ** 2 * per_square
    modes = np.arange(1, len(low) + 1)
    ax.vlines(modes, low, high, color="0.15", linewidth=1, label="95% interval")
    for bar, mode, top, bound in zip(bars, modes, high, trust.least_correlation, strict=True):
        if bound < TRUSTED_CORRELATION:
            bar.set(hatch="///", edgecolor="white", linewidth=0)
        if len(modes) <= _MOST_LABELLED_MODES:
            text = f"{np.floor(100 * bound) / 100:.2f}"
            ax.annotate(text, (mode, top), (0, 2), textcoords="offset points", ha="center", size=7)
    ax.set_xlabel(
        f"mode, with its least correlation with the true one (hatched: under {TRUSTED_CORRELATION})"
        "\na smaller within= improves both bounds"
    )


def _mode_name(result: SVD, mode: int) -> str:
    """Name a mode, or refuse one that the result lacks."""
    check_count("mode", mode)
    if mode > result.rank:
        raise ValueError(f"this result has {result.rank} modes, so there is no mode {mode}")
    if isinstance(result, PCA):
        return f"mode {mode} ({result.explained_variance_ratio[mode - 1]:.1%})"
    return f"mode {mode}"


def _set_title(ax: Any, title: str, note: str) -> None:
    ax.set_title(f"{title}; {note}" if note else title)


def component(result: SVD, mode: int = 1, ax: Any = None) -> Any:
    """Show one component, counted from 1, as the columns' labels suit.

    Two dimensions give a map, and more give the map of the strongest plane. Names give bars for the
    largest entries. Anything else gives a curve.
    """
    _require(result, (SVD,))
    name, ax = _mode_name(result, mode), _axes(result, ax)
    note = draw_along(ax, result.labels.columns, np.asarray(result.Vh[mode - 1]), _READ)
    _set_title(ax, f"component of {name}", note)
    return ax


def scores(result: SVD, mode: int = 1, ax: Any = None) -> Any:
    """Show one mode's scores, as a curve or a map. Named rows are set against the next mode's."""
    _require(result, (SVD,))
    name, ax = _mode_name(result, mode), _axes(result, ax)

    def of(mode: int) -> Any:
        return np.asarray(result.U[:, mode - 1]) * result.s[mode - 1]

    if names_of(result.labels.rows) is None or result.rank == 1:
        _set_title(ax, f"scores of {name}", draw_along(ax, result.labels.rows, of(mode), _READ))
        return ax
    other = mode % result.rank + 1
    area = np.clip(1e4 / result.shape[0], 1, 20)  # in points squared; many must not hide each other
    ax.scatter(of(mode).real, of(other).real, area, _READ, linewidths=0, rasterized=True)
    ax.set(xlabel=name, ylabel=_mode_name(result, other), title="scores")
    return ax


def overview(result: Result | Hierarchical, modes: int = 3, figure: Any = None) -> Any:
    """Fill a figure with the pictures that suit a result, and return it.

    A PCA or an SVD gets its spectrum, and the components and scores of its first ``modes``.
    """
    _require(result)
    check_count("modes", modes)
    if figure is None:
        figure = import_extra("matplotlib.pyplot", "plot", "plotting").figure(layout="constrained")
    width, height = _PANEL_INCHES
    if not isinstance(result, SVD):
        first: Any = blocks if isinstance(result, Hierarchical) else spectrum
        figure.set_size_inches(3 * width, 1.5 * height)
        for draw, ax in zip((first, convergence, chunk_map), figure.subplots(1, 3), strict=True):
            draw(result, ax)
        return figure
    rows = 1 + min(modes, result.rank)
    figure.set_size_inches(2 * width, rows * height)
    *pairs, (left, right) = figure.subplots(rows, 2, squeeze=False)
    for mode, pair in enumerate(pairs, 1):
        component(result, mode, pair[0])
        scores(result, mode, pair[1])
    if isinstance(result, PCA):
        variance(result, left)
    else:
        convergence(result, left)
    spectrum(result, right)
    return figure
