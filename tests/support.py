"""Small models, data and runs shared by the tests."""

import copy
from functools import partial
from itertools import pairwise
from pathlib import Path

import lightning as L
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests import faults  # noqa: F401  Tests that run in a subprocess need the fault too.
from torch_gen_est import GeneralizationEstimator

ROOT = Path(__file__).parent.parent
METHODS = ["folds", "onsager", "paper"]
# The methods as parameters of a test that says their estimate is right: see faults.py.
MARKED_METHODS = [
    pytest.param("folds", marks=pytest.mark.sees_leak),
    pytest.param("onsager", marks=pytest.mark.sees_no_correction),
    pytest.param("paper", marks=pytest.mark.sees_no_correction),
]
SGD = partial(torch.optim.SGD, lr=0.1)
ADAM = partial(torch.optim.Adam, lr=0.01)
QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "enable_progress_bar": False,
}
any_regime = pytest.mark.filterwarnings("ignore:.*(outside the regime|assumes independent)")


def regression(rows=60, features=120, outputs=1, seed=0, noise=0.5):
    """Independent features and a single-index target, as in the paper."""
    signal = torch.randn(features, outputs, generator=torch.Generator().manual_seed(99))
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(rows, features, generator=generator)
    clean = (x @ signal / features**0.5).tanh()
    return x, clean + noise * torch.randn(rows, outputs, generator=generator)


def classification(rows=60, features=120, classes=3, seed=0):
    x, scores = regression(rows, features, classes, seed, noise=0.2)
    return x, scores.argmax(1)


def mlp(*widths, activation=nn.Tanh, seed=0, bias=True):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        layers = [nn.Linear(a, b, bias=bias) for a, b in pairwise(widths)]
    return nn.Sequential(*[part for layer in layers for part in (layer, activation())][:-1])


def loader(*tensors, batch_size=None, **options):
    return DataLoader(TensorDataset(*tensors), batch_size or len(tensors[0]), **options)


class Model(L.LightningModule):
    def __init__(self, net=None, loss=F.mse_loss, optimizer=SGD, scheduler=None):
        super().__init__()
        self.net = mlp(120, 4, 1) if net is None else copy.deepcopy(net)
        self.criterion, self.make_optimizer, self.make_scheduler = loss, optimizer, scheduler

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch, batch_idx):
        return self.criterion(self(batch[0]), batch[1])

    def configure_optimizers(self):
        optimizer = self.make_optimizer(self.parameters())
        if self.make_scheduler is None:
            return optimizer
        return [optimizer], [{"scheduler": self.make_scheduler(optimizer), "interval": "step"}]


def trainer(*callbacks, epochs=4, **options):
    return L.Trainer(max_epochs=epochs, callbacks=list(callbacks), **{**QUIET, **options})


def fit(model, data, method="auto", epochs=4, options=None, **arguments):
    """Train with the callback, and return it. ``options`` go to the Trainer."""
    estimator = GeneralizationEstimator(method, **arguments)
    trainer(estimator, epochs=epochs, **(options or {})).fit(model, data)
    return estimator


def curve(estimator, key="est_test_error"):
    return torch.tensor(estimator.history[key], dtype=torch.float64)


def distance(first, second):
    """The largest relative difference between two curves."""
    first, second = (torch.as_tensor(c, dtype=torch.float64) for c in (first, second))
    assert first.shape == second.shape
    return float((first / second - 1).abs().max())


def hook_count(model):
    kinds = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks")
    count = sum(len(getattr(module, kind)) for module in model.modules() for kind in kinds)
    optimizers = model.trainer.optimizers if isinstance(model, L.LightningModule) else []
    return count + sum(len(optimizer._optimizer_step_post_hooks) for optimizer in optimizers)
