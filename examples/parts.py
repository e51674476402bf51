"""An ordinary model and data for the files in ``configs/``. Nothing here knows the estimator."""

from itertools import pairwise
from typing import Literal

import lightning as L
import torch
import torch.nn.functional as F
from sklearn import datasets
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

ACTIVATIONS = {"relu": nn.ReLU, "sigmoid": nn.Sigmoid, "tanh": nn.Tanh}


class Regressor(L.LightningModule):
    """An MLP on squared error, with Adam."""

    def __init__(
        self, widths: list[int], activation: Literal["relu", "sigmoid", "tanh"], lr: float
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        layers = [nn.Linear(a, b) for a, b in pairwise(widths)]
        parts = [part for layer in layers for part in (layer, ACTIVATIONS[activation]())]
        self.net = nn.Sequential(*parts[:-1])

    def forward(self, x: Tensor) -> Tensor:
        return self.net(x)

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        x, y = batch
        return F.mse_loss(self(x), y)

    def test_step(self, batch: list[Tensor], batch_idx: int) -> None:
        self.log("test_error", F.mse_loss(self(batch[0]), batch[1]))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.hparams["lr"])


class PaperNetwork(Regressor):
    """The paper's network: no biases, N(0, 1 / fan-in) weights, descent on half the error."""

    def __init__(self, widths: list[int], lr: float, upper_lr: float) -> None:
        super().__init__(widths, "sigmoid", lr)
        self.save_hyperparameters()
        for layer in self.net[::2]:
            layer.bias = None
            nn.init.normal_(layer.weight, std=layer.in_features**-0.5)

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        return super().training_step(batch, batch_idx) / 2

    def configure_optimizers(self) -> torch.optim.Optimizer:
        first, *upper = self.parameters()
        groups = [{"params": [first]}, {"params": upper, "lr": self.hparams["upper_lr"]}]
        return torch.optim.SGD(groups, self.hparams["lr"])


class Rows(L.LightningDataModule):
    """Training rows, and test rows that only serve to check the estimate."""

    def __init__(self, x: Tensor, y: Tensor, train_rows: int, batch_size: int) -> None:
        super().__init__()
        self.train = TensorDataset(x[:train_rows], y[:train_rows])
        self.test = TensorDataset(x[train_rows:], y[train_rows:])
        self.batch_size = batch_size

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.train, self.batch_size, shuffle=True)

    def test_dataloader(self) -> DataLoader:
        return DataLoader(self.test, len(self.test))


class Diabetes(Rows):
    """Disease progression in 442 patients (Efron, Hastie, Johnstone and Tibshirani, 2004)."""

    def __init__(self, train_rows: int, batch_size: int) -> None:
        x, y = (torch.tensor(part).float() for part in datasets.load_diabetes(return_X_y=True))
        table = torch.column_stack([x, y])[torch.randperm(len(x))]
        table = (table - table[:train_rows].mean(0)) / table[:train_rows].std(0)
        super().__init__(table[:, :-1], table[:, -1:], train_rows, batch_size)


class SingleIndex(Rows):
    """The paper's data, in one batch: Gaussian features, a tanh link, Gaussian noise."""

    def __init__(self, train_rows: int, test_rows: int, features: int, noise_std: float) -> None:
        x = torch.randn(train_rows + test_rows, features)
        signal = torch.randn(features, 1) / features**0.5
        y = (x @ signal).tanh() + noise_std * torch.randn(len(x), 1)
        super().__init__(x, y, train_rows, batch_size=train_rows)
