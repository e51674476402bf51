"""Whatever the step writes to, the user's training and state are those of a plain fit."""

import random
from collections import defaultdict
from functools import partial
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
import torch.nn.functional as F
import torchmetrics
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from lightning.pytorch.loggers import CSVLogger
from torch import nn
from torch.optim.lr_scheduler import ExponentialLR
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

from tests.support import (
    ADAM,
    METHODS,
    SGD,
    Model,
    any_regime,
    curve,
    hook_count,
    loader,
    mlp,
    regression,
    trainer,
)
from torch_gen_est import GeneralizationEstimator, UnsupportedSetupError

assert_equal = partial(torch.testing.assert_close, rtol=0, atol=0)
# A notebook keeps such things in its globals.
LOSSES = []
ERROR = torchmetrics.MeanAbsoluteError()
NOISE = np.random.default_rng()


def outcome(model, data, *callbacks, **options):
    L.seed_everything(1, verbose=False)
    run = trainer(*callbacks, epochs=3, **options)
    run.fit(model, data)
    assert hook_count(model) == 0
    return {
        "weights": model.state_dict(),
        "gradients": [parameter.grad for parameter in model.parameters()],
        "optimizer": run.optimizers[0].state_dict()["state"],
        "generators": [torch.get_rng_state(), random.random(), np.random.rand()],  # noqa: NPY002
        "logged": {k: v for k, v in run.callback_metrics.items() if not k.startswith("est_")},
    }


class Meter:
    def __init__(self):
        self.total, self.values = 0.0, []

    def add(self, value):
        self.total += value
        self.values.append(value)


class Busy(Model):
    """Keeps records for the log in every usual place."""

    shared = []  # noqa: RUF012

    def __init__(self, net, optimizer):
        super().__init__(net, optimizer=optimizer)
        self.error, self.calls = torchmetrics.MeanSquaredError(), 0
        self.outputs, self.meters, self.counts = {"loss": []}, defaultdict(Meter), torch.zeros(2)
        for record in (LOSSES, self.shared):
            record.clear()
        ERROR.reset()

    def on_train_epoch_start(self):
        self.meter = Meter()

    def training_step(self, batch, batch_idx):
        x, y = batch
        prediction = self(x.mul_(0.5))
        self.last = F.mse_loss(prediction, y)
        self.note(prediction, y, self.last.item())
        return self.last

    def note(self, prediction, y, loss):
        self.calls += 1
        self.counts += 1
        self.error(prediction, y)
        ERROR.update(prediction.detach(), y)
        for record in (self.outputs["loss"], self.shared, LOSSES):
            record.append(loss)
        for meter in (self.meter, self.meters["loss"]):
            meter.add(loss)
        self.log("error", self.error, on_epoch=True)
        self.log_dict({"loss": loss, "median": np.median(prediction.detach().numpy())})

    def records(self):
        lists = (
            self.outputs["loss"],
            self.shared,
            LOSSES,
            self.meter.values,
            self.meters["loss"].values,
        )
        numbers = self.calls, self.counts, self.last, self.meter.total, ERROR.compute()
        return [*map(list, lists), *numbers, self.training]


def assert_unchanged(net, optimizer, estimator):
    def run(*callbacks):
        model = Busy(net, optimizer)
        data = loader(*regression(), batch_size=20, shuffle=True)
        return outcome(model, data, *callbacks), model.records()

    assert_equal(run(estimator), run())


@any_regime
@pytest.mark.parametrize("method", METHODS)
def test_under_sgd(method):
    estimator = GeneralizationEstimator(method, every_n_steps=1)
    net = mlp(120, 4, 1, activation=partial(nn.ReLU, inplace=True))
    assert_unchanged(net, partial(SGD, lr=0.05, momentum=0.9), estimator)
    assert estimator.history["step"] == list(range(1, 10))


def test_under_adam_with_dropout_and_batch_norm_stacked_or_not(said, looped):
    net = nn.Sequential(nn.Linear(120, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 1))
    assert_unchanged(net, ADAM, GeneralizationEstimator())
    assert "stacked" in said[-1]
    looped(lambda: assert_unchanged(net, ADAM, GeneralizationEstimator()))


def test_with_a_parametrized_first_layer():
    net = mlp(120, 4, 1)
    nn.utils.parametrizations.spectral_norm(net[0])
    assert_unchanged(net, SGD, GeneralizationEstimator())


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_the_users_own_error_comes_through_and_leaves_no_hook(error):
    class Failing(Model):
        def on_after_backward(self):
            if self.global_step == 2:
                raise error

    model = Failing()
    with pytest.raises((error, SystemExit)):
        trainer(GeneralizationEstimator("onsager")).fit(model, loader(*regression()))
    assert hook_count(model) == 0


def test_a_broken_step_shows_its_own_error_rather_than_ours():
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied") as caught:
        trainer(GeneralizationEstimator()).fit(Model(), loader(*regression(features=7)))
    assert not isinstance(caught.value, UnsupportedSetupError)


def test_a_refusal_leaves_model_and_optimizer_as_they_were():
    net = mlp(120, 4, 1)
    model, run = Model(net, optimizer=ADAM), trainer(GeneralizationEstimator("onsager"))
    with pytest.raises(UnsupportedSetupError):
        run.fit(model, loader(*regression()))
    torch.testing.assert_close(model.net.state_dict(), net.state_dict(), rtol=0, atol=0)
    assert not run.optimizers[0].state
    assert hook_count(model) == 0


class Meddling(Model):
    """Steps its scheduler, draws from a global generator and writes, all inside the step."""

    def configure_optimizers(self):
        self.optimizer = super().configure_optimizers()
        self.schedules = [ExponentialLR(self.optimizer, 0.9) for _ in range(2)]
        return [self.optimizer], self.schedules[1:]

    def training_step(self, batch, batch_idx):
        self.schedules[0].step()
        self.lr_schedulers().step()
        self.optimizers().param_groups[0]["lr"] *= 0.99
        self.file.write(f"{self.logger.log_dir[:4]} {self.schedules[0].get_last_lr()}\n")
        self.trainer.datamodule.rows += len(batch[0])
        jitter = NOISE.normal() / 10 if self.training else 0
        return super().training_step([batch[0] + jitter, batch[1]], batch_idx)


@pytest.mark.filterwarnings("ignore:Detected call of")
def test_side_effects_of_the_step_happen_once():
    def run(*callbacks):
        NOISE.bit_generator.state = np.random.default_rng(0).bit_generator.state
        model, data = Meddling(), L.LightningDataModule()
        data.rows, data.train_dataloader = 0, lambda: loader(*regression(), batch_size=20)
        with open("log", "w") as model.file:
            trainer(*callbacks, logger=CSVLogger("logs")).fit(model, datamodule=data)
        return model.net[0].weight.tolist(), Path("log").read_text(), data.rows, NOISE.normal()

    assert run(GeneralizationEstimator()) == run()


class Jitter:
    """Has a counter and a generator of its own."""

    def __init__(self):
        super().__init__()
        self.calls, self.generator = 0, torch.Generator()

    def __call__(self):
        self.calls += 1
        return torch.rand((), generator=self.generator) / self.calls


@pytest.mark.parametrize("owner", ["module", "data module", "callback"])
def test_with_a_counter_and_a_generator_in_another_object(owner):
    class Data(Jitter, L.LightningDataModule):
        def train_dataloader(self):
            return loader(*regression(), batch_size=30)

    class Schedule(Jitter, L.Callback):
        pass

    class Jittering(Model):
        def training_step(self, batch, batch_idx):
            owners = {"data module": self.trainer.datamodule, "callback": self.trainer.callbacks[0]}
            jitter = owners.get(owner, self.jitter)() if self.training else 0
            return super().training_step([batch[0] + jitter, batch[1]], batch_idx)

    def run(*callbacks):
        model = Jittering()
        model.jitter = Jitter()
        return outcome(model, Data(), Schedule(), *callbacks)

    assert_equal(run(GeneralizationEstimator("folds", folds=2)), run())


X, Y = regression(24, 6, 2)
LAYERS = [
    nn.Tanh,
    nn.PReLU,
    nn.RReLU,
    partial(nn.Dropout, 0.3),
    partial(nn.BatchNorm1d, 4),
    partial(nn.LayerNorm, 4),
    lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(4, 4)),
]
CRITERIA = [
    F.mse_loss,
    F.smooth_l1_loss,
    lambda p, y: F.cross_entropy(p, y.argmax(1), label_smoothing=0.1),
    lambda p, y: F.binary_cross_entropy_with_logits(p, (y > 0).float(), reduction="sum") / 8,
    lambda p, y: F.mse_loss(p, y).sqrt(),
    lambda p, y: (p - y).abs().max(),
    lambda p, y: F.mse_loss(p, y + random.random() / 10 + torch.rand(()) / 10),
]
OPTIMIZERS = [partial(SGD, lr=0.02, momentum=0.5), ADAM, partial(torch.optim.RMSprop, lr=0.01)]


class Augmented(TensorDataset):
    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + torch.randn(6) / 20 + np.random.rand() / 20, y  # noqa: NPY002


LOADERS = [
    lambda size: DataLoader(TensorDataset(X, Y), size),
    lambda size: DataLoader(TensorDataset(X, Y), size, shuffle=True, drop_last=True),
    lambda size: DataLoader(TensorDataset(X, Y), size, True, generator=torch.Generator()),
    lambda size: DataLoader(TensorDataset(X, Y), size, sampler=WeightedRandomSampler([1] * 24, 24)),
    lambda size: DataLoader(Augmented(X, Y), size, shuffle=True),
]
OPTIONS = [{}, {"accumulate_grad_batches": 2}, {"gradient_clip_val": 0.5}]
ARGUMENTS = [{}, {"every_n_steps": 1}, {"ensemble": True}, {"method": "folds"}]


@pytest.mark.filterwarnings("ignore::torch_gen_est.EstimateWarning")
@settings(max_examples=12, phases=[Phase.generate], derandomize=True, deadline=None, database=None)
@given(
    layers=st.lists(st.sampled_from(LAYERS), min_size=1, max_size=3),
    loss=st.sampled_from(CRITERIA),
    optimizer=st.sampled_from(OPTIMIZERS),
    loader=st.sampled_from(LOADERS),
    size=st.sampled_from([7, 12, 24]),
    options=st.sampled_from(OPTIONS),
    arguments=st.sampled_from(ARGUMENTS),
)
def test_with_parts_drawn_at_random(layers, loss, optimizer, loader, size, options, arguments):
    def run(*callbacks):
        torch.manual_seed(0)
        net = nn.Sequential(nn.Linear(6, 4), *(layer() for layer in layers), nn.Linear(4, 2))
        return outcome(Model(net, loss, optimizer), loader(size), *callbacks, **options)

    estimator = GeneralizationEstimator(folds=3, **arguments)
    assert_equal(run(estimator), run())
    assert curve(estimator)[-1].isfinite()
