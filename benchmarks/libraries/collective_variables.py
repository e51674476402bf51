"""mlcolvar, with its own data module and loader. Deep-TDA's loss is a statistic of the batch."""

from functools import partial
from typing import Any

import lightning as L
import numpy as np
import torch
from mlcolvar.cvs import DeepTDA, RegressionCV
from mlcolvar.data import DictDataset, DictLoader, DictModule

from benchmarks.libraries.common import BATCH, Fitted, OwnFit, Setups, tabular, validation

LAYERS, OPTIONS = [8, 64, 64, 1], {"optimizer": {"lr": 5e-3}}


def dataset(rows: np.ndarray) -> DictDataset:
    x, y = (torch.from_numpy(column[rows]) for column in tabular())
    return DictDataset({"data": x, "target": y[:, None], "labels": (y > 0).float()})


def fit(make: Any, rows: np.ndarray, batch_size: int, **options: Any) -> Fitted:
    module = make(layers=LAYERS, options=dict(OPTIONS))
    trainer = L.Trainer(max_epochs=30, limit_val_batches=0, **options)
    trainer.fit(module, DictModule(dataset(rows), lengths=[1.0], batch_size=batch_size))

    def score(rows: np.ndarray) -> dict[str, float]:
        return validation(trainer, DictLoader(dataset(rows), BATCH, shuffle=False), "valid_loss")

    return Fitted(module, trainer.callbacks, score)


deep_tda = partial(DeepTDA, n_states=2, n_cvs=1, target_centers=[-1, 1], target_sigmas=[0.2, 0.2])

SETUPS: Setups = {
    "regression": OwnFit(partial(fit, RegressionCV), "valid_loss"),
    "Deep-TDA": OwnFit(partial(fit, deep_tda), "valid_loss"),
}
