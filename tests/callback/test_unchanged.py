"""The user's training is unchanged by us."""

import random
from pathlib import Path

import lightning as L
import numpy as np
import pytest
import torch
import torch.nn.functional as F
import torchmetrics
from lightning.pytorch.loggers import CSVLogger
from scipy import stats
from torch import nn
from torch.optim.lr_scheduler import ExponentialLR

from tests import augmentation
from tests.support import (
    ADAM,
    METHODS,
    Model,
    any_regime,
    hook_count,
    loader,
    mlp,
    regression,
    trainer,
)
from torch_gen_est import GeneralizationEstimator, UnsupportedSetupError


class Busy(Model):
    """Draws from every generator, and keeps metrics, lists, counters and its last loss."""

    def __init__(self, net, **arguments):
        super().__init__(net, **arguments)
        self.error, self.outputs, self.calls = torchmetrics.MeanSquaredError(), [], 0

    def training_step(self, batch, batch_idx):
        x, y = batch
        x.mul_(0.5)
        self.draws = random.random() + np.random.randn()  # noqa: NPY002
        prediction = self(x)
        self.last = F.mse_loss(prediction, y)
        self.error(prediction, y)
        self.outputs.append(self.last.item())
        self.calls += 1
        self.log("error", self.error, on_epoch=True)
        self.log_dict({"loss": self.last})
        return {"loss": self.last, "prediction": prediction}


def outcome(model, *callbacks):
    L.seed_everything(1, verbose=False)
    run = trainer(*callbacks, epochs=3)
    run.fit(model, loader(*regression(), batch_size=16, shuffle=True))
    assert hook_count(model) == 0
    return {
        "weights": model.state_dict(),
        "gradients": [parameter.grad for parameter in model.parameters()],
        "optimizer": run.optimizers[0].state_dict()["state"],
        "torch": torch.get_rng_state(),
        "draws": [random.random(), np.random.randn(), model.draws],  # noqa: NPY002
        "records": [*model.outputs, model.calls, float(model.training)],
        "logged": [run.callback_metrics[key] for key in ("loss", "error")],
    }


@any_regime
@pytest.mark.parametrize("method", [*METHODS, "auto"])
def test_sgd_is_bit_identical(method):
    def model():
        net = mlp(120, 4, 1, activation=lambda: nn.ReLU(inplace=True))
        return Busy(net, optimizer=lambda p: torch.optim.SGD(p, 0.05, momentum=0.9))

    estimator = GeneralizationEstimator(method, every_n_steps=1)
    followed = outcome(model(), estimator)
    torch.testing.assert_close(followed, outcome(model()), rtol=0, atol=0)
    assert estimator.history["step"] == list(range(1, 13))


def test_adam_with_dropout_and_batch_norm_is_bit_identical():
    net = nn.Sequential(nn.Linear(120, 8), nn.BatchNorm1d(8), nn.Dropout(0.5), nn.Linear(8, 1))
    followed = outcome(Busy(net, optimizer=ADAM), GeneralizationEstimator())
    torch.testing.assert_close(followed, outcome(Busy(net, optimizer=ADAM)), rtol=0, atol=0)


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


NOISE = np.random.default_rng()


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
    __slots__ = ("generators",)

    def __init__(self):
        self.generators = {"rows": torch.Generator()}

    def __call__(self):
        return torch.rand((), generator=self.generators["rows"]) / 10


@pytest.mark.parametrize(
    "draw",
    [
        lambda module: augmentation.jitter(),
        lambda module: module.trainer.datamodule.jitter(),
        lambda module: module.trainer.datamodule.uniform(0, 0.1),
        lambda module: module.trainer.datamodule.law.rvs(),
        lambda module: module.trainer.train_dataloader.dataset.jitter(),
        lambda module: module.jitter(),
    ],
    ids=[
        "helper module",
        "object in the data module",
        "bound method",
        "scipy",
        "data set",
        "module",
    ],
)
def test_generators_that_the_step_reaches_indirectly_are_not_advanced(draw):
    class Jittering(Model):
        def training_step(self, batch, batch_idx):
            jitter = draw(self) if self.training else 0
            return super().training_step([batch[0] + jitter, batch[1]], batch_idx)

    def run(*callbacks):
        augmentation.generator = np.random.default_rng(0)
        model, data = Jittering(), L.LightningDataModule()
        data.jitter, data.uniform = Jitter(), random.Random(0).uniform
        data.law = stats.norm(scale=0.1)
        data.law.random_state = np.random.default_rng(0)
        rows = loader(*regression(), batch_size=20)
        data.train_dataloader, rows.dataset.jitter, model.jitter = lambda: rows, Jitter(), Jitter()
        trainer(*callbacks, epochs=2).fit(model, datamodule=data)
        return model.net[0].weight.tolist()

    assert run(GeneralizationEstimator()) == run()


@pytest.mark.filterwarnings("ignore:.*did not take the step")
@pytest.mark.parametrize("owner", ["data module", "callback"])
def test_a_counter_that_the_step_advances_elsewhere_counts_its_own_steps(owner):
    class Counting:
        calls = 0

        def factor(self):
            self.calls += 1
            return 1 / self.calls

    class Data(Counting, L.LightningDataModule):
        def train_dataloader(self):
            return loader(*regression(), batch_size=20)

    class Schedule(Counting, L.Callback):
        pass

    class Scheduled(Model):
        def training_step(self, batch, batch_idx):
            counter = self.trainer.callbacks[0] if owner == "callback" else self.trainer.datamodule
            return counter.factor() * super().training_step(batch, batch_idx)

    def weights(*callbacks):
        model = Scheduled()
        trainer(Schedule(), *callbacks, epochs=2).fit(model, Data())
        return model.state_dict()

    torch.testing.assert_close(weights(GeneralizationEstimator("folds")), weights(), rtol=0, atol=0)


def test_a_parametrized_first_layer_is_not_run_by_us():
    net = mlp(120, 4, 1)
    nn.utils.parametrizations.spectral_norm(net[0])
    followed = outcome(Busy(net), GeneralizationEstimator())
    torch.testing.assert_close(followed, outcome(Busy(net)), rtol=0, atol=0)
