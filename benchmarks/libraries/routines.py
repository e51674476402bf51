"""torch-uncertainty's routines. The image libraries that it imports need not be there."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.libraries.common import (
    BATCH,
    Fitted,
    OwnFit,
    Setups,
    mean_step,
    mlp,
    optional,
    tabular,
    validation,
)

with optional(
    "huggingface_hub",
    "huggingface_hub.errors",
    "timm.data.mixup",
    "torchvision",
    "torchvision.datasets",
    "torchvision.datasets.utils",
    "torchvision.transforms",
    "torchvision.transforms.functional",
    "torchvision.transforms.v2",
    "torchvision.transforms.v2._utils",
    "torchvision.transforms.v2.functional",
    "torchvision.utils",
):
    from torch_uncertainty import TUTrainer
    from torch_uncertainty.methods import deep_ensembles
    from torch_uncertainty.routines import ClassificationRoutine, RegressionRoutine
    from torch_uncertainty.transforms import RepeatTarget


def adam(network: torch.nn.Module) -> torch.optim.Optimizer:
    return torch.optim.Adam(network.parameters(), 5e-3)


def classifier() -> ClassificationRoutine:
    return ClassificationRoutine(mlp(8, 3), 3, torch.nn.CrossEntropyLoss(), optim_recipe=adam)


def ensemble() -> RegressionRoutine:
    network = deep_ensembles([mlp(8, 1), mlp(8, 1)], task="regression", probabilistic=False)
    options = {"is_ensemble": True, "format_batch_fn": RepeatTarget(2), "optim_recipe": adam}
    return RegressionRoutine(network, 1, torch.nn.MSELoss(), **options)


def fit(make: Any, rows: np.ndarray, batch_size: int, **options: Any) -> Fitted:
    x, y = map(torch.from_numpy, tabular())
    y = (y > 0).long() + (y > 0.7) if make is classifier else y
    module, trainer = make(), TUTrainer(max_epochs=20, **options)
    trainer.fit(module, DataLoader(TensorDataset(x[rows], y[rows]), batch_size, shuffle=True))

    def score(rows: np.ndarray) -> dict[str, float]:
        loader = DataLoader(TensorDataset(x[rows], y[rows]), BATCH)
        return validation(trainer, loader) | mean_step(module, loader)

    return Fitted(module, trainer.callbacks, score)


SETUPS: Setups = {
    "classes": OwnFit(partial(fit, classifier), "val/cls/NLL"),
    "deep ensemble, regression": OwnFit(partial(fit, ensemble), "val/reg/MSE"),
}
