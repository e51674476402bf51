"""Real data sets, and the two ways of training on them that the benchmarks compare."""

import argparse
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, product
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from tqdm import tqdm

from benchmarks import datasets
from benchmarks.runs import Loss, MakeOptimizer, mlp, quiet
from torch_gen_est import EstimateWarning

TRAIN_ROWS = 400
TRAININGS = ["SGD", "Adam"]
Figures = dict[tuple[str, str], float]  # By what is measured, and of which way to train.
_warm: list[Figures] = []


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

    def restarted(self, index: int) -> "Task":
        """The same rows, with other initial weights and another order of batches."""
        seed, (first, activation, last) = self.seed + 100_000 * index, self.net
        widths = first.in_features, first.out_features, last.out_features
        return replace(self, seed=seed, net=mlp(widths, type(activation), seed))

    def tuned(self, lr: float, decay: float) -> "Task":
        """The same start, with another rate and with weight decay."""
        return replace(self, lr=lr, optimizer=partial(self.optimizer, lr=lr, weight_decay=decay))

    @torch.no_grad()
    def test_error(self, *nets: nn.Module) -> float:
        """Of the mean of the networks' outputs."""
        return float(self.loss(sum(net(self.x_test) for net in nets) / len(nets), self.y_test))


def command_line(description: str | None, seeds: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "folder",
        nargs="?",
        type=Path,
        help="of .npz files that hold X and y; by default, the sets of benchmarks.datasets",
    )
    parser.add_argument("--sets", nargs="+", help="run only these data sets")
    parser.add_argument("--training", nargs="+", choices=TRAININGS, default=TRAININGS)
    parser.add_argument("--seeds", type=int, default=seeds)
    parser.add_argument("--jobs", type=int, default=2, help="processes, of one thread each")
    arguments = parser.parse_args()
    known = datasets.names(arguments.folder)
    if not known:
        parser.error(f"{arguments.folder} holds no .npz file")
    arguments.sets = list(dict.fromkeys(arguments.sets or known))
    if unknown := set(arguments.sets) - set(known):
        parser.error(f"no data set {', '.join(unknown)}; there are {', '.join(known)}")
    if min(arguments.seeds, arguments.jobs) < 1:
        parser.error("--seeds and --jobs must be at least 1")
    return arguments


def measure_all(
    measure: Callable[[Task], Figures], training: str, arguments: argparse.Namespace
) -> dict[tuple[str, str], np.ndarray]:
    """Each figure, with a row for each data set and a column for each seed; NaN if it is absent."""
    jobs = list(product(arguments.sets, range(arguments.seeds)))
    work = partial(_measure, measure, arguments.folder, training)
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn"), quiet) as pool:
        results = list(tqdm(pool.map(work, jobs), training, len(jobs), disable=None))
    return {
        key: np.array([found.get(key, np.nan) for found in results]).reshape(-1, arguments.seeds)
        for key in dict.fromkeys(chain(*results))
    }


def _measure(
    measure: Callable[[Task], Figures], folder: Path | None, training: str, job: tuple[str, int]
) -> Figures:
    warnings.filterwarnings("ignore", ".*outside the regime", EstimateWarning)
    task = make_task(*job, training, folder)
    warnings.filterwarnings("ignore", ".*diverged", EstimateWarning)  # Some candidates do.
    if not _warm:  # What a process imports or sets up at its first run is no part of any time.
        _warm.append(measure(replace(task, epochs=2)))
    return measure(task)


def make_task(name: str, seed: int, training: str, folder: Path | None = None) -> Task:
    """``training`` is ``"SGD"`` or ``"Adam"``. Integer targets make a classification."""
    x, y = map(torch.tensor, datasets.load(name, folder))
    if len(x) <= TRAIN_ROWS:
        raise ValueError(f"{name} has {len(x)} rows; more than {TRAIN_ROWS} are needed.")
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(seed))
    x, y = _standardise(x[order].float()), y[order]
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
