"""Choosing the folds of a whole data set at once, so that the same data get the same folds."""

from contextlib import suppress

import numpy as np

from torch_gen_est.base import limits
from torch_gen_est.folds.assignment import Assignment
from torch_gen_est.rows.census import Census, census_of_batches, census_of_items
from torch_gen_est.rows.groups import merge_groups
from torch_gen_est.rows.hashing import shuffled_keys
from torch_gen_est.rows.intake import Intake
from torch_gen_est.rows.source import Source

_ROWS_AT_ONCE = 8192  # ``Assignment`` needs several Python objects for each row that it is given.


class Plan:
    """Has a fold ready for each row of a data set with indices.

    The folds depend on the items, their groups and the seed, and not on the order of the items.
    The data set is read when the first fold is wanted. Each rank plans for itself, and exchanges
    nothing, so planning may fail on one rank alone. Rows without a plan get their folds on arrival.

    Attributes:
        size: The length of the data set that the plan is for. It is None until the first fold is
            wanted, and 0 if there is no plan. A data set of another length is not planned, since
            its new rows have to even out the folds that the earlier rows are in.
    """

    def __init__(self, data: Intake, count: int, seed: int) -> None:
        self.size: int | None = None
        self._data, self._count, self._seed = data, count, seed
        self._dataset: object = None  # The one that was read.
        self._by_index = True  # Whether ``_places`` are indices. Otherwise they are row keys.
        self._places = self._folds = np.zeros(0, dtype=np.int64)  # The places are sorted.

    def folds(self, new: range) -> list[int | None]:
        """The planned fold of each of these rows, or None. This may run the user's code."""
        data, reader = self._data, self._data.source.reader
        if reader is None or self.size not in (None, len(reader.dataset)):
            self.size = 0
        elif reader.dataset is not self._dataset:
            self._dataset = reader.dataset
            is_wanted = self.size is not None or not _uses_a_sliver(data.source)
            self.size = 0
            with suppress(Exception):  # An item that training never reads may be unreadable.
                if is_wanted:
                    self._make(len(reader.dataset))
        if not (self.size and len(self._places)):
            return [None] * len(new)
        known_by = data.first_indices if self._by_index else data.rows.keys
        wanted = np.array(known_by[new.start : new.stop])
        found = self._places.searchsorted(wanted).clip(max=len(self._places) - 1)
        pairs = zip(self._folds[found].tolist(), self._places[found] == wanted, strict=True)
        return [fold if is_planned else None for fold, is_planned in pairs]

    def _make(self, size: int) -> None:
        data, sampled = self._data, self._data.source.sampled
        self._by_index = next(iter(data.rows.at_index), None) is not None
        if self._by_index:
            places = np.unique(np.array(sampled) % size) if sampled else np.arange(size)
            census, places = census_of_items(data, places)
        else:
            census = census_of_batches(data)
            places = census.keys
        folds, order = planned_folds(census, self._count, self._seed), places.argsort()
        self._places, self._folds, self.size = places[order], folds[order], size


def planned_folds(census: Census, count: int, seed: int) -> np.ndarray:
    """Each row's fold: that which ``Assignment`` gives if all rows arrive together.

    Identical rows count once. Plain rows are sorted by class and dealt out in turn, which comes to
    the same and is much faster.
    """
    keys, rows, row_of = np.unique(census.keys, return_index=True, return_inverse=True)
    columns = [column[rows] for column in census.classes.columns()]
    folds = np.zeros(len(keys), dtype=np.int32)
    if census.groups is None and not census.classes.is_wide:
        order = np.lexsort([shuffled_keys(keys, seed), *reversed(columns)])
        folds[order] = np.arange(len(keys)) % count
        return folds[row_of]
    groups = keys if census.groups is None else _merged(census.groups, row_of, rows)
    assignment, chunks = Assignment(count, seed), _largest_first(groups, seed)
    for chunk in chunks:
        classes = [(label,) for label in columns[0][chunk].tolist()] if columns else None
        if census.classes.is_wide:
            classes = census.classes.labels(rows[chunk])  # type: ignore[assignment]
        assignment.extend(groups[chunk].tolist(), classes)
    folds[np.concatenate(chunks)] = assignment.rows
    return folds[row_of]


def _merged(labels: np.ndarray, row_of: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The group of each distinct row, where groups that share a row have become one.

    Args:
        labels, row_of: For each row of the data set, its group and which distinct row it is.
        rows: For each distinct row, one of its places in the data set.
    """
    groups = labels[rows]
    if (groups[row_of] == labels).all():
        return groups
    # The pairs are sorted, so that the data set's order does not decide which label is kept.
    pairs = np.unique(np.stack([row_of, labels], axis=1), axis=0)
    group_of, _ = merge_groups(pairs.tolist())
    return np.array([group_of[row] for row in range(len(rows))])


def _largest_first(groups: np.ndarray, seed: int) -> list[np.ndarray]:
    """The positions of the rows, in chunks of whole groups, with the largest groups first."""
    _, group_of, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    order = np.lexsort([shuffled_keys(groups, seed), -sizes[group_of]])
    starts = np.flatnonzero(np.diff(group_of[order])) + 1
    return np.split(order, starts[np.diff(starts // _ROWS_AT_ONCE, prepend=0) > 0])


def _uses_a_sliver(source: Source) -> bool:
    """Whether the fit uses so few of the items that they are better dealt out as they arrive.

    If each epoch takes the same few, that keeps their folds even. Otherwise it saves reading a
    large data set. A small one is planned, so that a short fit starts as a long one does.
    """
    assert source.reader is not None
    items = len(source.sampled or source.reader.dataset)
    is_large = items > limits.FEW_ITEMS_TO_PLAN
    used = source.leading_items or (source.drawn_items if is_large else None)
    return used is not None and used < limits.LEAST_PLANNED_SHARE * items
