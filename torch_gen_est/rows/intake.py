"""Turning each batch into the ids of its rows, in whichever way the rows can be known."""

from array import array
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base import limits
from torch_gen_est.base.clock import Clock
from torch_gen_est.base.errors import Notices, UnsupportedSetupError
from torch_gen_est.base.memory import MemoryBudget
from torch_gen_est.base.randomness import RandomState
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.rows import by_content
from torch_gen_est.rows.batches import Layout, MisfitError, dense_tensors
from torch_gen_est.rows.by_content import RowTable
from torch_gen_est.rows.by_index import IndexedRows
from torch_gen_est.rows.choice import examine, shared_layout
from torch_gen_est.rows.compact import CompactMap
from torch_gen_est.rows.counts import RowCounts
from torch_gen_est.rows.groups import Groups, GroupSpec
from torch_gen_est.rows.matching import reconcile
from torch_gen_est.rows.protocol import Rows
from torch_gen_est.rows.reader import Reader
from torch_gen_est.rows.source import Source

_EDITED = (
    "Something other than the data set, collate_fn and the module's batch hooks changes the "
    "batches, perhaps a callback or the loader's own __iter__; or the items depend on the order in "
    "which they are read. The copies train without that change, so the estimate describes a run "
    "without it. Move it into on_after_batch_transfer."
)


class Intake:
    """Takes in each training batch, and keeps the run's rows, their counts and their groups.

    It is built from the first batch. Rows are stored as long as batches are plain (see
    ``choice.Findings``) and fit in memory, and otherwise they are read again by index. Every rank
    must make the same calls.

    Args:
        indices: The data set's indices of the batch's items, if the sampler showed them.
        indexed: Whether the run that is being resumed knew its rows by index. None for a new run.
        must_store: Whether the method needs stored rows, so that too many of them are refused.

    Attributes:
        augmented: Whether building a batch takes random numbers even in evaluation mode, so that
            held-out rows are augmented too.
        first_indices: For each row, the index at which this rank first met it, or else -1.
    """

    rows: Rows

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
        must_store: bool = False,
    ) -> None:
        self._device = device
        self._clock = clock
        self._ranks = ranks
        self._budget = budget
        self._notices = notices
        self._must_store = must_store
        self.augmented = False
        self.first_indices = array("q")
        self._indexed_batches = 0  # How many batches have come since rows are read by index.
        self._in_doubt = False  # Whether the last batch differed from the readings of its items.
        reader = source.reader if all(ranks.gather(bool(indices))) else None
        if reader and indices:
            with RandomState(device, reader.generators):
                findings = examine(batch, indices, reader, device)
                plain_on_all_ranks = all(ranks.gather(findings.is_plain))
            reader.runs_start_hook = findings.runs_start_hook
            if indexed is None:
                too_large = _size_of_all(batch, indices, reader) > budget.room(by_content.MEMORY)
                indexed = not plain_on_all_ranks or any(ranks.gather(too_large and not must_store))
        if reader and indices and indexed:
            self.source = source.pooled(ranks)
            self._start_indexed_rows(batch, indices, reader)
        else:
            try:
                layout = Layout(batch)
                size = len(layout.split(batch)[0])
            except MisfitError as misfit:
                raise _with_cause(misfit, source) from None
            self.source = _counted_in_rows(source, size, indices).pooled(ranks)
            self.rows = RowTable(layout, self.source, ranks, budget)
        self.counts = RowCounts(self.source, clock)
        self.groups = None if groups is None else Groups(groups, self.source, ranks, notices)

    def admit(self, batch: Any, indices: Sequence[Any] | None) -> list[Tensor]:
        """Take in and count a batch, and return the row ids of each rank's batch."""
        try:
            ids_by_rank = self.rows.admit(batch, indices)
        except MisfitError as misfit:
            if not self._turn_to_indices(batch, indices):
                raise _with_cause(misfit, self.source) from None
            ids_by_rank = self.rows.admit(batch, indices)
        if len(self.first_indices) < len(self.rows):
            self._note_first_indices(indices or [])
        if indices and not self.rows.stored:
            self._check_reading(batch, indices)
        try:
            self.counts.count(ids_by_rank, len(self.rows.keys))
        except UnsupportedSetupError as error:
            raise _with_cause(error, self.source) from None
        return ids_by_rank

    def stop_storing(self, batch: Any, indices: Sequence[Any] | None) -> bool:
        """Free the stored rows' memory, and read them by index. Returns whether that is done."""
        return self.rows.stored and not self._must_store and self._turn_to_indices(batch, indices)

    def label(self, batch: Any, ids: Tensor) -> None:
        """Find the groups of the new rows. This runs the user's code."""
        if self.groups:
            self.groups.extend(self.rows)
            if self._clock.epochs == 0 and isinstance(self.rows, RowTable):
                self.groups.check(batch, ids)

    def read_from(self, source: Source) -> None:
        """Go on with a loader that was built anew, perhaps over another data set."""
        old = self.source
        source = source.pooled(self._ranks)
        # If the old loader's length did not count rows, the new one's is not trusted to either.
        self.source = source if old.rows else replace(source, rows=None)
        self.counts.read_from(self.source)
        same_dataset = False
        if old.reader and source.reader:
            same_dataset = old.reader.dataset is source.reader.dataset
            source.reader.runs_start_hook = old.reader.runs_start_hook
            source.reader.runs_loader = old.reader.runs_loader
        if isinstance(self.rows, RowTable):
            self.rows.source = self.source
            if not same_dataset:
                self.rows.at_index = CompactMap()
        elif isinstance(self.rows, IndexedRows) and source.reader and not same_dataset:
            self.rows.read_from(source.reader)

    def end_epoch(self, cycled: bool) -> None:
        """Close the epoch's counts, and after the first epoch warn if many rows are repeats.

        Args:
            cycled: Whether the epoch ends because an endless loader came round to its first rows.
        """
        try:
            self.counts.end_epoch(cycled)
        except UnsupportedSetupError as error:
            raise _with_cause(error, self.source) from None
        if self._clock.epochs > 0:
            return
        self.counts.recount(self.rows, self._ranks)
        share = self.counts.repeated_share()
        if share > limits.MANY_REPEATED_ROWS:
            self._notices.warn(
                "repeats",
                f"{share:.0%} of the training rows repeat another. Copies are held out "
                "together, so the estimate is the error on rows unlike any in training; if new "
                "data repeats old rows too, its error will be lower. To count copies as "
                "separate rows, add a row number to the batch.",
            )

    def _note_first_indices(self, indices: Sequence[Any]) -> None:
        """Give ``first_indices`` an entry for each new row, from the indices of its batch."""
        known, reader = len(self.first_indices), self.source.reader
        self.first_indices.extend([-1] * (len(self.rows) - known))
        size = len(reader.dataset) if reader else 0
        for index, row in zip(indices, self.rows.at_index.get_all(indices), strict=True):
            is_new = row is not None and row >= known
            if is_new and isinstance(index, int | Integral) and -size <= int(index) < size:
                self.first_indices[row] = int(index) % size

    def _start_indexed_rows(
        self, batch: Any, indices: Sequence[Any], reader: Reader
    ) -> IndexedRows:
        """Make ``rows`` an empty ``IndexedRows``, which is also returned, and set ``augmented``."""
        rows = IndexedRows(shared_layout(batch, len(indices)), reader, self._ranks)
        if self.source.batch_rows == 1:  # Items that the user never collates may not fit together.
            rows.one_row_batches = True
        self.augmented = reader.draws(indices, self._device, evaluate=True)
        self.rows = rows
        return rows

    def _turn_to_indices(self, batch: Any, indices: Sequence[Any] | None) -> bool:
        """Replace the stored rows with rows read by index. Returns whether that was possible.

        A later batch may show padding or augmentation that the first did not. Rows keep their ids.
        """
        table, reader = self.rows, self.source.reader
        with RandomState(self._device, reader.generators if reader else []):
            has_indices = bool(
                reader and indices and isinstance(table, RowTable) and table.locate()
            )
        if not all(self._ranks.gather(has_indices)):
            return False
        assert reader is not None
        assert indices is not None
        with RandomState(self._device, reader.generators):
            findings = examine(batch, indices, reader, self._device)
            reader.runs_start_hook = findings.runs_start_hook
            is_fixed = findings.is_plain and not reader.draws(indices, self._device, evaluate=False)
        if is_fixed and not reconcile(batch, indices, reader, self._device):
            self._notices.warn("edited", _EDITED)
        rows = self._start_indexed_rows(batch, indices, reader)
        rows.adopt(table.keys, table.at_index)
        rows.largest_batch = table.largest_batch
        self._budget.release(by_content.MEMORY)
        return True

    def _check_reading(self, batch: Any, indices: Sequence[Any]) -> None:
        """Warn if the copies' batches, which are read by index, are not like the user's.

        Batches 1, 2, 4, 8 and so on are compared, and all of them while a loader's own ``__iter__``
        is passed over. A rare augmentation may set one batch apart, so two in a row must differ.
        """
        self._indexed_batches += 1
        reader = self.source.reader
        if reader is None or self._notices.gave("edited"):
            return
        passes_over = reader.loader is not None and not reader.runs_loader
        if self._indexed_batches.bit_count() == 1 or passes_over or self._in_doubt:
            differs = not reconcile(batch, indices, reader, self._device)
            if differs and self._in_doubt:
                self._notices.warn("edited", _EDITED)
            self._in_doubt = differs


def _with_cause(error: UnsupportedSetupError, source: Source) -> UnsupportedSetupError:
    """A refusal of rows that are not fixed, which first names any setting that hides indices."""
    if source.unindexed is None:
        return error
    return UnsupportedSetupError([source.unindexed, *error.causes])


def _size_of_all(batch: Any, indices: Sequence[Any], reader: Reader) -> float:
    """The bytes of the whole data set, if its items are as large as this batch's."""
    size = sum(tensor.nbytes for tensor in dense_tensors(batch).values())
    return size / len(indices) * len(reader.dataset)


def _counted_in_rows(source: Source, size: int, indices: Sequence[Any] | None) -> Source:
    """The source, corrected if a batch of ``size`` rows shows that an item is several rows.

    The data set's length then does not count rows, and each item is a ready-made batch.
    """
    exceeds_batch_size = source.batch_rows and size > source.batch_rows
    differs_from_indices = indices and size != len(indices)
    if exceeds_batch_size or differs_from_indices:
        return replace(source, rows=None, ready_made=True)
    return source
