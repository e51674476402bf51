"""The logged errors are of the loss that was meant, and can be compared or are said not to be."""

import warnings

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import LambdaCallback
from torch import distributions, nn

from tests.black_box.steps import Stepper, last
from tests.support import fit, loader, mlp, regression, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator

X, Y = regression(24, 4)
POSITIVE = Y.exp()


def log_error(prediction, target):
    return (prediction.log() - target.log()) ** 2


def deviance(prediction, target):
    return prediction - target * prediction.log()


def relative(prediction, target):
    return F.l1_loss(prediction / target, torch.ones_like(target), reduction="none")


def heard(model, *callbacks, epochs=2, y=POSITIVE, **arguments):
    estimator = GeneralizationEstimator("folds", folds=2, **arguments)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trainer(estimator, *callbacks, epochs=epochs).fit(model, loader(X, y))
    return estimator, " ".join(str(w.message) for w in caught if w.category is EstimateWarning)


@pytest.mark.parametrize(
    ("loss", "scale", "reduce", "exact"),
    [
        (log_error, None, torch.mean, True),
        (log_error, 10, torch.sum, True),
        (deviance, 10, torch.mean, True),
        (relative, None, torch.mean, True),
        (log_error, None, lambda losses: losses.mean().sqrt(), False),
        (log_error, 10, lambda losses: (losses * losses.detach()).mean(), False),
    ],
)
def test_a_given_loss_gets_what_the_step_gave_it(loss, scale, reduce, exact):
    def losses(model, x, y):
        return loss(F.softplus(model(x)), y / scale if scale else y)

    model = Stepper(lambda model, batch: reduce(losses(model, *batch)), mlp(4, 3, 1))
    estimator, warned = heard(model, loss=loss)
    own = losses(model, X, POSITIVE).mean().item()
    assert last(estimator, "est_train_error") == pytest.approx(own, rel=1e-5)
    assert bool(warned) != exact


LIKELIHOODS = {
    "normal": lambda mean: distributions.Normal(mean, 0.5),
    "student": lambda mean: distributions.StudentT(3, mean, 0.5),
    "gumbel": lambda mean: distributions.Gumbel(mean, 1.0),
    "poisson": lambda mean: distributions.Poisson(mean),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_absolute_error_is_not_read_from_a_likelihoods_constant(name):
    def step(model, batch):
        return -LIKELIHOODS[name](model(batch[0])).log_prob(batch[1]).mean()

    model, counts = Stepper(step, mlp(4, 3, 1).append(nn.Softplus())), (2 * POSITIVE).round()
    estimator, warned = heard(model, y=counts, loss=nn.L1Loss(reduction="none"))
    own = F.l1_loss(model(X), counts).item()
    assert last(estimator, "est_train_error") == pytest.approx(own, rel=1e-5)
    assert "is not the loss that the training step minimises" in warned


def contrastive(model, batch):
    return F.cross_entropy(model(batch[0]) @ batch[1].T, torch.arange(len(batch[1])))


def noisy_contrastive(model, batch):
    return contrastive(model, (batch[0] + 0.1 * torch.randn_like(batch[0]), batch[1]))


def hardest_negative(model, batch):
    distances = (model(batch[0])[:, None] - batch[1]).square().sum(2)
    same = (batch[1][:, None] == batch[1]).all(2)
    return (1 + distances.diagonal() - distances.masked_fill(same, 100).amin(1)).relu().mean()


@pytest.mark.parametrize("step", [contrastive, noisy_contrastive, hardest_negative])
def test_a_model_that_learns_nothing_has_no_gap_though_its_loss_grows_with_the_batch(step):
    model = Stepper(step, mlp(4, 3, 4), lambda parameters: torch.optim.Adam(parameters, 0.0))
    estimator, _ = heard(model, epochs=1, y=X)
    assert last(estimator, "est_gap") == pytest.approx(0, abs=0.02)


def warming_up(model, batch, weight):
    prediction = model(batch[0])
    return (prediction - batch[1]).cosh().log().mean() + weight * prediction.abs().mean().sqrt()


def scheduled(step, place):
    """A model whose step gets a weight that is kept in ``place``, and the callback that sets it."""
    outside = [0.0]

    def weight(model):
        return {"epoch": 1 + model.current_epoch, "closure": outside[0]}.get(place, model.weight)

    def set_weight(trainer, model):
        outside[0] += 1
        model.weight.add_(place == "buffer")

    model = Stepper(lambda model, batch: step(model, batch, weight(model)), mlp(4, 3, 1))
    model.register_buffer("weight", torch.zeros(()))
    return model, LambdaCallback(on_train_epoch_start=set_weight)


def rescaled_targets(model, batch, weight):
    return F.mse_loss(model(batch[0]), batch[1] / weight)


@pytest.mark.parametrize(
    ("step", "place"),
    [
        (warming_up, "epoch"),
        (warming_up, "closure"),
        (warming_up, "buffer"),
        (rescaled_targets, "closure"),
    ],
)
def test_a_loss_that_changes_at_every_epoch_is_named(step, place):
    estimator, warned = heard(*scheduled(step, place), epochs=3)
    assert "No best step can be chosen" in warned
    assert estimator.best_step == 3


def test_a_fixed_error_is_the_remedy():
    model, callback = scheduled(warming_up, "epoch")
    estimator, warned = heard(model, callback, epochs=3, loss=lambda p, y: (p - y) ** 2)
    assert "chang" not in warned
    own = F.mse_loss(model(X), POSITIVE).item()
    assert last(estimator, "est_train_error") == pytest.approx(own, rel=1e-5)


def test_running_statistics_are_no_schedule():
    net = nn.Sequential(mlp(4, 3, 1), nn.BatchNorm1d(1))
    model = Stepper(lambda model, batch: warming_up(model, batch, 1.0), net)
    assert len(fit(model, loader(X, Y), "folds", 3, folds=2).history["step"]) == 3
