"""lightning-uq-box. The image libraries that it imports are not used here, so need not be there."""

from functools import partial

import torch
from torch.utils.data import DataLoader

from benchmarks.libraries.common import BATCH, ROWS, Setup, Setups, optional, tabular

with optional(
    "kornia",
    "kornia.augmentation",
    "laplace",
    "torchseg",
    "torchseg.base",
    "torchseg.base.modules",
    "torchvision",
    "torchvision.utils",
):
    from lightning_uq_box import models, uq_methods


def build(kind: str, outputs: int, dropout: float = 0.0, **options: object) -> Setup:
    x, y = map(torch.from_numpy, tabular())
    y = (y > 0).long() + (y > 0.7) if "Classification" in kind else y[:, None]
    rows = [{"input": row, "target": target} for row, target in zip(x, y, strict=True)]
    network = models.MLP(dropout, x.shape[1], [32], outputs)
    optimizer = partial(torch.optim.Adam, lr=3e-3)
    module = getattr(uq_methods, kind)(network, optimizer=optimizer, **options)
    train, fresh = DataLoader(rows[:ROWS], BATCH, shuffle=True), DataLoader(rows[ROWS:], BATCH)
    return Setup(module, train, fresh, 15, "val_loss")


SETUPS: Setups = {
    "mean and variance, after a burn-in": partial(build, "MVERegression", 2, burnin_epochs=3),
    "quantiles": partial(build, "QuantileRegression", 3),
    "deep evidential regression": partial(build, "DER", 4),
    "mixture density": partial(build, "MDNRegression", 1, n_components=3),
    "MC dropout, classes": partial(
        build,
        "MCDropoutClassification",
        3,
        0.2,
        num_mc_samples=5,
        loss_fn=torch.nn.CrossEntropyLoss(),
    ),
}
