"""Making a command's budget and counts cover the statistics that it reads first."""

import math
from argparse import Namespace
from dataclasses import replace
from typing import Any

from lazycur._api.plan import Plan, plan
from lazycur._api.standardize import standardize, statistics_reads
from lazycur._errors import BudgetError
from lazycur._oracle.oracle import Oracle
from lazycur._oracle.reads import Reads
from lazycur._results.base import Result
from lazycur._units import format_passes, parse_passes, round_up


def after(spent: Reads, goal: dict[str, Any]) -> dict[str, Any]:
    """Return the goal with what is left of its budget."""
    if goal["budget"] is None:
        return goal
    left = parse_passes(goal["budget"], spent.pass_bytes) - spent.fraction
    return goal | {"budget": max(left, math.ulp(0))}  # nothing left is refused as too little


def plan_in_full(oracle: Oracle, arguments: Namespace, kind: Any, goal: dict[str, Any]) -> Plan:
    """Plan the statistics and the decomposition, and refuse them before either is read."""
    if not (arguments.center or arguments.scale):
        return plan(oracle, kind=kind, **goal)
    first = statistics_reads(oracle, arguments.center, arguments.scale)
    note = f"The columns' statistics take {format_passes(first.fraction)} first."
    if goal.get("probe"):
        raise ValueError(
            "--probe would forecast for the matrix as it is, since its statistics are unread; drop "
            "--center and --scale, or probe lazycur.standardize(...) in Python"
        )
    view = standardize(oracle)  # it costs what the standardized matrix will
    try:
        found = plan(view, kind=kind, **after(first, goal))
    except BudgetError:
        unlimited: dict[str, Any] = goal | {"budget": None}
        enough = first + plan(view, kind=kind, **unlimited).reads
        given = format_passes(parse_passes(goal["budget"], first.pass_bytes))
        raise BudgetError(
            f"a budget of {given} is too small; budget={round_up(enough.fraction):g} works. {note}"
        ) from None
    return replace(
        found,
        note=f"{note} {found.note}",
        reads=first + found.reads,
        expected=first + found.expected,
        most=found.most and first + found.most,
    )


def count_in(result: Result, earlier: Reads) -> None:
    """Add to a result's counts what was read before its decomposition began."""
    history = tuple((passes + earlier.fraction, error) for passes, error in result.history)
    result._report = replace(result._report, reads=earlier + result.reads, history=history)
