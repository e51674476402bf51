"""What the set-ups share."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.machinery import ModuleSpec
from typing import Any, NamedTuple
from unittest.mock import MagicMock, patch

import numpy as np
import torch

ROWS, FRESH, BATCH = 600, 2000, 50
FEW = 300  # The set-ups that are meant to overfit within seconds train on this many rows.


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


class Fitted(NamedTuple):
    """A trained module.

    Attributes:
        callbacks: Those that ran, since some libraries copy the ones that they are given.
        score: Scores the rows with these indices. It returns the error under "loss", beside
            whatever the module's validation logs.
    """

    module: Any
    callbacks: list[Any]
    score: Callable[[np.ndarray], dict[str, float]]


class OwnFit(NamedTuple):
    """A set-up that runs its own fit, as it must where the library builds the trainer or loaders.

    Attributes:
        fit: Takes the indices of the training rows, a batch size, and arguments for the trainer.
        key: The key of the module's validation by which ``validate=True`` is judged.
    """

    fit: Callable[..., Fitted]
    key: str


Setups = dict[str, Callable[[], Setup] | OwnFit]


def mean_step(module: Any, batches: Iterable[Any], *arguments: Any) -> dict[str, float]:
    """Returns the mean of the training step over the batches, in evaluation mode."""
    with patch.object(module, "log"):
        losses = [module.eval().training_step(batch, *arguments).item() for batch in batches]
    return {"loss": float(np.mean(losses))}


def validation(trainer: Any, loader: Any, key: str | None = None) -> dict[str, float]:
    """Returns what Lightning's own validation logs on a loader, with ``key`` repeated as "loss"."""
    trainer.limit_val_batches = 1.0
    logged = trainer.validate(trainer.lightning_module, loader, verbose=False)[0]
    return {**logged, "loss": logged[key]} if key else logged


def seasonal(length: int) -> np.ndarray:
    """Returns short noisy series, one in each row."""
    random, count = np.random.default_rng(0), ROWS + FRESH
    values = np.sin(np.arange(length) + random.uniform(0, 7, (count, 1)))
    return (values + 0.5 * random.normal(size=values.shape)).astype(np.float32)


def mlp(inputs: int, outputs: int, width: int = 64) -> torch.nn.Module:
    sizes = (inputs, width), (width, width)
    hidden = [layer for size in sizes for layer in (torch.nn.Linear(*size), torch.nn.ReLU())]
    return torch.nn.Sequential(*hidden, torch.nn.Linear(width, outputs))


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
    sys.modules.update(
        {name: MagicMock(__path__=[], __spec__=ModuleSpec(name, None)) for name in absent}
    )
    try:
        yield
    finally:
        for name in absent:
            del sys.modules[name]
