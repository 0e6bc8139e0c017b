"""CUR and low-rank approximation of matrices too large to read."""

from lazycur import cores, methods
from lazycur._api.cur import cur
from lazycur._api.hierarchical import hierarchical
from lazycur._api.lstsq import double_sided_lstsq
from lazycur._api.maxvol import maxvol
from lazycur._api.pca import pca
from lazycur._api.plan import Plan, plan
from lazycur._api.standardize import Standardized, standardize
from lazycur._api.svd import svd
from lazycur._api.verify import verify
from lazycur._errors import (
    AccuracyWarning,
    BudgetError,
    EvaluationError,
    FormatError,
    MemoryLimitError,
    ReadError,
)
from lazycur._oracle.constructors import as_oracle, from_function, from_kernel
from lazycur._oracle.oracle import Oracle
from lazycur._oracle.reads import Reads
from lazycur._results.base import Result
from lazycur._results.cur import CUR
from lazycur._results.hierarchical import Hierarchical
from lazycur._results.loading import load
from lazycur._results.pca import PCA
from lazycur._results.psd import PsdCUR
from lazycur._results.report import ErrorEstimate, Status
from lazycur._results.svd import SVD
from lazycur._run.progress import Progress
from lazycur._version import __version__

__all__ = [
    "CUR",
    "PCA",
    "SVD",
    "AccuracyWarning",
    "BudgetError",
    "ErrorEstimate",
    "EvaluationError",
    "FormatError",
    "Hierarchical",
    "MemoryLimitError",
    "Oracle",
    "Plan",
    "Progress",
    "PsdCUR",
    "ReadError",
    "Reads",
    "Result",
    "Standardized",
    "Status",
    "__version__",
    "as_oracle",
    "cores",
    "cur",
    "double_sided_lstsq",
    "from_function",
    "from_kernel",
    "hierarchical",
    "load",
    "maxvol",
    "methods",
    "pca",
    "plan",
    "standardize",
    "svd",
    "verify",
]


def __getattr__(name: str) -> object:
    """Import the optional public modules on first use, so that ``lc.gallery`` just works."""
    if name in ("gallery", "plot", "sklearn", "testing"):
        import importlib

        return importlib.import_module(f"lazycur.{name}")
    raise AttributeError(f"module 'lazycur' has no attribute {name!r}")
