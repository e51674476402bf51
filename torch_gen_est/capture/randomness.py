"""Keeping our random draws apart from the user's."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch


class RandomState:
    """The global generators of torch (on the CPU and one device), NumPy and Python, as of now."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._backend = _backend(device)
        self._torch = torch.get_rng_state()
        self._accelerator = self._backend and self._backend.get_rng_state(device)
        self._numpy = np.random.get_state()  # noqa: NPY002
        self._python = random.getstate()

    def restore(self) -> None:
        torch.set_rng_state(self._torch)
        if self._backend:
            self._backend.set_rng_state(self._accelerator, self._device)
        np.random.set_state(self._numpy)  # noqa: NPY002
        random.setstate(self._python)


@contextmanager
def isolated(device: torch.device) -> Iterator[None]:
    """Whatever is drawn or seeded inside leaves no trace outside."""
    state = RandomState(device)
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


def _backend(device: torch.device) -> Any:
    return None if device.type == "cpu" else getattr(torch, device.type)
