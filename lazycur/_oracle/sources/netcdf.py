"""NetCDF's data model, as whichever library has the file open describes it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from lazycur._oracle.source import Source
from lazycur._oracle.sources.container import Container
from lazycur._oracle.sources.conventions import with_default_fill
from lazycur._oracle.sources.stored import Metadata, Options
from lazycur._types import DType


@dataclass(frozen=True)
class Variable:
    """A variable, with the numbers as they are stored."""

    dims: Sequence[str] | None
    attrs: Mapping[str, Any]
    array: Any  #: has a shape and a dtype, and takes slices
    #: Makes the source of ``array``.
    open: Callable[[Any, Metadata, Options], Source]

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of its dimensions."""
        return tuple(self.array.shape)

    @property
    def dtype(self) -> DType:
        """The stored type."""
        dtype: DType = self.array.dtype
        return dtype

    def __getitem__(self, region: Any) -> Any:
        return self.array[region]


@dataclass(frozen=True)
class Group:
    """A group, whose members are described only when they are asked for."""

    attrs: Mapping[str, Any]
    dimensions: Collection[str]
    members: Mapping[str, Callable[[], "Variable | Group"]] = field(repr=False)


class NetcdfContainer(Container):
    """The groups and variables of one file."""

    def __init__(self, root: Group, description: str) -> None:
        super().__init__(description)
        self._nodes: dict[str, Variable | Group | None] = {"": root}

    def node(self, path: str) -> Variable | Group | None:
        """Return a variable or a group."""
        path = path.strip("/")
        if path not in self._nodes:
            above, _, name = path.rpartition("/")
            group = self.node(above)
            describe = group.members.get(name) if isinstance(group, Group) else None
            self._nodes[path] = describe() if describe else None
        return self._nodes[path]

    def children(self, path: str) -> list[str]:
        """List a group's variables and groups."""
        group = self.node(path)
        return list(group.members) if isinstance(group, Group) else []

    def defines(self, group: str, dim: str) -> bool:
        """Tell whether a group has a dimension of its own."""
        node = self.node(group)
        return isinstance(node, Group) and dim in node.dimensions

    def attrs(self, node: Any) -> Mapping[str, Any]:
        """Return a node's attributes, with a variable's default fill."""
        if isinstance(node, Variable):
            return with_default_fill(node.attrs, node.dtype)
        return dict(node.attrs)

    def dims(self, array: Variable) -> Sequence[str] | None:
        """Return a variable's dimensions."""
        return array.dims

    def dense_source(self, array: Variable, metadata: Metadata, options: Options) -> Source:
        """Return the source of a variable."""
        return array.open(array.array, replace(metadata, as_written=True), options)
