"""One training run under Lightning, watched by the callback."""

import logging
import warnings
from collections.abc import Sequence

import lightning as L
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.paper.experiments import Case
from benchmarks.paper.training import half_mse, sgd
from torch_gen_est import GeneralizationEstimator


class Regression(L.LightningModule):
    """Half the mean squared error, by SGD with one rate for each layer."""

    def __init__(self, net: nn.Sequential, rates: Sequence[float]) -> None:
        super().__init__()
        self.net = net
        self.rates = rates

    def forward(self, x: Tensor) -> Tensor:
        return self.net(x)

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        x, y = batch
        return half_mse(self(x), y)

    def configure_optimizers(self) -> torch.optim.SGD:
        return sgd(self.net, self.rates)


def fit(case: Case, method: str, seed: int) -> GeneralizationEstimator:
    """Train on the rows that ``training.train`` draws for this seed, and return the callback."""
    if method == "paper":
        estimator = GeneralizationEstimator(
            method="paper", blocks=case.blocks, tracked_rows=case.tracked_rows
        )
    else:
        estimator = GeneralizationEstimator(method=method)  # type: ignore[arg-type]
    rows = TensorDataset(*case.data().sample(case.samples, seed))
    for name in ("lightning.pytorch", "lightning.fabric", "pytorch_lightning"):
        logging.getLogger(name).setLevel(logging.ERROR)
    trainer = L.Trainer(
        accelerator="cpu",
        max_epochs=case.steps,
        callbacks=[estimator],
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
        enable_progress_bar=False,
    )
    # Several experiments leave the theory's ground on purpose; the summary counts the blow-ups.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trainer.fit(Regression(case.net(), case.rates), DataLoader(rows, batch_size=case.samples))
    return estimator
