"""Seeing which indices the loader's sampler gives out, without drawing from it."""

from collections import deque
from collections.abc import Iterator
from numbers import Integral
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

from torch.utils.data import DataLoader, IterableDataset

from torch_gen_est.base.intercept import Intercept


class _Proxy:
    """Is the real object to everyone, but for the methods that a subclass defines."""

    def __init__(self, real: Any, **own: Any) -> None:
        vars(self).update(own, _real=real)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self._real.__class__

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["_real"], name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._real, name, value)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._real.__reduce_ex__(protocol)


class _Pass(_Proxy):
    """One pass over a sampler. Workers draw some batches ahead, so it keeps a queue."""

    def __iter__(self) -> Iterator[Any]:
        return self

    def __next__(self) -> Any:
        drawn = next(self._real)
        self.queue.append(drawn.copy() if isinstance(drawn, list) else drawn)
        return drawn


class _Sampler(_Proxy):
    def __iter__(self) -> Iterator[Any]:
        found = _Pass(iter(self._real), queue=deque())
        self.passes[max(self.passes, default=0) + 1] = found
        return found

    def __len__(self) -> int:
        return len(self._real)


# Persistent workers keep the sampler that they were started with.
_SAMPLERS: WeakKeyDictionary[DataLoader[Any], _Sampler] = WeakKeyDictionary()


class Draws:
    """Made in ``setup``: Lightning starts the first epoch's iterator before any later hook."""

    def __init__(self, trainer: Any) -> None:
        self._trainer = trainer
        self._intercept = Intercept(trainer.strategy, "process_dataloader", self._watch)
        self._watched: list[DataLoader[Any]] = []
        self._pass: Any = None

    def take(self, loader: Any, new_epoch: bool) -> list[Any] | None:
        """The indices of the batch that has just come from this loader, if they are known."""
        sampler = _SAMPLERS.get(loader) if isinstance(loader, DataLoader) else None
        if sampler is None or not getattr(loader, "in_order", True):
            return None
        if new_epoch or self._pass is None:
            started = [found for _, found in sorted(sampler.passes.items()) if found.queue]
            self._pass = started[-1] if started else None
        if self._pass is None or not (queue := self._pass.queue):
            return None
        # With no workers nothing is drawn ahead, but a loader that resumes may skip some.
        ahead = loader.num_workers > 0 or self._trainer.num_training_batches == float("inf")
        while len(queue) > 1 and not ahead:
            queue.popleft()
        drawn = queue.popleft()
        drawn = drawn.tolist() if hasattr(drawn, "tolist") else drawn
        drawn = drawn if isinstance(drawn, list | tuple | range) else [drawn]
        if drawn and type(drawn[0]) is not int:
            drawn = [index.item() if hasattr(index, "item") else index for index in drawn]
        return list(drawn) if drawn and isinstance(drawn[0], Integral) else None

    def close(self) -> None:
        self._intercept.remove()
        for loader in self._watched:
            own, name = vars(loader), _name(loader)
            if type(own[name]) is _Sampler:
                own[name] = vars(own[name])["_real"]
        self._watched, self._pass = [], None

    def _watch(self, process: Any, loader: Any) -> Any:
        loader = process(loader)
        indexed = isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)
        if (
            indexed
            and self._trainer.training
            and type(real := vars(loader)[_name(loader)]) is not _Sampler
        ):
            if vars(_SAMPLERS.get(loader, self)).get("_real") is not real:
                _SAMPLERS[loader] = _Sampler(real, passes=WeakValueDictionary())
            vars(loader)[_name(loader)] = _SAMPLERS[loader]  # It forbids setting the attribute.
            self._watched = [*(old for old in self._watched if old is not loader), loader]
        return loader


def _name(loader: DataLoader[Any]) -> str:
    return "sampler" if loader.batch_sampler is None else "batch_sampler"
