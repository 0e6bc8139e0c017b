"""The statistics that the blocks of a dask array share, such as the mean in ``x - x.mean(0)``.

dask keeps nothing between requests, so each block of that array would compute the mean again, from
all of ``x``. Here such results are found in the graph, computed once, and put in place of their
tasks.

A *statistic* is a block that several blocks of the result need, of an array that is much smaller
both than one that it is computed from and than one that it is broadcast to. An *input* is a block
that is computed from no other computed block, which as a rule means that it is read from a store.
"""

import math
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import dask.core
import numpy as np

Key = Any
Graph = dict[Key, Any]

#: An array is much smaller than another from this ratio of sizes, as for a mean of two members.
_MUCH = 2
#: Neighbouring blocks are joined up to dask's own default for a block, in bytes.
_LARGEST_JOINED = 128 << 20
#: So many blocks, evenly spaced, show how many inputs a block needs.
_SAMPLED_BLOCKS = 8


class _Array(NamedTuple):
    """One of the arrays in a graph."""

    name: str
    size: int  #: in entries
    block_size: int  #: of its largest block
    itemsize: int


def _declared(name: str, layer: Any) -> _Array | None:
    """Return the array that a layer of a graph makes, if dask has recorded its shape."""
    facts = layer.collection_annotations or {}
    size, block_size = (math.prod(facts.get(key, [math.nan])) for key in ("shape", "chunksize"))
    if math.isnan(size + block_size) or facts.get("dtype") is None:
        return None
    return _Array(name, size, block_size, np.dtype(facts["dtype"]).itemsize)


def _may_have_statistics(array: Any) -> bool:
    """Rule out most arrays without listing their tasks, which is slow if there are many."""
    layers = getattr(array.dask, "layers", {})
    declared = ((_declared(name, layer), layer) for name, layer in layers.items())
    small = (_MUCH * a.size <= array.size if a else len(layer) > 1 for a, layer in declared)
    return array.npartitions > 1 and any(small)


def _in_order(needs: dict[Key, set[Key]]) -> dict[Key, set[Key]]:
    """Return tasks with their dependencies, each after those that it needs."""
    return {key: needs[key] for key in dask.core.toposort(needs, dependencies=needs)}


def _shared(tasks: dict[Key, set[Key]], blocks: Sequence[Key]) -> set[Key]:
    """Return those of some tasks, given in order, that more than one of the blocks needs."""
    served = {block: block for block in blocks}  # None stands for several
    for key in reversed(tasks):
        for need in tasks[key]:
            if served.setdefault(need, served[key]) != served[key]:
                served[need] = None
    return {key for key, block in served.items() if block is None}


def _arrays_by_block(array: Any) -> dict[Key, _Array]:
    """Return the array that each block in the graph is part of.

    Blocks of unrecorded size, such as a data frame's partitions, are taken to be like the result's.
    """
    block_size = math.prod(array.chunksize)
    found: dict[Key, _Array] = {}
    for name, layer in getattr(array.dask, "layers", {}).items():
        blocks = [key for key in layer if isinstance(key, tuple)]
        declared, counts = _declared(name, layer), Counter(key[0] for key in blocks)
        guessed = {
            n: _Array(n, c * block_size, block_size, array.itemsize) for n, c in counts.items()
        }
        found |= {key: declared or guessed[key[0]] for key in blocks}
    return found


class Statistics:
    """Finds an array's statistics, says what they cost, and holds them once they are computed."""

    def __init__(self, array: Any) -> None:
        self._array, self._lock = array, threading.Lock()
        #: The statistics that have been computed.
        self.values: dict[Key, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Statistics, (self._array,), {"values": self.values}

    @cached_property
    def _graph(self) -> Graph:
        # compute() would list every key of the array again for each request.
        return dict(self._array.__dask_graph__())

    @cached_property
    def _blocks(self) -> list[Key]:
        return list(dask.core.flatten(self._array.__dask_keys__()))

    @cached_property
    def _arrays(self) -> dict[Key, _Array]:
        return _arrays_by_block(self._array)

    def _needs(self, keys: Iterable[Key], known: Collection[Key] = ()) -> dict[Key, set[Key]]:
        """Return the tasks that ``keys`` need, with their dependencies, stopping at ``known``."""
        needs: dict[Key, set[Key]] = {}
        waiting = list(keys)
        while waiting:
            if (key := waiting.pop()) not in needs:
                needs[key] = set() if key in known else dask.core.get_dependencies(self._graph, key)
                needs[key] = needs[key] - {key}  # a persisted block is a future of its own name
                waiting += needs[key]
        return needs

    def subgraph(self, keys: Sequence[Key], values: Mapping[Key, Any]) -> Graph:
        """Return the graph of some blocks, with ``values`` in place of the statistics' tasks."""
        graph = {key: values.get(key, self._graph[key]) for key in self._needs(keys, values)}
        # Optimising joins a slice to the read before it, as compute() does.
        return dict(self._array.__dask_optimize__(graph, list(keys)))

    def _inputs(self, keys: Sequence[Key], known: Collection[Key]) -> set[Key]:
        """Return the inputs that one request for some blocks reads."""
        tasks = _in_order(self._needs(keys, known))
        inputs, computed = set(), {key for key in tasks if key in known}
        for key, needs in tasks.items():
            if key in computed or not computed.isdisjoint(needs):
                computed.add(key)
            elif key in self._arrays and dask.core.istask(self._graph[key]):
                inputs.add(key)
                computed.add(key)
        return inputs

    @cached_property
    def _stages(self) -> list[list[Key]]:
        """The statistics, in groups that need only earlier ones, as a variance needs a mean.

        Asked for both at once, dask would hold all the inputs until it had the mean.
        """
        if not _may_have_statistics(self._array):
            return []
        arrays, tasks = self._arrays, _in_order(self._needs(self._blocks))
        uses = Counter((need, arrays[key]) for key in tasks if key in arrays for need in tasks[key])
        broadcast = _shared(tasks, self._blocks).intersection(
            key
            for (key, user), count in uses.items()
            if key in arrays
            and _MUCH * arrays[key].size <= user.size
            and _MUCH * arrays[key].block_size <= count * user.block_size  # no mere concatenation
        )
        largest: dict[Key, int] = {}  # of the arrays that a task is computed from, or is part of
        after: dict[Key, int] = {}  # the stages that a task's value needs
        stages = defaultdict(list)
        for key, needs in tasks.items():
            size = arrays[key].size if key in arrays else 0
            largest[key] = max([size, *(largest[need] for need in needs)])
            after[key] = max((after[need] for need in needs), default=0)
            if key in broadcast and _MUCH * size <= largest[key]:
                stages[after[key]].append(key)
                after[key] += 1
        return [stages[number] for number in sorted(stages)]

    @cached_property
    def keys(self) -> set[Key]:
        """The statistics."""
        return {key for stage in self._stages for key in stage}

    @cached_property
    def nbytes(self) -> int:
        """The memory that the statistics take."""
        counts = Counter(self._arrays[key] for key in self.keys)
        return sum(min(a.size, count * a.block_size) * a.itemsize for a, count in counts.items())

    def _read_for(self, keys: Sequence[Key], known: Collection[Key]) -> int:
        return sum(self._arrays[key].block_size for key in self._inputs(keys, known))

    @cached_property
    def _pass_size(self) -> int:
        """The entries that one pass reads, once the statistics are known."""
        return max(self._read_for(self._blocks, self.keys), int(self._array.size))

    @cached_property
    def _stage_passes(self) -> list[float]:
        read = (self._read_for(stage, self.keys.difference(stage)) for stage in self._stages)
        return [entries / self._pass_size for entries in read]

    @property
    def passes_due(self) -> float:
        """The passes that computing the statistics will take; none once that is done."""
        return 0 if self.values else sum(self._stage_passes)

    def compute(self, get: Callable[[Graph, list[Key]], Any]) -> float:
        """Compute the statistics, unless that has been done, and return the passes that it took."""
        with self._lock:
            passes, values = self.passes_due, dict(self.values)
            for stage in () if values else self._stages:
                values.update(zip(stage, get(self.subgraph(stage, values), stage), strict=True))
            self.values = values
        return passes

    def repeats(self) -> float:
        """Return about how often each input is read, if the blocks are computed one by one."""
        count = len(self._blocks)
        sample = self._blocks[:: -(-count // _SAMPLED_BLOCKS)]
        read = sum(self._read_for([key], self.values) for key in sample) / len(sample) * count
        return 1 if read <= self._array.size else min(read / self._pass_size, count)

    def joined_chunks(self) -> tuple[tuple[int, ...], ...]:
        """Return the array's chunks, with neighbours joined if they are cut from the same input.

        xarray cuts ``x.groupby("time.month") - climatology`` into single months, each of which
        would read a whole block of ``x``.
        """
        chunks = list(self._array.chunks)
        for axis, lengths in enumerate(chunks):
            across = math.prod(max(other) for other in chunks[:axis] + chunks[axis + 1 :])
            joined: list[int] = []
            common: set[Key] = set()
            for number, length in enumerate(lengths):
                position = (number * (other == axis) for other in range(len(chunks)))
                inputs = self._inputs([(self._array.name, *position)], self.keys)
                common &= inputs
                largest = max((self._arrays[key].block_size for key in common), default=0)
                room = min(largest, _LARGEST_JOINED // self._array.itemsize)
                if common and (joined[-1] + length) * across <= room:
                    joined[-1] += length
                else:
                    joined.append(length)
                    common = inputs
            chunks[axis] = tuple(joined)
        return tuple(chunks)
