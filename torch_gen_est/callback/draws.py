"""Seeing which indices the loader's sampler gives out, without drawing from it."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from numbers import Integral
from typing import Any
from weakref import WeakValueDictionary

from torch.utils.data import DataLoader, IterableDataset

from torch_gen_est.base.intercept import Intercept
from torch_gen_est.base.private import swap_workers_sampler
from torch_gen_est.base.proxy import InstalledProxy
from torch_gen_est.rows.matching import Candidates
from torch_gen_est.rows.own_iter import has_own_iter, sampler_attribute


class _WriteThrough(InstalledProxy):
    """A proxy that also sets attributes on the real object, as in ``sampler.epoch = 3``."""

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.__wrapped__, name, value)


class _Pass(_WriteThrough):
    """Stands in for the iterator of one pass over a sampler, and notes what that gives out.

    Attributes:
        queue: What was drawn and not yet taken, oldest first. Workers draw some batches ahead.
        for_training: Whether it began in training. The same loader may serve for validation too.
        passed_over: How many draws in ``queue`` are older than that of the last batch.
    """

    queue: deque[Any]
    for_training: bool
    passed_over = 0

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
        in_training: Tells whether the Trainer is training, and not validating.
        kept: Holds the latest pass of training, if the loader may let go of it before it has given
            out all its batches.
    """

    passes: WeakValueDictionary[int, _Pass]
    in_training: Callable[[], bool]
    kept: deque[_Pass]

    def __iter__(self) -> Iterator[Any]:
        new_pass = _Pass(iter(self.__wrapped__), queue=deque(), for_training=self.in_training())
        self.passes[max(self.passes, default=0) + 1] = new_pass
        if new_pass.for_training:
            self.kept.append(new_pass)
        return new_pass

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
        self._watched: list[DataLoader[Any]] = []
        self._sampler: _Sampler | None = None  # The proxy in this epoch's loader, if of any use.
        self._pass: _Pass | None = None  # The pass that the last batch came from.
        self._number: int | None = None  # The last batch's number in its epoch.
        self._has_own_iter = False  # Whether this epoch's loader may skip or reorder batches.

    def take(self, loader: Any, number: int, new_epoch: bool) -> list[Any] | Candidates | None:
        """Return the indices of the batch that has just come from ``loader``, or None if unknown.

        It must be called once for each batch that is not None. Where counting batches does not
        settle which draw this one was made from, the result is the draws that it may be.
        """
        if new_epoch:
            self._begin_epoch(loader)
        if self._sampler is None:
            return None
        # A run that resumes in mid-epoch goes on counting batches, though its loader starts anew.
        is_counted = self._number is not None or number == 0
        skipped = number if new_epoch or self._number is None else number - self._number - 1
        self._number = number
        if self._pass is not None and self._pass.queue and not loader.persistent_workers:
            passes = [self._pass]
        else:
            passes = _waiting_passes(loader, self._sampler)
        if not passes:
            return None
        # Workers draw ahead, and so does Lightning from a loader of unknown length. Otherwise the
        # batch is the newest draw.
        draws_ahead = loader.num_workers > 0 or self._trainer.num_training_batches == math.inf
        is_one_for_one = passes[0].for_training and not self._has_own_iter
        if len(passes) > 1 or not is_one_for_one or (draws_ahead and not is_counted):
            return self._candidates(passes, draws_ahead)
        self._pass = passes[0]
        queue = self._pass.queue
        for _ in range(min(skipped, len(queue) - 1) if draws_ahead else len(queue) - 1):
            queue.popleft()  # This draw gave None, for which Lightning calls no hook.
        drawn = queue.popleft()
        if type(drawn) is list and drawn and type(drawn[0]) is int:  # Torch's samplers give this.
            return drawn
        return _as_indices(drawn)

    def close(self) -> None:
        """Stop watching, and give each loader its own sampler back."""
        self._intercept.remove()
        for loader in self._watched:
            name = sampler_attribute(loader)
            sampler = vars(loader)[name]
            if type(sampler) is _Sampler:
                vars(loader)[name] = sampler.__wrapped__
                swap_workers_sampler(loader, sampler, sampler.__wrapped__)
        self._watched = []
        self._pass = self._sampler = None

    def _begin_epoch(self, loader: Any) -> None:
        """Look at the epoch's loader, and let go of the last epoch's pass."""
        self._pass = self._sampler = None
        if isinstance(loader, DataLoader) and not is_unordered(loader):
            sampler = vars(loader).get(sampler_attribute(loader))
            self._sampler = sampler if type(sampler) is _Sampler else None
            self._has_own_iter = has_own_iter(loader)

    def _candidates(self, passes: list[_Pass], draws_ahead: bool) -> list[Any] | Candidates | None:
        """Offer every draw that waits in these passes, or return the indices of the only one."""
        places = [(one, place) for one in passes for place in range(len(one.queue))]
        if draws_ahead:  # The likeliest draw is the one after that of the last batch.
            places.sort(key=lambda pair: pair[1] < pair[0].passed_over)
        else:
            places.sort(key=lambda pair: len(pair[0].queue) - pair[1])
        draws = [_as_indices(one.queue[place]) or [] for one, place in places]
        on_choice = partial(self._remove, places)
        if len(draws) == 1 or not all(draws):
            on_choice(0)
            return draws[0] or None
        return Candidates(draws, on_choice)

    def _remove(self, places: list[tuple[_Pass, int]], chosen: int) -> None:
        """Take the chosen draw out of its pass, and any older ones that can give no batch."""
        self._pass, place = places[chosen]
        del self._pass.queue[place]
        if self._has_own_iter:  # It may have skipped the older draws, or be holding them back.
            vars(self._pass)["passed_over"] = place  # Plain assignment would write through.
        else:
            for _ in range(place):
                self._pass.queue.popleft()

    def _watch(self, process_dataloader: Any, loader: Any) -> Any:
        """Let Lightning prepare a loader, and then put a proxy in it if it is for training."""
        loader = process_dataloader(loader)
        indexed = isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)
        if not indexed or not self._trainer.training:
            return loader
        name = sampler_attribute(loader)
        sampler = vars(loader)[name]
        if type(sampler) is _Sampler:
            return loader
        proxy = _Sampler(
            sampler,
            passes=WeakValueDictionary(),
            in_training=lambda: self._trainer.training,
            kept=deque(maxlen=1 if has_own_iter(loader) else 0),
        )
        vars(loader)[name] = proxy  # A DataLoader forbids setting this attribute.
        swap_workers_sampler(loader, sampler, proxy)
        if not any(watched is loader for watched in self._watched):
            self._watched.append(loader)
        return loader


def is_unordered(loader: DataLoader[Any]) -> bool:
    """Whether several workers deliver their batches as they finish, and not in the order drawn."""
    return loader.num_workers > 1 and not getattr(loader, "in_order", True)


def _waiting_passes(loader: DataLoader[Any], sampler: _Sampler) -> list[_Pass]:
    """List the passes that a training batch may have come from, the latest first.

    Persistent workers have one iterator, so any new pass takes the place of training's.
    """
    waiting = [one for _, one in sorted(sampler.passes.items(), reverse=True) if one.queue]
    if loader.persistent_workers:
        return waiting[:1]
    return [one for one in waiting if one.for_training] or waiting


def _as_indices(drawn: Any) -> list[Any] | None:
    """Turn one draw of a sampler into a list of integers, or None if it holds other keys."""
    if hasattr(drawn, "tolist"):
        drawn = drawn.tolist()
    if not isinstance(drawn, list | tuple | range):
        drawn = [drawn]
    if drawn and type(drawn[0]) is not int:
        drawn = [index.item() if hasattr(index, "item") else index for index in drawn]
    return list(drawn) if drawn and isinstance(drawn[0], Integral) else None
