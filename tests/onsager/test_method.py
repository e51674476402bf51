"""``method="onsager"`` against retraining, against the exact algorithm, and at its limits."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import SGD, lr_scheduler
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

from tests.many_folds import cross_validate_at_once
from tests.retraining import Batches
from tests.support import (
    Model,
    any_regime,
    classification,
    curve,
    distance,
    fit,
    loader,
    mlp,
    regression,
)
from torch_gen_est import EstimateWarning
from torch_gen_est.onsager import first_layer

ROWS, FEATURES, EPOCHS = 200, 300, 12
MOMENTUM = partial(SGD, lr=0.03, momentum=0.8)
CASES = {
    "mini-batches": {"batch": 64},
    "momentum": {"optimizer": MOMENTUM},
    "nesterov": {"optimizer": partial(MOMENTUM, nesterov=True)},
    "dampening": {"optimizer": partial(MOMENTUM, lr=0.06, dampening=0.5)},
    "weight decay": {"optimizer": partial(SGD, lr=0.15, weight_decay=0.5)},
    "warm-up": {"scheduler": partial(lr_scheduler.LambdaLR, lr_lambda=lambda t: min(1, t / 4))},
    "one cycle": {
        "optimizer": MOMENTUM,
        "scheduler": partial(lr_scheduler.OneCycleLR, max_lr=0.06, total_steps=EPOCHS + 1),
    },
    "in-place relu": {"activation": partial(nn.ReLU, inplace=True)},
    "three outputs": {"outputs": 3, "optimizer": partial(SGD, lr=0.4)},
    "huber": {"loss": partial(F.huber_loss, delta=0.7), "optimizer": partial(SGD, lr=0.4)},
    "logistic": {"loss": F.binary_cross_entropy_with_logits, "optimizer": partial(SGD, lr=1.0)},
    "three classes": {"loss": F.cross_entropy, "outputs": 3, "optimizer": partial(SGD, lr=1.0)},
    "unequal variances": {"scale": torch.linspace(0.1, 1.5, FEATURES)},
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.sees_no_correction
def test_is_close_to_cross_validation(name):
    case = {"optimizer": partial(SGD, lr=0.15), "loss": F.mse_loss, **CASES[name]}
    outputs, batches = case.pop("outputs", 1), Batches(ROWS, case.pop("batch", ROWS))
    net = mlp(FEATURES, 5, outputs, activation=case.pop("activation", nn.Tanh))
    x, y = regression(ROWS, FEATURES, outputs)
    x = x * case.pop("scale", 1)
    y = {"logistic": (y > 0).float(), "three classes": y.argmax(1)}.get(name, y)

    data = DataLoader(TensorDataset(x, y), batch_sampler=batches)
    estimator = fit(Model(net, **case), data, "onsager", epochs=EPOCHS)

    folds = torch.arange(ROWS) % 20
    expected = cross_validate_at_once(net, x, y, folds, batches.epochs[:EPOCHS], **case)
    assert (curve(estimator) / expected - 1).abs().mean() < 0.1
    assert estimator.history["est_train_error"][-1] < 0.6 * expected[-1]  # There was a gap to find.


@pytest.mark.sees_no_correction
def test_merging_and_sampling_stay_close_to_the_exact_algorithm():
    net, (x, y), rows = mlp(FEATURES, 4, 1), regression(ROWS, FEATURES), torch.arange(ROWS)
    data = loader(x, y)
    exact = curve(fit(Model(net), data, "paper", epochs=40))
    expected = cross_validate_at_once(net, x, y, rows % 10, [[rows]] * 40, partial(SGD, lr=0.1))
    assert (exact / expected - 1).abs().mean() < 0.1
    assert 0 < distance(curve(fit(Model(net), data, "paper", 40, blocks=12)), exact) < 0.02
    assert 0 < distance(curve(fit(Model(net), data, "onsager", 40)), exact) < 0.08


@pytest.mark.sees_no_correction
def test_a_long_full_batch_run_with_momentum_stays_close_to_cross_validation():
    net, (x, y) = mlp(600, 10, 1), regression(300, 600)
    optimizer = partial(SGD, lr=0.02, momentum=0.9)
    estimator = fit(Model(net, optimizer=optimizer), loader(x, y), "onsager", epochs=250)
    rows = torch.arange(300)
    expected = cross_validate_at_once(net, x, y, rows % 10, [[rows]] * 250, optimizer)
    assert (curve(estimator) / expected - 1).abs().mean() < 0.1


def test_a_factor_on_the_loss_is_a_factor_on_the_rate():
    net, data = mlp(120, 4, 1), loader(*regression(), batch_size=20)
    plain = fit(Model(net), data, "onsager")
    summed = Model(net, lambda p, y: 0.5 * (p - y).square().sum(), partial(SGD, lr=0.01))
    assert distance(curve(fit(summed, data, "onsager")), curve(plain)) < 1e-4


@pytest.mark.filterwarnings("ignore:.*of the training rows repeat")
def test_repeating_every_row_changes_nothing():
    net, (x, y) = mlp(120, 4, 1), regression()
    once = fit(Model(net), loader(x, y), "onsager")
    twice = fit(Model(net), loader(x.repeat(2, 1), y.repeat(2, 1)), "onsager")
    assert distance(curve(twice), curve(once)) < 1e-4


@pytest.mark.parametrize("kind", ["drop_last", "weighted", "workers"])
@pytest.mark.sees_leak
@pytest.mark.sees_no_correction
def test_agrees_with_folds_under_other_loaders(kind):
    def final(method, **arguments):
        torch.manual_seed(1)
        options = {
            "drop_last": {"shuffle": True, "drop_last": True},
            "weighted": {"sampler": WeightedRandomSampler(torch.linspace(1, 2, ROWS), ROWS)},
            "workers": {"shuffle": True, "num_workers": 1, "persistent_workers": True},
        }[kind]
        data = loader(*regression(ROWS, FEATURES), batch_size=70, **options)
        return curve(fit(Model(mlp(FEATURES, 4, 1)), data, method, 8, **arguments))[-1]

    assert distance(final("onsager"), final("folds", folds=20)) < 0.1


@pytest.mark.parametrize("copied_rows", [1, 20, 59])
def test_rows_are_scored_in_chunks_also_by_a_step_that_edits_its_batch(copied_rows, monkeypatch):
    class Editing(Model):
        def training_step(self, batch, batch_idx):
            x, y = batch
            return F.mse_loss(self(x.mul_(2)).squeeze(), y.sub_(1).squeeze())

    x, y = regression()
    expected = curve(fit(Model(), loader(x, y), "onsager"))
    monkeypatch.setattr(first_layer, "_COPIED_FEATURES", 120 * (copied_rows - 1))
    for model, data in [(Model(), loader(x, y)), (Editing(), loader(x / 2, y + 1))]:
        assert distance(curve(fit(model, data, "onsager")), expected) < 1e-4


def test_state_stops_growing():
    def size(value):
        if isinstance(value, torch.Tensor):
            return value.numel()
        parts = value.values() if isinstance(value, dict) else value
        return sum(map(size, parts)) if isinstance(value, dict | list | tuple) else 1

    data = loader(*regression(), batch_size=6)
    model = Model(mlp(120, 2, 1), optimizer=partial(SGD, lr=0.01))
    first, second = (fit(model, data, "onsager", 20).state_dict() for _ in range(2))
    assert second["steps"] == 2 * first["steps"]
    assert size(second["methods"]) == size(first["methods"])


def test_warns_once_outside_its_regime():
    x, y = classification(60, 4)
    with pytest.warns(EstimateWarning, match="effective dimension is") as caught:
        fit(Model(mlp(4, 8, 3), F.cross_entropy), loader(x, y), "onsager")
    assert len([w for w in caught if w.category is EstimateWarning]) == 1


@any_regime
def test_tells_a_blow_up_from_diverged_training():
    x, y = regression(60, 400)
    stable = Model(mlp(400, 4, 1), optimizer=partial(SGD, lr=4.0))
    stable.net[2].requires_grad_(False)
    with pytest.warns(EstimateWarning, match="recursion has blown up"):
        estimator = fit(stable, loader(x / 20, y), "paper", epochs=30)
    assert curve(estimator)[-1].isnan()
    assert curve(estimator, "est_train_error")[-1] < 1

    with pytest.warns(EstimateWarning, match="Training itself has diverged"):
        fit(Model(optimizer=partial(SGD, lr=50.0)), loader(*regression()), "onsager", epochs=30)


class SmoothedReLU(nn.Module):
    def forward(self, x):
        return (x + (x.square() + 0.01).sqrt()) / 2


def at_the_edge(scheduler=None):
    """Stable, but each step about removes a row's whole residual."""
    net = mlp(400, 6, 1, activation=SmoothedReLU, bias=False)
    net[2].weight.data = torch.tensor([[0.4, -0.4] * 3])
    net[2].requires_grad_(False)
    return net, {"optimizer": partial(SGD, lr=0.5), "scheduler": scheduler}


@pytest.mark.sees_no_correction
def test_large_steps_are_not_left_to_the_recursion():
    (net, case), (x, y) = at_the_edge(), regression(200, 400, noise=0.0)
    estimator = fit(Model(net, **case), loader(x, y), epochs=30)
    expected = cross_validate_at_once(
        net, x, y, torch.arange(200) % 20, [[torch.arange(200)]] * 30, **case
    )
    assert (curve(estimator) / expected - 1).abs().mean() < 0.1
    with pytest.warns(EstimateWarning, match="learning rate is so high"):
        fit(Model(net, **case), loader(x, y), "onsager", blocks=8)


def test_a_rate_that_grows_too_large_warns_or_is_left_to_folds():
    net, case = at_the_edge(partial(lr_scheduler.LinearLR, start_factor=0.1, total_iters=3))
    data = loader(*regression(200, 400))
    with pytest.warns(EstimateWarning, match="In epoch [2-8] .*learning rate is so high"):
        fit(Model(net, **case), data, "onsager", epochs=8)
    assert fit(Model(net, **case), data, epochs=8).active_method == "folds"
