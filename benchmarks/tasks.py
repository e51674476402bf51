"""Real data sets, and the two ways of training on them that the benchmarks compare."""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.runs import Loss, MakeOptimizer, mlp

TRAIN_ROWS = 400


@dataclass(frozen=True)
class Task:
    """One split of a data set, with a network at its initial weights and a way to train it."""

    name: str
    seed: int
    x: Tensor
    y: Tensor
    x_test: Tensor
    y_test: Tensor
    loss: Loss
    net: nn.Sequential
    optimizer: MakeOptimizer
    lr: float
    batch: int | None
    epochs: int


def parser(description: str | None, seeds: int) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("folder", type=data_folder, help="of .npz files that hold X and y")
    arguments.add_argument("--seeds", type=int, default=seeds)
    return arguments


def data_folder(text: str) -> Path:
    if not any(Path(text).glob("*.npz")):
        raise argparse.ArgumentTypeError(f"{text} holds no .npz file")
    return Path(text)


def tasks(folder: Path, training: str, seeds: int) -> Iterator[Task]:
    """``training`` is ``"SGD"`` or ``"Adam"``. Integer targets make a classification."""
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as file:
            x, y = torch.tensor(file["X"]).float(), torch.tensor(file["y"])
        if len(x) <= TRAIN_ROWS:
            raise ValueError(f"{path} has {len(x)} rows; more than {TRAIN_ROWS} are needed.")
        for seed in range(seeds):
            yield _task(path.stem, x, y, training, seed)


def _task(name: str, x: Tensor, y: Tensor, training: str, seed: int) -> Task:
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))
    x, y = _standardise(x[order]), y[order]
    if y.is_floating_point():
        y, outputs, loss = _standardise(y.float().reshape(-1, 1)), 1, F.mse_loss
    else:
        y, outputs, loss = y.long(), int(y.max()) + 1, F.cross_entropy
    data = x[:TRAIN_ROWS], y[:TRAIN_ROWS], x[TRAIN_ROWS:], y[TRAIN_ROWS:]
    if training == "Adam":
        net, optimizer = mlp([x.shape[1], 32, outputs], nn.ReLU, seed), torch.optim.Adam
        return Task(name, seed, *data, loss, net, partial(optimizer, lr=1e-3), 1e-3, 50, 60)
    # The rate is held below the limit of stability that the strongest direction sets.
    lr = min(0.02, TRAIN_ROWS / float(torch.linalg.matrix_norm(data[0], ord=2)) ** 2)
    net, optimizer = mlp([x.shape[1], 8, outputs], nn.Tanh, seed), torch.optim.SGD
    return Task(
        name, seed, *data, loss, net, partial(optimizer, lr=lr, momentum=0.9), lr, None, 300
    )


def _standardise(table: Tensor) -> Tensor:
    """By the training rows."""
    spread = table[:TRAIN_ROWS].std(0)
    return (table - table[:TRAIN_ROWS].mean(0)) / torch.where(spread > 0, spread, 1.0)


def curve_error(estimate: Tensor, truth: Tensor) -> float:
    return float((estimate / truth - 1).abs().mean())


def excess(error: Tensor | float, truth: Tensor) -> float:
    """A test error, over the best epoch's."""
    return float(error / truth.min() - 1)
