"""Short fits of every kind, which can be run on any device."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import torch
import torch.nn.functional as F
from lightning.pytorch import callbacks
from torch import nn
from torch.utils.data import DataLoader, Dataset, TensorDataset

from tests.support import ADAM, SGD, Model, classification, mlp, regression, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator

ROWS, BATCH = 24, 12
NARROW, WIDE = regression(ROWS, 8), regression(ROWS, 150)
CLASSES = classification(ROWS, 8)
FLAGS = NARROW[0], (NARROW[1] > 0).float()
SLOW = partial(SGD, lr=0.01, momentum=0.5)


@dataclass(frozen=True)
class Device:
    """``options()`` gives the Trainer's arguments for it."""

    where: torch.device
    options: Callable[[], dict]


CPU = Device(torch.device("cpu"), dict)


class Manual(Model):
    def __init__(self, *args):
        super().__init__(*args)
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        optimizer, loss = self.optimizers(), super().training_step(batch, batch_idx)
        optimizer.zero_grad()
        self.manual_backward(loss)
        optimizer.step()
        return loss


class Validating(Model):
    def validation_step(self, batch, batch_idx):
        self.log("mae", F.l1_loss(self(batch[0]), batch[1]))


class Unknown(torch.optim.SGD):
    """It might look across numbers, so the copies are not stacked."""

    def __init__(self, parameters):
        super().__init__(parameters, lr=0.01, momentum=0.5)


class Ragged(Dataset):
    """Its batches are padded to their longest row, so rows are known by their index."""

    def __init__(self, x, y):
        self.x, self.y = x, y

    def __len__(self):
        return len(self.x)

    def __getitem__(self, index):
        return self.x[index].expand(2 if index else 3, -1), self.y[index]

    @staticmethod
    def collate(items):
        rows, targets = zip(*items, strict=True)
        return nn.utils.rnn.pad_sequence(rows, batch_first=True), torch.stack(targets)


class Pooling(Model):
    def forward(self, x):
        return self.net(x.sum(1))


def root_mean_square(prediction, target):
    return F.mse_loss(prediction, target).sqrt()


def focal(prediction, target):
    losses = F.cross_entropy(prediction, target, reduction="none")
    return ((1 - (-losses).exp()) ** 2 * losses).mean()


def by_hand(prediction, target):
    return -prediction.log_softmax(1).gather(1, target[:, None]).mean()


def of_probabilities(prediction, target):
    return F.binary_cross_entropy(prediction.sigmoid(), target)


@dataclass(frozen=True)
class Setup:
    """``path`` is words that the description of such a run must hold."""

    path: str
    arguments: dict = field(default_factory=dict)
    data: tuple = NARROW
    loss: Callable = F.mse_loss
    optimizer: Callable = ADAM
    kind: type = Model
    batch: int = BATCH
    between: Callable = nn.Tanh
    others: Callable = tuple

    def model(self):
        x, y = self.data[:2]
        with CPU.where:
            net = mlp(x.shape[1], 2, 1 if y.ndim > 1 else 3, activation=self.between)
        return self.kind(net, self.loss, self.optimizer)

    def loader(self):
        options = {"generator": torch.Generator(torch.get_default_device())}
        if self.kind is Pooling:
            return DataLoader(Ragged(*self.data), self.batch, collate_fn=Ragged.collate, **options)
        return DataLoader(TensorDataset(*self.data), self.batch, **options)

    def fit(self, device, epochs=2, model=None, others=(), ckpt_path=None, **arguments):
        """The fitted callback, with its ``model``, ``trainer`` and the warnings it ``said``."""
        estimator = GeneralizationEstimator(**{**self.arguments, **arguments})
        model = model or self.model()
        fitting = trainer(estimator, *self.others(), *others, epochs=epochs, **device.options())
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fitting.fit(model, self.loader(), ckpt_path=ckpt_path)
        estimator.model, estimator.trainer = model, fitting
        estimator.said = [str(w.message) for w in caught if w.category is EstimateWarning]
        return estimator


def normalised():
    return nn.Sequential(nn.BatchNorm1d(2), nn.Tanh())


def averaging():
    return [callbacks.EMAWeightAveraging(decay=0.7)]


ONSAGER, SMALL = {"method": "onsager"}, {"folds": 3}
SETUPS = {
    "stacked": Setup("traced", {**SMALL, "restore_best": True}),
    "normalised": Setup("traced", SMALL, optimizer=SLOW, between=normalised),
    "looped": Setup("one by one", {**SMALL, "method": "folds"}, optimizer=Unknown),
    "black box": Setup("step returns", SMALL, loss=root_mean_square),
    "focal loss": Setup("step returns", SMALL, CLASSES, focal),
    "loss by hand": Setup("cross", SMALL, CLASSES, by_hand),
    "probabilities": Setup("cross", SMALL, FLAGS, of_probabilities),
    "by index": Setup("by index", SMALL, kind=Pooling),
    "manual": Setup("manually", SMALL, kind=Manual),
    "averaging": Setup("folds", SMALL, others=averaging),
    "validate": Setup("folds", {**SMALL, "validate": True}, kind=Validating),
    "intervals": Setup("folds", {**SMALL, "ensemble": True}),
    "sets": Setup("folds", {**SMALL, "ensemble": True}, CLASSES, F.cross_entropy),
    "auto": Setup('"onsager"', SMALL, WIDE, optimizer=SLOW),
    "recursion": Setup('"onsager"', {**ONSAGER, "blocks": 3}, WIDE, optimizer=SLOW),
    "full batch": Setup('"onsager"', ONSAGER, WIDE, optimizer=SLOW, batch=ROWS),
    "tangents": Setup('"onsager"', ONSAGER, CLASSES, F.cross_entropy, SLOW),
    "paper": Setup('"paper"', {"method": "paper"}, WIDE, optimizer=SLOW),
}
if not hasattr(callbacks, "EMAWeightAveraging"):
    del SETUPS["averaging"]
