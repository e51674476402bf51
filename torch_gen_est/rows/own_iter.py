"""Building a batch through the ``__iter__`` of a subclass of ``DataLoader``."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

import torch
from torch.utils.data import DataLoader

from torch_gen_est.base.devices import CPU
from torch_gen_est.base.proxy import Proxy
from torch_gen_est.base.randomness import RandomState, reseed
from torch_gen_est.base.reach import generators_near

# A loader that goes round for ever is stopped after this many passes that gave no batch.
_MOST_PASSES = 2


def has_own_iter(loader: DataLoader[Any]) -> bool:
    """Whether the loader's class has an ``__iter__`` that may edit, skip or reorder batches."""
    return type(loader).__iter__ is not DataLoader.__iter__


def sampler_attribute(loader: DataLoader[Any]) -> str:
    """Name the attribute that holds the sampler from which the loader draws for each batch."""
    return "sampler" if loader.batch_sampler is None else "batch_sampler"


class LoaderRunner:
    """Runs a loader's own ``__iter__`` on a copy of the loader, which so does not advance.

    Args:
        restored: The random generators that the caller of :meth:`run` puts back. Any others that
            the loader can reach are put back here.
    """

    def __init__(self, loader: DataLoader[Any], restored: Sequence[Any]) -> None:
        self._loader = loader
        self._generators = generators_near([loader])
        self._own_generators = [one for one in self._generators if one not in restored]

    def run(self, draw: Any, dataset: Any) -> list[Any]:
        """List the batch that the loader makes of one draw from ``dataset``, if it makes any."""
        twin = self._copy()
        if twin is None:
            return []
        name = sampler_attribute(twin)
        vars(twin)["dataset"] = dataset
        vars(twin)[name] = _OneDraw(vars(twin)[name], draw=draw, passes=0)
        batches: list[Any] = []
        with self._own_generators_seeded(), suppress(_GoesRoundError):
            # Asking for a second batch lets the pass end, and with it any thread that it began.
            batches.extend(islice(twin, 2))
        return batches[:1]

    def _copy(self) -> DataLoader[Any] | None:
        """Return a copy of the loader that has no workers, or None if it cannot be copied."""
        loader = self._loader
        # A loader draws a seed for each pass. With a generator for it, that is not seen as noise.
        generator = torch.Generator().manual_seed(torch.initial_seed())
        without_workers = vars(DataLoader(loader.dataset, generator=generator))
        state = {**vars(loader), **without_workers}
        for name in ("collate_fn", "batch_size", "drop_last", "sampler", "batch_sampler"):
            state[name] = getattr(loader, name)
        twin = object.__new__(type(loader))
        shared = {id(part): part for part in (loader.dataset, loader.collate_fn, *self._generators)}
        try:
            vars(twin).update(copy.deepcopy(state, {id(loader): twin, **shared}))
        except Exception:  # The loader may hold an iterator.
            return None
        return twin

    @contextmanager
    def _own_generators_seeded(self) -> Iterator[None]:
        """Inside, the loader's own generators follow torch's seed. Only they are put back."""
        before = RandomState(CPU, self._own_generators)
        with RandomState(CPU):
            reseed(torch.initial_seed(), CPU, self._own_generators)
        try:
            yield
        finally:
            with RandomState(CPU):
                before.restore()


class _GoesRoundError(Exception):
    """Stops a loader that begins pass after pass."""


class _OneDraw(Proxy):
    """Stands in for a sampler, and gives out a single draw."""

    draw: Any
    passes: int

    def __iter__(self) -> Iterator[Any]:
        self.passes += 1
        if self.passes > _MOST_PASSES:
            raise _GoesRoundError
        return iter([self.draw])

    def __len__(self) -> int:
        return 1
