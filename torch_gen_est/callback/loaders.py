"""What the Trainer's loader says about the data."""

import copy
import math
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from dataclasses import replace
from functools import partial
from itertools import count, islice
from typing import Any

import numpy as np
from torch.utils.data import BatchSampler, DataLoader, IterableDataset

from torch_gen_est.base.devices import CPU
from torch_gen_est.base.randomness import RandomState
from torch_gen_est.callback import private
from torch_gen_est.callback.draws import as_indices, has_indices, sampler_of
from torch_gen_est.rows.batches import clone
from torch_gen_est.rows.lists import listed_indices
from torch_gen_est.rows.reader import READING, Reader
from torch_gen_est.rows.source import Source

# Does to a batch what the training loop does between the loader and the step. See ``Reader``.
Deliver = Callable[[Any, bool], Any]

_TRANSFERS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
_SCAN_ROWS = 16  # A scan takes so many rows at once, if the loader does not say how many it takes.


def describe_source(trainer: Any, deliver: Deliver) -> Source:
    """Describe the training data, as far as the kind of loader allows, without reading any."""
    loader, batches = trainer.train_dataloader, trainer.num_training_batches
    sized = math.isfinite(batches)
    source = Source(steps=_planned_steps(trainer) if sized else None, sized=sized)
    if has_indices(loader):
        return _with_indices(source, trainer, deliver)
    if isinstance(loader, DataLoader):
        is_stream = isinstance(loader.dataset, IterableDataset)
        size = None if loader.batch_sampler is None else loader.batch_size or _SCAN_ROWS
        plain = DataLoader(loader.dataset, size, collate_fn=loader.collate_fn)
        can_scan = is_stream or isinstance(loader.dataset, Sized)
        return replace(source, scan=partial(_scan, deliver, plain) if can_scan else None)
    # To Lightning a plain list or dict is a collection of loaders. An iterator would be used up.
    is_collection = type(loader) in (list, tuple) or isinstance(loader, Mapping)
    if is_collection or isinstance(loader, Iterator) or not isinstance(loader, Sized):
        return source
    ordered = isinstance(loader, Sequence)
    return replace(source, scan=partial(_scan, deliver, loader), ordered=ordered)


def _with_indices(source: Source, trainer: Any, deliver: Deliver) -> Source:
    """Complete ``source`` for a loader over a data set with indices."""
    loader, batches, epochs = trainer.train_dataloader, trainer.num_training_batches, count()
    dataset, sampler = loader.dataset, sampler_of(loader)
    inner = private.unwrapped(getattr(sampler, "sampler", sampler))
    owners = trainer.lightning_module, trainer.datamodule
    hooks = [getattr(owner, name, None) for owner in owners for name in _TRANSFERS]
    helpers = [*owners, *hooks, getattr(inner, "__iter__", None)]
    reader = Reader(dataset, loader.collate_fn, "items", deliver, helpers)
    try:
        own = copy.deepcopy(sampler, {id(dataset): dataset})
    except (TypeError, RuntimeError, pickle.PicklingError):
        own = ()  # The rows are then read as they arrive.
    with RandomState(CPU, reader.generators):
        first = next(iter(own), [0] if isinstance(sampler, BatchSampler) else 0)
    if as_indices(first) is None:  # The data set has keys of another kind, which we cannot list.
        return source
    if loader.batch_sampler is None:
        reader.form = "list" if np.ndim(first) else "item"

    def draws() -> Iterator[list[int]]:
        for part in (own, getattr(own, "sampler", ())):
            if hasattr(part, "set_epoch"):
                part.set_epoch(next(epochs))
        drawn = islice(own, int(min(batches, len(dataset))))
        return (indices for indices in map(as_indices, drawn) if indices)

    def scan() -> Iterator[Any]:
        size = 1 if reader.form == "item" else getattr(sampler, "batch_size", None) or _SCAN_ROWS
        for indices in BatchSampler(range(len(dataset)), size, drop_last=False):
            yield reader.batch(indices, evaluate=False)

    return replace(
        source,
        reader=reader,
        draws=draws,
        sampled=listed_indices(inner),
        scan=scan,
        ordered=True,
        has_own_iter=type(loader).__iter__ is not DataLoader.__iter__,
    )


def _planned_steps(trainer: Any) -> int | None:
    """Count the optimizer steps that ``max_epochs`` and ``max_steps`` allow; None if unlimited."""
    per_epoch = math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches)
    limits = ((trainer.max_epochs or 0) * per_epoch, trainer.max_steps)
    return min((limit for limit in limits if limit > 0), default=None)


def _scan(deliver: Deliver, batches: Any) -> Iterator[Any]:
    """Yield the batches as the step would get them: cast, moved, and through the hooks."""
    with READING:
        for batch in batches:
            if batch is not None:  # Lightning skips such a batch.
                yield deliver(clone(batch), False)
