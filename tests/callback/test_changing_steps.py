"""Steps that do not do the same thing at every batch."""

import math
from argparse import Namespace
from dataclasses import dataclass
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import Model, curve, distance, fit, loader, mlp, regression
from torch_gen_est import EstimateWarning, UnsupportedSetupError

X, Y = regression()
KEY = "est_test_error"
both_methods = pytest.mark.parametrize("method", ["folds", "onsager"])


def stepping(step, net=None):
    class Custom(Model):
        def training_step(self, batch, batch_idx):
            return step(self, *batch)

    return Custom(net)


@cache
def plain_curve(method):
    return curve(fit(Model(), loader(X, Y), method, 7))


def squared(prediction, target):
    return ((prediction - target) ** 2).mean()


@both_methods
@pytest.mark.parametrize("phase", [0, 2])
@pytest.mark.parametrize("loss", [F.mse_loss, squared])
def test_an_occasional_call_for_the_log_is_not_taken_for_the_loss(method, phase, loss):
    def step(self, x, y):
        prediction = self(x)
        if self.global_step % 3 == phase:
            self.log("in_dollars", loss(10 * prediction, 10 * y))
        return loss(prediction, y)

    found = fit(stepping(step), loader(X, Y), method, 7)
    assert distance(curve(found), plain_curve(method)) < 1e-5


@pytest.mark.parametrize(("method", "phase"), [("folds", 0), ("folds", 2), ("onsager", 2)])
def test_an_occasional_forward_pass_is_not_taken_for_the_prediction(method, phase):
    def step(self, x, y):
        if self.global_step % 3 == phase:
            with torch.no_grad():
                self.log("mirrored", self(-x).mean())
        return squared(self(x), y)

    found = fit(stepping(step), loader(X, Y), method, 7)
    assert distance(curve(found), plain_curve(method)) < 1e-5


@both_methods
@pytest.mark.parametrize("loss", [F.mse_loss, squared])
def test_the_loss_may_move_to_another_branch(method, loss):
    def step(self, x, y):
        if self.current_epoch < 2:
            self.log("warming_up", 1.0)
            return loss(self(x), y)
        return loss(self(x), y)

    found = fit(stepping(step), loader(X, Y), method, 7)
    assert distance(curve(found), plain_curve(method)) < 1e-5


def test_a_new_branch_may_call_the_loss_on_other_things_too():
    def shared(self, x, y):
        self.log("baseline", F.mse_loss(torch.zeros_like(y), y))
        return F.mse_loss(self(x), y)

    def step(self, x, y):
        if self.current_epoch < 2:
            return shared(self, x, y)
        if self.current_epoch < 4:
            return shared(self, x, y) + 0
        self.log("in_dollars", F.mse_loss(10 * self(x), 10 * y))
        return F.mse_loss(self(x), y)

    found = fit(stepping(step), loader(X, Y), "folds", 7)
    assert distance(curve(found), plain_curve("folds")) < 1e-5


@pytest.mark.parametrize(
    "later",
    [
        lambda p, y: F.mse_loss(p, y) + F.mse_loss(p / 2, y),
        lambda p, y: F.huber_loss(p, y) + F.mse_loss(p, p.detach() / 2),
        lambda p, y: F.huber_loss(p, y) + F.mse_loss(torch.zeros_like(y), y),
    ],
    ids=["a choice", "another target", "a baseline"],
)
def test_a_new_branch_is_studied_anew_and_not_guessed_at(later):
    def step(self, x, y):
        return F.mse_loss(self(x), y) if self.current_epoch < 2 else later(self(x), y)

    model = stepping(step)
    with pytest.warns(EstimateWarning, match="errors up to step 2 cannot be compared"):
        estimator = fit(model, loader(X, Y), "folds")
    readings = later(model(X), Y).item(), F.huber_loss(model(X), Y).item()
    assert estimator.history["est_train_error"][-1] in map(pytest.approx, readings)
    assert estimator.best_step > 2


def noisy_from(epoch, always=False):
    def step(self, x, y):
        on = self.current_epoch >= epoch and (self.training or always)
        return F.mse_loss(self(x + 0.3 * torch.randn_like(x) if on else x), y)

    return stepping(step)


def test_input_noise_that_starts_in_the_second_epoch_is_refused():
    with pytest.raises(UnsupportedSetupError, match=r'(?s)no longer reach net\.0.*method="folds"'):
        fit(noisy_from(1), loader(X, Y, batch_size=20))


@pytest.mark.parametrize("batch_size", [20, 60])
def test_input_noise_that_starts_later_ends_the_onsager_estimate(batch_size):
    model = noisy_from(3)
    with pytest.warns(EstimateWarning, match=r"(?s)no longer reach net\.0.*NaN from here on"):
        estimator = fit(model, loader(X, Y, batch_size=batch_size), epochs=5)
    assert len(estimator.history["step"]) == 3
    assert math.isnan(model.trainer.callback_metrics[KEY])


def test_noise_that_later_stays_on_in_evaluation_warns():
    with pytest.warns(EstimateWarning, match="random even in evaluation mode"):
        fit(noisy_from(2, always=True), loader(X, Y), "folds")


class Skipping(Model):
    def __init__(self, start=0):
        super().__init__()
        self.skip, self.start = nn.Linear(120, 1), start
        nn.init.zeros_(self.skip.weight)

    def forward(self, x):
        return self.net(x) + (self.current_epoch >= self.start) * self.skip(x)


def test_a_skip_that_starts_at_zero_is_seen():
    assert fit(Skipping(), loader(X, Y), epochs=2).active_method == "folds"


def test_a_skip_that_is_switched_on_later_ends_the_onsager_estimate():
    with pytest.warns(EstimateWarning, match="(?s)path that skips.*NaN from here on"):
        fit(Skipping(start=2), loader(X, Y), epochs=5)


def test_a_last_layer_that_starts_at_zero_hides_no_dropout():
    net = mlp(120, 4, 1)
    nn.init.zeros_(net[2].weight)

    def step(self, x, y):
        return F.mse_loss(self.net[2](F.dropout(self.net[:2](x), 0.5, self.training)), y)

    with pytest.raises(UnsupportedSetupError, match="the training step is random"):
        fit(stepping(step, net), loader(X, Y), "onsager")


@dataclass
class Config:
    scale: float


class Scheduled(Model):
    """``hold`` wraps the scale of the output, which grows with each epoch."""

    def __init__(self, hold):
        super().__init__()
        self.hold, self.setting = hold, hold(scale=1.0)

    def on_train_epoch_start(self):
        scale = 1.0 + self.current_epoch / 2
        if hasattr(self.setting, "scale"):
            self.setting.scale = scale
        else:
            self.setting = self.hold(scale=scale)

    def forward(self, x):
        if isinstance(self.setting, list):
            return self.net(x) * self.setting[0]
        return self.net(x) * getattr(self.setting, "scale", self.setting)


@pytest.mark.parametrize(
    "hold",
    [lambda scale: np.float64(scale), lambda scale: [scale], SimpleNamespace, Namespace, Config],
)
def test_a_schedule_is_followed_however_its_number_is_held(hold):
    found, expected = (
        fit(Scheduled(each), loader(X, Y), "folds") for each in (hold, lambda scale: scale)
    )
    assert curve(found).equal(curve(expected))


def squeezed(prediction, target):
    return F.mse_loss(prediction.squeeze(), target.squeeze())


@both_methods
def test_squeeze_survives_a_last_batch_of_one_row(method):
    slow, data = partial(torch.optim.SGD, lr=0.002), loader(X, Y, batch_size=59)
    found, expected = (
        fit(Model(loss=loss, optimizer=slow), data, method) for loss in (squeezed, F.mse_loss)
    )
    assert distance(curve(found), curve(expected)) < 1e-5


def test_squeeze_survives_folds_of_one_row():
    data = loader(X[:5], Y[:5])
    found, expected = (fit(Model(loss=loss), data, "folds") for loss in (squeezed, F.mse_loss))
    assert distance(curve(found), curve(expected)) < 1e-5
