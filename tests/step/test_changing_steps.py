"""Steps that do not do the same thing at every batch."""

from functools import cache, partial
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.step.steps import (
    Stepper,
    X,
    Y,
    assert_cross_validates,
    estimated,
    last,
    log_cosh,
    squared,
)
from tests.support import SGD, any_regime, curve, distance, fit, loader, mlp, regression
from torch_gen_est import EstimateWarning


def by_hand(prediction, target):
    return ((prediction - target) ** 2).mean()


def curve_of(step, method):
    return curve(fit(Stepper(step, mlp(120, 4, 1), SGD), loader(*regression()), method, 5, folds=2))


@cache
def plain_curve(method):
    return curve_of(lambda model, x, y: F.mse_loss(model(x), y), method)


@any_regime
@pytest.mark.parametrize("method", ["folds", "onsager"])
@pytest.mark.parametrize(
    ("loss", "phase", "mode"),
    [
        (F.mse_loss, 0, torch.no_grad),
        (by_hand, 2, torch.no_grad),
        (F.mse_loss, 2, torch.enable_grad),
    ],
)
def test_an_occasional_call_for_the_log_is_not_taken_for_the_loss(method, loss, phase, mode):
    def step(model, x, y):
        prediction = model(x)
        if model.global_step % 3 == phase:
            with mode():
                model.log(
                    "scaled", loss(10 * (model(-x) if mode is torch.no_grad else prediction), y)
                )
        return loss(prediction, y)

    if method == "onsager" and mode is torch.enable_grad:
        with pytest.raises(EstimateWarning, match='method="folds"'):
            curve_of(step, method)
    else:
        assert distance(curve_of(step, method), plain_curve(method)) < 1e-5


@pytest.mark.sees_leak
@pytest.mark.parametrize(
    ("first", "later"),
    [
        (squared, log_cosh),
        (log_cosh, squared),
        (squared, lambda model, x, y: squared(model, x, y / 2)),
    ],
)
def test_after_a_burn_in_the_new_loss_is_logged_and_the_best_step_chosen_anew(first, later):
    def step(model, x, y):
        return (first if model.current_epoch < 2 else later)(model, x, y)

    with pytest.warns(EstimateWarning, match="errors up to step 2 cannot be compared"):
        estimator = assert_cross_validates(partial(Stepper, step), later, epochs=4)[1]
    assert estimator.best_step > 2


class Scheduled(Stepper):
    """Its step gets a weight that grows with each epoch, and is kept in ``place``."""

    def __init__(self, step, place):
        super().__init__(step)
        self.place, self.listed, self.config = place, [0.0], SimpleNamespace(weight=0.0)
        self.register_buffer("weight", torch.zeros(()))

    def on_train_epoch_start(self):
        self.listed[0] = self.config.weight = 1.0 + self.current_epoch
        self.weight.add_(self.place == "buffer")

    def training_step(self, batch, batch_idx):
        weights = {"list": self.listed[0], "object": self.config.weight, "buffer": self.weight}
        return self.step(self, *batch, weights.get(self.place, 1.0 + self.current_epoch))


def warming_up(model, x, y, weight):
    prediction = model(x)[:, 0]
    loss = (prediction - y).cosh().log().mean() + weight * prediction.square().mean()
    return {"loss": loss, "prediction": prediction, "target": y}


@pytest.mark.parametrize("place", ["epoch", "object", "buffer"])
@pytest.mark.filterwarnings("ignore:The loss has changed")
def test_a_loss_that_changes_at_every_epoch_has_no_best_step(place):
    with pytest.warns(EstimateWarning, match="No best step can be chosen"):
        assert estimated(partial(Scheduled, warming_up, place))[1].best_step == 3


@pytest.mark.sees_leak
@pytest.mark.parametrize("place", ["list", "object", "buffer"])
def test_a_fixed_error_is_the_remedy_and_the_copies_follow_the_schedule(place):
    make = partial(Scheduled, warming_up, place)
    assert_cross_validates(make, squared, loss=nn.MSELoss(reduction="none"))


@pytest.mark.sees_leak
def test_a_penalty_that_grows_is_no_change_of_a_known_loss():
    def step(model, x, y, weight):
        return squared(model, x, y) + weight * model.net[0].weight.square().mean()

    assert_cross_validates(partial(Scheduled, step, "epoch"), squared)


def test_an_option_of_the_loss_that_changes_is_a_change():
    def step(model, x, y, weight):
        return F.huber_loss(model(x)[:, 0], y, delta=0.2 * weight)

    with pytest.warns(EstimateWarning, match="loss has changed"):
        model, estimator = estimated(partial(Scheduled, step, "epoch"), epochs=2)
    assert last(estimator, "est_train_error") == pytest.approx(step(model, X, Y, 2).item())


def test_noise_that_later_stays_on_in_evaluation_warns():
    def step(model, x, y):
        return squared(model, x + (model.current_epoch >= 2) * torch.randn_like(x), y)

    with pytest.warns(EstimateWarning, match="random even in evaluation mode"):
        estimated(partial(Stepper, step))


@any_regime
@pytest.mark.parametrize(
    ("method", "rows", "size"), [("folds", 5, 5), ("folds", 24, 23), ("onsager", 24, 23)]
)
def test_squeeze_survives_a_fold_or_a_last_batch_of_one_row(method, rows, size):
    def found(step):
        model = Stepper(step, optimizer=partial(SGD, lr=0.002))
        return curve(fit(model, loader(X[:rows], Y[:rows], batch_size=size), method, 2))

    squeezed = found(lambda model, x, y: F.mse_loss(model(x).squeeze(), y.squeeze()))
    assert distance(squeezed, found(squared)) < 1e-5
