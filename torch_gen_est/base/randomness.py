"""Keeping our random draws apart from the user's."""

import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch


class RandomState:
    """The global generators of torch (on the CPU and one device), NumPy and Python, as of now.

    Args:
        generators: Some of the user's own, to treat likewise.
    """

    def __init__(self, device: torch.device, generators: Sequence[Any] = ()) -> None:
        self._others = [(generator, _get_state(generator)) for generator in generators]
        self._device = device
        self._backend = _backend(device)
        self._torch = torch.get_rng_state()
        self._accelerator = self._backend and self._backend.get_rng_state(device)
        self._numpy: Any = np.random.get_state(legacy=False)  # noqa: NPY002
        if self._numpy["bit_generator"] == "MT19937":  # NumPy reads a list back three times faster.
            self._numpy["state"]["key"] = self._numpy["state"]["key"].tolist()
        self._python = random.getstate()

    def restore(self) -> None:
        torch.set_rng_state(self._torch)
        if self._backend:
            self._backend.set_rng_state(self._accelerator, self._device)
        np.random.set_state(self._numpy)  # noqa: NPY002
        random.setstate(self._python)
        for generator, state in self._others:
            _set_state(generator, state)


@contextmanager
def isolated(device: torch.device, generators: Sequence[Any] = ()) -> Iterator[None]:
    """Whatever is drawn or seeded inside leaves no trace outside."""
    state = RandomState(device, generators)
    try:
        yield
    finally:
        state.restore()


def reseed(seed: int, device: torch.device) -> None:
    """Seed the global generators. Only for use inside :func:`isolated`."""
    seed %= 2**32
    torch.default_generator.manual_seed(seed)
    if backend := _backend(device):
        backend.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
    np.random.seed(seed)  # noqa: NPY002
    random.seed(seed)


def _get_state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state)


def _backend(device: torch.device) -> Any:
    return None if device.type == "cpu" else getattr(torch, device.type)
