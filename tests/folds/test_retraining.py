"""``method="folds"`` is cross-validation by retraining."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import SGD, Adagrad, AdamW, NAdam, RMSprop, lr_scheduler
from torch.utils.data import DataLoader, TensorDataset

from tests.retraining import Batches, cross_validate
from tests.support import (
    ADAM,
    Model,
    classification,
    curve,
    distance,
    fit,
    loader,
    mlp,
    regression,
    trainer,
)


class Tabular(nn.Module):
    """An embedding, both normalisations, a skip and a frozen layer."""

    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(2, 3)
        self.frozen = nn.Linear(10, 5).requires_grad_(False)
        self.body = nn.Sequential(nn.Linear(8, 6, bias=False), nn.BatchNorm1d(6), nn.ReLU())
        self.head, self.skip = nn.Sequential(nn.LayerNorm(6), nn.Linear(6, 1)), nn.Linear(10, 1)

    def forward(self, x):
        inputs = torch.cat([self.frozen(x), self.embedding((x[:, 0] > 0).long())], dim=1)
        return self.head(self.body(inputs)) + self.skip(x)


class Wrapped(SGD):
    """An optimizer with an attribute of its own, which calls its parent's step."""

    def __init__(self, parameters):
        super().__init__(parameters, lr=0.1)
        self.shrink = 0.99

    def step(self, closure=None):
        loss = super().step(closure)
        for parameter in self.param_groups[0]["params"]:
            parameter.data *= self.shrink
        return loss


def l1(net):
    return 0.01 * sum(parameter.abs().sum() for parameter in net.parameters())


CASES = {
    "sgd": {"optimizer": partial(SGD, lr=0.05, momentum=0.9, nesterov=True, weight_decay=0.01)},
    "adamw": {"optimizer": partial(AdamW, lr=0.01, weight_decay=0.1)},
    "rmsprop": {"optimizer": RMSprop},
    "nadam": {"optimizer": NAdam},
    "adagrad": {"optimizer": Adagrad},
    "custom optimizer": {"optimizer": Wrapped},
    "one cycle": {"scheduler": partial(lr_scheduler.OneCycleLR, max_lr=0.05, total_steps=30)},
    "clipping": {"optimizer": partial(SGD, lr=0.5), "clip": 0.1},
    "penalty": {"penalty": l1},
    "tabular": {"net": Tabular},
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.sees_leak
def test_equals_separate_retrainings(name):
    case = {"optimizer": ADAM, **CASES[name]}
    net = case.pop("net", partial(mlp, 10, 8, 8, 1, activation=nn.ReLU))().double()
    x, y = (tensor.double() for tensor in regression(56, 10))

    class Penalised(Model):
        def training_step(self, batch, batch_idx):
            penalty = case["penalty"](self.net) if "penalty" in case else 0
            return super().training_step(batch, batch_idx) + penalty

    batches = Batches(56, 16)
    estimator = fit(
        Penalised(net, optimizer=case["optimizer"], scheduler=case.get("scheduler")),
        DataLoader(TensorDataset(x, y), batch_sampler=batches),
        "folds",
        epochs=3,
        options={"precision": "64-true", "gradient_clip_val": case.get("clip")},
    )
    folds = estimator.out_of_sample().fold
    assert sorted(folds.bincount().tolist()) == [11, 11, 11, 11, 12]
    expected = cross_validate(net, x, y, folds, batches.epochs[:3], **case)
    assert distance(curve(estimator), expected) < 1e-8


@pytest.mark.sees_leak
def test_batches_of_one_row():
    net, (x, y) = mlp(10, 4, 3).double(), classification(12, 10)
    model, x = Model(net, F.cross_entropy, ADAM), x.double()
    estimator = fit(model, loader(x, y, batch_size=1), epochs=3, options={"precision": "64-true"})
    epochs = [torch.arange(12).split(1)] * 3
    folds = estimator.out_of_sample().fold
    expected = cross_validate(net, x, y, folds, epochs, ADAM, F.cross_entropy)
    assert distance(curve(estimator), expected) < 1e-8


@pytest.mark.sees_leak
def test_a_held_out_row_never_reaches_its_copy():
    """Spoil one row. The copy that holds it out must predict the rest of its fold as before."""
    x, y = regression(40, 10)
    folds = torch.arange(40) % 5
    net = nn.Sequential(nn.Linear(10, 6), nn.BatchNorm1d(6), nn.Dropout(0.3), nn.Linear(6, 1))

    def predictions(x, y):
        torch.manual_seed(0)
        model, data = Model(net, optimizer=ADAM), loader(x, y, batch_size=20)
        return fit(model, data, folds=folds).out_of_sample().prediction

    spoilt_x, spoilt_y = x.clone(), y.clone()
    spoilt_x[0], spoilt_y[0] = 50.0, -50.0
    change = (predictions(x, y) - predictions(spoilt_x, spoilt_y))[1:, 0].abs()
    assert torch.equal(change < 1e-6, folds[1:] == 0)


@pytest.mark.sees_leak
def test_in_one_batch_two_folds_are_plain_fits_on_each_half():
    """Each copy then has every row of its own exactly twice, so no rule of refilling is assumed."""
    net, (x, y), folds = mlp(10, 4, 1), regression(30, 10), torch.arange(30) % 2
    found = fit(Model(net, optimizer=ADAM), loader(x, y), epochs=6, folds=folds).out_of_sample()
    for held in (folds == 0, folds == 1):
        trainer(epochs=6).fit(plain := Model(net, optimizer=ADAM), loader(x[~held], y[~held]))
        torch.testing.assert_close(found.prediction[held], plain(x[held]))


@pytest.mark.sees_leak
def test_scoring_writes_no_held_out_target_into_a_copy():
    class Remembering(Model):
        """Adds the last target seen for each row, which a copy has only if the row leaked."""

        def __init__(self):
            super().__init__(optimizer=partial(SGD, lr=0.0))
            self.register_buffer("seen", torch.zeros(60, 1))

        def training_step(self, batch, batch_idx):
            x, number, y = batch
            prediction = self(x) + self.seen[number]
            self.seen[number] = y
            return F.mse_loss(prediction, y)

    x, y = regression()
    model = Remembering()
    estimator = fit(model, loader(x, torch.arange(60), y), "folds")
    assert distance(curve(estimator), [F.mse_loss(model(x), y).item()] * 4) < 1e-6
