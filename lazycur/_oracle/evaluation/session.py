"""A run's reading of a function: each job is answered from the memo and by calls for the rest."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from lazycur._oracle.evaluation.memo import Memo, groups_of
from lazycur._oracle.indices import length, take
from lazycur._oracle.jobs import Job, Order
from lazycur._oracle.reads import Ledger
from lazycur._oracle.session import IN_FLIGHT_SHARE, Session, Sides, View
from lazycur._oracle.source import LARGEST_CALL, Source
from lazycur._types import Array

_CHECKED_ENTRIES = 8  # of a batch that a resumed run checks, in place of all of it
_flat = itertools.chain.from_iterable


def session_for(
    source: Source, ledger: Ledger, memory: int, *, remembers: bool = False, **options: Any
) -> Session:
    """Return the session that suits a source. If it ``remembers``, it keeps a function's values."""
    if source.expensive and source.reads_blocks:
        return FunctionSession(source, ledger, memory, remembers, **options)
    return Session(source, ledger, memory, **options)


class FunctionSession(Session):
    """Only the calls are counted, checkpointed and sent to workers. Jobs are reduced here."""

    def __init__(
        self, source: Source, ledger: Ledger, memory: int, remembers: bool, **options: Any
    ) -> None:
        super().__init__(source, ledger, memory, **options)
        self._memo = Memo(source, self.cache.capacity if remembers else 0)
        self.reduces_here = self._memo.is_required or self._memo.holds_all
        if self._memo.holds_all:
            size, side = source.grid.size, source.grid.shape[0]
            self.most_cost = (size + side) / 2 if source.symmetric else size

    @property
    def cache_room(self) -> float:
        """The entries that the memo can hold."""
        return self._memo.capacity // self.source.dtype.itemsize

    @property
    def cached(self) -> int:
        """The entries that can be read again for nothing."""
        return self._memo.entries

    def logged_entries(self, entries: float) -> float:
        """Return how many of so many evaluations a checkpoint would hold."""
        return entries if self._memo.is_required else min(entries, self.cache_room)

    def run(self, jobs: Iterable[Job], view: View) -> Iterator[tuple[Job, tuple[Array, ...]]]:
        """Yield each job with its values, in order."""
        if view.many and self._memo.only_shares:  # with no waves, workers never wait for the caller
            yield from super().run(jobs, view)
            return
        sides, groups = Sides(view, self.source.grid), groups_of(jobs)
        room = self.memory * IN_FLIGHT_SHARE // self.source.held_bytes(LARGEST_CALL)
        at_once = max(1, min(self._executor.slots, int(room)))
        while self._memo.is_used(self.spent / self.source.grid.size):
            if not (wave := list(itertools.islice(groups, at_once))):
                return
            if any(job.parts for job in _flat(wave)):
                groups = itertools.chain(wave, groups)
                break
            orders = [[self._order(job, sides)[0] for job in group] for group in wave]
            blocks = self._evaluate([[order.job for order in group] for group in orders])
            for job, order, block in zip(_flat(wave), _flat(orders), blocks, strict=True):
                order.block, order.scale = block, self.scale if self.peak else None
                yield job, self._checked(job, order.carry_out())
        yield from super().run(_flat(groups), view)

    def _evaluate(self, groups: list[list[Job]]) -> list[Array]:
        """Return the values of all the jobs, as the function gives them."""
        with self._memo.undone_on_failure():
            answers = [self._memo.answer(group) for group in groups]
            calls = _flat(answer.calls for answer in answers)
            for call, (values,) in super().run(calls, View(keep_gaps=True, raw=True)):
                block, place = call.tag
                block[place] = values
        return [block for answer in answers for block in answer.complete()]

    def _spot_check(self, order: Order) -> Callable[[], Array] | None:
        return partial(self._first_entries, order) if self.source.batch else None

    def _first_entries(self, order: Order) -> Array:
        """Evaluate the start of a call, which tells whether the function has changed."""
        call = order.job
        columns = take(call.columns, slice(0, min(length(call.columns), _CHECKED_ENTRIES)))
        rows = take(call.rows, slice(0, length(columns) if call.pointwise else 1))
        first = replace(order, job=Job(rows, columns, pointwise=call.pointwise))
        outcome = self._executor.start(first, True).result()
        self._count(first, first.job.size, outcome)
        assert outcome.values is not None
        return outcome.values[0]
