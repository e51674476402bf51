"""Keeping our random draws apart from the user's."""

import random
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch


class TorchState:
    """Torch's global generators, on the CPU and one device, as of now.

    As a context manager, it lets whatever is drawn or seeded inside leave no trace outside.
    """

    def __init__(self, device: torch.device) -> None:
        self._device, self._backend = device, _backend(device)
        self._torch = torch.default_generator.get_state()
        self._accelerator = self._backend and self._backend.get_rng_state(device)

    def restore(self) -> None:
        torch.default_generator.set_state(self._torch)
        if self._backend:
            self._backend.set_rng_state(self._accelerator, self._device)

    def has_moved(self) -> bool:
        """Whether torch has drawn anything since."""
        now = TorchState(self._device)
        moved = self._backend and not self._accelerator.equal(now._accelerator)
        return bool(moved) or not self._torch.equal(now._torch)

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self.restore()


class RandomState(TorchState):
    """NumPy's and Python's global generators too, and some ``generators`` of the user's own."""

    def __init__(self, device: torch.device, generators: Sequence[Any] = ()) -> None:
        super().__init__(device)
        self._others = [(generator, _get_state(generator)) for generator in generators]
        self._numpy: Any = np.random.get_state(legacy=False)  # noqa: NPY002
        self._python = random.getstate()

    def restore(self) -> None:
        super().restore()
        now = np.random.get_state(legacy=False)  # noqa: NPY002  Ten times as fast as setting it.
        if _flat(now) != _flat(self._numpy):
            np.random.set_state(self._numpy)  # noqa: NPY002
        random.setstate(self._python)
        for generator, state in self._others:
            _set_state(generator, state)

    def others_have_moved(self) -> bool:
        """Whether any generator but torch's global ones has drawn anything since."""
        now = RandomState(self._device, [generator for generator, _ in self._others])
        states = ([s._numpy, s._python, *(state for _, state in s._others)] for s in (self, now))
        return _comparable(next(states)) != _comparable(next(states))


def reseed_torch(seed: int, device: torch.device) -> None:
    """Seed torch's global generators. Only for use inside a :class:`TorchState`."""
    torch.default_generator.manual_seed(seed)
    if backend := _backend(device):
        backend.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)


def reseed(seed: int, device: torch.device, generators: Sequence[Any] = ()) -> None:
    """Seed all global generators, and these. Only for use inside a :class:`RandomState`."""
    seed %= 2**32
    reseed_torch(seed, device)
    np.random.seed(seed)  # noqa: NPY002
    random.seed(seed)
    for generator in generators:
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(seed).state
        elif isinstance(generator, random.Random | np.random.RandomState):
            generator.seed(seed)
        else:
            generator.manual_seed(seed)


def _flat(numpy_state: dict[str, Any]) -> Any:
    """Quick for the usual bit generator, as this runs at every step."""
    if numpy_state["bit_generator"] != "MT19937":
        return _comparable(numpy_state)
    inner = numpy_state["state"]
    return inner["key"].tobytes(), inner["pos"], numpy_state["has_gauss"], numpy_state["gauss"]


def _comparable(state: Any) -> Any:
    if isinstance(state, dict | list) or (isinstance(state, tuple) and len(state) < 8):
        return [
            _comparable(part) for part in (state.values() if isinstance(state, dict) else state)
        ]
    state = state.numpy() if isinstance(state, torch.Tensor) else state
    return state.tobytes() if isinstance(state, np.ndarray) else state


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
