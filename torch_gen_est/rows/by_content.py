"""The distinct rows that training has used, recognised by content."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.base.errors import refusal
from torch_gen_est.base.memory import MemoryBudget
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.rows.batches import Layout
from torch_gen_est.rows.hashing import row_keys, same_rows
from torch_gen_est.rows.source import Source

_CHUNK_ROWS = 4096
_INDEX_BYTES = 200  # Per row, for its key and the tables that hold it.

Ids = TypeVar("Ids", Tensor, range)


def chunks(ids: Ids) -> list[Ids]:
    """Row ids in pieces of bounded and even size."""
    total = len(ids)
    count = -(-total // _CHUNK_ROWS)
    return [ids[index * total // count : (index + 1) * total // count] for index in range(count)]


class RowTable:
    """One copy of each distinct row, numbered in order of arrival and the same on every rank.

    Attributes:
        keys: Each row's content hash.
        lend: Whether the user's code is known to leave its batch unchanged, so that it can be
            handed the stored tensors rather than copies.
    """

    def __init__(self, layout: Layout, source: Source, ranks: Ranks, budget: MemoryBudget) -> None:
        self.layout = layout
        self.keys: list[int] = []
        self.lend = False
        self._source = source
        self._ranks = ranks
        self._budget = budget
        self._ids: dict[int, int] = {}
        self._fields: list[Tensor] = []
        self._in_order = ranks.size == 1  # Until a batch shows that the loader shuffles.
        self._next = 0

    def __len__(self) -> int:
        return len(self.keys)

    def admit(self, fields: Sequence[Tensor]) -> list[Tensor]:
        """Store the rows not seen before. Returns the row ids of each rank's batch."""
        if (ids := self._next_in_order(fields)) is not None:
            return [ids]
        keys = row_keys(fields)
        all_keys = self._ranks.gather(keys)
        if not all(all_keys):
            raise refusal("a batch has no rows", "give the loader a data set with rows in it")
        if not all(all(map(self._ids.__contains__, rank_keys)) for rank_keys in all_keys):
            places = {key: place for place, key in enumerate(keys) if key not in self._ids}
            whole = len(places) == len(keys)
            new = fields if whole else [field[list(places.values())] for field in fields]
            for arrival in self._ranks.gather((places, new, self.layout.objects)):
                self._append(*arrival, like=fields)
        else:
            self._in_order = False
        return [self.find(rank_keys) for rank_keys in all_keys]

    def refill(self, keys: list[int]) -> int:
        """Restore the rows with these keys from the data set. Returns how many were found."""
        if self._source.scan is None:
            raise refusal(
                "the training rows cannot be read again to pick up the earlier run",
                "train from a DataLoader or a list of batches",
            )
        wanted = {key: index for index, key in enumerate(keys)}
        found: dict[int, list[Tensor]] = {}
        like: list[Tensor] = []
        for batch in self._source.scan():
            like = self.layout.split(batch)
            self._claim(len(keys), like)
            for place, key in enumerate(row_keys(like)):
                if key in wanted:
                    found[key] = [field[place].clone() for field in like]
        if any(self._ranks.gather(len(found) < len(keys))):  # A stream may be split among ranks.
            for rows, objects in self._ranks.gather((found, self.layout.objects)):
                found = {**found, **rows}
                self.layout.objects.update(objects)
        if len(found) == len(keys):
            self.keys, self._ids = list(keys), wanted
            self._fields = [
                torch.stack([found[key][index].to(field.device) for key in keys])
                for index, field in enumerate(like)
            ]
        return len(found)

    def find(self, keys: Sequence[int]) -> Tensor:
        """The ids of the rows with these keys; -1 for a row that training never used."""
        return torch.from_numpy(np.array([self._ids.get(key, -1) for key in keys], dtype=np.int64))

    def lookup(self, batch: Any) -> Tensor:
        """The ids of a batch's rows, whatever precision or device it comes in."""
        pairs = zip(self.layout.split(batch), self._fields, strict=True)
        return self.find(row_keys([field.to(stored.dtype) for field, stored in pairs]))

    def fields(self, ids: Tensor | range) -> list[Tensor]:
        """Some rows. They are copies, unless they are a range and can be lent."""
        if isinstance(ids, Tensor):
            return [field.index_select(0, ids.to(field.device)) for field in self._fields]
        views = [field[ids.start : ids.stop] for field in self._fields]
        return views if self.lend else [view.clone() for view in views]

    def batch(self, ids: Tensor | range) -> Any:
        """Some rows, as the loader would have delivered them."""
        return self.layout.join(self.fields(ids))

    def sample(self, count: int) -> Tensor:
        """Ids of up to ``count`` rows, chosen by key: at random, but whatever the row order."""
        return torch.tensor(self.keys).argsort()[:count]

    def _next_in_order(self, fields: Sequence[Tensor]) -> Tensor | None:
        """The ids of a batch that repeats the first epoch's order, which need no hashing."""
        start, end = self._next, self._next + len(fields[0])
        if self._in_order and start < end <= len(self):
            pairs = zip(fields, self._fields, strict=True)
            if all(same_rows(field, stored[start:end]) for field, stored in pairs):
                self._next = end % len(self)
                return torch.arange(start, end)
        return None

    def _append(
        self,
        places: dict[int, int],
        fields: Sequence[Tensor],
        objects: dict[int, Any],
        like: Sequence[Tensor],
    ) -> None:
        self.layout.objects.update(objects)
        self._check_finite(places, fields)
        fresh = {key: index for index, key in enumerate(places) if key not in self._ids}
        if len(fresh) < len(places):
            fields = [field[list(fresh.values())] for field in fields]
        start, end = len(self), len(self) + len(fresh)
        if not self._fields or end > len(self._fields[0]):
            size = self._source.rows if end <= (self._source.rows or 0) else self._source.most_rows
            capacity = max(end, min(2 * start, size or 2 * start))
            self._claim(max(capacity, self._source.rows or 0), like)
            grown = [field.new_empty(capacity, *field.shape[1:]) for field in like]
            for new, old in zip(grown, self._fields, strict=False):
                new[:start] = old[:start]
            self._fields = grown
        for stored, field in zip(self._fields, fields, strict=True):
            stored[start:end] = field.detach()
        self._ids.update(zip(fresh, range(start, end), strict=True))
        self.keys.extend(fresh)

    def _claim(self, rows: int, like: Sequence[Tensor]) -> None:
        size = sum(field.element_size() * field.shape[1:].numel() for field in like)
        self._budget.claim(
            "a copy of the training rows",
            rows * (size + _INDEX_BYTES),
            "use a validation split, which costs little with this much data",
        )

    def _check_finite(self, places: dict[int, int], fields: Sequence[Tensor]) -> None:
        for index, field in enumerate(fields):
            if not field.is_floating_point() or field.sum().isfinite() or field.isfinite().all():
                continue
            row, *column = (~field.isfinite()).nonzero()[0].tolist()
            key, place = list(places.items())[row]
            where = self._locate(key) or f"row {place} of the current batch"
            if column:
                where += f", column {column[0] if len(column) == 1 else tuple(column)}"
            raise refusal(
                f"{self.layout.name(index)} holds {field[(row, *column)].item()} at {where}",
                "drop or impute such values before training",
            )

    def _locate(self, key: int) -> str | None:
        if self._source.scan is None or not self._source.ordered:
            return None
        start = 0
        for batch in self._source.scan():
            keys = row_keys(self.layout.split(batch))
            if key in keys:
                return f"row {start + keys.index(key)} of the data set"
            start += len(keys)
        return None
