"""Type aliases shared by every layer."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
DType: TypeAlias = np.dtype[Any]
#: Checked positions along one axis: distinct integers, or a slice with explicit bounds and no step.
Index: TypeAlias = slice | Array
#: Positions as users give them.
IndexLike: TypeAlias = int | slice | Sequence[int] | Array
#: A NumPy array, or a SciPy sparse array where the reader was told that one is welcome.
Block: TypeAlias = Any
SeedLike: TypeAlias = (
    int | Sequence[int] | np.random.SeedSequence | np.random.Generator | np.random.BitGenerator
) | None
