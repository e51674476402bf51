"""What the set-ups share."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NamedTuple
from unittest.mock import MagicMock

import numpy as np

ROWS, FRESH, BATCH = 600, 2000, 50


class Setup(NamedTuple):
    """A module and its loaders, as its library's tutorials would build them.

    Attributes:
        key: Under which the module's validation logs its loss. Without one, the error on fresh
            rows is what the training step returns in evaluation mode.
    """

    module: Any
    train: Any
    fresh: Any
    epochs: int
    key: str | None = None


Setups = dict[str, Callable[[], Setup]]


def tabular(features: int = 8) -> tuple[np.ndarray, np.ndarray]:
    """Training rows and then fresh ones, with noise that depends on a feature."""
    random = np.random.default_rng(0)
    x = random.normal(size=(ROWS + FRESH, features))
    noise = (0.3 + 0.2 * np.abs(x[:, 3])) * random.normal(size=len(x))
    y = np.sin(x[:, 0]) + 0.5 * x[:, 1] * (x[:, 2] > 0) + noise
    return x.astype(np.float32), y.astype(np.float32)


@contextmanager
def optional(*names: str) -> Iterator[None]:
    """Inside, these modules can be imported even if absent. For those that no set-up uses."""
    absent = []
    for name in names:
        try:
            import_module(name)
        except ImportError:
            absent.append(name)
    sys.modules.update({name: MagicMock() for name in absent})
    try:
        yield
    finally:
        for name in absent:
            del sys.modules[name]
