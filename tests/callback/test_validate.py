"""``validate=True`` runs the module's own validation on the out-of-fold predictions."""

import copy
from functools import partial
from pathlib import Path

import lightning as L
import pytest
import pytorch_lightning
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, WeightAveraging
from torch import nn
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils.data import DataLoader, IterableDataset
from torchmetrics import R2Score
from torchmetrics.functional import r2_score

from tests.support import ADAM, QUIET, Model, loader, mlp, regression, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator, UnsupportedSetupError

ROWS = 55
ALL_X, ALL_Y = regression(ROWS + 200, 40)
X, Y = ALL_X[:ROWS], ALL_Y[:ROWS]
NET = nn.Sequential(mlp(40, 16), nn.BatchNorm1d(16), nn.Dropout(0.1), mlp(16, 16, 1))
# Under the first of these the user's Trainer validates, and under the others a second one does.
ROUTES = [{}, {"limit_val_batches": 0}, {"check_val_every_n_epoch": 3}]
each_route = pytest.mark.parametrize("options", ROUTES, ids=["own", "never", "seldom"])


class Validated(Model):
    """Gathers its results in each of the usual ways."""

    def __init__(self):
        super().__init__(NET, optimizer=ADAM)
        self.r2, self.errors = R2Score(), []
        self.register_buffer("total", torch.zeros(()))

    def on_validation_epoch_start(self):
        self.total.zero_()

    def validation_step(self, batch, batch_idx):
        prediction = self(batch[0] + 0 * torch.rand(1))
        self.r2.update(prediction, batch[1])
        self.errors.append((prediction - batch[1]).abs())
        self.total = self.total + self.errors[-1].sum()
        self.log_dict({"val_loss": F.mse_loss(prediction, batch[1]), "val_r2": self.r2})

    def on_validation_epoch_end(self):
        self.log("val_worst", torch.cat(self.errors).max())
        self.log("val_mae", self.total / len(self.trainer.val_dataloaders.dataset))
        self.log("val_epoch", float(self.current_epoch))
        self.errors.clear()


def rows():
    return loader(X, Y, batch_size=8, shuffle=True)


def fitted(model, *callbacks, data=None, validation=None, epochs=2, path=None, **options):
    torch.manual_seed(0)
    run = trainer(*callbacks, epochs=epochs, **options)
    run.fit(model, rows() if data is None else data, validation, ckpt_path=path)
    return model


def validating(**arguments):
    return GeneralizationEstimator(validate=True, **arguments)


def assert_out_of_fold(estimator):
    """The latest values are those of the rows' own out-of-fold predictions."""
    found = estimator.out_of_sample()
    errors = (found.prediction - found.target).abs()
    right = {"loss": errors.square().mean(), "worst": errors.max(), "mae": errors.mean()}
    right["r2"] = r2_score(found.prediction, found.target)
    for name, value in right.items():
        assert estimator.history[f"est_val_{name}"][-1] == pytest.approx(float(value), abs=1e-4)


def assert_same_training(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)
    assert [one.training for one in first.modules()] == [one.training for one in second.modules()]


@each_route
@pytest.mark.parametrize("others", [list, lambda: [WeightAveraging()]], ids=["plain", "averaged"])
def test_values_are_out_of_fold_and_training_is_unchanged(options, others):
    estimator = validating()
    model = fitted(Validated(), estimator, *others(), epochs=3, **options)
    assert_out_of_fold(estimator)
    assert estimator.history["est_val_epoch"][:2] == [0, 1]
    assert ("val_loss" in model.trainer.callback_metrics) == ("limit_val_batches" not in options)
    assert_same_training(model, fitted(Validated(), *others(), epochs=3, **options))
    assert (model.errors, model.r2.update_count) == ([], 0)


@pytest.mark.sees_leak
def test_the_loss_is_that_of_separate_fits_with_a_validation_split():
    x, y, estimator = ALL_X[:200], ALL_Y[:200], validating()
    fitted(Validated(), estimator, data=loader(x, y, batch_size=100, shuffle=True), epochs=25)
    losses = []
    for held in estimator.out_of_sample().fold == torch.arange(5)[:, None]:
        data = loader(x[~held], y[~held], batch_size=80, shuffle=True)
        split = {"validation": loader(x[held], y[held]), "check_val_every_n_epoch": 25}
        model = fitted(Validated(), data=data, epochs=25, **split)
        losses.append(model.trainer.callback_metrics["val_loss"].item())
    assert estimator.history["est_train_error"][-1] < sum(losses) / 5 * 0.7
    assert estimator.history["est_val_loss"][-1] == pytest.approx(sum(losses) / 5, rel=0.1)


def test_a_real_validation_is_left_alone():
    estimator, held = validating(), loader(ALL_X[-20:], ALL_Y[-20:], batch_size=10)
    ours, plain = (fitted(Validated(), *extra, validation=held) for extra in ([estimator], []))
    assert_out_of_fold(estimator)
    assert_same_training(ours, plain)
    logged = ours.trainer.callback_metrics
    assert {
        key: logged[key] for key in logged if "est_" not in key
    } == plain.trainer.callback_metrics


@pytest.mark.parametrize("key", ["val_loss", "est_val_loss"])
@pytest.mark.parametrize("options", [{}, {"val_check_interval": 4}], ids=["end", "middle"])
def test_monitors_read_a_key_with_or_without_the_prefix(key, options):
    class Scheduled(Validated):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            plateau = ReduceLROnPlateau(optimizer, threshold=0.9, patience=0)
            return {"optimizer": optimizer, "lr_scheduler": plateau, "monitor": key}

    estimator = validating(monitor="est_val_loss")
    stopper = EarlyStopping(key, patience=2, min_delta=0.01)
    saver = ModelCheckpoint(".", f"{{{key}:.4f}}", monitor=key)
    arguments = {"epochs": 30, "enable_checkpointing": True, **options}
    run = fitted(Scheduled(), stopper, saver, estimator, **arguments).trainer
    assert run.current_epoch < 30
    assert run.optimizers[0].param_groups[0]["lr"] < 0.01
    step, history = torch.load(saver.best_model_path)["global_step"], estimator.history
    score = history["est_val_loss"][history["step"].index(step)]
    assert Path(saver.best_model_path).name == f"{key}={score:.4f}.ckpt"
    assert step > 7 if options else step == estimator.best_step


def test_a_checkpoint_between_validations_ranks_by_its_own_step():
    estimator = validating()
    saver = ModelCheckpoint(".", monitor="est_val_loss", every_n_train_steps=7, save_top_k=-1)
    fitted(Validated(), estimator, saver, enable_checkpointing=True)
    scores = [score.item() for score in saver.best_k_models.values()]
    assert scores == pytest.approx(estimator.history["est_test_error"], rel=1e-4)


@pytest.mark.parametrize(
    "when", [{}, {"save_on_train_epoch_end": False}, {"every_n_train_steps": 7}]
)
def test_a_resumed_fit_has_the_values_of_an_unbroken_one(when):
    class Steady(Validated):
        def __init__(self):
            super().__init__()
            self.net[2].p = 0.0

    def history(path=None):
        estimator, saver = validating(), ModelCheckpoint(".", "{step}", save_top_k=-1, **when)
        data, stopper = loader(X, Y, batch_size=8), EarlyStopping("val_loss", patience=9)
        arguments = {"data": data, "epochs": 3, "path": path, "enable_checkpointing": True}
        fitted(Steady(), estimator, saver, stopper, **arguments)
        assert estimator.history["step"] == [7, 14, 21]
        return estimator.history["est_val_loss"]

    unbroken = history()
    assert history("step=7.ckpt")[1:] == pytest.approx(unbroken[1:], rel=1e-3)


def test_rows_that_arrive_late_are_validated_too():
    class Growing(IterableDataset):
        passes = 0

        def __iter__(self):
            self.passes += 1
            return zip(X[: 24 * self.passes], Y, strict=False)

    estimator = validating()
    with pytest.warns(EstimateWarning, match="new rows"):
        fitted(Validated(), estimator, data=DataLoader(Growing(), 8), epochs=2)
    history = estimator.history
    assert history["est_val_loss"] == pytest.approx(history["est_test_error"], rel=1e-4)


@each_route
def test_transfer_hooks_run_once_and_under_the_fits_precision(options):
    class Shifting(Model):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            return batch[0], batch[1] + 1

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0], batch[1] + 2

        def validation_step(self, batch):
            self.log("target", batch[1].mean())
            self.log("half", float(self(batch[0]).dtype == torch.bfloat16))

    estimator = validating()
    fitted(Shifting(NET), estimator, epochs=1, precision="bf16-mixed", **options)
    assert estimator.history["est_target"] == pytest.approx([Y.mean().item() + 3])
    assert estimator.history["est_half"] == [1]


def test_gradients_that_a_manual_step_keeps_outlast_a_validation():
    class Manual(Validated):
        def __init__(self):
            super().__init__()
            self.automatic_optimization = False

        def training_step(self, batch, batch_idx):
            self.manual_backward(super().training_step(batch, batch_idx))
            if batch_idx % 4 == 0:
                self.optimizers().step()
                self.optimizers().zero_grad()

    assert_same_training(fitted(Manual(), validating()), fitted(Manual()))


def test_a_quiet_validation_cannot_steer_the_fit(capsys):
    class Steering(Model):
        def validation_step(self, batch, batch_idx, dataloader_idx):
            self.log("val_loss", F.mse_loss(self(batch[0]), batch[1]))

        def on_validation_epoch_end(self):
            print(self.trainer.callback_metrics["val_loss"])
            self.trainer.optimizers[0].param_groups[0]["lr"] = 0.0
            self.optimizers().param_groups[0]["lr"] = 0.0
            self.trainer.save_checkpoint("steered.ckpt")
            self.trainer.should_stop = True

    model = fitted(Steering(NET), validating(), limit_val_batches=0)
    assert_same_training(model, fitted(Model(NET)))
    assert not capsys.readouterr().out
    assert not Path("steered.ckpt").exists()


class Broken(Validated):
    def validation_step(self, batch, batch_idx):
        return batch[2]


class Caching(Validated):
    def on_validation_epoch_start(self):
        self.predictions = self(X)


class Merging(Validated):
    def on_validation_start(self):
        self.net[3][0].weight.data *= 2

    def on_validation_end(self):
        self.net[3][0].weight.data /= 2


REFUSED = {
    partial(Model, NET): "define validation_step",
    Broken: "validation_step.*IndexError",
    Caching: "runs the model outside the batches",
    Merging: "puts other weights in the model",
}


@pytest.mark.parametrize("options", ROUTES[:2], ids=["own", "never"])
@pytest.mark.parametrize("make", REFUSED)
def test_what_cannot_be_validated_is_refused(make, options):
    with pytest.raises(UnsupportedSetupError, match=REFUSED[make]):
        fitted(make(), validating(), **options)


@pytest.mark.parametrize("make", REFUSED)
def test_after_a_refusal_training_may_go_on_without_the_keys(make):
    estimator, stopper = validating(on_unsupported="warn"), EarlyStopping("val_loss", patience=0)
    with pytest.warns(EstimateWarning, match=REFUSED[make]):
        model = fitted(make(), estimator, stopper, epochs=3)
    assert_same_training(model, fitted(make(), epochs=3))
    assert "val_loss" not in model.trainer.callback_metrics


def test_an_exception_from_a_callback_is_its_own_and_nothing_is_left():
    class Pruning(L.Callback):
        monitor = "val_loss"

        def on_validation_end(self, trainer, module):
            raise TimeoutError(trainer.callback_metrics[self.monitor])

    model = Validated()
    with pytest.raises(TimeoutError):
        fitted(model, Pruning(), validating())
    run, loop = model.trainer, model.trainer.fit_loop.epoch_loop
    assert (run.val_dataloaders, run.enable_validation) == (None, False)
    for owner in (model, run.strategy, run.precision_plugin, loop, loop.val_loop):
        homes = {type(value).__module__ for value in vars(owner).values()}
        assert not any(home.startswith("torch_gen_est") for home in homes), owner


@pytest.mark.parametrize("options", ROUTES[:2], ids=["own", "never"])
def test_the_other_package(options):
    class Other(pytorch_lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = copy.deepcopy(NET)

        def training_step(self, batch):
            return F.mse_loss(self.net(batch[0]), batch[1])

        def validation_step(self, batch):
            self.log("val_loss", self.training_step(batch))

        def configure_optimizers(self):
            return ADAM(self.parameters())

    estimator = validating()
    run = pytorch_lightning.Trainer(max_epochs=1, callbacks=estimator, **QUIET, **options)
    run.fit(Other(), rows())
    history = estimator.history
    assert history["est_val_loss"] == pytest.approx(history["est_test_error"], rel=1e-4)
