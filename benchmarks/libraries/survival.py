"""torchsurv, on censored times. It brings losses and metrics; the module is the usual one."""

from functools import partial
from typing import Any

import lightning as L
import numpy as np
import torch
from torch.utils.data import DataLoader, TensorDataset
from torchsurv.loss import cox, weibull
from torchsurv.metrics.cindex import ConcordanceIndex

from benchmarks.libraries.common import BATCH, Fitted, OwnFit, Setups, mlp, tabular, validation


class Survival(L.LightningModule):
    def __init__(self, loss: Any, outputs: int) -> None:
        super().__init__()
        self.network, self.loss = mlp(8, outputs), loss

    def training_step(self, batch: list[torch.Tensor], batch_idx: int) -> torch.Tensor:
        x, event, time = batch
        return self.loss(self.network(x), event, time)

    def validation_step(self, batch: list[torch.Tensor], batch_idx: int) -> None:
        x, event, time = batch
        output = self.network(x)
        self.log("val_loss", self.loss(output, event, time))
        if output.shape[1] == 1:
            self.log("val_concordance", ConcordanceIndex()(output, event, time))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), 3e-3)


def patients(rows: np.ndarray) -> TensorDataset:
    x, risk = tabular()
    death, censoring = np.random.default_rng(1).exponential(size=(2, len(x))).astype(np.float32)
    death, censoring = death * np.exp(-risk), 3 * censoring
    columns = x, death < censoring, np.minimum(death, censoring)
    return TensorDataset(*(torch.from_numpy(column[rows]) for column in columns))


def fit(
    loss: Any, outputs: int, epochs: int, rows: np.ndarray, batch_size: int, **options: Any
) -> Fitted:
    module, trainer = Survival(loss, outputs), L.Trainer(max_epochs=epochs, **options)
    trainer.fit(module, DataLoader(patients(rows), batch_size, shuffle=True))

    def score(rows: np.ndarray) -> dict[str, float]:
        return validation(trainer, DataLoader(patients(rows), BATCH, drop_last=True), "val_loss")

    return Fitted(module, trainer.callbacks, score)


SETUPS: Setups = {
    "Cox": OwnFit(partial(fit, cox.neg_partial_log_likelihood, 1, 20), "val_loss"),
    "Weibull": OwnFit(partial(fit, weibull.neg_log_likelihood_weibull, 2, 8), "val_loss"),
}
