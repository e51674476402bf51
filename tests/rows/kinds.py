"""Kinds of data, and the separate retraining that their estimates are held to."""

import copy
from dataclasses import dataclass
from functools import partial

import lightning as L
import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, Dataset, default_collate

from tests.retraining import refilled
from tests.support import ADAM, mlp, regression, trainer
from torch_gen_est import GeneralizationEstimator, Tracker, UnsupportedSetupError

ROWS, WIDTH = 24, 20
X, Y = regression(ROWS, WIDTH)
PAIRS = list(zip(X, Y, strict=True))
UNEVEN = [(x.repeat(2 + index % 3, 1), y) for index, (x, y) in enumerate(PAIRS)]
FOLDS = [0, 1] * 12
BATCHES = [list(range(start, start + 8)) for start in (0, 8, 16)]
NET = mlp(WIDTH, 1)
FAST = partial(ADAM, lr=0.05)  # At this rate a row that leaks is soon fitted.


def squared(net, batch):
    return F.mse_loss(net(batch[0]), batch[1])


class Stepper(L.LightningModule):
    def __init__(self, step=squared, net=NET):
        super().__init__()
        self.net, self.step = copy.deepcopy(net), step

    def training_step(self, batch, batch_idx):
        return self.step(self.net, batch)

    def configure_optimizers(self):
        return FAST(self.parameters())


class Noisy(Dataset):
    """By default its noise makes each reading new, and is too little to move an estimate."""

    def __init__(self, items=PAIRS, noise=1e-5):
        self.items, self.noise = items, noise

    def __len__(self):
        return len(self.items)

    def __getitem__(self, index):
        x, *rest = self.items[index]
        return x + self.noise * self.draw(x.shape), *rest

    def draw(self, shape):
        return torch.randn(shape)


@dataclass
class Graphs:
    nodes: torch.Tensor
    owner: torch.Tensor
    y: torch.Tensor


def concatenate(items):
    nodes, y = zip(*items, strict=True)
    owner = torch.repeat_interleave(torch.tensor([len(own) for own in nodes]))
    return Graphs(torch.cat(nodes), owner, torch.stack(y))


def on_graphs(net, graphs):
    pooled = torch.zeros_like(graphs.y).index_add(0, graphs.owner, net(graphs.nodes))
    return F.mse_loss(pooled / graphs.owner.bincount()[:, None], graphs.y)


def follow(make_data, make=Stepper, epochs=2, callbacks=(), options=None, folds=FOLDS, **arguments):
    """Return the estimator of a fit, having checked that training is as without it."""
    estimator, weights = GeneralizationEstimator(folds=folds, **arguments), []
    for ours in ([], [estimator]):
        L.seed_everything(0, verbose=False)
        model = make()
        trainer(*callbacks, *ours, epochs=epochs, **(options or {})).fit(model, make_data())
        weights.append(model.state_dict())
    torch.testing.assert_close(*weights, rtol=0, atol=0)
    return estimator


def assert_refused(match, make_data, **arguments):
    with pytest.raises(UnsupportedSetupError, match=match):
        follow(make_data, **arguments)


def retrained(step=squared, items=PAIRS, collate=default_collate, net=NET, batches=BATCHES):
    """Return the held-out error after two epochs, from a plain loop for each of the two folds."""
    errors = []
    for fold in (0, 1):
        own = copy.deepcopy(net)
        optimizer = FAST(own.parameters())
        for epoch in refilled([batches] * 2, FOLDS, fold):
            for rows in epoch:
                optimizer.zero_grad()
                step(own, collate([items[row] for row in rows])).backward()
                optimizer.step()
        errors += [step(own, collate([item])).item() for item in items[fold::2]]
    return sum(errors) / len(errors)


def last(estimator, key="est_test_error"):
    return estimator.history[key][-1]


def plain(items=PAIRS, **options):
    """Return a function that makes a loader of three batches."""
    return lambda: DataLoader(items, 8, **options)


def ready_made(*tensors, size):
    """Return a loader over a list of whole batches."""
    return DataLoader(list(zip(*(part.split(size) for part in tensors), strict=True)), None)


def track(epochs, net=NET, step=squared, method="folds", optimizer=FAST, **arguments):
    """Train in a plain loop on each epoch's batches, and return the Tracker."""
    net = copy.deepcopy(net)
    optimizer = optimizer(net.parameters())
    tracker = Tracker(net, optimizer, step, method, **arguments)
    for batches in epochs:
        for batch in batches:
            with tracker.batch(batch):
                optimizer.zero_grad()
                step(net, batch).backward()
                optimizer.step()
        tracker.end_epoch()
    return tracker
