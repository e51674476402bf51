"""Keeping our random draws apart from the user's."""

import random
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torch_gen_est.base.nest import walk

GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
# A tuple of this length in a generator's state holds plain numbers, such as Python's 625 words.
_LONG_TUPLE = 8


class TorchState:
    """A snapshot of torch's global generators, on the CPU and on one device.

    As a context manager it restores them on exit, so what is drawn or seeded inside leaves no
    trace. The snapshot is taken when the object is made, and not on entry.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._backend = None if device.type == "cpu" else _backend(device)
        self._cpu_state = torch.default_generator.get_state()
        self._device_state: Any = self._backend.get_rng_state(device) if self._backend else None

    def restore(self) -> None:
        """Put the generators back as they were at the snapshot."""
        torch.default_generator.set_state(self._cpu_state)
        if self._backend:
            self._backend.set_rng_state(self._device_state, self._device)

    def has_moved(self) -> bool:
        """Whether torch's global generators have drawn anything since the snapshot."""
        now = TorchState(self._device)
        if self._backend and not self._device_state.equal(now._device_state):
            return True
        return not self._cpu_state.equal(now._cpu_state)

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self.restore()


class RandomState(TorchState):
    """A snapshot of torch's, NumPy's and Python's global generators, and of ``generators``."""

    def __init__(self, device: torch.device, generators: Sequence[Any] = ()) -> None:
        super().__init__(device)
        self._others = [(generator, _get_state(generator)) for generator in generators]
        self._numpy: Any = np.random.get_state(legacy=False)  # noqa: NPY002
        self._python = random.getstate()

    def restore_torch(self) -> None:
        """Put back torch's global generators alone, which is quicker."""
        super().restore()

    def restore(self) -> None:
        super().restore()
        # Reading NumPy's state is ten times as fast as setting it, and it has seldom moved.
        now = np.random.get_state(legacy=False)  # noqa: NPY002
        if _comparable_numpy(now) != _comparable_numpy(self._numpy):
            np.random.set_state(self._numpy)  # noqa: NPY002
        random.setstate(self._python)
        for generator, state in self._others:
            _set_state(generator, state)

    def others_have_moved(self) -> bool:
        """Whether any generator but torch's global ones has drawn since the snapshot."""
        now = RandomState(self._device, [generator for generator, _ in self._others])
        return _comparable(self._other_states()) != _comparable(now._other_states())

    def _other_states(self) -> list[Any]:
        return [self._numpy, self._python, *(state for _, state in self._others)]


def reseed_torch(seed: int, device: torch.device) -> None:
    """Seed torch's global generators. Only for use inside a :class:`TorchState`."""
    torch.default_generator.manual_seed(seed)
    backend = _backend(device)
    if backend:
        backend.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)


def reseed(seed: int, device: torch.device, generators: Sequence[Any] = ()) -> None:
    """Seed the global generators and ``generators``. Only for use inside a ``RandomState``."""
    seed %= 2**32  # NumPy takes no larger seed.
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


def _comparable_numpy(numpy_state: dict[str, Any]) -> Any:
    """Do as :func:`_comparable`, but quickly for NumPy's usual state, as this runs at each step."""
    if numpy_state["bit_generator"] != "MT19937":
        return _comparable(numpy_state)
    inner = numpy_state["state"]
    return inner["key"].tobytes(), inner["pos"], numpy_state["has_gauss"], numpy_state["gauss"]


def _comparable(state: Any) -> list[Any]:
    """Flatten generators' states to a list that ``==`` can compare: arrays become bytes."""
    parts = []
    for _, part in walk(state, _is_long_tuple):
        if isinstance(part, torch.Tensor):
            part = part.numpy()
        parts.append(part.tobytes() if isinstance(part, np.ndarray) else part)
    return parts


def _is_long_tuple(node: Any) -> bool:
    return isinstance(node, tuple) and len(node) >= _LONG_TUPLE


def _get_state(generator: Any) -> Any:
    """Read the state of a generator of NumPy's, Python's or torch's."""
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
    """Return torch's module for an accelerator, such as ``torch.cuda``, or None for the CPU."""
    return None if device.type == "cpu" else getattr(torch, device.type)
