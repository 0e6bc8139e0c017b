"""What a result hands over to be saved."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from lazycur._linalg.tall import Tall
from lazycur._types import Array


class Layout(NamedTuple):
    """What one kind of result saves."""

    header: Mapping[str, Any]  #: it may name a later format than the first
    left: tuple[str, Tall] | None
    right: tuple[str, Tall] | None  #: saved transposed, so that it is wide
    small: Mapping[str, Array]
