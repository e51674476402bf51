"""Matching a list in ``groups=`` or ``folds=`` to the rows, and giving labels keys."""

import operator
import re
from collections.abc import Callable, Sequence, Sized
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.utils.data import Subset

from torch_gen_est.base.errors import Notices, refusal
from torch_gen_est.rows.hashing import object_key

# The default repr of an object holds its address, which differs between processes.
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+>")
_UNDER_SUBSET = "the data set under a Subset"


class Reading(NamedTuple):
    """One thing that a list of labels may be a list for.

    Attributes:
        name: How a message refers to it.
        length: How many labels such a list has.
        places: Pairs of an index of the loader's data set and the position of its label.
    """

    name: str
    length: int
    places: list[tuple[int, int]]


def listed_indices(holder: Any) -> list[int] | None:
    """The indices that a sampler or a ``Subset`` holds, or None if it shows no list of them."""
    for indices in (holder, getattr(holder, "indices", None)):
        if isinstance(indices, Tensor | np.ndarray | list | tuple | range):
            with suppress(TypeError, ValueError):
                return [operator.index(index) for index in indices]
    return None


def readings(dataset: Any, rows: int, sampled: Sequence[int] | None) -> list[Reading]:
    """List what labels may be given for, beginning with the loader's data set of so many rows.

    The others are the rows that the sampler draws, and each data set under a ``Subset``.
    """
    found = [Reading("a data set", rows, list(enumerate(range(rows))))]
    if sampled and all(-rows <= index < rows for index in sampled):
        places = [(index % rows, position) for position, index in enumerate(sampled)]
        found.append(Reading("the sampler's indices", len(sampled), places))
    positions = list(range(rows))
    while isinstance(dataset, Subset) and isinstance(dataset.dataset, Sized):
        indices = listed_indices(dataset)
        if indices is None or len(indices) != len(dataset) or max(positions) >= len(indices):
            break
        positions, dataset = [indices[position] for position in positions], dataset.dataset
        found.append(Reading(_UNDER_SUBSET, len(dataset), list(enumerate(positions))))
    return found


def match_list(
    labels: Any,
    options: Sequence[Reading],
    argument: str,
    as_numbers: Callable[[list[Any]], list[int]],
) -> list[tuple[int, int]]:
    """Pair indices of the loader's data set with their labels, going by the labels' count.

    A list as long as the loader's data set is for that data set, whatever else is as long.

    Args:
        argument: The name of the option that gave the labels.
        as_numbers: Turns labels into the numbers that stand for them in the pairs.
    """
    values = labels.tolist() if hasattr(labels, "tolist") else list(labels)
    own, *others = options
    fitting = [own] if own.length == len(values) else [r for r in others if r.length == len(values)]
    remedy = f"give one label for each of the {own.length} rows of the training set, in its order"
    if not fitting:
        remedy += ", also for those that a sampler leaves out"
        remedy += "".join(f"; or {other.length} labels, for {other.name}" for other in others)
        raise refusal(
            f"{argument}= has {len(values)} labels for a data set of {own.length} rows", remedy
        )
    matches = []
    for reading in fitting:
        keys = as_numbers([values[position] for _, position in reading.places])
        matches.append([(index, key) for (index, _), key in zip(reading.places, keys, strict=True)])
    if any(match != matches[0] for match in matches):
        names = " or for ".join(reading.name for reading in fitting)
        raise refusal(
            f"the {len(values)} labels of {argument}= may be for {names}, which differ", remedy
        )
    return matches[0]


def warn_of_order(labels: Any, options: Sequence[Reading], argument: str, notices: Notices) -> None:
    """Warn if the labels in the option named ``argument`` may be meant in another order."""
    if _depends_on_order(labels, options):
        notices.warn(
            f"order of {argument}",
            f"The {len(labels)} labels of {argument}= are taken to be in the order of the loader's "
            "Subset, but the data set under it is as long. If they are in that one's order, other "
            "rows are held out together than you meant: give the loader that data set itself, with "
            "the Subset's indices as its sampler. If they are in the Subset's order, say so by "
            "giving the loader ConcatDataset([subset]).",
        )


def _depends_on_order(labels: Any, options: Sequence[Reading]) -> bool:
    """Whether ``labels`` give other groups in a ``Subset``'s order than in its data set's."""
    own, *others = options
    rivals = [one for one in others if (one.name, one.length) == (_UNDER_SUBSET, own.length)]
    if not rivals or len(labels) != own.length:
        return False
    keys = label_keys(labels)
    for rival in rivals:
        pairs = {(keys[index], keys[position]) for index, position in rival.places}
        if any(len(set(side)) < len(pairs) for side in zip(*pairs, strict=True)):
            return True
    return False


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
