"""The methods of `lazycur.cur` and `lazycur.svd`.

Pass a method's ``name``, or an instance to set its options.
"""

from lazycur.methods._adaptive import Adaptive
from lazycur.methods._auto import Auto
from lazycur.methods._base import Method
from lazycur.methods._block import Block
from lazycur.methods._cross.method import Cross
from lazycur.methods._deterministic import Deterministic
from lazycur.methods._greedy import Greedy
from lazycur.methods._leverage import Leverage
from lazycur.methods._optimal import Optimal
from lazycur.methods._passes.one_pass import OnePass
from lazycur.methods._psd.rpcholesky import RPCholesky
from lazycur.methods._psd.spsd import SPSD
from lazycur.methods._strips.method import Strips
from lazycur.methods._subspace.method import Subspace
from lazycur.methods._uniform import Uniform

__all__ = [
    "SPSD",
    "Adaptive",
    "Auto",
    "Block",
    "Cross",
    "Deterministic",
    "Greedy",
    "Leverage",
    "Method",
    "OnePass",
    "Optimal",
    "RPCholesky",
    "Strips",
    "Subspace",
    "Uniform",
]
