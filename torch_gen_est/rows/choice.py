"""Whether a run knows its rows by index or by content."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch

from torch_gen_est.base import nest
from torch_gen_est.base.errors import Notices
from torch_gen_est.base.memory import MemoryBudget
from torch_gen_est.base.ranks import Ranks
from torch_gen_est.rows.batches import Layout, MisfitError
from torch_gen_est.rows.by_content import ContentRows
from torch_gen_est.rows.by_index import EditedBatchError, IndexedRows
from torch_gen_est.rows.labels import Labeller
from torch_gen_est.rows.source import Source


def start_rows(
    batch: Any,
    indices: Sequence[int] | None,
    source: Source,
    new_labeller: Callable[[], Labeller],
    device: torch.device,
    services: tuple[Ranks, MemoryBudget, Notices],
    saved: dict[str, Any] | None,
) -> IndexedRows | ContentRows:
    """Start on the rows of a run, given its first batch. Call it where random draws are undone.

    Rows are known by index wherever the data set gives the user's batches again.
    """
    ranks = services[0]
    is_indexed = source.reader and indices and not (source.ready_made and _is_stack_of_rows(batch))
    if all(ranks.gather(bool(is_indexed))) and ranks.agree(source.rows) and indices:
        indexed = IndexedRows(source, new_labeller(), *services, saved)
        try:
            indexed.start(batch, indices, device, saved)
        except EditedBatchError:
            if indexed.is_random or not _is_stack_of_rows(batch):
                raise
            source = replace(source, scan=None, ordered=False)  # It would give unedited rows.
        else:
            if ranks.agree(indexed.keys):
                return indexed
    rows = ContentRows(source, new_labeller(), *services, saved)
    rows.start(batch, saved)
    return rows


def _is_stack_of_rows(batch: Any) -> bool:
    """Whether all of a batch's tensors have the same first dimension."""
    with suppress(MisfitError):
        lengths = {tensor.shape[:1] for tensor in nest.tensors_in(batch)}
        return len(lengths) == 1 and bool(Layout(batch).paths)
    return False
