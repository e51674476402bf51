"""Rows that are the items of a data set with indices."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_gen_est.base.devices import CPU
from torch_gen_est.base.errors import (
    Cause,
    MemoryLimitError,
    UnsupportedSetupError,
    UsersCodeError,
    refusal,
)
from torch_gen_est.base.randomness import RandomState, reseed
from torch_gen_est.rows.batches import Layout, MisfitError, is_equal
from torch_gen_est.rows.by_content import never_return
from torch_gen_est.rows.hashing import row_keys
from torch_gen_est.rows.known import MEMORY, Rows
from torch_gen_est.rows.labels import Labels
from torch_gen_est.rows.reader import Reader
from torch_gen_est.rows.repeats import are_by_chance, numbered
from torch_gen_est.rows.source import Source
from torch_gen_est.rows.table import Table, as_ids

# To see which rows a sampler can draw, it is run until so many epochs in a row bring no new one.
_PATIENCE, _MOST_EPOCHS = 15, 200
# If each epoch takes under a tenth of a larger data set, at random, rows are read as they arrive.
_LARGE_DATA_SET = 10_000

EDITED = Cause(
    "a hook or a subclass of DataLoader edits the batches, so they cannot be built for other rows",
    "edit them in collate_fn, in on_after_batch_transfer or in the step",
)
_NO_INDICES = Cause(
    "a batch came with no indices from the sampler",
    "use one DataLoader, which gives one batch for each draw of its sampler",
)


class EditedBatchError(UnsupportedSetupError):
    """The user's batch is not what the data set and ``collate_fn`` give for its indices."""


class IndexedRows(Rows):
    """Knows each row by its index, and reads all that the loader can draw at the start.

    If the batches are fixed tensors, the rows are stored, and every batch of the user's is compared
    with them. Otherwise, or once a batch differs, each batch is built anew from its own items by
    the user's ``collate_fn``. Nothing can then mix a held-out row into it.

    Attributes:
        is_random: Whether building a training batch draws random numbers.
    """

    def start(
        self, batch: Any, indices: Sequence[int], device: torch.device, saved: dict[str, Any] | None
    ) -> None:
        """Read the data set, given the user's first batch and any earlier run's state."""
        store = saved["stored"] if saved else None  # That decides what the saved keys are.
        self._device, self._hooks_evaluate = device, True
        self._open_data_set()
        self.largest_batch = max(self.largest_batch, *self._ranks.gather(len(indices)))
        earlier = [place for place in saved["places"].tolist() if place >= 0] if saved else []
        drawable = self._drawable([*indices, *(p for p in earlier if p < len(self._at))])
        unread = np.setdiff1d(drawable, indices).tolist() or drawable
        with self._isolated():
            self._reader.check_repeatable(np.resize(unread[::-1], len(indices)).tolist(), device)
            if self._reader.clean is not self._reader.dataset:
                spread = np.linspace(0, len(drawable) - 1, len(indices), dtype=int)
                self._reader.check_clean([drawable[place] for place in spread], device)
            is_fixed = self._examine(batch, indices)
            if all(self._ranks.gather(is_fixed if store is None else store and bool(self.layout))):
                self.table = Table()
            self._read(drawable)
            self._labeller.check(batch, lambda: self._reader.batch(indices[::-1], evaluate=False))
        self._check_is_due = False

    def read_from(self, source: Source) -> None:
        """Go on with a loader that was built anew, perhaps over another data set."""
        if source.reader is None:
            raise UnsupportedSetupError([_NO_INDICES])
        before, self.source = self._reader.dataset, source
        if self._reader.dataset is not before:
            self._read_new_data_set()

    def admit(self, batch: Any, indices: Sequence[int] | None) -> list[Tensor]:
        if indices is None:
            raise UnsupportedSetupError([_NO_INDICES])
        ranks, reader = self._ranks, self.source.reader
        if reader and len(reader.dataset) != len(self._at):
            self._read_new_data_set()
        by_rank = [
            np.array(own) for own in (ranks.gather(indices) if ranks.size > 1 else [indices])
        ]
        for own in by_rank:
            self.largest_batch = max(self.largest_batch, len(own))
            if self._at[own].min() < 0:
                with self._isolated():
                    self._read(np.unique(own[self._at[own] < 0] % len(self._at)).tolist())
        ids_by_rank = [torch.from_numpy(self._at[own]) for own in by_rank]
        fits = self._is_as_expected(batch, indices, ids_by_rank[ranks.rank])
        if fits if ranks.size == 1 else all(ranks.gather(fits)):
            return ids_by_rank
        self._read_again(batch, indices)
        return [torch.from_numpy(self._at[own]) for own in by_rank]

    def end_epoch(self) -> None:
        self._check_is_due = True

    def counts(self) -> Tensor:
        return as_ids(np.bincount(self._at[self._at >= 0], minlength=len(self)).clip(min=1))

    def order(self) -> Tensor:
        return as_ids(self._at)

    def batch(self, ids: Tensor, evaluate: bool = False) -> Any:
        if self.stored:
            return super().batch(ids)
        if self._reader.generators:  # The caller seeds only the global ones.
            reseed(int(torch.randint(2**31, (), device=CPU)), self._device, self._reader.generators)
        indices = [self._index[row] for row in ids.tolist()]
        return self._reader.batch(indices, evaluate, self._hooks_evaluate)

    def stop_storing(self) -> None:
        """Drop the stored rows. From here on they are read again, and known by their items."""
        self.table = None
        self._budget.release(MEMORY)
        if self.keys and not self.unmet:
            self._check_all_can_be_read()
            with self._isolated():
                keys = self._reader.keys([self._index[row] for row in range(len(self))])
            self.keys = numbered(keys, Counter())
            self._ids = {key: row for row, key in enumerate(self.keys)}

    @property
    def _reader(self) -> Reader:
        assert self.source.reader is not None
        return self.source.reader

    def _isolated(self) -> RandomState:
        return RandomState(self._device, self._reader.generators)

    def _open_data_set(self) -> None:
        """Begin on the source's data set, in which no row has been found yet."""
        self._labeller.read_from(self.source)
        self._at = np.full(len(self._reader.dataset), -1)  # The row id at each index.
        self._index: dict[int, int] = {}  # An index of each row, by id.
        self._seen: Counter[int] = Counter()  # How often each key has been read.

    def _read_new_data_set(self) -> None:
        """Find the known rows in a data set that was replaced, or whose length has changed."""
        known = len(self)
        self._open_data_set()
        with self._isolated():
            self._read(self._drawable([]))
        kept = sum(row < known for row in self._index)
        if len(self) > known > 2 * kept:
            raise never_return(f"the new data set has only {kept} of the {known} earlier rows")
        self._check_all_can_be_read()

    def _drawable(self, first: Sequence[int]) -> list[int]:
        """List the indices that the loader can draw, by running a copy of its sampler."""
        assert self.source.draws is not None
        size, found = len(self._at), set(first)
        last: set[int] = set()
        idle = 0
        with self._isolated():
            reseed(0, CPU)
            for _ in range(_MOST_EPOCHS):
                drawn = {index for batch in self.source.draws() for index in batch}
                is_few = size > _LARGE_DATA_SET and 10 * len(drawn) * self._ranks.size < size
                if is_few and last and drawn != last and self.source.sampled is None:
                    found = set(first)
                    break
                idle = 0 if drawn - found else idle + 1
                found |= drawn
                if len(found) == size or drawn == last or idle == _PATIENCE:
                    break
                last = drawn
        return sorted({index % size for own in self._ranks.gather(found) for index in own})

    def _examine(self, batch: Any, indices: Sequence[int]) -> bool:
        """Build the user's batch again, and return whether its rows seem to be fixed tensors."""
        trained, self.is_random = self._watched_read(indices, evaluate=False)
        is_edited = self.source.has_own_iter if self.is_random else not is_equal(trained, batch)
        if any(self._ranks.gather(is_edited)):
            raise EditedBatchError([EDITED])
        layout = Layout(batch, len(indices))
        evaluated, self.augmented = self._watched_read(indices, evaluate=True)
        if Layout(evaluated, len(indices)).paths != layout.paths:
            self._hooks_evaluate = False  # The training step could not take the other fields.
            evaluated, self.augmented = self._watched_read(indices, evaluate=True)
        self.layout = layout if layout.paths and self._reader.form != "item" else None
        is_same = not (self.is_random or self.augmented) and is_equal(evaluated, batch)
        return is_same and self.layout is not None and self._has_separate_rows(batch, indices)

    def _has_separate_rows(self, batch: Any, indices: Sequence[int]) -> bool:
        """Whether some of a batch's rows are the same in other company, which padding prevents."""
        assert self.layout is not None
        some = list(indices[::-2]) if len(indices) > 3 else [indices[-1]] * 2
        try:
            other = self._reader.batch(some, evaluate=False)
            fields = self.layout.split(other)
        except (MisfitError, UsersCodeError):
            return False
        key_at = dict(zip(indices, row_keys(self.layout.split(batch)), strict=True))
        has_same_rows = row_keys(fields) == [key_at[index] for index in some]
        return has_same_rows and is_equal(self.layout.join(fields), other)

    def _watched_read(self, indices: Sequence[int], evaluate: bool) -> tuple[Any, bool]:
        """Return a batch, and whether building it drew random numbers."""
        state = self._isolated()
        batch = self._reader.batch(indices, evaluate, self._hooks_evaluate)
        return batch, state.has_moved() or state.others_have_moved()

    def _read(self, indices: list[int]) -> None:
        """Read the items at these indices, and note which row is at each."""
        if not indices:
            return
        try:
            self._take_in(indices)
        except (MisfitError, MemoryLimitError):
            if not self.stored:
                raise
            self.stop_storing()
            self._take_in(indices)

    def _take_in(self, indices: list[int]) -> None:
        labels, fields = self._read_batches(indices)
        keys = row_keys(fields) if fields else self._reader.keys(indices)
        if fields and not self.keys and len(set(keys)) < len(keys):
            self.separate = are_by_chance(fields)
        if self.separate:
            keys = numbered(keys, self._seen)
        # An item that has changed since it was last read, as under a schedule, is still that row.
        for place, row in enumerate(self._at[indices].tolist()):
            if row >= 0 and keys[place] not in self._ids:
                keys[place] = self.keys[row]
        ids = self._add(keys, self._labeller.joined(labels, keys), fields)
        self._at[indices] = ids.numpy()
        self._index.update(zip(ids.tolist(), indices, strict=True))

    def _read_batches(self, indices: list[int]) -> tuple[Labels, list[Tensor]]:
        """Return these items' labels and, if the rows are to be stored, their fields."""
        labels, table = [], Table()
        for places in self.chunks(torch.arange(len(indices))):
            own = [indices[place] for place in places.tolist()]
            # The user's code may squeeze a single row away, so that is read twice.
            read = own * 2 if len(own) == 1 and self.largest_batch > 1 else own
            batch = self._reader.batch(read, evaluate=True, hooks_evaluate=self._hooks_evaluate)
            labels.append([column[: len(own)] for column in self._labeller.of(batch, read)])
            if self.stored and self.layout:
                fields = self.layout.split(batch)
                if len(fields[0]) != len(read):
                    raise MisfitError.of("collate_fn drops or adds rows")
                fields = [field[: len(own)] for field in fields]
                self._claim_memory(max(len(indices), len(self)), fields)
                table.put(places, fields, len(indices))
        return Labels(*map(torch.cat, zip(*labels, strict=True))), table.columns

    def _is_as_expected(self, batch: Any, indices: Sequence[int], ids: Tensor) -> bool:
        """Compare a batch with the stored rows, or else once in an epoch with the data set."""
        if self.table and self.layout:
            try:
                return self.table.holds(ids, self.layout.split(batch))
            except MisfitError:
                return False
        if not self._check_is_due:
            return True
        self._check_is_due = False
        with self._isolated():
            self._examine(batch, indices)
            [key] = self._reader.keys(indices[:1])
        return self.separate or self._ids.get(key) in (None, int(ids[0]))

    def _read_again(self, batch: Any, indices: Sequence[int]) -> None:
        """Deal with a data set that was put in another order, or whose rows are no longer fixed."""
        self._seen.clear()
        with self._isolated():
            self._read(np.flatnonzero(self._at >= 0).tolist())
            ids = torch.from_numpy(self._at[list(indices)])
            if not all(self._ranks.gather(self._is_as_expected(batch, indices, ids))):
                self._examine(batch, indices)
                self.stop_storing()

    def _check_all_can_be_read(self) -> None:
        if not self.stored and len(self._index) < len(self):
            raise refusal(
                "the data set was replaced by one that lacks some of its rows, and batches of "
                "this kind can only be rebuilt from the data set",
                "keep one data set for the whole fit, and choose rows with a sampler",
            )
