"""Stacked copies give the loop's numbers, and the loop takes over where they would not."""

import random
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
import torchmetrics
from torch import nn, optim
from torch.utils.data import DataLoader, Dataset, TensorDataset

from tests.retraining import Batches, cross_validate
from tests.support import ADAM, SGD, Model, curve, distance, fit, loader, mlp, regression, trainer
from torch_gen_est import GeneralizationEstimator
from torch_gen_est.tracing.lanes import LaneFunction

X, Y = (tensor.double() for tensor in regression(57, 6))
DOUBLE = {"precision": "64-true"}
TRACED, LOOP = "as one traced", "one by one"


def data(rows=None):
    return DataLoader(rows or TensorDataset(X, Y), batch_sampler=Batches(57, 12))


def normalised():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 5, bias=False), nn.BatchNorm1d(5), nn.ReLU(), nn.Linear(5, 1))


class Stepping(Model):
    """Moves every kind of schedule on, in the middle of the third epoch."""

    def __init__(self, step, net=None, optimizer=ADAM):
        super().__init__(net or mlp(6, 5, 1), optimizer=optimizer)
        self.step, self.weight, self.error = step, 0.0, torchmetrics.MeanSquaredError()

    def on_train_batch_start(self, batch, batch_idx):
        if self.global_step in (0, 13):
            self.weight = self.global_step / 100

    def training_step(self, batch, _):
        return self.step(self, *batch)


def plain(module, x, y):
    return F.mse_loss(module(x), y)


def penalised(read):
    return lambda m, x, y: plain(m, x, y) + (read(m) * m.net[0].weight.square()).sum()


def logs_in_every_way(module, x, y):
    prediction = module(x)
    loss = F.mse_loss(prediction, y)
    module.log("loss", loss.item())
    module.log("median", float(np.median(prediction.detach().numpy())))
    module.log("error", module.error(prediction, y))
    module.log("distinct", float(len(y.round().unique())))
    return loss


def scales_by_its_targets(module, x, y):
    return plain(module, x, y) / y.square().mean().item()


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm, self.head = nn.LSTM(2, 3, batch_first=True), nn.Linear(3, 1)

    def forward(self, x):
        return self.head(self.lstm(x.view(-1, 3, 2))[0][:, -1])


def seeded(*make):
    torch.manual_seed(0)
    return nn.Sequential(*(part() for part in make))


def image():
    parts = partial(nn.Unflatten, 1, (1, 2, 3)), partial(nn.Conv2d, 1, 2, 2), nn.Flatten
    return seeded(*parts, partial(nn.Linear, 4, 1))


def attention():
    encoder = partial(nn.TransformerEncoderLayer, 2, 1, 4, batch_first=True)
    return seeded(partial(nn.Unflatten, 1, (3, 2)), encoder, nn.Flatten, partial(nn.Linear, 6, 1))


def dropping():
    return seeded(partial(nn.Linear, 6, 20), nn.Dropout, partial(nn.Linear, 20, 1))


def gaussian(module, x, y):
    mean, spread = module(x).chunk(2, dim=1)
    return ((y - mean).square() * (-spread).exp() + spread).mean()


def padded():
    torch.manual_seed(0)
    return nn.Sequential(nn.Embedding(4, 3, padding_idx=0), nn.Flatten(), nn.Linear(18, 1))


def tokens(module, x, y):
    return plain(module, (2 * x).clamp(0, 3).long(), y)


class Normed(optim.SGD):
    def step(self, closure=None):
        loss = closure()
        for parameter in self.param_groups[0]["params"]:
            parameter.data -= 0.02 * parameter.grad / parameter.grad.norm()
        return loss


CASES = {
    "adam": (partial(Stepping, plain), TRACED),
    "batch norm": (partial(Stepping, plain, normalised()), TRACED),
    "black box": (partial(Stepping, gaussian, mlp(6, 5, 2)), TRACED),
    "padding": (partial(Stepping, tokens, padded()), TRACED),
    "logging": (partial(Stepping, logs_in_every_way), TRACED),
    "dropout": (partial(Stepping, plain, dropping()), TRACED),
    "recurrent": (partial(Stepping, plain, seeded(Recurrent)), TRACED),
    "attention": (partial(Stepping, plain, attention(), partial(optim.SGD, lr=0.05)), TRACED),
    "convolution": (partial(Stepping, plain, image()), TRACED),
    "attribute": (partial(Stepping, penalised(lambda m: m.weight)), TRACED),
    "epoch": (partial(Stepping, penalised(lambda m: (m.current_epoch > 2) / 10)), TRACED),
    "one step": (partial(Stepping, penalised(lambda m: float(m.global_step == 16))), TRACED),
    "every step": (partial(Stepping, penalised(lambda m: m.global_step / 10)), LOOP),
    "value in Python": (partial(Stepping, scales_by_its_targets, optimizer=SGD), LOOP),
    "draw in Python": (partial(Stepping, lambda m, x, y: random.random() * plain(m, x, y)), LOOP),
    "mask": (partial(Stepping, lambda m, x, y: (m(x) - y)[x[:, 0] > -9].square().mean()), LOOP),
    "looks across numbers": (partial(Stepping, plain, optimizer=Normed), LOOP),
    **{
        kind.__name__: (partial(Stepping, plain, optimizer=kind), TRACED)
        for kind in (optim.AdamW, optim.NAdam, optim.Adagrad, optim.ASGD, optim.Rprop)
    },
}


def path_of(estimator):
    return estimator._result.description.partition("The copies run")[2]


@pytest.mark.parametrize("name", CASES)
def test_the_path_never_changes_the_answer(name, looped):
    model, path = CASES[name]

    def run():
        torch.manual_seed(0)
        random.seed(0)
        epochs = 4 if name in ("attribute", "epoch", "one step", "every step") else 3
        return fit(model(), data(), "folds", epochs, DOUBLE, folds=2)

    found, expected = run(), looped(run)
    assert path in path_of(found)
    assert "because of the test" in path_of(expected)
    for key in ("est_test_error", "est_train_error"):
        assert distance(curve(found, key), curve(expected, key)) < 1e-9


@pytest.mark.sees_leak
def test_the_loop_is_retraining(looped):
    rows = data()
    estimator = looped(lambda: fit(Stepping(plain, normalised()), rows, "folds", 2, DOUBLE))
    folds, epochs = estimator.out_of_sample().fold, rows.batch_sampler.epochs
    expected = cross_validate(normalised().double(), X, Y, folds, epochs, ADAM)
    assert distance(curve(estimator), expected) < 1e-8


def test_targets_that_go_through_numpy_are_not_held_fixed(looped):
    """With one batch in one order, a trace that froze the user's targets would fit the shadow."""

    def run():
        model = Stepping(lambda m, x, y: plain(m, x, torch.from_numpy(y.numpy() + 0)))
        return curve(fit(model, loader(X, Y), "folds", 5, DOUBLE, folds=2))

    assert distance(run(), looped(run)) < 1e-9


def test_clipping_and_accumulation_stay_stacked(said, looped):
    options = {**DOUBLE, "gradient_clip_val": 0.1, "accumulate_grad_batches": 2}

    def run():
        return curve(fit(Stepping(plain), data(), "folds", 3, options, folds=3))

    found = run()
    assert TRACED in said[-1]
    assert distance(found, looped(run)) < 1e-9


def test_augmented_tensors_are_stacked(said, looped):
    class Noisy(Dataset):
        def __len__(self):
            return 57

        def __getitem__(self, index):
            return X[index] + 1e-9 * torch.randn(6), Y[index]

    def run():
        return curve(fit(Stepping(plain), data(Noisy()), "folds", 2, DOUBLE, folds=3))

    found = run()
    assert "by index" in said[-1]
    assert TRACED in said[-1]
    assert distance(found, looped(run)) < 1e-6


def test_the_numbers_do_not_depend_on_how_often_they_are_read():
    often, seldom = (
        fit(Stepping(plain), data(), "folds", 2, DOUBLE, every_n_steps=n) for n in (1, None)
    )
    assert curve(often)[4::5].equal(curve(seldom))


@pytest.mark.parametrize("first_is_looped", [True, False])
def test_a_checkpoint_resumes_on_the_other_path(first_is_looped, looped):
    def run(epochs, path=None):
        estimator = GeneralizationEstimator("folds", folds=3)
        fitting = trainer(estimator, epochs=epochs, **DOUBLE)
        rows = DataLoader(TensorDataset(X, Y), 12)
        fitting.fit(Stepping(plain, normalised()).double(), rows, ckpt_path=path)
        fitting.save_checkpoint("saved.ckpt")
        return curve(estimator)

    whole, first, second = run(2), partial(run, 1), partial(run, 2, "saved.ckpt")
    looped(first) if first_is_looped else first()
    assert distance(second() if first_is_looped else looped(second), whole) < 1e-9


def test_a_gradient_that_vmap_gets_wrong_in_a_later_lane_is_not_used(monkeypatch):
    vectorised = LaneFunction.vectorised

    def wrong(self, inputs):
        return [torch.cat([own[:1], 2 * own[1:]]) for own in vectorised(self, inputs)]

    def run():
        return curve(fit(Stepping(plain, optimizer=SGD), data(), "folds", 2, DOUBLE))

    expected = run()
    monkeypatch.setattr(LaneFunction, "vectorised", wrong)
    assert distance(run(), expected) < 1e-9
