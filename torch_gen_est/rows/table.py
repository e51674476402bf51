"""Columns with one entry for each row, which grow as rows arrive."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.base.devices import as_index, is_same, select

_MOST_COMPARED = 1 << 16  # Of a batch with more entries, only evenly spaced rows are compared.


def as_ids(ids: Sequence[int] | np.ndarray) -> Tensor:
    """Return row ids, or any other integers, as a tensor on the CPU."""
    return torch.from_numpy(np.array(ids, dtype=np.int64))


class Table:
    """Some tensors of shape (capacity, ...), which are indexed by row id."""

    def __init__(self) -> None:
        self.columns: list[Tensor] = []

    def put(self, ids: Tensor, fields: Sequence[Tensor], expected_rows: int = 0) -> None:
        """Store these rows. Room is made for ``expected_rows``, or else by doubling."""
        used, needed = len(self.columns[0]) if self.columns else 0, int(ids.max()) + 1
        if needed > used:
            capacity = expected_rows if expected_rows >= needed else max(needed, 2 * used)
            grown = [like.new_empty(capacity, *like.shape[1:]) for like in self.columns or fields]
            for new, old in zip(grown, self.columns, strict=False):
                new[:used] = old
            self.columns = grown
        for column, field in zip(self.columns, fields, strict=True):
            column[as_index(ids, column.device)] = field.detach().to(column)

    def take(self, ids: Tensor) -> list[Tensor]:
        """Return a copy of each column's entries at ``ids``, which may have any shape."""
        return [select(column, ids) for column in self.columns]

    def holds(self, ids: Tensor, fields: Sequence[Tensor]) -> bool:
        """Whether the rows at ``ids`` are those in ``fields``."""
        for column, field in zip(self.columns, fields, strict=True):
            if field.dtype != column.dtype or len(field) != len(ids):
                return False
            stride = 1 + field.numel() // _MOST_COMPARED
            given, wanted = (field, ids) if stride == 1 else (field[::stride], ids[::stride])
            stored = column.index_select(0, wanted) if column.is_cpu else select(column, wanted)
            if not (stored.equal(given) or is_same(given, stored)):
                return False
        return True

    def move(self, devices: Sequence[torch.device]) -> None:
        self.columns = [c.to(device) for c, device in zip(self.columns, devices, strict=True)]
