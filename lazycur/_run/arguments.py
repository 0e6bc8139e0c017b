"""Checking what ``cur``, ``svd`` and ``plan`` are given."""

import math
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from lazycur import cores, methods
from lazycur._checks import check_above, check_count, check_tol
from lazycur._goal import Goal
from lazycur._oracle.constructors import as_oracle
from lazycur._oracle.limits import default_memory
from lazycur._oracle.oracle import Oracle, require_chunk_fit
from lazycur._units import parse_bytes, parse_passes

T = TypeVar("T", methods.Method, cores.CoreMethod)


def _by_name(module: Any, base: type[T]) -> dict[str, type[T]]:
    classes = (getattr(module, name) for name in module.__all__)
    return {cls.name: cls for cls in classes if cls is not base}


METHODS = _by_name(methods, methods.Method)
CORES = _by_name(cores, cores.CoreMethod)


def _instance(given: Any, argument: str, base: type[T], known: dict[str, type[T]]) -> T:
    if isinstance(given, type) and given in known.values():
        given = given()
    if isinstance(given, str) and given in known:
        return known[given]()
    if isinstance(given, base) and getattr(given, "name", None) in known:
        return given
    raise ValueError(
        f"{argument}={given!r} is not available here; give one of "
        f"{', '.join(map(repr, sorted(known)))}, or its class from lazycur.{argument}s"
    )


@dataclass(frozen=True)
class Resources:
    """A source, and the limits on working with it."""

    oracle: Oracle
    budget: float  #: in passes
    memory: int
    workdir: Path | None
    plain_array: bool = False  #: whether the source was given as a NumPy array, not as an oracle

    @classmethod
    def checked(
        cls,
        source: Any,
        budget: float | str | None,
        memory: int | str | None,
        workdir: str | os.PathLike[str] | None,
    ) -> "Resources":
        """Open the source and parse the limits."""
        oracle = as_oracle(source)
        if not isinstance(source, Oracle):
            oracle._source.unreported = oracle._source.opening
        require_chunk_fit(oracle._source)
        folder = None if workdir is None else Path(workdir).expanduser().resolve()
        if folder is not None and folder.exists() and not folder.is_dir():
            raise NotADirectoryError(f"workdir {workdir} is a file; give a directory")
        return cls(
            oracle,
            math.inf if budget is None else parse_passes(budget, oracle._source.pass_bytes),
            default_memory() if memory is None else parse_bytes(memory, "memory"),
            folder,
            type(source) is np.ndarray,
        )


@dataclass(frozen=True)
class Request:
    """What to compute, and how."""

    goal: Goal
    method: methods.Method
    core: cores.CoreMethod

    @classmethod
    def checked(cls, oracle: Oracle, goal: Goal, method: Any, core: Any = "auto") -> "Request":
        """Check the goal against the shape, and look up the method and the core."""
        kind = "cur" if goal.skeleton else "svd"
        able = {name: cls for name, cls in METHODS.items() if kind in cls._gives}
        if oracle._source.symmetric:
            goal = _with_equal_counts(goal)
        request = cls(
            _checked_goal(goal, oracle.shape),
            _instance(method, "method", methods.Method, able),
            _instance(core, "core", cores.CoreMethod, CORES),
        )
        if goal.lazy and not isinstance(request.core, cores.Auto):
            raise ValueError(
                f"core={request.core.name!r} would read what lazy=True leaves unread; drop one"
            )
        return request


def _with_equal_counts(goal: Goal) -> Goal:
    counts = {goal.n_rows, goal.n_columns} - {None}
    if len(counts) > 1:
        raise ValueError(
            f"a symmetric matrix's CUR has the same rows as columns, so n_rows={goal.n_rows} and "
            f"n_columns={goal.n_columns} cannot both hold; give one of them"
        )
    count = next(iter(counts), None)
    return replace(goal, n_rows=count, n_columns=count)


def _checked_goal(goal: Goal, shape: tuple[int, int]) -> Goal:
    m, n = shape
    if goal.rank is None and goal.tol is None:
        raise ValueError("give a rank, or a tol (the relative Frobenius error to reach), or both")
    if isinstance(goal.rank, float) and 0 < goal.rank < 1:
        raise TypeError(
            f"rank must be an integer, not {goal.rank}; for a tolerance, write tol={goal.rank}"
        )
    if goal.tol is not None:
        check_tol(goal.tol)
    counts: list[int | None] = []
    for name, count, most in (
        ("rank", goal.rank, min(m, n)),
        ("n_rows", goal.n_rows, m),
        ("n_columns", goal.n_columns, n),
    ):
        check_count(name, count, optional=True)
        if count is not None and count > most:
            raise ValueError(
                f"{name}={count} is too large for a {m} x {n} matrix; the most is {most}"
            )
        if count is not None and goal.rank is not None and count < goal.rank:
            raise ValueError(
                f"{name}={count} cannot give rank {goal.rank}; raise it, or lower the rank"
            )
        counts.append(None if count is None else int(count))
    rank, n_rows, n_columns = counts
    if rank is None and (n_rows or n_columns):  # they cap it
        rank = min(n_rows or m, n_columns or n)
    check_above("within", goal.within, 0)
    if goal.within < 1:
        raise ValueError(
            "within is the factor by which the error may exceed the best, so it must be at least "
            f"1; for {goal.within:.0%} more, write within={1 + goal.within:g}"
        )
    tol = goal.tol and float(goal.tol)
    return Goal(rank, tol, goal.skeleton, n_rows, n_columns, bool(goal.lazy), float(goal.within))
