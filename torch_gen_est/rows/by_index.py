"""Rows that are known by their index in the data set, for batches that cannot be taken apart."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base.devices import CPU
from torch_gen_est.base.errors import refusal
from torch_gen_est.base.randomness import reseed
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.rows.batches import Layout, MisfitError
from torch_gen_est.rows.compact import CompactMap
from torch_gen_est.rows.protocol import Rows, as_ids
from torch_gen_est.rows.reader import NO_ITEM, Reader, placeholder_key


class IndexedRows(Rows):
    """Keeps each row's index, and reads the row from the data set whenever it is needed.

    The loader's own ``collate_fn`` builds each fold copy's batch from that copy's items alone, so
    neither it nor a hook can mix a held-out row in. A row's key is the hash of its item, so equal
    items at several indices are one row.
    """

    def __init__(self, layout: Layout | None, reader: Reader, ranks: Ranks) -> None:
        super().__init__(layout)
        self.one_row_batches = reader.form == "item"
        self._reader = reader
        self._ranks = ranks
        self._indices: list[Any] = []  # One index of each row, by id.
        self._empty: set[Any] = set()  # The indices at which the data set has no item.
        self._fetched: dict[Any, Any] | None = None  # The items read so far inside ``sharing``.

    def adopt(self, keys: Sequence[int], at_index: CompactMap) -> None:
        """Take over the rows of a ``RowTable``. They keep their ids, but get their items' keys."""
        index_of = {row: index for index, row in at_index.items()}
        self._indices = [index_of[row] for row in range(len(keys))]
        self._set_keys(self._reader.keys(self._indices))
        self.at_index = CompactMap(at_index.items())

    def read_from(self, reader: Reader) -> None:
        """Find every row's index again, in a data set that is new or was put in another order."""
        self._reader = reader
        self.at_index, self._empty = CompactMap(), set()
        for index, key in enumerate(self._keys_in_order()):
            if key in self._ids:
                row = self._ids[key]
                self.at_index.update([(index, row)])
                self._indices[row] = index
        if len(set(self.at_index.values())) < len(self):
            raise refusal(
                "the data set was replaced by one that lacks some of its rows, and batches of "
                "this kind can only be rebuilt from the data set",
                "keep one data set for the whole fit, and choose rows with a sampler",
            )

    def admit(self, batch: Any, indices: Sequence[Any] | None) -> list[Tensor]:
        by_rank = [found for found in self._ranks.gather(indices) if found]
        if len(by_rank) < self._ranks.size:
            raise refusal(
                "a batch came with no indices from the sampler",
                "use one DataLoader, which gives one batch for each draw of its sampler",
            )
        self.largest_batch = max(self.largest_batch, *map(len, by_rank))
        if self._holds_another_row(by_rank[0][0]):
            self.read_from(self._reader)
        unseen = [index for own in by_rank for index in own if index not in self.at_index]
        unseen = [index for index in unseen if index not in self._empty]
        if unseen:
            self._add(list(dict.fromkeys(unseen)))
        if self._empty:
            by_rank = [[index for index in own if index not in self._empty] for own in by_rank]
        return [as_ids(self.at_index.get_all(own)) for own in by_rank]

    def refill(self, keys: list[int]) -> int:
        index_of = {key: index for index, key in enumerate(self._keys_in_order())}
        found = sum(key in index_of for key in keys)
        if found == len(keys):
            self._set_keys(keys)
            self._indices = [index_of[key] for key in keys]
        return found

    def lookup(self, batch: Any) -> Tensor:
        raise ValueError(
            "These rows are known by their index in the data set, not by their content. Call "
            "out_of_sample() with no batch: it lists them in the data set's order."
        )

    def listed(self) -> list[int] | None:
        keys = enumerate(self._keys_in_order())
        return [placeholder_key(index) if key == NO_ITEM else key for index, key in keys]

    def _keys_in_order(self) -> list[int]:
        """The key of the item at each index of the data set."""
        indices = range(len(self._reader.dataset))
        unseen = [index for index in indices if index not in self.at_index]
        read = dict(zip(unseen, self._reader.keys(unseen), strict=True))
        return [
            read[index] if index in read else self.keys[self.at_index[index]] for index in indices
        ]

    def batch(self, ids: Tensor | range, evaluate: bool = False, copy: bool = True) -> Any:
        rows = ids.tolist() if isinstance(ids, Tensor) else ids
        if evaluate:  # The same augmentation at every step keeps the curve smooth.
            reseed(rows[0], CPU, self._reader.generators)
        return self._reader.batch([self._indices[row] for row in rows], evaluate, self._fetched)

    def stacked(self, ids: Tensor, evaluate: bool = False) -> list[Tensor]:
        layout = self.layout
        batches = [self.batch(own, evaluate) for own in ids]
        if layout is None or not all(map(layout.has_same_constants, batches)):
            raise MisfitError.of("the batches are not plain tensors of rows")
        return [torch.stack(parts) for parts in zip(*map(layout.split, batches), strict=True)]

    @contextmanager
    def sharing(self) -> Iterator[None]:
        self._fetched = {}
        try:
            yield
        finally:
            self._fetched = None

    def _holds_another_row(self, index: Any) -> bool:
        """Whether a known row has taken another's place at ``index``, as after a reordering."""
        if index not in self.at_index:
            return False
        [key] = self._reader.keys([index])
        return key in self._ids and key != self.keys[self.at_index[index]]

    def _add(self, indices: list[Any]) -> None:
        """Read the items at indices not seen before, and give each new row an id."""
        try:
            keys = self._reader.keys(indices)
        except Exception:
            if self._ranks.size == 1:
                raise
            keys = []  # Another rank's index may not exist here. All ranks then refuse together.
        if any(not own or own != keys for own in self._ranks.gather(keys)):
            raise refusal(
                "the ranks hold different data sets, and batches of this kind can only be rebuilt "
                "from the data set",
                "give every rank the whole data set, and let a distributed sampler share it out",
            )
        for index, key in zip(indices, keys, strict=True):
            if key == NO_ITEM:
                self._empty.add(index)
                continue
            if key not in self._ids:
                self._ids.update([(key, len(self))])
                self.keys.append(key)
                self._indices.append(index)
            self.at_index.update([(index, self._ids[key])])
