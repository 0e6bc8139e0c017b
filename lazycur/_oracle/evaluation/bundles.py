"""Sending a function's calls to a cluster, several in a task if each is quick.

A task costs its scheduler and its client several milliseconds, which is more than many a call.
"""

import time
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lazycur._oracle.jobs import Order, Outcome, Started
from lazycur._oracle.source import Source

_TASK_SECONDS = 0.07  # ten times its own cost; longer ones leave workers idle as a step ends
_TASKS_PER_WORKER = 4  # under way, so that none waits for the client
_MOST_IN_TASK = 64  # calls; each that is under way holds its block


def _carry_out(orders: list[Order], source: Source) -> tuple[list[Outcome], float]:
    """Return the outcomes, and the seconds that they took."""
    start = time.perf_counter()
    outcomes = [order.on_worker(None, order.job.reduce, source) for order in orders]
    return outcomes, time.perf_counter() - start


@dataclass(eq=False)
class _Call:
    order: Order
    task: Any = None  #: a future, once it is sent
    others: list["_Call"] | None = None  #: all the calls of that task, in order
    outcome: Outcome | None = None


class Bundles:
    """The workers of a ``distributed.Client``, each of which has the function."""

    local = False

    def __init__(self, client: Any, source: Any) -> None:
        """``source`` is a future of it."""
        self._client, self._source = client, source
        self.workers = sum(client.nthreads().values())
        self._tasks_at_once = _TASKS_PER_WORKER * max(2, self.workers)
        self.slots = self._tasks_at_once
        self._entries_in_task = 1.0  # until some have been timed, each call goes alone
        self._unsent: list[_Call] = []
        self._sent: list[Any] = []

    def start(self, order: Order, alone: bool) -> Started:
        """Note a call. It is sent when some outcome is next waited for."""
        call = _Call(order.with_reducer(order.job.reduce, None))
        self._unsent.append(call)
        return Started(partial(self._result, call), partial(self._abandon, call))

    def _result(self, call: _Call) -> Outcome:
        if call.outcome is None:
            self._send(now=call.task is None)
            outcomes, seconds = call.task.result()
            calls = call.others or []
            for each, outcome in zip(calls, outcomes, strict=True):
                each.outcome, each.task, each.others = outcome, None, None
            speedup = _TASK_SECONDS / max(seconds, _TASK_SECONDS / _MOST_IN_TASK)
            self._entries_in_task = speedup * sum(each.order.job.size for each in calls)
            self.slots = self._tasks_at_once * int(np.clip(speedup * len(calls), 1, _MOST_IN_TASK))
        assert call.outcome is not None
        return call.outcome

    def _send(self, now: bool) -> None:
        """Send the calls that fill tasks, and fewer if a worker would be idle or it must be now."""
        self._sent = [task for task in self._sent if not task.done()]
        ends = np.cumsum([call.order.job.size for call in self._unsent])
        if not len(ends):
            return
        count = max(int(ends[-1] / self._entries_in_task), self.workers - len(self._sent), now)
        if not count:
            return
        if not self._sent:  # so that the workers finish together
            count += -count % max(self.workers, 1)
        numbers = (ends - 1) * min(count, ends[-1]) // ends[-1]
        for number in np.unique(numbers):
            calls = [self._unsent[at] for at in np.flatnonzero(numbers == number)]
            work = partial(_carry_out, [call.order for call in calls])
            self._sent.append(self._client.submit(work, self._source, pure=False))
            for call in calls:
                call.task, call.others = self._sent[-1], calls
        self._unsent = []

    def _abandon(self, call: _Call) -> Outcome | None:
        if call.task is not None:
            call.task.cancel()
        elif call.outcome is None:
            self._unsent.remove(call)
        return call.outcome
