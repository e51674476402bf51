"""What the two ways of knowing a row, by its content and by its index, have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.rows.batches import Layout

Ids = TypeVar("Ids", Tensor, range)


def as_ids(values: Any) -> Tensor:
    """Several times as fast as ``torch.tensor``, and on the CPU whatever the default device."""
    return torch.from_numpy(np.array(values, dtype=np.int64))


def at_least_two(ids: Tensor | range) -> Tensor | range:
    """The user's ``squeeze()`` may never have met a single row."""
    return as_ids([int(ids[0])] * 2) if len(ids) == 1 else ids


class Rows(ABC):
    """The distinct rows that training has used, numbered on arrival, the same on every rank.

    Attributes:
        keys: A hash for each row, which is the same in every run on the same data.
        layout: The structure that all batches share, if they do.
        at_index: The row at each index of the data set, as far as training has shown.
        largest_batch: The size of the largest batch: as many rows as memory is known to hold.
        trial_rows: The fewest rows that an experiment uses.
        fixed: The only batch size that the step takes, if it insists on one.
        stored: Whether building a batch runs none of the user's code.
        one_row_batches: Whether a batch can hold one row only.
    """

    stored = one_row_batches = False

    def __init__(self, layout: Layout | None) -> None:
        self.keys: list[int] = []
        self.layout = layout
        self.at_index: dict[Any, int] = {}
        self.largest_batch = 1
        self.trial_rows = 37
        self.fixed = 0

    def __len__(self) -> int:
        return len(self.keys)

    @abstractmethod
    def admit(self, batch: Any, indices: Sequence[Any] | None) -> list[Tensor]:
        """Take note of the rows not seen before. Returns the row ids of each rank's batch."""

    @abstractmethod
    def refill(self, keys: list[int]) -> int:
        """Find an earlier run's rows in the data set. Returns how many were found."""

    @abstractmethod
    def lookup(self, batch: Any) -> Tensor:
        """The ids of a batch's rows; -1 for a row that training never used."""

    @abstractmethod
    def listed(self) -> list[int] | None:
        """The key of each row of the data set, in its order. None if it has no order."""

    @abstractmethod
    def batch(self, ids: Tensor | range, evaluate: bool = False) -> Any:
        """Some rows, as the training step would have got them."""

    @abstractmethod
    def stacked(self, ids: Tensor, evaluate: bool = False) -> list[Tensor]:
        """The layout's fields for (k, n) ids: k batches, one behind the other."""

    @contextmanager
    def sharing(self) -> Iterator[None]:
        """Inside, a row is read once for all the batches that hold it."""
        yield

    def move(self, device: torch.device) -> None:  # noqa: B027
        """Keep whatever is stored on this device."""

    def filled(self, ids: list[int]) -> list[int]:
        """Repeats rows up to the size that the step needs. Its ``squeeze()`` may need two."""
        least = 1 if self.one_row_batches else max(self.fixed, 2)
        return (ids * least)[:least] if 0 < len(ids) < least else ids

    def find(self, keys: Sequence[int]) -> Tensor:
        ids = dict(zip(self.keys, range(len(self)), strict=True))
        return as_ids([ids.get(key, -1) for key in keys])

    def sample(self, count: int) -> Tensor:
        """Ids of up to ``count`` rows, chosen by key: at random, but whatever the row order."""
        return as_ids(self.keys).argsort()[:count]

    def chunks(self, ids: Ids) -> list[Ids]:
        """Row ids in pieces of even size, none larger than a batch of the user's."""
        total = len(ids)
        count = -(-total // self.largest_batch)
        return [
            ids[index * total // count : (index + 1) * total // count] for index in range(count)
        ]
