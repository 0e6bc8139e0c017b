"""The one comparison of labels, which allows for the changes of type that storing them makes."""

from contextlib import suppress
from typing import Any

import numpy as np

from lazycur._oracle.label_types import label_values
from lazycur._types import Array


def _plain(labels: Any) -> Array:
    """Return labels as an array, with any times in UTC."""
    if np.asarray(labels).dtype == object and np.ndim(labels) == 1:
        with suppress(ImportError):
            import pandas

            labels = pandas.Index(np.asarray(labels), tupleize_cols=False).infer_objects()
    return np.asarray(labels.tz_convert(None) if getattr(labels, "tz", None) else labels)


def _is_text(labels: Array) -> bool:
    texts = (isinstance(label, str | bytes) for label in labels.flat)
    return labels.dtype.kind in "UST" or (labels.dtype == object and any(texts))


def comparable(ours: Any, theirs: Any) -> tuple[Array, Array]:
    """Return two sets of labels in a form in which ``==`` tells whether they mean the same.

    Numbers in single and double precision meet in single. Where either set is text, both become
    text, since that is how labels of other types are stored; but "1" is not the integer 1.
    """
    ours, theirs = _plain(ours), _plain(theirs)
    kinds = {ours.dtype.kind, theirs.dtype.kind}
    if kinds == {"f"} and ours.dtype != theirs.dtype:
        return ours.astype(np.float32), theirs.astype(np.float32)
    if (_is_text(ours) or _is_text(theirs)) and not kinds & set("iu"):
        return label_values(ours.astype(object)), label_values(theirs.astype(object))
    return ours, theirs


def same_labels(ours: Any, theirs: Any) -> bool:
    """Tell whether two sets hold the same labels in the same order. NaN equals NaN here."""
    ours, theirs = comparable(ours, theirs)
    if ours.shape == theirs.shape:
        with suppress(TypeError):  # times of different calendars
            return bool(np.all((ours == theirs) | ((ours != ours) & (theirs != theirs))))
    return False
