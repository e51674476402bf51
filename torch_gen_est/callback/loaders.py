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
from torch_gen_est.base.errors import Cause
from torch_gen_est.base.randomness import RandomState
from torch_gen_est.base.reach import generators_near
from torch_gen_est.callback import private
from torch_gen_est.callback.draws import is_unordered
from torch_gen_est.rows.batches import clone
from torch_gen_est.rows.labels import listed_indices
from torch_gen_est.rows.own_iter import LoaderRunner, has_own_iter
from torch_gen_est.rows.reader import READING, Reader
from torch_gen_est.rows.source import Source

# Does to a batch what the training loop does between the loader and the step. See ``Reader``.
Deliver = Callable[[Any, bool, bool], Any]
# Makes the loader's ``Reader``, given its ``form``.
_NewReader = Callable[[str], Reader]
# A scan takes this many rows at once, if a batch sampler does not say how many the user takes.
_SCAN_ROWS = 16
# These samplers give out each item once in an epoch, unless they are told to draw with replacement.
_ONCE_AN_EPOCH = (SequentialSampler, RandomSampler, SubsetRandomSampler, DistributedSampler)
_UNORDERED = Cause(
    "with in_order=False, the workers' batches cannot be traced to their items in the data set",
    "leave in_order=True in the DataLoader",
)


def describe_source(trainer: Trainer, deliver: Deliver) -> Source:
    """Describe the training data, as far as the kind of loader allows, without reading any."""
    loader: Any = trainer.train_dataloader
    sized = math.isfinite(trainer.num_training_batches)
    source = Source(steps=_planned_steps(trainer) if sized else None, sized=sized)
    if not isinstance(loader, DataLoader):
        return _describe_iterable(source, loader, deliver)
    if isinstance(loader.dataset, IterableDataset):
        return _describe_stream(source, loader, deliver)
    if is_unordered(loader):
        source = replace(source, unindexed=_UNORDERED)
    if sized:
        source = _with_items_used(source, loader, trainer)
    hooked = [*trainer.lightning_module.modules(), getattr(trainer, "datamodule", None)]
    new_reader = partial(_reader, loader, deliver, hooked)
    if loader.batch_sampler is None:
        return _describe_unbatched(source, loader, new_reader)
    return _describe_batched(source, loader, new_reader)


def _with_items_used(source: Source, loader: DataLoader[Any], trainer: Trainer) -> Source:
    """Complete ``source`` with how much of the data set the Trainer's limits let the fit use."""
    sampler = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    batch_items = getattr(sampler, "batch_size", None)
    if loader.batch_sampler is None and isinstance(sampler, _ONCE_AN_EPOCH):
        batch_items = 1
    if not isinstance(batch_items, int):
        return source
    sampler = getattr(sampler, "sampler", sampler)
    in_order = type(sampler) is SequentialSampler or (
        type(sampler) is DistributedSampler and not sampler.shuffle
    )
    items = batch_items * trainer.world_size
    return replace(
        source,
        drawn_items=source.steps and source.steps * trainer.accumulate_grad_batches * items,
        leading_items=int(trainer.num_training_batches) * items if in_order else None,
    )


def _describe_iterable(source: Source, loader: Any, deliver: Deliver) -> Source:
    """Complete ``source`` for what is not a DataLoader, such as a list of batches.

    An iterator is not scanned, since that would use it up. Nor is a collection of loaders.
    """
    repeatable = isinstance(loader, Sized) and not isinstance(loader, Mapping | Iterator)
    listed = isinstance(loader, list | tuple)
    holds_loaders = listed and any(isinstance(part, DataLoader) for part in loader)
    scan = partial(_scan, deliver, loader) if repeatable and not holds_loaders else None
    return replace(source, scan=scan, ordered=listed, ready_made=True)


def _describe_stream(source: Source, loader: DataLoader[Any], deliver: Deliver) -> Source:
    """Complete ``source`` for a loader over an ``IterableDataset``."""
    stream = DataLoader(loader.dataset, loader.batch_size, collate_fn=loader.collate_fn)
    return replace(source, scan=partial(_scan, deliver, stream), ready_made=not loader.batch_size)


def _describe_unbatched(source: Source, loader: DataLoader[Any], new_reader: _NewReader) -> Source:
    """Complete ``source`` for ``batch_size=None``, where the data set or the sampler batches."""
    dataset, collate = loader.dataset, loader.collate_fn
    item_is_batch = isinstance(loader.sampler, _ONCE_AN_EPOCH)
    # Any other sampler is needed for a scan, which uses a copy so that the user's does not advance.
    sampler = None if item_is_batch else copy.deepcopy(loader.sampler, {id(dataset): dataset})
    gives_lists = isinstance(sampler, BatchSampler)
    in_order = item_is_batch
    if isinstance(sampler, BatchSampler) and isinstance(dataset, Sized):
        sampler, in_order = BatchSampler(range(len(dataset)), sampler.batch_size, False), True
    reader = new_reader("list" if gives_lists else "item")
    batches = DataLoader(dataset, batch_size=None, sampler=sampler, collate_fn=collate)
    indexable = isinstance(dataset, Sized) and (item_is_batch or gives_lists)
    return replace(
        source,
        scan=partial(_scan, reader.deliver, batches, reader),
        ordered=in_order,
        reader=reader if indexable else None,
        ready_made=True,
        dealt=isinstance(loader.sampler, DistributedSampler),
    )


def _describe_batched(source: Source, loader: DataLoader[Any], new_reader: _NewReader) -> Source:
    """Complete ``source`` for the usual loader, which collates items of the data set."""
    dataset, collate = loader.dataset, loader.collate_fn
    sampler = getattr(loader.batch_sampler, "sampler", None)
    # The type must be exact: under DDP, Lightning wraps a custom sampler in a subclass of
    # DistributedSampler.
    once = type(sampler) in _ONCE_AN_EPOCH and not getattr(sampler, "replacement", False)
    if not isinstance(dataset, Sized):
        return replace(source, resampled=not once)
    reader = new_reader("items")
    batches = DataLoader(dataset, loader.batch_size or _SCAN_ROWS, collate_fn=collate)
    return replace(
        source,
        rows=len(dataset),
        batch_rows=loader.batch_size,
        resampled=not once,
        scan=partial(_scan, reader.deliver, batches, reader),
        ordered=True,
        reader=reader,
        ready_made=loader.batch_size == 1,  # A single item may then be a whole batch.
        dealt=isinstance(sampler, DistributedSampler),
        sampled=listed_indices(private.unwrapped(sampler)),
    )


def _reader(loader: DataLoader[Any], deliver: Deliver, hooked: list[Any], form: str) -> Reader:
    """Make the reader of a loader's items. ``hooked`` are the objects whose hooks it runs."""
    generators = generators_near([loader.dataset, loader.collate_fn, *hooked])
    own = LoaderRunner(loader, generators) if has_own_iter(loader) else None
    return Reader(loader.dataset, loader.collate_fn, deliver, generators, form, loader=own)


def _planned_steps(trainer: Trainer) -> int | None:
    """Count the optimizer steps that ``max_epochs`` and ``max_steps`` allow; None if unlimited."""
    per_epoch = math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches)
    limits = ((trainer.max_epochs or 0) * per_epoch, trainer.max_steps)
    return min((limit for limit in limits if limit > 0), default=None)


def _scan(deliver: Deliver, batches: Any, reader: Reader | None = None) -> Iterator[Any]:
    """Yield the batches as the step would get them: cast, moved, and through the hooks.

    The random generators are put back afterwards, so the user's training does not notice.
    """
    generators = generators_near([getattr(batches, "dataset", batches)])
    generators += reader.generators if reader else []
    with RandomState(CPU, generators), reader.untouched() if reader else nullcontext(), READING:
        if reader and reader.runs_loader:
            for draw in batches.batch_sampler or batches.sampler:
                batch = reader.batch(draw if isinstance(draw, list) else [draw])
                if batch is not None:
                    yield batch
            return
        if reader and reader.readable is not reader.dataset:
            batches = copy.copy(batches)
            vars(batches)["dataset"] = reader.readable  # A loader forbids setting this.
        for batch in batches:
            if batch is None:  # Lightning skips such a batch.
                continue
            evaluate = False
            start_hook = reader is not None and reader.runs_start_hook
            yield deliver(clone(batch), evaluate, start_hook)
