"""Turning group labels into keys, so that equal labels get equal keys in every process."""

import re
from typing import Any

from torch_gen_est.base.errors import refusal
from torch_gen_est.rows.hashing import object_key

# The default repr of an object holds its address, which differs between processes.
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+>")


def label_keys(labels: Any) -> list[int]:
    """One key per label.

    >>> len(set(label_keys([3, 3.0, "3"])))
    2
    """
    values = labels.tolist() if hasattr(labels, "tolist") else labels
    if isinstance(values, int | float | str):  # The user has squeezed a single row's label.
        values = [values]
    return [object_key(_canonical(value)) for value in values]


def _canonical(label: Any) -> Any:
    """The label in a form such that equal labels have the same ``repr``, which is what is hashed.

    Missing labels are refused, and so are objects whose ``repr`` is only their address.
    """
    if hasattr(label, "tolist"):
        label = label.tolist()
    if isinstance(label, list | tuple):
        return tuple(map(_canonical, label))
    equals_itself = (label == label) is True  # NaN does not, and nor do pandas' NA and NaT.
    if label is None or not equals_itself:
        raise refusal(
            f"groups= has a missing label ({label!r})",
            "give each row without a group a label of its own, or all of them a common one",
        )
    if isinstance(label, bool) or (isinstance(label, float) and label.is_integer()):
        return int(label)
    if not isinstance(label, str | bytes) and _ADDRESS.search(repr(label)):
        raise refusal(
            f"groups= has labels of type {type(label).__name__}, which cannot be recognised in "
            "another process or after a resume",
            "label groups with numbers, strings, or tuples of them",
        )
    return label
