"""What the estimate costs through each interface, beside five folds by hand.

python -m benchmarks.cost [--threads N] [--repeats N] [--ours-only] [words in the names to run]

Each figure is process time over that of the same fit without us, as the median of interleaved
repeats. By hand means the fit on all rows, and five more that each score a fold after every epoch.
"""

import argparse
import copy
import warnings
from collections import deque
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import DataLoader

from benchmarks.runs import (
    MakeOptimizer,
    Supervised,
    Truth,
    independent,
    loader,
    mlp,
    quiet,
    train,
)
from benchmarks.speed import FOLDS, SGD, paper_problem, ratios
from torch_gen_est import EstimateWarning, GeneralizationEstimator, Tracker, algorithm_1


class Logging(Supervised):
    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        loss = super().training_step(batch, batch_idx)
        self.log("loss", loss.item())
        return loss


class Validating(Logging):
    def validation_step(self, batch: list[Tensor], batch_idx: int) -> None:
        self.log("val_loss", self.loss(self(batch[0]), batch[1]))


class Recurrent(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.cells, self.head = nn.LSTM(4, 32, batch_first=True), nn.Linear(32, 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.cells(x.view(len(x), -1, 4))[0][:, -1])


def dense(*widths: int, activation: Callable[[], nn.Module] = nn.ReLU) -> Callable[[], nn.Module]:
    return partial(mlp, widths, activation, 0)


def normalised() -> nn.Module:
    return dense(30, 64, 64, 1)().insert(1, nn.BatchNorm1d(64)).insert(3, nn.Dropout(0.1))


def head_on_backbone() -> nn.Module:
    backbone = dense(256, 1024, 1024, 128)().requires_grad_(False)
    return nn.Sequential(backbone, nn.ReLU(), nn.Linear(128, 1))


def convolutional() -> nn.Module:
    first = nn.Unflatten(1, (1, 16, 16)), nn.Conv2d(1, 8, 3), nn.ReLU(), nn.MaxPool2d(2)
    return nn.Sequential(*first, nn.Conv2d(8, 16, 3), nn.ReLU(), nn.Flatten(), nn.Linear(400, 1))


@cache
def rows_of(rows: int, features: int, classes: int) -> tuple[Tensor, Tensor]:
    x, y = independent(rows, features, 0, classes)
    return x, y if classes == 1 else y.argmax(1)


class Run(NamedTuple):
    """A fit on independent features.

    Attributes:
        batch: The rows in a shuffled batch. With None, all rows are one ready-made batch.
        module: The kind of ``LightningModule``, or None for a plain loop with a ``Tracker``.
        arguments: Those of the estimator.
    """

    net: Callable[[], nn.Module]
    features: int
    rows: int
    batch: int | None
    epochs: int
    optimizer: MakeOptimizer = torch.optim.Adam
    module: type[Supervised] | None = Supervised
    arguments: dict[str, Any] = {}  # noqa: RUF012
    classes: int = 1

    def plain(self) -> None:
        self._fit(*rows_of(self.rows, self.features, self.classes))

    def ours(self) -> None:
        self._fit(*rows_of(self.rows, self.features, self.classes), follow=True)

    def by_hand(self) -> None:
        self.plain()
        x, y = rows_of(self.rows, self.features, self.classes)
        for fold in range(FOLDS):
            held = torch.arange(self.rows) % FOLDS == fold
            self._fit(x[~held], y[~held], held_out=(x[held], y[held]))

    def _fit(self, x: Tensor, y: Tensor, follow: bool = False, held_out: Any = None) -> None:
        torch.manual_seed(0)
        loss = F.mse_loss if self.classes == 1 else F.cross_entropy
        if self.module is None:
            self._loop(x, y, loss, follow, held_out)
            return
        callbacks: list[Any] = [GeneralizationEstimator(**self.arguments)] if follow else []
        callbacks += [Truth(*held_out)] if held_out else []
        data = loader(x, y, self.batch) if self.batch else DataLoader([(x, y)], batch_size=None)
        train(self.module(self.net(), self.optimizer, loss), data, self.epochs, *callbacks)

    def _loop(self, x: Tensor, y: Tensor, loss: Any, follow: bool, held_out: Any) -> None:
        def step(model: nn.Module, batch: tuple[Tensor, Tensor]) -> Tensor:
            return loss(model(batch[0]), batch[1])

        net = copy.deepcopy(self.net())
        optimizer = self.optimizer(net.parameters())
        tracker = Tracker(net, optimizer, step, **self.arguments) if follow else None
        for _ in range(self.epochs):
            for ids in torch.randperm(len(x)).split(self.batch or len(x)):
                batch = x[ids], y[ids]
                with tracker.batch(batch) if tracker else nullcontext():
                    optimizer.zero_grad()
                    step(net, batch).backward()
                    optimizer.step()
            if tracker:
                tracker.end_epoch()
            elif held_out:
                with torch.no_grad():
                    float(step(net, held_out))


ALGORITHM = "`algorithm_1`, 600-10-1, 300 rows, 100 steps"
ONSAGER = {"arguments": {"method": "onsager"}}
TWELVE = {"arguments": {"search": {"lr": [1e-3, 3e-3, 1e-2], "weight_decay": [0, 1e-3, 1e-2, 0.1]}}}
SMALL = Run(dense(30, 64, 64, 1), 30, 400, 32, 100)
PAPER = Run(dense(600, 10, 1, activation=nn.Tanh), 600, 300, 50, 70, SGD, **ONSAGER)
SQUARE = Run(dense(2000, 10, 1, activation=nn.Tanh), 2000, 2000, None, 100, SGD, **ONSAGER)
MOMENTUM = Run(dense(60, 8, 1, activation=nn.Tanh), 60, 400, None, 400, partial(SGD, momentum=0.9))
RUNS = {
    "Adam, 30-64-64-1, batches of 32": SMALL,
    "The same with batch normalisation and dropout": SMALL._replace(net=normalised),
    "The same with `loss.item()` in the log": SMALL._replace(module=Logging),
    "That with `validate=True` too": SMALL._replace(
        module=Validating, arguments={"validate": True}
    ),
    "Adam, 128 rows, long after they are memorised": SMALL._replace(rows=128, epochs=800),
    "Adam, five epochs": SMALL._replace(epochs=5),
    "Adam, 4,000 rows": SMALL._replace(rows=4000, epochs=4),
    "Adam, 40,000 rows": SMALL._replace(rows=40_000, epochs=2),
    "Adam, 1279-256-1": Run(dense(1279, 256, 1), 1279, 400, 32, 20),
    "Adam, 20000-16-1": Run(dense(20_000, 16, 1), 20_000, 400, 32, 10),
    "A small LSTM": Run(Recurrent, 80, 400, 32, 20),
    "A small CNN": Run(convolutional, 256, 400, 32, 20),
    "A head on a frozen backbone": Run(head_on_backbone, 256, 400, 32, 20),
    "SGD, 30-64-500 for 500 classes": Run(dense(30, 64, 500), 30, 2000, 50, 10, SGD, classes=500),
    '`"onsager"`, 600-10-1, 300 rows in batches of 50': PAPER,
    '`"onsager"`, the same in one batch': PAPER._replace(batch=None, epochs=400),
    '`"onsager"`, 2000-10-1, 2,000 rows in one batch': SQUARE,
    '`"auto"`, SGD with momentum, 60-8-1, one batch': MOMENTUM,
    "`Tracker`, Adam, 60-32-1, batches of 50": Run(dense(60, 32, 1), 60, 400, 50, 60, module=None),
    "`Tracker`, SGD with momentum, 60-8-1, one batch": MOMENTUM._replace(module=None),
    "`search=` over twelve settings, 30-64-64-1": SMALL._replace(**TWELVE),
    "`search=` over twelve settings, 300-32-1": Run(dense(300, 32, 1), 300, 400, 32, 100, **TWELVE),
}


def paper_function(repeats: int) -> str:
    """Return the row of ``algorithm_1``, over plain gradient descent in a loop."""
    x, y, net = paper_problem()

    def plain() -> None:
        own = copy.deepcopy(net)
        optimizer = torch.optim.SGD(own.parameters(), 0.2)
        for _ in range(100):
            optimizer.zero_grad()
            (F.mse_loss(own(x), y) / 2).backward()
            optimizer.step()

    def ours() -> None:
        deque(algorithm_1(copy.deepcopy(net), x, y, 0.2, 100), maxlen=0)

    plain()
    base, [ratio] = ratios(plain, [ours], repeats)
    return f"| {ALGORITHM} | {base:.2f} s | {ratio:.0f} | |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--ours-only", action="store_true", help="leave out the folds by hand")
    arguments = parser.parse_args()
    quiet()
    torch.set_num_threads(arguments.threads)
    warnings.simplefilter("ignore", EstimateWarning)
    print("| Run | Plain fit | With us | Five folds by hand |\n|---|---|---|---|")
    for name, run in RUNS.items():
        if arguments.words and not any(word in name for word in arguments.words):
            continue
        run._replace(epochs=2, rows=min(run.rows, 2000)).ours()  # This pays for the imports.
        timed = [run.ours] if arguments.ours_only else [run.ours, run.by_hand]
        plain, found = ratios(run.plain, timed, arguments.repeats)
        print(f"| {name} | {plain:.2f} s | {' | '.join(f'{r:.1f}' for r in found)} |", flush=True)
    if not arguments.words or any(word in ALGORITHM for word in arguments.words):
        print(paper_function(arguments.repeats))


if __name__ == "__main__":
    main()
