"""Recognising weights that this process or its workers have trained, wherever they turn up."""

import math
from contextlib import suppress
from functools import cache

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from torch_gen_est.base.devices import to_host
from torch_gen_est.watch.samples import samples

_TRAINED: set[int] = set()
_SLOTS = 4096


@cache
def shared_ledger() -> Tensor:
    """Recent marks in shared memory, by which workers tell their parent what they trained.

    A *mark* is a hash of a trained weight tensor. Its slot follows from its value, so workers need
    no lock.
    """
    ledger = torch.zeros(_SLOTS, dtype=torch.int64, device="cpu")
    with suppress(RuntimeError):  # A machine without shared memory cannot start such workers.
        ledger.share_memory_()
    return ledger


class Provenance:
    """Tells whether a model starts from trained weights, and marks those that this run trains.

    Create it before the run's first step.

    Attributes:
        trained_before: Whether an earlier run noted any of the weights that this one starts from.
    """

    def __init__(self, model: nn.Module, ledger: Tensor) -> None:
        self._model, self._ledger, self._first = model, ledger, _marks(model)
        self.trained_before = any(
            mark in _TRAINED or int(ledger[mark % _SLOTS]) == mark for mark in self._first
        )

    @property
    def moved(self) -> bool:
        """Whether the weights have changed since the start."""
        return _marks(self._model) != self._first

    def note(self) -> None:
        """Remember the weights that have changed since the start, as they now stand."""
        for mark in _marks(self._model) - self._first:
            _TRAINED.add(mark)
            self._ledger.numpy()[mark % _SLOTS] = mark


def _marks(model: nn.Module) -> set[int]:
    """A hash of each weight tensor, which its copies share.

    Constant and diverged tensors are left out, as they identify no run.
    """
    weights = (p for p in model.parameters() if not is_lazy(p))
    values = (tuple(part.tolist()) for part in to_host(samples(weights)))
    return {hash(own) for own in values if len(set(own)) > 1 and math.isfinite(sum(own))}
