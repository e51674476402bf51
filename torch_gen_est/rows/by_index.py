"""Rows known by their place in the data set, for batches that cannot be taken apart."""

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
from torch_gen_est.rows.protocol import Rows, as_ids
from torch_gen_est.rows.reader import Reader


class IndexedRows(Rows):
    """Nothing is stored. The loader's own ``collate_fn`` builds each copy's batch from that copy's
    items alone, so neither it nor a hook can mix a held-out row in.
    """

    def __init__(self, layout: Layout | None, reader: Reader, ranks: Ranks) -> None:
        super().__init__(layout)
        self._reader, self._ranks, self.one_row_batches = reader, ranks, reader.form == "item"
        self._indices: list[Any] = []  # Where each row is.
        self._ids: dict[int, int] = {}
        self._fetched: dict[Any, Any] | None = None

    def adopt(self, keys: list[int], at_index: dict[Any, int]) -> None:
        """Go on with rows that were known in another way."""
        places = {row: index for index, row in at_index.items()}
        self._indices = [places[row] for row in range(len(keys))]
        self.keys, self.at_index = self._reader.keys(self._indices), dict(at_index)
        self._ids = {key: row for row, key in enumerate(self.keys)}

    def read_from(self, reader: Reader) -> None:
        """The loader was built anew, or its data set put in another order."""
        self._reader, self.at_index = reader, {}
        for index, key in enumerate(self.listed() or ()):
            if key in self._ids:
                self.at_index[index], self._indices[self._ids[key]] = self._ids[key], index
        if len(set(self.at_index.values())) < len(self):
            raise refusal(
                "the data set was replaced by one that lacks some of its rows, and batches of "
                "this kind can only be rebuilt from the data set",
                "keep one data set for the whole fit, and choose rows with a sampler",
            )

    def admit(self, batch: Any, indices: Sequence[Any] | None) -> list[Tensor]:
        by_rank = [found for found in self._ranks.gather(indices) if found]
        if len(by_rank) < self._ranks.size:
            raise refusal("a batch came with no indices from the sampler", "use one DataLoader")
        self.largest_batch = max(self.largest_batch, *map(len, by_rank))
        if (first := by_rank[0][0]) in self.at_index:
            row = self._ids.get(self._reader.keys([first])[0])
            if row is not None and self.keys[row] != self.keys[self.at_index[first]]:
                self.read_from(self._reader)
        if new := list(dict.fromkeys(i for own in by_rank for i in own if i not in self.at_index)):
            self._add(new)
        return [as_ids([self.at_index[index] for index in own]) for own in by_rank]

    def refill(self, keys: list[int]) -> int:
        places = {key: index for index, key in enumerate(self.listed() or ())}
        found = sum(key in places for key in keys)
        if found == len(keys):
            self.keys, self._indices = list(keys), [places[key] for key in keys]
            self._ids = {key: row for row, key in enumerate(keys)}
        return found

    def lookup(self, batch: Any) -> Tensor:
        raise ValueError(
            "These rows are known by their index in the data set, not by their content. Call "
            "out_of_sample() with no batch: it lists them in the data set's order."
        )

    def listed(self) -> list[int] | None:
        indices = range(len(self._reader.dataset))
        new = [index for index in indices if index not in self.at_index]
        keys = dict(zip(new, self._reader.keys(new), strict=True))
        return [keys[i] if i in keys else self.keys[self.at_index[i]] for i in indices]

    def batch(self, ids: Tensor | range, evaluate: bool = False) -> Any:
        rows = ids.tolist() if isinstance(ids, Tensor) else ids
        if evaluate:  # The same augmentation at every step keeps the curve smooth.
            reseed(rows[0], CPU, self._reader.generators)
        return self._reader.batch([self._indices[row] for row in rows], evaluate, self._fetched)

    def stacked(self, ids: Tensor, evaluate: bool = False) -> list[Tensor]:
        layout, batches = self.layout, [self.batch(own, evaluate) for own in ids]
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

    def _add(self, indices: list[Any]) -> None:
        try:
            keys = self._reader.keys(indices)
        except Exception:
            if self._ranks.size == 1:
                raise
            keys = []
        if any(not own or own != keys for own in self._ranks.gather(keys)):
            raise refusal(
                "the ranks hold different data sets, and batches of this kind can only be rebuilt "
                "from the data set",
                "give every rank the whole data set, and let a distributed sampler share it out",
            )
        for index, key in zip(indices, keys, strict=True):
            if key not in self._ids:
                self._ids[key] = len(self)
                self.keys.append(key)
                self._indices.append(index)
            self.at_index[index] = self._ids[key]
