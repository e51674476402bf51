"""``method="folds"`` is cross-validation by retraining."""

from functools import partial

import lightning as L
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
from torch_gen_est import EstimateWarning, GeneralizationEstimator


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
    expected = cross_validate(net, x, y, folds, batches.epochs[:3], waits=True, **case)
    assert distance(curve(estimator), expected) < 1e-8
    plain = cross_validate(net, x, y, folds, batches.epochs[:3], **case)
    assert distance(curve(estimator), plain) < 0.1


@pytest.mark.sees_leak
def test_batches_of_one_row_skip_their_own_fold():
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
    groups = torch.arange(40) % 5
    net = nn.Sequential(nn.Linear(10, 6), nn.BatchNorm1d(6), nn.Dropout(0.3), nn.Linear(6, 1))

    def predictions(x, y):
        model, data = Model(net, optimizer=ADAM), loader(x, y, groups, batch_size=20)
        return fit(model, data, groups=2).out_of_sample().prediction

    spoilt_x, spoilt_y = x.clone(), y.clone()
    spoilt_x[0], spoilt_y[0] = 50.0, -50.0
    unchanged = (predictions(x, y) == predictions(spoilt_x, spoilt_y))[1:, 0]
    assert torch.equal(unchanged, groups[1:] == 0)


@pytest.mark.sees_leak
def test_follows_a_layer_that_is_thawed_into_a_new_parameter_group():
    net, (x, y) = mlp(10, 4, 1).double(), (t.double() for t in regression(30, 10))

    class Thawing(Model):
        def configure_optimizers(self):
            self.net[0].requires_grad_(False)
            return ADAM(self.net[2].parameters())

        def on_train_epoch_start(self):
            if self.current_epoch == 3:
                group = {"params": self.net[0].requires_grad_().parameters()}
                self.trainer.optimizers[0].add_param_group(group)

    estimator = fit(Thawing(net), loader(x, y), epochs=6, options={"precision": "64-true"})
    held = estimator.out_of_sample().fold == 0
    retrained = Thawing(net)
    trainer(epochs=6, precision="64-true").fit(retrained, loader(x[~held], y[~held]))
    torch.testing.assert_close(estimator.out_of_sample().prediction[held], retrained(x[held]))


@pytest.mark.sees_leak
def test_copies_run_the_modules_gradient_hooks_and_see_its_schedules():
    class Hooked(Model):
        strength = 0.0

        def on_train_epoch_start(self):
            self.strength = 0.05 * self.current_epoch
            self.hparams["more"], self.tensor = self.strength / 2, torch.tensor(self.strength / 3)

        def training_step(self, batch, batch_idx):
            strength = self.strength + self.hparams["more"] + self.tensor
            penalty = strength * self.net[0].weight.square().sum()
            return (1 + self.global_step) * super().training_step(batch, batch_idx) + penalty

        def on_before_optimizer_step(self, optimizer):
            self.net[2].weight.grad *= 0.1

        def configure_gradient_clipping(self, optimizer, **_):
            self.clip_gradients(optimizer, 0.2, "value")

    net, (x, y) = mlp(10, 4, 1), regression(30, 10)
    rows = fit(Hooked(net), loader(x, y)).out_of_sample()
    retrained, held = Hooked(net), rows.fold == 1
    trainer().fit(retrained, loader(x[~held], y[~held]))
    torch.testing.assert_close(rows.prediction[held], retrained(x[held]))


def test_says_when_a_callback_edits_gradients():
    class Sign(L.Callback):
        def on_before_optimizer_step(self, trainer, module, optimizer):
            module.net[0].weight.grad.sign_()

    with pytest.warns(EstimateWarning, match="did not take the step"):
        trainer(GeneralizationEstimator("folds"), Sign()).fit(Model(), loader(*regression()))


@pytest.mark.parametrize("in_place", [True, False])
def test_says_when_weights_change_between_steps(in_place):
    class Clamped(Model):
        def on_train_epoch_end(self):
            weight = self.net[0].weight
            if self.current_epoch == 2:
                weight.data = (weight.data if in_place else weight.data.clone()).clamp_(-0.01, 0.01)

    with pytest.warns(EstimateWarning, match="changed between optimizer steps"):
        fit(Clamped(), loader(*regression()), "folds")


@pytest.mark.parametrize("frozen", [False, True])
def test_says_when_a_single_weight_is_pruned(frozen):
    class Pruned(Model):
        def on_train_epoch_end(self):
            if self.current_epoch == 2:
                self.net[0].weight.data[1, 2] = 0

    model = Pruned()
    model.net[0].requires_grad_(not frozen)
    with pytest.warns(EstimateWarning, match="changed between optimizer steps"):
        fit(model, loader(*regression()), "folds")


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
