"""The model, loader and Trainer that the benchmarks share."""

import argparse
import copy
import logging
import multiprocessing
import resource
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import lightning as L
import torch
import torch.nn.functional as F
from threadpoolctl import threadpool_limits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

MakeOptimizer = Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer]
Loss = Callable[[Tensor, Tensor], Tensor]


def quiet() -> None:
    """Silence Lightning's notices, and use one thread so that times can be compared."""
    for name in ("lightning.pytorch", "lightning.fabric", "pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    logging.getLogger("pytorch_lightning.utilities.rank_zero").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning.*")
    torch.set_num_threads(1)
    threadpool_limits(1)  # NumPy's BLAS, which scikit-learn uses, has threads of its own.


def run_cases(cases: Mapping[str, Callable[[], None]], description: str | None) -> None:
    """Run the cases named on the command line."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(cases)}; all by default")
    names = parser.parse_args().cases or list(cases)
    if unknown := set(names) - set(cases):
        parser.error(f"unknown case {', '.join(unknown)}")
    quiet()
    for name in names:
        cases[name]()


def mlp(widths: Sequence[int], activation: Callable[[], nn.Module], seed: int) -> nn.Sequential:
    torch.manual_seed(seed)
    layers = [part for a, b in pairwise(widths) for part in (nn.Linear(a, b), activation())]
    return nn.Sequential(*layers[:-1])


def independent(rows: int, features: int, seed: int, outputs: int = 1) -> tuple[Tensor, Tensor]:
    """The paper's data: Gaussian features, a tanh link and noise of variance 1/4."""
    signal = torch.randn(features, outputs, generator=torch.Generator().manual_seed(10_000))
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(rows, features, generator=generator)
    noise = torch.randn(rows, outputs, generator=generator) / 2
    return x, (x @ signal / features**0.5).tanh() + noise


class Supervised(L.LightningModule):
    """Trains a copy of ``net``."""

    def __init__(
        self,
        net: nn.Module,
        optimizer: MakeOptimizer,
        loss: Loss = F.mse_loss,
        scheduler: Callable[[torch.optim.Optimizer], Any] | None = None,
    ) -> None:
        super().__init__()
        self.net, self.loss = copy.deepcopy(net), loss
        self.make_optimizer, self.make_scheduler = optimizer, scheduler

    def forward(self, x: Tensor) -> Tensor:
        return self.net(x)

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return self.loss(self(batch[0]), batch[1])

    def configure_optimizers(self) -> Any:
        optimizer = self.make_optimizer(self.parameters())
        if self.make_scheduler is None:
            return optimizer
        return [optimizer], [{"scheduler": self.make_scheduler(optimizer), "interval": "step"}]


class Truth(L.Callback):
    """The error on other rows after each epoch."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self.x, self.y = x, y
        self.errors: list[float] = []

    @torch.no_grad()
    def on_train_epoch_end(self, trainer: L.Trainer, module: Any) -> None:
        module.eval()
        self.errors.append(float(module.loss(module(self.x), self.y)))
        module.train()


def loader(x: Tensor, y: Tensor, batch: int | None = None, seed: int = 0) -> DataLoader:
    """All rows at once, or shuffled batches."""
    generator = torch.Generator().manual_seed(seed)
    return DataLoader(TensorDataset(x, y), batch or len(x), bool(batch), generator=generator)


def train(module: L.LightningModule, data: Any, epochs: int, *callbacks: L.Callback) -> None:
    """Fit under a bare Trainer, which has no logger, checkpoints or progress bar."""
    with tempfile.TemporaryDirectory() as folder:
        L.Trainer(
            accelerator="cpu",
            max_epochs=epochs,
            callbacks=list(callbacks),
            default_root_dir=folder,
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        ).fit(module, data)


def peak_memory() -> int:
    """The most bytes that this process has had resident (Linux and macOS)."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def measured(run: Callable[[], Any]) -> tuple[Any, int, int]:
    quiet()
    start = peak_memory()
    return run(), peak_memory(), start


def in_fresh_process(run: Callable[[], Any]) -> tuple[Any, int, int]:
    """The result, the peak memory, and the memory before the call."""
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        return pool.apply(measured, (run,))
