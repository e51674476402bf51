"""What the Trainer's loader says about the data."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sized
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from lightning.pytorch import Trainer
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
)

from torch_gen_est.base.devices import CPU
from torch_gen_est.base.randomness import RandomState
from torch_gen_est.base.reach import generators_near
from torch_gen_est.rows.batches import clone
from torch_gen_est.rows.reader import READING, Reader
from torch_gen_est.rows.source import Source

Deliver = Callable[[Any, bool, bool], Any]
_SCAN_ROWS = 16  # If a batch sampler does not say how many the user takes at once.
_ONCE_AN_EPOCH = (SequentialSampler, RandomSampler, SubsetRandomSampler, DistributedSampler)


def describe_source(trainer: Trainer, deliver: Deliver) -> Source:
    loader: Any = trainer.train_dataloader
    sized = math.isfinite(trainer.num_training_batches)
    source = Source(steps=_planned_steps(trainer) if sized else None, sized=sized)
    if not isinstance(loader, DataLoader):
        batches = isinstance(loader, Sized) and not isinstance(loader, Mapping | Iterator)
        listed = isinstance(loader, list | tuple)
        several = listed and any(isinstance(part, DataLoader) for part in loader)
        scan = partial(_scan, deliver, loader) if batches and not several else None
        return replace(source, scan=scan, ordered=listed, ready_made=True)

    dataset, collate = loader.dataset, loader.collate_fn
    if isinstance(dataset, IterableDataset):
        stream = DataLoader(dataset, loader.batch_size, collate_fn=collate)
        return replace(
            source, scan=partial(_scan, deliver, stream), ready_made=not loader.batch_size
        )
    if loader.batch_sampler is None:  # The data set, or the sampler, makes the batches.
        by_item = isinstance(loader.sampler, _ONCE_AN_EPOCH)
        sampler = None if by_item else copy.deepcopy(loader.sampler, {id(dataset): dataset})
        reader = Reader(
            dataset, collate, deliver, "list" if isinstance(sampler, BatchSampler) else "item"
        )
        items = DataLoader(dataset, batch_size=None, sampler=sampler, collate_fn=collate)
        return replace(
            source,
            scan=partial(_scan, deliver, items, reader),
            ordered=by_item,
            reader=reader
            if isinstance(dataset, Sized) and (by_item or reader.form == "list")
            else None,
            ready_made=True,
            dealt=isinstance(loader.sampler, DistributedSampler),
        )

    sampler = getattr(loader.batch_sampler, "sampler", None)
    # Under DDP, Lightning wraps a custom sampler in a subclass of DistributedSampler.
    once = type(sampler) in _ONCE_AN_EPOCH and not getattr(sampler, "replacement", False)
    if not isinstance(dataset, Sized):
        return replace(source, resampled=not once)
    # With batch_size=1 an item may be a whole ready-made batch.
    reader, size = Reader(dataset, collate, deliver), loader.batch_size or _SCAN_ROWS
    return replace(
        source,
        rows=len(dataset),
        batch_rows=loader.batch_size,
        resampled=not once,
        scan=partial(_scan, deliver, DataLoader(dataset, size, collate_fn=collate), reader),
        ordered=True,
        reader=reader,
        ready_made=loader.batch_size == 1,
        dealt=isinstance(sampler, DistributedSampler),
    )


def _planned_steps(trainer: Trainer) -> int | None:
    per_epoch = math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches)
    limits = ((trainer.max_epochs or 0) * per_epoch, trainer.max_steps)
    return min((limit for limit in limits if limit > 0), default=None)


def _scan(deliver: Deliver, batches: Any, reader: Reader | None = None) -> Iterator[Any]:
    """Batches as the step would get them: cast, moved, and through the hooks."""
    generators = generators_near([getattr(batches, "dataset", batches)])
    with RandomState(CPU, generators), reader.untouched() if reader else nullcontext(), READING:
        for batch in batches:
            yield deliver(clone(batch), False, bool(reader and reader.edited))
