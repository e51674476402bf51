"""What the Trainer's loader says about the data."""

import copy
import math
from collections.abc import Iterator, Mapping, Sized
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
)

from torch_gen_est.base.generators import generators_near
from torch_gen_est.base.randomness import isolated
from torch_gen_est.callback.namespaces import PACKAGES, overrides
from torch_gen_est.rows.source import Source

_SCAN_ROWS = 256
_ONCE_AN_EPOCH = (SequentialSampler, RandomSampler, SubsetRandomSampler, DistributedSampler)


def describe_source(trainer: Trainer, module: LightningModule) -> Source:
    loader: Any = trainer.train_dataloader
    sized = math.isfinite(trainer.num_training_batches)
    steps = _planned_steps(trainer) if sized else None
    if not isinstance(loader, DataLoader):
        batches = isinstance(loader, Sized) and not isinstance(loader, Mapping | Iterator)
        several = isinstance(loader, list | tuple) and any(
            isinstance(p, DataLoader) for p in loader
        )
        scan = partial(_scan, trainer, module, loader) if batches and not several else None
        return Source(steps=steps, sized=sized, scan=scan, ordered=isinstance(loader, list | tuple))

    dataset, collate = loader.dataset, loader.collate_fn
    if isinstance(dataset, IterableDataset):
        stream = DataLoader(dataset, loader.batch_size, collate_fn=collate)
        return Source(steps=steps, sized=sized, scan=partial(_scan, trainer, module, stream))
    if loader.batch_sampler is None:  # The data set, or the sampler, makes the batches.
        by_item = isinstance(loader.sampler, _ONCE_AN_EPOCH)
        sampler = None if by_item else copy.deepcopy(loader.sampler, {id(dataset): dataset})
        items = DataLoader(dataset, batch_size=None, sampler=sampler, collate_fn=collate)
        scan = partial(_scan, trainer, module, items)
        dealt = isinstance(loader.sampler, DistributedSampler)
        return Source(steps=steps, sized=sized, scan=scan, ordered=by_item, dealt=dealt)

    sampler = getattr(loader.batch_sampler, "sampler", None)
    # Under DDP, Lightning wraps a custom sampler in a subclass of DistributedSampler.
    once = type(sampler) in _ONCE_AN_EPOCH and not getattr(sampler, "replacement", False)
    if not isinstance(dataset, Sized):
        return Source(steps=steps, resampled=not once, sized=sized)
    # With batch_size=1 an item may be a whole ready-made batch.
    rows = DataLoader(dataset, 1 if loader.batch_size == 1 else _SCAN_ROWS, collate_fn=collate)
    return Source(
        rows=len(dataset),
        batch_rows=loader.batch_size,
        steps=steps,
        resampled=not once,
        sized=sized,
        scan=partial(_scan, trainer, module, rows),
        ordered=True,
        dealt=isinstance(sampler, DistributedSampler),
    )


def _planned_steps(trainer: Trainer) -> int | None:
    per_epoch = math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches)
    limits = ((trainer.max_epochs or 0) * per_epoch, trainer.max_steps)
    return min((limit for limit in limits if limit > 0), default=None)


def _scan(trainer: Trainer, module: LightningModule, batches: Any) -> Iterator[Any]:
    """Batches as a callback would see them: cast, moved, and through the transfer hooks."""

    def hook(name: str) -> Any:
        data = trainer.datamodule  # type: ignore[attr-defined]
        return getattr(data if data is not None and overrides(data, name) else module, name)

    device = torch.device(module.device)
    with isolated(device, generators_near([getattr(batches, "dataset", batches)], PACKAGES)):
        for batch in batches:
            batch = hook("on_before_batch_transfer")(
                trainer.precision_plugin.convert_input(batch), 0
            )
            batch = hook("transfer_batch_to_device")(batch, device, 0)
            yield hook("on_after_batch_transfer")(batch, 0)
