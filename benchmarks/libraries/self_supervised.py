"""lightly, on two views of each row. It brings losses and heads; the module is the usual one."""

from copy import deepcopy
from functools import partial
from typing import Any

import lightning as L
import numpy as np
import torch
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.libraries.common import (
    BATCH,
    Fitted,
    OwnFit,
    Setups,
    mlp,
    optional,
    tabular,
    validation,
)

with optional("torchvision", "torchvision.ops"):
    from lightly.loss import NegativeCosineSimilarity, NTXentLoss
    from lightly.models.modules import BYOLPredictionHead, SimCLRProjectionHead
    from lightly.models.utils import deactivate_requires_grad, update_momentum


class SimCLR(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = torch.nn.Sequential(mlp(8, 32), SimCLRProjectionHead(32, 32, 16))
        self.criterion = NTXentLoss(temperature=0.2)

    def loss(self, first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
        return self.criterion(self.encoder(first), self.encoder(second))

    def training_step(self, batch: list[torch.Tensor], batch_idx: int) -> torch.Tensor:
        return self.loss(*batch)

    def validation_step(self, batch: list[torch.Tensor], batch_idx: int) -> None:
        self.log("val_loss", self.loss(*batch))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 5e-3)


class BYOL(SimCLR):
    def __init__(self) -> None:
        super().__init__()
        self.teacher, self.predictor = deepcopy(self.encoder), BYOLPredictionHead(16, 32, 16)
        self.criterion = NegativeCosineSimilarity()
        deactivate_requires_grad(self.teacher)

    def loss(self, first: torch.Tensor, second: torch.Tensor) -> torch.Tensor:
        # The 1 makes the loss a distance, of which a ratio means something.
        return 1 + self.criterion(self.predictor(self.encoder(first)), self.teacher(second))

    def training_step(self, batch: list[torch.Tensor], batch_idx: int) -> torch.Tensor:
        update_momentum(self.encoder, self.teacher, m=0.99)
        return self.loss(*batch)


def views(rows: np.ndarray) -> TensorDataset:
    x = tabular()[0]
    noisy = x + 0.6 * np.random.default_rng(1).normal(size=(2, *x.shape)).astype(np.float32)
    return TensorDataset(*torch.from_numpy(noisy[:, rows]))


def fit(kind: type, rows: np.ndarray, batch_size: int, **options: Any) -> Fitted:
    module, trainer = kind(), L.Trainer(max_epochs=15, **options)
    trainer.fit(module, DataLoader(views(rows), batch_size, shuffle=True, drop_last=True))

    def score(rows: np.ndarray) -> dict[str, float]:
        return validation(trainer, DataLoader(views(rows), BATCH, drop_last=True), "val_loss")

    return Fitted(module, trainer.callbacks, score)


SETUPS: Setups = {
    "SimCLR": OwnFit(partial(fit, SimCLR), "val_loss"),
    "BYOL": OwnFit(partial(fit, BYOL), "val_loss"),
}
