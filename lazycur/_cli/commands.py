"""What each subcommand does. Each returns its summary as text and as plain data."""

import dataclasses
import math
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from lazycur._api.cur import cur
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
    return as_oracle(
        arguments.source,
        variable=arguments.variable,
        row_dims=arguments.row_dims,
        missing=arguments.missing,
        decode=not arguments.no_decode,
        psd=arguments.psd,
        chunks=arguments.chunks,
        storage_options=_storage(arguments, arguments.source),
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
    facts = {"kind": "svd" if isinstance(result, SVD) else "cur", "dtype": str(result.dtype)}
    return result.summary(), _plain(facts | {name: getattr(result, name) for name in names})


def _decompose(arguments: Namespace) -> Summary:
    from lazycur._results.location import check_target

    output = arguments.output
    if output:  # before the work, not after it
        check_target(output, arguments.overwrite, _storage(arguments, output))
    function: Callable[..., Result] = cur if arguments.command == "cur" else svd
    oracle, goal = _open(arguments), _goal(arguments)
    if arguments.center or arguments.scale:  # their statistics cost reads, so check the rest first
        plan_in_full(oracle, arguments, arguments.command, goal)
    oracle = _standardized(oracle, arguments)
    statistics = oracle.reads
    result = function(
        oracle, rng=arguments.seed, progress=_progress(arguments), **after(statistics, goal)
    )
    count_in(result, statistics)
    text, facts = _describe_result(result)
    if not output:
        return text, facts
    result.save(output, arguments.overwrite, storage_options=_storage(arguments, output))
    return f"{text}\nSaved to {redact(output)}", facts | {"output": redact(output)}


def _plan(arguments: Namespace) -> Summary:
    found = plan_in_full(
        _open(arguments), arguments, arguments.kind, _goal(arguments) | {"probe": arguments.probe}
    )
    return repr(found), _plain(found)


def _verify(arguments: Namespace) -> Summary:
    result = load(
        arguments.result,
        memory=arguments.memory,
        storage_options=_storage(arguments, arguments.result),
    )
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
    storage = _storage(arguments, arguments.source)
    if arguments.variable is None and holds_result(arguments.source, storage):
        return _describe_result(load(arguments.source, memory=1 << 20, storage_options=storage))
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
    "plan": _plan,
    "verify": _verify,
    "info": _info,
}
