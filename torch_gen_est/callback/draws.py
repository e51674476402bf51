"""Seeing which indices the loader's sampler gives out, without drawing from it."""

from collections import deque
from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any

from torch.utils.data import DataLoader, IterableDataset

from torch_gen_est.base.intercept import Intercept
from torch_gen_est.base.private import swap_workers_sampler
from torch_gen_est.base.proxy import InstalledProxy


class _WriteThrough(InstalledProxy):
    """A proxy that also sets attributes on the real object, as in ``sampler.epoch = 3``."""

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.__wrapped__, name, value)


class _Pass(_WriteThrough):
    """Stands in for the iterator of one pass over a sampler.

    Attributes:
        queue: What was drawn and not yet taken, oldest first. Workers draw some batches ahead.
    """

    queue: deque[list[int] | None]

    def __iter__(self) -> Iterator[Any]:
        return self

    def __next__(self) -> Any:
        drawn = next(self.__wrapped__)
        self.queue.append(as_indices(drawn))
        return drawn


class _Sampler(_WriteThrough):
    """Stands in for a loader's sampler or batch sampler.

    Attributes:
        in_training: Tells whether the Trainer is training. The same loader may validate too.
        queue: That of the latest pass that began in training.
    """

    in_training: Callable[[], bool]
    queue: deque[list[int] | None]

    def __iter__(self) -> Iterator[Any]:
        queue = deque[list[int] | None]()
        if self.in_training():
            vars(self)["queue"] = queue
        return _Pass(iter(self.__wrapped__), queue=queue)

    def __len__(self) -> int:
        return len(self.__wrapped__)


class Draws:
    """Tells which items of the data set are in each training batch, until :meth:`close`.

    It puts a proxy in the place of the sampler of each training loader that Lightning prepares.
    It must be made in ``setup``: Lightning starts the first epoch's iterator before any later hook.
    """

    def __init__(self, trainer: Any) -> None:
        self._trainer = trainer
        self._intercept = Intercept(trainer.strategy, "process_dataloader", self._watch)
        self._watched: dict[int, DataLoader[Any]] = {}
        self._queue: deque[list[int] | None] = deque()
        self._number: int | None = None  # The last batch's number in its epoch.

    def take(self, loader: Any, number: int, new_epoch: bool) -> list[int] | None:
        """Return the indices of the batch that has just come from ``loader``, or None if unknown.

        It must be called once for each batch that is not None.
        """
        if new_epoch:  # A hook may make a pass of its own later, which is not training's.
            sampler = sampler_of(loader) if id(loader) in self._watched else None
            self._queue = sampler.queue if type(sampler) is _Sampler else deque()
            # A run that resumes in mid-epoch goes on counting, though its loader starts anew.
            self._number = number - 1 if self._number is None else -1
        assert self._number is not None
        for _ in range(min(number - self._number, len(self._queue)) - 1):
            self._queue.popleft()  # This draw gave None, for which Lightning calls no hook.
        self._number = number
        return self._queue.popleft() if self._queue else None

    def close(self) -> None:
        """Stop watching, and give each loader its own sampler back."""
        self._intercept.remove()
        for loader in self._watched.values():
            if type(proxy := sampler_of(loader)) is _Sampler:
                _set_sampler(loader, proxy.__wrapped__)
        self._watched = {}

    def _watch(self, process_dataloader: Any, loader: Any) -> Any:
        """Let Lightning prepare a loader, and then put a proxy in it if it is for training."""
        loader = process_dataloader(loader)
        if self._trainer.training and has_indices(loader):
            self._watched[id(loader)] = loader
            if type(sampler := sampler_of(loader)) is not _Sampler:
                proxy = _Sampler(sampler, in_training=lambda: self._trainer.training, queue=deque())
                _set_sampler(loader, proxy)
        return loader


def has_indices(loader: Any) -> bool:
    """Whether this loader's batches come from a sampler's indices, in the order of its draws."""
    if not isinstance(loader, DataLoader) or isinstance(loader.dataset, IterableDataset):
        return False
    is_ordered = loader.num_workers < 2 or getattr(loader, "in_order", True)
    return is_ordered and hasattr(loader.dataset, "__len__")


def sampler_of(loader: DataLoader[Any]) -> Any:
    """Return the sampler of which each draw makes one batch."""
    return loader.sampler if loader.batch_sampler is None else loader.batch_sampler


def as_indices(drawn: Any) -> list[int] | None:
    """Turn one draw of a sampler into a new list of integers, or None if it holds other keys."""
    if hasattr(drawn, "tolist"):
        drawn = drawn.tolist()
    if not isinstance(drawn, list | tuple | range):
        drawn = [drawn]
    if drawn and type(drawn[0]) is not int:
        drawn = [index.item() if hasattr(index, "item") else index for index in drawn]
    return list(drawn) if drawn and isinstance(drawn[0], Integral) else None


def _set_sampler(loader: DataLoader[Any], sampler: Any) -> None:
    swap_workers_sampler(loader, sampler_of(loader), sampler)
    # A DataLoader forbids setting these attributes.
    vars(loader)["sampler" if loader.batch_sampler is None else "batch_sampler"] = sampler
