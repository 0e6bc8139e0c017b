"""The cores of `lazycur.cur`: how ``U`` is computed once ``C`` and ``R`` are chosen.

Pass a core's ``name``, or an instance to set its options. Any core goes with any method.
"""

from lazycur.cores._auto import Auto
from lazycur.cores._base import CoreMethod
from lazycur.cores._intersection import Intersection
from lazycur.cores._projection import Projection
from lazycur.cores._sampled import CurPlus, Sampled, Unbiased

__all__ = ["Auto", "CoreMethod", "CurPlus", "Intersection", "Projection", "Sampled", "Unbiased"]
