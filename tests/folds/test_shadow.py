"""The shadow raises no false alarm where rounding is all that moves the weights."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import mlp, regression
from torch_gen_est import Tracker
from torch_gen_est.folds.lane import Lane


def step(model, batch):
    return F.mse_loss(model(batch[0]), batch[1])


@pytest.fixture
def looped_steps(monkeypatch):
    """Lists the steps that a lane has taken by the user's own code."""
    steps, take = [], Lane.take

    def noting(self, step, batch):
        steps.append(step)
        take(self, step, batch)

    monkeypatch.setattr(Lane, "take", noting)
    return steps


def train(net, rows, size, epochs, rate):
    (x, y), optimizer = regression(rows, 20), torch.optim.Adam(net.parameters(), rate)
    tracker = Tracker(net, optimizer, step, folds=2)
    for _ in range(epochs):
        for ids in torch.randperm(rows).split(size):
            with tracker.batch(batch := (x[ids], y[ids])):
                optimizer.zero_grad()
                step(net, batch).backward()
                optimizer.step()
        errors = tracker.end_epoch()
    return errors


def test_three_thousand_epochs_of_memorising(looped_steps):
    errors = train(mlp(20, 32, 1, activation=nn.ReLU), 16, 16, 3000, 0.01)
    assert errors["est_train_error"] < 1e-4 < 0.1 < errors["est_test_error"]
    assert not looped_steps


@pytest.mark.parametrize("rate", [0.001, 0.01])
def test_batch_normalisation_with_a_last_batch_of_two_rows(looped_steps, rate):
    net = nn.Sequential(nn.Linear(20, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Linear(32, 1))
    train(net, 130, 32, 60, rate)
    assert not looped_steps
