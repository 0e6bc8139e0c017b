"""What each subcommand does. Each returns its summary as text and as plain data."""

import dataclasses
import math
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from lazycur._api.cur import cur
from lazycur._api.pca import pca
from lazycur._api.plan import plan
from lazycur._api.standardize import standardize
from lazycur._api.svd import svd
from lazycur._api.verify import verify
from lazycur._cli.costs import after, count_in, plan_in_full
from lazycur._oracle.constructors import as_oracle
from lazycur._oracle.oracle import Oracle
from lazycur._oracle.reads import Reads
from lazycur._oracle.retry import redact
from lazycur._results.base import Result
from lazycur._results.cur import CUR
from lazycur._results.display import as_text
from lazycur._results.hierarchical import Hierarchical
from lazycur._results.loading import holds_result, load
from lazycur._results.pca import PCA
from lazycur._results.psd import PsdCUR
from lazycur._results.svd import SVD
from lazycur._units import format_bytes

Summary = tuple[str, dict[str, Any]]

_GOAL = (
    "rank",
    "tol",
    "within",
    "method",
    "n_columns",
    "n_rows",
    "core",
    "passes",
    "lazy",
    "budget",
    "memory",
    "workdir",
)


def _plain(value: Any) -> Any:
    """Return something that JSON can hold."""
    if isinstance(value, Reads):
        return dataclasses.asdict(value) | {"fraction": value.fraction}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {
            field.name: _plain(getattr(value, field.name)) for field in dataclasses.fields(value)
        }
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, np.ndarray):
        return _plain((value if value.dtype.kind in "biuf" else value.astype(str)).tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _storage(arguments: Namespace, path: str) -> dict[str, Any] | None:
    return dict(arguments.storage_option) if "://" in path else None


def _progress(arguments: Namespace) -> bool | None:
    return False if arguments.quiet else None


def _open(arguments: Namespace) -> Oracle:
    names = arguments.source
    return as_oracle(
        names[0] if len(names) == 1 else [name if "://" in name else Path(name) for name in names],
        variable=arguments.variable,
        row_dims=arguments.row_dims,
        missing=arguments.missing,
        decode=not arguments.no_decode,
        psd=arguments.psd,
        chunks=arguments.chunks,
        storage_options=_storage(arguments, names[0]),
        strict=arguments.strict,
    )


def _standardized(oracle: Oracle, arguments: Namespace) -> Oracle:
    if not (arguments.center or arguments.scale):
        return oracle
    # One fixed sample, so that verify sees the matrix that was decomposed.
    return standardize(
        oracle,
        center=arguments.center,
        scale=arguments.scale,
        memory=arguments.memory,
        rng=0,
        progress=_progress(arguments),
    )


def _goal(arguments: Namespace) -> dict[str, Any]:
    goal = {name: value for name, value in vars(arguments).items() if name in _GOAL}
    if goal.get("lazy") and getattr(arguments, "output", None):
        goal["lazy"] = False  # saving would read the factor all the same, outside the budget
    return goal


def _describe_hierarchical(result: Hierarchical) -> Summary:
    names = ["shape", "rank", "method", "status", "error", "reads", "nbytes"]
    facts = {"kind": "hierarchical", "dtype": str(result.dtype)}
    return result.summary(), _plain(facts | {name: getattr(result, name) for name in names})


def _describe_result(result: Result | Hierarchical) -> Summary:
    if isinstance(result, Hierarchical):
        return _describe_hierarchical(result)
    names = ["shape", "rank", "method", "status", "error", "reads", "missing_fraction"]
    names += ["s"] if isinstance(result, SVD) else []
    names += (
        ["core", "row_indices", "column_indices", "row_labels", "column_labels"]
        if isinstance(result, CUR)
        else []
    )
    names += ["trace_error"] if isinstance(result, PsdCUR) else []
    names += ["explained_variance", "explained_variance_ratio"] if isinstance(result, PCA) else []
    kind = "pca" if isinstance(result, PCA) else "svd" if isinstance(result, SVD) else "cur"
    facts = {"kind": kind, "dtype": str(result.dtype)}
    return result.summary(), _plain(facts | {name: getattr(result, name) for name in names})


def _treatment(arguments: Namespace) -> dict[str, Any]:
    """Return the keywords for the preprocessing of a PCA."""
    weights = arguments.weights
    if weights not in (None, "coslat"):
        if not weights.endswith(".npy"):
            raise ValueError(f"--weights takes coslat or a .npy file, not {weights!r}")
        weights = np.load(weights)
    return {"center": not arguments.no_center, "scale": bool(arguments.scale), "weights": weights}


def _pca(arguments: Namespace) -> Result:
    options = _goal(arguments) | _treatment(arguments)
    return pca(_open(arguments), rng=arguments.seed, progress=_progress(arguments), **options)


def _cur_or_svd(arguments: Namespace) -> Result:
    function: Callable[..., Result] = cur if arguments.command == "cur" else svd
    oracle, goal = _open(arguments), _goal(arguments)
    if arguments.center or arguments.scale:  # their statistics cost reads, so check the rest first
        plan_in_full(oracle, arguments, arguments.command, goal)
    opening = oracle.reads  # as in Python, the check of a valid range is outside the budget
    oracle = _standardized(oracle, arguments)
    statistics = oracle.reads - opening
    result = function(
        oracle, rng=arguments.seed, progress=_progress(arguments), **after(statistics, goal)
    )
    count_in(result, statistics)
    return result


def _decompose(arguments: Namespace) -> Summary:
    from lazycur._cli.outputs import check_output, write_output  # it imports zarr, which is slow

    output = arguments.output
    if output:  # before the work, not after it
        check_output(arguments, _storage(arguments, output))
    result = _pca(arguments) if arguments.command == "pca" else _cur_or_svd(arguments)
    text, facts = _describe_result(result)
    if not output:
        return text, facts
    done = write_output(result, arguments, _storage(arguments, output))
    return f"{text}\n{done}", facts | {"output": redact(output)}


def _plan(arguments: Namespace) -> Summary:
    oracle, goal = _open(arguments), _goal(arguments) | {"probe": arguments.probe}
    if arguments.kind == "pca":
        found = plan(oracle, kind="pca", **goal, **_treatment(arguments))
    elif arguments.no_center or arguments.weights:
        raise ValueError("--no-center and --weights are for --kind pca; drop them")
    else:
        found = plan_in_full(oracle, arguments, arguments.kind, goal)
    return repr(found), _plain(found)


def _load(arguments: Namespace) -> Result | Hierarchical:
    storage = _storage(arguments, arguments.result)
    return load(arguments.result, memory=arguments.memory, storage_options=storage)


def _export(arguments: Namespace) -> Summary:
    from lazycur._cli.outputs import export

    done = export(_load(arguments), arguments.output, arguments.overwrite, arguments.factor)
    return done, {"output": arguments.output}


def _plot(arguments: Namespace) -> Summary:
    from lazycur._cli.outputs import draw

    return draw(_load(arguments), arguments), {"output": arguments.output}


def _verify(arguments: Namespace) -> Summary:
    result = _load(arguments)
    if isinstance(result, PCA) and (arguments.center or arguments.scale):
        raise ValueError("a PCA applies its own preprocessing; drop --center and --scale")
    oracle = _standardized(_open(arguments), arguments)
    error = verify(oracle, result, memory=arguments.memory, progress=_progress(arguments))
    facts = [
        ("error", f"{error.value:.4g}"),
        ("largest entry", f"{error.max_abs:.4g}"),
        ("estimate was", str(result.error)),
        ("read", str(oracle.reads)),
    ]
    found = {"error": error, "estimate": result.error, "reads": oracle.reads}
    return as_text("Exact error", facts), _plain(found)


def _info(arguments: Namespace) -> Summary:
    path, *others = arguments.source
    storage = _storage(arguments, path)
    is_one = not others and "*" not in path and arguments.variable is None
    if is_one and holds_result(path, storage):
        return _describe_result(load(path, memory=1 << 20, storage_options=storage))
    oracle = _open(arguments)
    source = oracle._source
    rows, columns = (dict(zip(axis.dims, axis.shape, strict=True)) for axis in source.labels())
    grid = source.grid.rows.count, source.grid.columns.count
    shown = [
        ("matrix", "{} x {} {}".format(*oracle.shape, oracle.dtype)),
        ("rows", ", ".join(f"{dim} ({size})" for dim, size in rows.items())),
        ("columns", ", ".join(f"{dim} ({size})" for dim, size in columns.items())),
        ("chunks", "{} x {}, in a grid of {} x {}".format(*oracle.chunks, *grid)),
        ("one pass", format_bytes(source.pass_bytes)),
    ]
    facts: dict[str, Any] = {
        "kind": "source",
        "shape": oracle.shape,
        "dtype": str(oracle.dtype),
        "chunks": oracle.chunks,
    }
    facts |= {"grid": grid, "row_dims": rows, "column_dims": columns, "bytes": source.pass_bytes}
    return as_text(source.describe(), shown), _plain(facts)


COMMANDS: dict[str, Callable[[Namespace], Summary]] = {
    "cur": _decompose,
    "svd": _decompose,
    "pca": _decompose,
    "plan": _plan,
    "verify": _verify,
    "info": _info,
    "export": _export,
    "plot": _plot,
}
