"""Rows that are known by their content, and stored: for batches that are plain tensors of rows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.base.devices import select
from torch_gen_est.base.errors import refusal
from torch_gen_est.base.memory import MemoryBudget
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.rows.batches import Layout, MisfitError
from torch_gen_est.rows.compact import CompactMap
from torch_gen_est.rows.hashing import row_keys
from torch_gen_est.rows.protocol import Rows, as_ids
from torch_gen_est.rows.reader import NO_ITEM, placeholder_key
from torch_gen_est.rows.source import Source

MEMORY = "a copy of the training rows"  # The table's name in the memory budget.
_INDEX_BYTES = 100  # Each row takes about this much for its key, index, fold and counts.
_FEW_ENTRIES = 4096  # Below this size, arrays are compared faster as bytes than entry by entry.


class _Arrival(NamedTuple):
    """One rank's batch: the key of each row and, if they are known, the rows' indices."""

    keys: list[int]
    indices: Sequence[Any] | None


class RowTable(Rows):
    """Stores one copy of each distinct row, and recognises a row by the hash of its content."""

    layout: Layout
    stored = True

    def __init__(self, layout: Layout, source: Source, ranks: Ranks, budget: MemoryBudget) -> None:
        super().__init__(layout)
        self.source = source
        self._ranks = ranks
        self._budget = budget
        self._fields: list[Tensor] = []  # Each is (capacity, ...), and is indexed by row id.
        self._in_order = True  # This holds until a batch shows that the loader shuffles.
        self._next_id = 0  # The next batch starts here, if the loader keeps its order.

    def admit(self, batch: Any, indices: Sequence[Any] | None) -> list[Tensor]:
        """Store the rows not seen before, and return the row ids of each rank's batch.

        Raises ``MisfitError``, on every rank, if any rank's batch is not like the earlier ones.
        """
        try:
            fields = self.layout.split(batch)
        except MisfitError as error:
            # The other ranks are waiting for this rank's keys, and get the error in their place.
            first = _first_misfit(self._ranks.gather(error))
            raise (first or error) from None
        if not indices or len(indices) != fields[0].shape[0]:
            indices = None
        ids = self._guess_ids(fields, indices)
        if ids is not None:
            return [ids]
        return self._admit_by_hash(fields, indices)

    def refill(self, keys: list[int]) -> int:
        if self.source.scan is None:
            raise refusal(
                "the training rows cannot be read again to pick up the earlier run",
                "train from a DataLoader or a list of batches",
            )
        wanted = {key: row for row, key in enumerate(keys)}
        found: dict[int, list[Tensor]] = {}  # For each key, the row's entry in every field.
        scanned: list[int] = []
        fields: list[Tensor] = []
        for batch in self.source.scan():
            fields = self.layout.split(batch)
            self._claim_memory(len(keys), like=fields)
            for place, key in enumerate(row_keys(fields)):
                scanned.append(key)
                if key in wanted:
                    found[key] = [field[place].clone() for field in fields]
        if any(self._ranks.gather(len(found) < len(keys))):  # A stream may be split among ranks.
            for rows, objects in self._ranks.gather((found, self.layout.objects)):
                found = {**found, **rows}
                self.layout.objects.update(objects)
        if len(found) < len(keys):
            return len(found)
        self._set_keys(keys)
        self._fields = [
            torch.stack([found[key][position].to(field.device) for key in keys])
            for position, field in enumerate(fields)
        ]
        self._note_indices(scanned)
        return len(found)

    def locate(self) -> bool:
        """Whether every row has an index. The data set is searched if training has not shown it."""
        if len(set(self.at_index.values())) < len(self) and self.source.ordered:
            self._note_indices(self.listed() or [])
        return len(set(self.at_index.values())) == len(self)

    def lookup(self, batch: Any) -> Tensor:
        """The ids of a batch's rows, whatever precision or device the batch comes in."""
        pairs = zip(self.layout.split(batch), self._fields, strict=True)
        return self.find(row_keys([field.cpu().to(stored.dtype) for field, stored in pairs]))

    def listed(self) -> list[int] | None:
        source = self.source
        seen = {index: self.keys[row] for index, row in self.at_index.items()}
        if source.rows and seen.keys() == set(range(source.rows)):
            return [seen[index] for index in range(source.rows)]
        if source.scan is None or not source.ordered:
            return None
        keys = [key for batch in source.scan() for key in row_keys(self.layout.split(batch))]
        # With a data set on each rank, ``source.rows`` is the size of the largest, not of ours.
        size = len(source.reader.dataset) if source.rows and source.reader else source.rows
        if size and source.reader and len(keys) < size:
            for index, key in enumerate(source.reader.keys(range(size))):
                if key == NO_ITEM:
                    keys.insert(index, placeholder_key(index))
        if size and len(keys) != size:
            return keys  # The loader leaves items out, so a place in this list is no index.
        # What training saw at an index comes first, as a callback may have changed that row.
        return [seen.get(index, key) for index, key in enumerate(keys)]

    def batch(self, ids: Tensor | range, evaluate: bool = False, copy: bool = True) -> Any:
        if isinstance(ids, Tensor):
            return self.layout.join(self.stacked(ids))
        views = [field[ids.start : ids.stop] for field in self._fields]
        return self.layout.join([view.clone() for view in views] if copy else views)

    def stacked(self, ids: Tensor, evaluate: bool = False) -> list[Tensor]:
        return [select(field, ids) for field in self._fields]

    def move(self, device: torch.device) -> None:
        for position in self.layout.tensor_fields():
            self._fields[position] = self._fields[position].to(device)

    def _note_indices(self, keys: list[int]) -> None:
        """Note where the rows are, if ``keys`` has one key for each item of the data set."""
        if self.source.reader and len(keys) == self.source.rows:
            rows = enumerate(self._ids.get_all(keys))
            self.at_index = CompactMap((index, row) for index, row in rows if row is not None)

    def _guess_ids(self, fields: Sequence[Tensor], indices: Sequence[Any] | None) -> Tensor | None:
        """The ids of a batch whose rows can be foreseen, or None if the batch must be hashed.

        The first guess is that the loader repeats its first epoch's order. The second is that each
        index holds the row that it held before. A guess is checked against the stored rows, which
        costs a tenth as much as hashing.
        """
        size = fields[0].shape[0]
        if self._ranks.size > 1 or not 0 < size <= self.largest_batch or not fields[0].is_cpu:
            return None
        start, end = self._next_id, self._next_id + size
        if self._in_order and end <= len(self.keys):
            following = [stored[start:end] for stored in self._fields]
            if all(map(_same_rows, fields, following)):
                self._next_id = end % len(self.keys)
                if indices:
                    self.at_index.update(zip(indices, range(start, end), strict=True))
                return as_ids(range(start, end))
        if not indices:
            return None
        rows = self.at_index.get_all(indices)
        if None in rows:
            return None
        self._in_order = False
        ids = np.array(rows, dtype=np.int64)
        for field, stored in zip(fields, self._fields, strict=True):
            if not _same_rows(field, stored, ids):
                return None
        return torch.from_numpy(ids)

    def _admit_by_hash(self, fields: list[Tensor], indices: Sequence[Any] | None) -> list[Tensor]:
        """Exchange keys with the other ranks, store new rows, and return each rank's row ids."""
        own = _Arrival(row_keys(fields), indices)
        arrivals = self._ranks.gather(own)
        if misfit := _first_misfit(arrivals):
            raise misfit
        sizes = [len(arrival.keys) for arrival in arrivals]
        if 0 in sizes:
            raise refusal("a batch has no rows", "give the loader a data set with rows in it")
        self.largest_batch = max(self.largest_batch, *sizes)

        # Another rank's indices mean something here only if all ranks share one data set.
        placed: list[Any] = []
        placed_keys: list[int] = []
        for arrival in arrivals if self.source.loaders == 1 else [own]:
            if arrival.indices:
                placed.extend(arrival.indices)
                placed_keys.extend(arrival.keys)

        ids_by_rank = [self._ids.get_all(arrival.keys) for arrival in arrivals]
        if all(None not in ids for ids in ids_by_rank):
            self._in_order = False  # The rows are known, and yet their order was not foreseen.
        else:
            pairs = zip(self.at_index.get_all(placed), self._ids.get_all(placed_keys), strict=True)
            changed = any(before is not None and row is None for before, row in pairs)
            if any(self._ranks.gather(changed)):
                raise MisfitError.of("rows do not come back as they were, as under augmentation")
            self._store_new_rows(own.keys, fields)
            ids_by_rank = [self._ids.get_all(arrival.keys) for arrival in arrivals]
        self.at_index.update(zip(placed, self._ids.get_all(placed_keys), strict=True))
        return list(map(as_ids, ids_by_rank))

    def _store_new_rows(self, keys: list[int], fields: Sequence[Tensor]) -> None:
        """Append the new rows of every rank's batch, in rank order, so that all agree on ids."""
        own = self._only_new(keys, fields)
        by_rank = self._ranks.gather((*own, self.layout.objects))
        # The room for all ranks is made first, so that a lack of memory leaves the table as it was.
        added = {key for rank_keys, _, _ in by_rank for key in rank_keys}
        self._make_room(len(self) + len(added), like=fields)
        for rank_keys, rank_fields, objects in by_rank:
            self.layout.objects.update(objects)
            # An earlier rank may just have brought some of the same rows.
            new_keys, new_fields = self._only_new(rank_keys, rank_fields)
            start = len(self.keys)
            end = start + len(new_keys)
            for stored, field in zip(self._fields, new_fields, strict=True):
                stored[start:end] = field.detach()
            self._ids.update(zip(new_keys, range(start, end), strict=True))
            self.keys.extend(new_keys)

    def _only_new(
        self, keys: list[int], fields: Sequence[Tensor]
    ) -> tuple[list[int], Sequence[Tensor]]:
        """The keys and fields of those rows that are not stored yet, each of them once."""
        rows = self._ids.get_all(keys)
        places = {key: place for place, key in enumerate(keys) if rows[place] is None}
        if len(places) < len(keys):
            chosen = as_ids(list(places.values()))
            fields = [select(field, chosen) for field in fields]
        return list(places), fields

    def _make_room(self, rows: int, like: Sequence[Tensor]) -> None:
        """Grow the stored fields to hold ``rows`` rows: by doubling, up to the data set's size."""
        if self._fields and rows <= len(self._fields[0]):
            return
        used = len(self.keys)
        own_size = self.source.rows or 0
        limit = own_size if rows <= own_size else self.source.most_rows
        doubled = min(2 * used, limit) if limit else 2 * used
        capacity = max(rows, doubled)
        # Claiming for the whole data set makes a lack of memory show at the first batch.
        self._claim_memory(max(capacity, own_size), like)
        if like[0].is_cpu:  # Pages cost nothing until they are written, and growing needs a copy.
            capacity = max(capacity, own_size)
        grown = [field.new_empty(capacity, *field.shape[1:]) for field in like]
        for new, old in zip(grown, self._fields, strict=False):
            new[:used] = old[:used]
        self._fields = grown

    def _claim_memory(self, rows: int, like: Sequence[Tensor]) -> None:
        """Claim the memory for so many rows of such fields from the budget, which may refuse."""
        row_bytes = sum(field.element_size() * field.shape[1:].numel() for field in like)
        remedy = (
            'use method="folds" and a DataLoader over a data set with indices, whose rows are then '
            "read again as they are needed"
        )
        self._budget.claim(MEMORY, rows * (row_bytes + _INDEX_BYTES), remedy)


def _first_misfit(arrivals: Sequence[object]) -> MisfitError | None:
    """The error of the lowest rank that sent one in place of its batch."""
    for arrival in arrivals:
        if isinstance(arrival, MisfitError):
            return arrival
    return None


def _same_rows(field: Tensor, stored: Tensor, ids: np.ndarray | None = None) -> bool:
    """Whether ``field`` equals ``stored[ids]``, or the whole of ``stored`` if there are no ids."""
    if field.dtype != stored.dtype or field.device != stored.device:
        return False
    if not field.is_cpu or field.dtype == torch.bfloat16:
        return field.equal(stored if ids is None else stored[ids])
    # NumPy is used where it can be, because torch.equal is not vectorised.
    given = field.numpy(force=True)
    expected = stored.numpy(force=True)
    if ids is not None:
        expected = expected.take(ids, 0)
    if given.size < _FEW_ENTRIES:
        return given.tobytes() == expected.tobytes()
    return bool((given == expected).all())
