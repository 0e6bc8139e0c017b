"""Estimators for scikit-learn. They take lazy sources too, and never load one whole."""

from lazycur._errors import import_extra

import_extra("sklearn", "sklearn", "lazycur.sklearn")

from lazycur.sklearn._decomposition import PCA, TruncatedSVD  # noqa: E402
from lazycur.sklearn._kernel import KernelFeatures  # noqa: E402
from lazycur.sklearn._selector import ColumnSelector  # noqa: E402

__all__ = ["PCA", "ColumnSelector", "KernelFeatures", "TruncatedSVD"]
