"""From each batch to the ids of its rows, in whichever way they can be known."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.clock import Clock
from torch_gen_est.base.errors import Notices
from torch_gen_est.base.memory import MemoryBudget
from torch_gen_est.base.randomness import RandomState
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.rows import by_content
from torch_gen_est.rows.batches import Layout, MisfitError
from torch_gen_est.rows.by_content import RowTable
from torch_gen_est.rows.by_index import IndexedRows
from torch_gen_est.rows.choice import is_plain, shared_layout
from torch_gen_est.rows.counts import RowCounts
from torch_gen_est.rows.groups import Groups, GroupSpec
from torch_gen_est.rows.hashing import row_keys
from torch_gen_est.rows.protocol import Rows
from torch_gen_est.rows.reader import Reader
from torch_gen_est.rows.source import Source


class Intake:
    """Built from the first batch. Rows are stored while they are plain, and else read by index.

    Args:
        indexed: How an earlier run knew its rows, if there was one.
    """

    rows: Rows
    augmented = False  # Whether held-out rows are drawn at random too.

    def __init__(
        self,
        batch: Any,
        indices: Sequence[Any] | None,
        source: Source,
        groups: GroupSpec | None,
        device: torch.device,
        clock: Clock,
        ranks: Ranks,
        budget: MemoryBudget,
        notices: Notices,
        indexed: bool | None = None,
    ) -> None:
        self._device, self._clock, self._ranks = device, clock, ranks
        self._budget, self._notices = budget, notices
        reader = source.reader if all(ranks.gather(bool(indices))) else None
        if reader and indices:
            with RandomState(device, reader.generators):
                plain = all(ranks.gather(is_plain(batch, indices, reader, device)))
            indexed = not plain if indexed is None else indexed
        if reader and indices and indexed:
            self.source = source.pooled(ranks)
            self.rows = self._indexed(batch, indices, reader)
        else:
            layout = Layout(batch)
            count = len(layout.split(batch)[0])
            if count > (source.batch_rows or count) or (indices and count != len(indices)):
                # An item of the data set is several rows, so its length does not count them.
                source = replace(source, rows=None, ready_made=True)
            self.source = source.pooled(ranks)
            self.rows = RowTable(layout, self.source, ranks, budget)
        self.counts = RowCounts(self.source, clock)
        self.groups = None if groups is None else Groups(groups, self.source, ranks)

    def admit(self, batch: Any, indices: Sequence[Any] | None) -> list[Tensor]:
        """The row ids of each rank's batch."""
        try:
            ids_by_rank = self.rows.admit(batch, indices)
        except MisfitError:
            if not self._turn_to_indices(batch, indices):
                raise
            ids_by_rank = self.rows.admit(batch, indices)
        self.counts.count(ids_by_rank, len(self.rows))
        return ids_by_rank

    def label(self, batch: Any, ids: Tensor) -> None:
        """Find the groups of new rows. This runs the user's code."""
        if self.groups:
            self.groups.extend(self.rows)
            if self._clock.epochs == 0 and isinstance(self.rows, RowTable):
                self.groups.check(batch, ids)

    def read_from(self, source: Source) -> None:
        """The loader was built anew."""
        old, source = self.source, source.pooled(self._ranks)
        self.source = source if old.rows else replace(source, rows=None)
        self.counts.read_from(self.source)
        same = old.reader and source.reader and old.reader.dataset is source.reader.dataset
        if old.reader and source.reader:
            source.reader.edited = old.reader.edited
        if isinstance(self.rows, RowTable):
            self.rows.source, self.rows.at_index = self.source, self.rows.at_index if same else {}
        elif isinstance(self.rows, IndexedRows) and source.reader and not same:
            self.rows.read_from(source.reader)

    def end_epoch(self, cycled: bool) -> None:
        counts = self.counts
        counts.end_epoch(cycled)
        if self._clock.epochs == 0:
            counts.recount(self.rows, self._ranks)
            if (share := counts.repeated_share()) > limits.MANY_REPEATED_ROWS:
                self._notices.warn(
                    "repeats",
                    f"{share:.0%} of the training rows repeat another. Copies are held out "
                    "together, so the estimate is the error on rows unlike any in training; if new "
                    "data repeats old rows too, its error will be lower. To count copies as "
                    "separate rows, add a row number to the batch.",
                )

    def _indexed(self, batch: Any, indices: Sequence[Any], reader: Reader) -> IndexedRows:
        rows = IndexedRows(shared_layout(batch, len(indices)), reader, self._ranks)
        rows.one_row_batches |= self.source.batch_rows == 1  # Two such items may not collate.
        self.augmented = reader.draws(indices, self._device)
        return rows

    def _turn_to_indices(self, batch: Any, indices: Sequence[Any] | None) -> bool:
        """Padding or augmentation that the first batch did not show. Rows keep their ids."""
        table, reader = self.rows, self.source.reader
        placed = len(set(table.at_index.values())) == len(table)
        if not all(self._ranks.gather(bool(reader and indices and placed))):
            return False
        assert reader is not None
        assert indices is not None
        with RandomState(self._device, reader.generators):
            plain = is_plain(batch, indices, reader, self._device)
            if plain and not (
                reader.draws(indices, self._device, False) or _rebuilds(batch, indices, reader)
            ):
                self._notices.warn(
                    "edited",
                    "Something other than the data set, collate_fn and the module's batch hooks "
                    "changes the batches at random, perhaps a callback. The copies train without "
                    "that change, so the estimate describes a run without it. Move it into "
                    "on_after_batch_transfer.",
                )
        self.rows = self._indexed(batch, indices, reader)
        self.rows.adopt(table.keys, table.at_index)
        self.rows.largest_batch = table.largest_batch
        self._budget.release(by_content.MEMORY)
        return True


def _rebuilds(batch: Any, indices: Sequence[Any], reader: Any) -> bool:
    """Whether a plain batch is what reading its items again gives."""
    layout = Layout(batch)
    return row_keys(layout.split(batch)) == row_keys(layout.split(reader.batch(indices)))
