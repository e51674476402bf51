"""Rows known by their content, and stored: for batches that are plain tensors of rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.base.devices import select
from torch_gen_est.base.errors import refusal
from torch_gen_est.base.memory import MemoryBudget
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.rows.batches import Layout, MisfitError
from torch_gen_est.rows.hashing import row_keys, same_rows
from torch_gen_est.rows.protocol import Rows, as_ids
from torch_gen_est.rows.source import Source

MEMORY = "a copy of the training rows"
_INDEX_BYTES = 200  # Per row, for its key and the tables that hold it.


class RowTable(Rows):
    """One copy of each distinct row.

    Attributes:
        lend: Whether the user's code is known to leave its batch unchanged, so that it can be
            handed the stored tensors rather than copies.
    """

    layout: Layout
    stored = True

    def __init__(self, layout: Layout, source: Source, ranks: Ranks, budget: MemoryBudget) -> None:
        super().__init__(layout)
        self.source, self.lend = source, False
        self._ranks, self._budget = ranks, budget
        self._ids: dict[int, int] = {}
        self._fields: list[Tensor] = []
        self._in_order = True  # Until a batch shows that the loader shuffles.
        self._next = 0

    def admit(self, batch: Any, indices: Sequence[Any] | None) -> list[Tensor]:
        """Raises ``MisfitError``, on every rank, if the batch is not like the earlier ones."""
        own: Any
        try:
            fields = self.layout.split(batch)
            indices = indices if indices and len(indices) == len(fields[0]) else None
            if (ids := self._guessed(fields, indices)) is not None:
                return [ids]
            own = row_keys(fields), indices
        except MisfitError as error:
            own = error
        arrivals = self._ranks.gather(own)
        for arrival in arrivals:
            if isinstance(arrival, MisfitError):
                raise arrival
        if not all(keys for keys, _ in arrivals):
            raise refusal("a batch has no rows", "give the loader a data set with rows in it")
        self.largest_batch = max(self.largest_batch, *(len(keys) for keys, _ in arrivals))
        placed = arrivals if self.source.loaders == 1 else [own]
        places = [pair for keys, at in placed for pair in zip(at or (), keys, strict=False)]
        if all(all(map(self._ids.__contains__, keys)) for keys, _ in arrivals):
            self._in_order = False
        else:
            changed = any(index in self.at_index and key not in self._ids for index, key in places)
            if any(self._ranks.gather(changed)):
                raise MisfitError.of("rows do not come back as they were, as under augmentation")
            new = {key: place for place, key in enumerate(own[0]) if key not in self._ids}
            whole = len(new) == len(own[0])
            picked = fields if whole else [select(f, as_ids(list(new.values()))) for f in fields]
            for arrival in self._ranks.gather((list(new), picked, self.layout.objects)):
                self._append(*arrival, like=fields)
        self.at_index.update((index, self._ids[key]) for index, key in places)
        return [self.find(keys) for keys, _ in arrivals]

    def refill(self, keys: list[int]) -> int:
        if self.source.scan is None:
            raise refusal(
                "the training rows cannot be read again to pick up the earlier run",
                "train from a DataLoader or a list of batches",
            )
        wanted = {key: index for index, key in enumerate(keys)}
        found: dict[int, list[Tensor]] = {}
        like: list[Tensor] = []
        listed: list[int] = []
        for batch in self.source.scan():
            like = self.layout.split(batch)
            self._claim(len(keys), like)
            for place, key in enumerate(row_keys(like)):
                listed.append(key)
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
            if self.source.reader and len(listed) == self.source.rows:
                self.at_index = {i: wanted[key] for i, key in enumerate(listed) if key in wanted}
        return len(found)

    def find(self, keys: Sequence[int]) -> Tensor:
        return as_ids([self._ids.get(key, -1) for key in keys])

    def lookup(self, batch: Any) -> Tensor:
        """Whatever precision or device the batch comes in."""
        pairs = zip(self.layout.split(batch), self._fields, strict=True)
        return self.find(row_keys([field.cpu().to(stored.dtype) for field, stored in pairs]))

    def listed(self) -> list[int] | None:
        source, known = self.source, {i: self.keys[row] for i, row in self.at_index.items()}
        if source.rows and known.keys() == set(range(source.rows)):
            return [known[index] for index in range(source.rows)]
        if source.scan is None or not source.ordered:
            return None
        keys = [key for batch in source.scan() for key in row_keys(self.layout.split(batch))]
        return [known.get(index, key) for index, key in enumerate(keys)]

    def fields(self, ids: Tensor | range) -> list[Tensor]:
        """Some rows. They are copies, unless they are a range and can be lent."""
        if isinstance(ids, Tensor):
            return [select(field, ids) for field in self._fields]
        views = [field[ids.start : ids.stop] for field in self._fields]
        return views if self.lend else [view.clone() for view in views]

    def batch(self, ids: Tensor | range, evaluate: bool = False) -> Any:
        return self.layout.join(self.fields(ids))

    def stacked(self, ids: Tensor, evaluate: bool = False) -> list[Tensor]:
        return self.fields(ids)

    def move(self, device: torch.device) -> None:
        for index in self.layout.tensor_fields():
            self._fields[index] = self._fields[index].to(device)

    def _guessed(self, fields: Sequence[Tensor], indices: Sequence[Any] | None) -> Tensor | None:
        """The ids of a batch that is what it was last time. Comparing is cheaper than hashing."""
        start, end = self._next, self._next + len(fields[0])
        if (
            self._ranks.size > 1
            or not 0 < end - start <= self.largest_batch
            or not fields[0].is_cpu
        ):
            return None
        following = (field[start:end] for field in self._fields)
        if self._in_order and end <= len(self) and all(map(same_rows, fields, following)):
            self._next = end % len(self)
            self.at_index.update(zip(indices or (), range(start, end), strict=False))
            return as_ids(range(start, end))
        if indices and None not in (rows := list(map(self.at_index.get, indices))):
            ids, self._in_order = np.array(rows, dtype=np.int64), False
            for field, stored in zip(fields, self._fields, strict=True):
                if not same_rows(field, stored, ids):
                    return None
            return torch.from_numpy(ids)
        return None

    def _append(
        self, keys: list[int], fields: Sequence[Tensor], objects: Any, like: Sequence[Tensor]
    ) -> None:
        self.layout.objects.update(objects)
        fresh = {key: index for index, key in enumerate(keys) if key not in self._ids}
        if len(fresh) < len(keys):
            fields = [select(field, as_ids(list(fresh.values()))) for field in fields]
        start, end, source = len(self), len(self) + len(fresh), self.source
        if not self._fields or end > len(self._fields[0]):
            size = source.rows if end <= (source.rows or 0) else source.most_rows
            capacity = max(end, min(2 * start, size or 2 * start))
            self._claim(max(capacity, source.rows or 0), like)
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
        remedy = "use a validation split, which costs little with this much data"
        self._budget.claim(MEMORY, rows * (size + _INDEX_BYTES), remedy)
