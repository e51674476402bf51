"""What the two ways of knowing a row, by its content and by its index, have in common."""

import math
from abc import ABC, abstractmethod
from array import array
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.rows.batches import Layout
from torch_gen_est.rows.compact import CompactMap

Ids = TypeVar("Ids", Tensor, range)


def as_ids(values: Any) -> Tensor:
    """Whole numbers as an int64 tensor on the CPU, whatever the default device is.

    Going through NumPy is several times as fast as ``torch.tensor``.
    """
    return torch.from_numpy(np.array(values, dtype=np.int64))


def at_least_two(ids: Tensor | range) -> Tensor | range:
    """The ids, with a single one doubled: a ``squeeze()`` in the step may break on one row."""
    return as_ids([int(ids[0])] * 2) if len(ids) == 1 else ids


class Rows(ABC):
    """The distinct rows that training has used, numbered on arrival, the same on every rank.

    Attributes:
        keys: A hash for each row, by id, which is the same in every run on the same data.
        layout: The structure that all batches share, or None if they share none.
        at_index: The id of the row at each index of the data set, as far as training has shown.
        largest_batch: The size of the largest batch: as many rows as memory is known to hold.
        stored: Whether rows are kept in memory, so that building a batch runs no user code.
        one_row_batches: Whether a batch can hold one row only.
    """

    stored = False
    one_row_batches = False

    def __init__(self, layout: Layout | None) -> None:
        self.keys = array("q")
        self.layout = layout
        self.at_index = CompactMap()
        self.largest_batch = 1
        self._ids = CompactMap()  # The id of each key.

    def __len__(self) -> int:
        return len(self.keys)

    @abstractmethod
    def admit(self, batch: Any, indices: Sequence[Any] | None) -> list[Tensor]:
        """Take note of the rows not seen before. Returns the row ids of each rank's batch."""

    @abstractmethod
    def refill(self, keys: list[int]) -> int:
        """Find an earlier run's rows in the data set, and return how many were found.

        Only if all are found do they become this run's rows, with their earlier ids.
        """

    @abstractmethod
    def lookup(self, batch: Any) -> Tensor:
        """The ids of a batch's rows; -1 for a row that training never used."""

    @abstractmethod
    def listed(self) -> list[int] | None:
        """The key of each row of the data set, in its order. None if it has no order."""

    @abstractmethod
    def batch(self, ids: Tensor | range, evaluate: bool = False, copy: bool = True) -> Any:
        """A batch of some rows, as the training step would have got it.

        With ``evaluate`` the batch is for scoring, and hooks prepare it in evaluation mode.
        Unless ``copy``, a range of rows may be the stored tensors, which must not be changed.
        """

    @abstractmethod
    def stacked(self, ids: Tensor, evaluate: bool = False) -> list[Tensor]:
        """The layout's fields for k batches of n rows: ``ids`` is (k, n), a field (k, n, ...)."""

    @contextmanager
    def sharing(self) -> Iterator[None]:
        """A context in which each row is read only once, however many batches hold it."""
        yield

    def move(self, device: torch.device) -> None:  # noqa: B027
        """Keep whatever is stored on this device."""

    def filled(self, ids: list[int], required_batch_size: int) -> list[int]:
        """The ids, repeated if they are fewer than the step needs.

        A step needs its required batch size, or else two rows (see ``at_least_two``).
        """
        least = 1 if self.one_row_batches else max(required_batch_size, 2)
        if 0 < len(ids) < least:
            return (ids * least)[:least]
        return ids

    def find(self, keys: Sequence[int]) -> Tensor:
        """The id of the row with each key; -1 for a row that training never used."""
        return as_ids([-1 if row is None else row for row in self._ids.get_all(keys)])

    def sample(self, count: int) -> Tensor:
        """The ids of up to ``count`` rows: those with the smallest keys.

        Keys are hashes, so the choice is as good as random, yet does not depend on the rows' order.
        """
        return as_ids(self.keys).argsort()[:count]

    def chunks(self, ids: Ids) -> list[Ids]:
        """Cut row ids into pieces of even size, none larger than a batch of the user's."""
        total = len(ids)
        count = math.ceil(total / self.largest_batch)
        return [
            ids[index * total // count : (index + 1) * total // count] for index in range(count)
        ]

    def _set_keys(self, keys: Sequence[int]) -> None:
        """Make these the keys of all rows, by id."""
        self.keys = array("q", keys)
        self._ids = CompactMap(zip(keys, range(len(keys)), strict=True))
