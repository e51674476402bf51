"""Seeing which indices the loader's sampler gives out, without drawing from it."""

import math
from collections import deque
from collections.abc import Iterator
from numbers import Integral
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

from torch.utils.data import DataLoader, IterableDataset

from torch_gen_est.base.intercept import Intercept
from torch_gen_est.base.proxy import InstalledProxy


class _WriteThrough(InstalledProxy):
    """A proxy that also sets attributes on the real object, as in ``sampler.epoch = 3``."""

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.__wrapped__, name, value)


class _Pass(_WriteThrough):
    """Stands in for the iterator of one pass over a sampler, and notes what that gives out.

    Attributes:
        queue: What was drawn and not yet taken, oldest first. Workers draw some batches ahead.
    """

    queue: deque[Any]

    def __iter__(self) -> Iterator[Any]:
        return self

    def __next__(self) -> Any:
        drawn = next(self.__wrapped__)
        # A sampler may fill the same list again for the next batch.
        self.queue.append(drawn.copy() if isinstance(drawn, list) else drawn)
        return drawn


class _Sampler(_WriteThrough):
    """Stands in for a loader's sampler or batch sampler, and notes each pass over it.

    Attributes:
        passes: The passes that someone still holds, numbered in the order in which they began.
    """

    passes: WeakValueDictionary[int, _Pass]

    def __iter__(self) -> Iterator[Any]:
        new_pass = _Pass(iter(self.__wrapped__), queue=deque())
        self.passes[max(self.passes, default=0) + 1] = new_pass
        return new_pass

    def __len__(self) -> int:
        return len(self.__wrapped__)


# A loader keeps one proxy from fit to fit, as persistent workers go on with the first they had.
_SAMPLERS: WeakKeyDictionary[DataLoader[Any], _Sampler] = WeakKeyDictionary()


class Draws:
    """Tells which items of the data set are in each training batch, until :meth:`close`.

    It puts a proxy in the place of the sampler of each training loader that Lightning prepares.
    It must be made in ``setup``: Lightning starts the first epoch's iterator before any later hook.
    """

    def __init__(self, trainer: Any) -> None:
        self._trainer = trainer
        self._intercept = Intercept(trainer.strategy, "process_dataloader", self._watch)
        self._watched: list[DataLoader[Any]] = []
        self._pass: _Pass | None = None

    def take(self, loader: Any, new_epoch: bool) -> list[Any] | None:
        """Return the indices of the batch that has just come from ``loader``, or None if unknown.

        It must be called once for each batch.
        """
        sampler = _SAMPLERS.get(loader) if isinstance(loader, DataLoader) else None
        if sampler is None or not getattr(loader, "in_order", True):
            return None
        if new_epoch or self._pass is None:
            self._pass = _newest_pass(sampler)
        if self._pass is None or not self._pass.queue:
            return None
        queue = self._pass.queue
        # Workers draw ahead, and so does Lightning from a loader of unknown length. Otherwise the
        # batch is the newest draw, and any older ones were skipped by a loader that resumes.
        draws_ahead = loader.num_workers > 0 or self._trainer.num_training_batches == math.inf
        while len(queue) > 1 and not draws_ahead:
            queue.popleft()
        drawn = queue.popleft()
        if type(drawn) is list and drawn and type(drawn[0]) is int:  # Torch's samplers give this.
            return drawn
        return _as_indices(drawn)

    def close(self) -> None:
        """Stop watching, and give each loader its own sampler back."""
        self._intercept.remove()
        for loader in self._watched:
            name = _sampler_attribute(loader)
            sampler = vars(loader)[name]
            if type(sampler) is _Sampler:
                vars(loader)[name] = sampler.__wrapped__
        self._watched = []
        self._pass = None

    def _watch(self, process_dataloader: Any, loader: Any) -> Any:
        """Let Lightning prepare a loader, and then put a proxy in it if it is for training."""
        loader = process_dataloader(loader)
        indexed = isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)
        if not indexed or not self._trainer.training:
            return loader
        name = _sampler_attribute(loader)
        sampler = vars(loader)[name]
        if type(sampler) is _Sampler:
            return loader
        if loader not in _SAMPLERS or _SAMPLERS[loader].__wrapped__ is not sampler:
            _SAMPLERS[loader] = _Sampler(sampler, passes=WeakValueDictionary())
        vars(loader)[name] = _SAMPLERS[loader]  # A DataLoader forbids setting this attribute.
        if not any(watched is loader for watched in self._watched):
            self._watched.append(loader)
        return loader


def _sampler_attribute(loader: DataLoader[Any]) -> str:
    """Name the attribute that holds the sampler from which the loader draws for each batch."""
    return "sampler" if loader.batch_sampler is None else "batch_sampler"


def _newest_pass(sampler: _Sampler) -> _Pass | None:
    """Return the latest pass that has draws waiting. A loader may begin one and never use it."""
    for _, candidate in sorted(sampler.passes.items(), reverse=True):
        if candidate.queue:
            return candidate
    return None


def _as_indices(drawn: Any) -> list[Any] | None:
    """Turn one draw of a sampler into a list of integers, or None if it holds other keys."""
    if hasattr(drawn, "tolist"):
        drawn = drawn.tolist()
    if not isinstance(drawn, list | tuple | range):
        drawn = [drawn]
    if drawn and type(drawn[0]) is not int:
        drawn = [index.item() if hasattr(index, "item") else index for index in drawn]
    return list(drawn) if drawn and isinstance(drawn[0], Integral) else None
