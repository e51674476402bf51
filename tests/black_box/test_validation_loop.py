"""``validate=True`` gives what Lightning's loop gives, however the validation is written."""

import logging
import os
import signal
from functools import partial

import pytest
import pytorch_lightning
import torch
from lightning.pytorch import Callback
from torch import nn
from torchmetrics import MaxMetric, MeanSquaredError

from tests.black_box.steps import FEW, PAIRS, WIDTH, Stepper, last, retrained, run, squared, whole
from tests.black_box.test_validate import validated_in_turn
from tests.support import fit, mlp, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator

NET = nn.Sequential(mlp(WIDTH, 4, 1), nn.BatchNorm1d(1))


class Plain(Stepper):
    def __init__(self):
        super().__init__(squared, NET, partial(torch.optim.SGD, lr=0.01))

    def validation_step(self, batch, batch_idx):
        self.log("loss", squared(self, batch))
        return self(batch[0])[:, 0] - batch[1]


class Logging(Plain):
    def __init__(self):
        super().__init__()
        self.mse, self.order = MeanSquaredError(squared=False), []
        self.register_buffer("total", torch.zeros(()))

    def on_validation_start(self):
        self.order = [1]

    def on_validation_epoch_start(self):
        self.order.append(2)
        self.total.zero_()

    def validation_step(self, batch, batch_idx):
        loss = squared(self, batch)
        self.total += loss * len(batch[1])
        self.mse(self(batch[0])[:, 0], batch[1])
        self.log("forked", loss, True, on_step=True, on_epoch=True)
        self.log("weighted", loss, batch_size=batch_idx + 1)
        self.log("highest", loss, reduce_fx="max", logger=False)
        self.log_dict(dictionary={"rmse": self.mse, "replaced": 1.0})

    def on_validation_batch_end(self, outputs, batch, batch_idx):
        self.order.append(3 + batch_idx)

    def on_validation_epoch_end(self):
        self.mse.reset()
        self.log("replaced", 2.0)
        self.log("order", float("".join(map(str, self.order))))
        self.log("mean", self.total / len(self.trainer.val_dataloaders.dataset) * self.per_item)
        self.log("doubled", 2 * self.trainer.callback_metrics["weighted"])
        self.log("batches", float(self.trainer.num_val_batches[0]))

    per_item = 1.0


class Median(Callback):
    def __init__(self):
        self.errors = []

    def on_validation_batch_end(self, trainer, module, outputs, batch, batch_idx):
        self.errors.append(outputs.abs())

    def on_validation_epoch_end(self, trainer, module):
        self.log("median", torch.cat(self.errors).median())
        self.errors.clear()


@pytest.fixture(scope="module")
def folds():
    """The network of each retrained model, and the batch that it holds out."""
    assignment = fit(Plain(), whole(), epochs=2, validate=True).out_of_sample().fold
    models, batches = zip(*retrained(Plain, assignment, epochs=2), strict=True)
    return [model.net for model in models], batches


def history(module, *callbacks, epochs=2, validation=None, path=None):
    estimator = GeneralizationEstimator(validate=True)
    fitting = trainer(estimator, *callbacks, epochs=epochs, num_sanity_val_steps=0)
    fitting.fit(module, whole(), validation, ckpt_path=path)
    return {key.removeprefix("est_"): values for key, values in estimator.history.items()}


def test_keys_reductions_and_hook_order_are_lightnings(folds):
    oracle = Logging()
    oracle.per_item = 5 / len(FEW)  # An item of the oracle's data set is a whole batch.
    right, found = validated_in_turn(oracle, *folds), history(Logging())
    assert {"forked", "forked_epoch", "highest"} < right.keys()
    assert {key: found[key][-1] for key in right} == pytest.approx(right, rel=1e-4)


def test_a_callback_that_logs_runs_as_a_copy(folds):
    callback, right = Median(), validated_in_turn(Plain(), *folds, Median())
    assert history(Plain(), callback)["median"][-1] == pytest.approx(right["median"], rel=1e-4)
    assert callback.errors == []


def test_a_callback_that_writes_files_is_named_and_not_run():
    class Saving(Median):
        def on_validation_end(self, trainer, module):
            torch.save(self.errors, "errors.pt")

    with pytest.warns(EstimateWarning, match="callback Saving, as it may write.*'save'"):
        assert "median" not in history(Plain(), Saving(), epochs=1)
    assert not os.path.exists("errors.pt")


def test_a_callback_that_fails_on_the_copy_costs_only_its_own_keys():
    class Failing(Callback):
        def on_validation_epoch_end(self, trainer, module):
            self.log("never", self.missing)

    with pytest.warns(EstimateWarning, match="callback Failing.*AttributeError"):
        assert "loss" in history(Plain(), Failing(), epochs=1)


def test_a_callback_that_runs_the_model_at_the_end_is_named():
    class Sampling(Callback):
        def on_validation_epoch_end(self, trainer, module):
            module.log("sample", module(torch.ones(2, WIDTH)).mean())

    with pytest.warns(EstimateWarning, match="callback Sampling.*uses the weights"):
        assert "sample" not in history(Plain(), Sampling(), epochs=1)


class CachedAtStart(Plain):
    def on_validation_epoch_start(self):
        self.weight = self.net[0][0].weight.clone()

    def validation_step(self, batch, batch_idx):
        self.log("loss", squared(self, batch) + (self.weight - self.net[0][0].weight).norm())


class CachedInStep(Plain):
    def validation_step(self, batch, batch_idx):
        if batch_idx == 0:
            CachedAtStart.on_validation_epoch_start(self)
        CachedAtStart.validation_step(self, batch, batch_idx)


@pytest.mark.parametrize("kind", [CachedAtStart, CachedInStep])
def test_what_one_folds_weights_gave_never_meets_another_folds_rows(kind):
    with pytest.warns(EstimateWarning, match="validates each fold by itself"):
        found = history(kind())
    assert found["loss"] == pytest.approx(found["test_error"], rel=1e-4)


class Remembering(Plain):
    def __init__(self):
        super().__init__()
        self.peak, self.runs, self.rows, self.sum = MaxMetric(), 0, 0, torch.zeros(())
        self.seen = {"batches": []}

    def on_train_epoch_start(self):
        self.rows = 0
        self.seen["batches"].clear()

    def validation_step(self, batch, batch_idx):
        self.rows += len(batch[1])
        self.seen["batches"].append(batch_idx)
        super().validation_step(batch, batch_idx)

    def on_validation_epoch_end(self):
        self.runs += 1
        self.sum = self.sum + self.trainer.callback_metrics["loss"]
        self.peak.update(-self.current_epoch)
        counts = {"runs": self.runs, "rows": self.rows, "step": self.global_step}
        counts["batches"] = len(self.seen["batches"])
        self.log_dict({name: float(count) for name, count in counts.items()})
        self.log_dict({"peak": self.peak.compute(), "sum": self.sum})


def check_memory(found):
    assert (found["runs"], found["step"]) == ([1, 2, 3], [1, 2, 3])
    assert (found["peak"], found["rows"]) == ([0] * 3, [len(FEW)] * 3)
    assert found["batches"] == [5] * 3
    assert found["sum"] == pytest.approx(torch.tensor(found["loss"]).cumsum(0).tolist())


def test_state_lasts_between_epochs_and_across_a_resume():
    module = Remembering()
    history(module)
    module.trainer.save_checkpoint("two.ckpt")
    check_memory(history(Remembering(), epochs=3, path="two.ckpt"))


def test_state_is_apart_from_that_of_a_real_validation():
    check_memory(history(Remembering(), epochs=3, validation=whole(PAIRS[40:60])))


class Steering(Plain):
    def configure_optimizers(self):
        optimizer = super().configure_optimizers()
        self.plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(
            optimizer, threshold=0.9, patience=0
        )
        return optimizer

    def steer(self):
        self.plateau.step(self.trainer.callback_metrics["est_loss"])
        self.optimizers().param_groups[0]["weight_decay"] = 0.5
        self.trainer.save_checkpoint("steered.ckpt")
        self.trainer.should_stop = self.current_epoch == 1

    def outcome(self):
        group, saved = self.trainer.optimizers[0].param_groups[0], os.path.exists("steered.ckpt")
        return group["lr"], group["weight_decay"], saved, self.current_epoch


def test_what_a_hook_cannot_do_is_named_and_the_remedy_works():
    module = type("InValidation", (Steering,), {"on_validation_epoch_end": Steering.steer})()
    with pytest.warns(EstimateWarning, match="on_train_epoch_end") as caught:
        history(module, epochs=3)
    said = " ".join(str(warning.message) for warning in caught)
    for name in ("ReduceLROnPlateau.step", "'weight_decay'", "save_checkpoint", "should_stop"):
        assert name in said
    assert module.outcome() == (0.01, 0, False, 3)
    module = type("Moved", (Steering,), {"on_train_epoch_end": Steering.steer})()
    history(module, epochs=3)
    assert module.outcome() == (0.001, 0.5, True, 2)


def test_a_required_loader_index_and_a_key_of_steps_only():
    class Indexed(Plain):
        def validation_step(self, batch, batch_idx, dataloader_idx):
            self.log(f"loss{dataloader_idx}", squared(self, batch), on_step=True, on_epoch=False)

    found = history(Indexed(), epochs=1)
    assert found["loss0"] == pytest.approx(found["test_error"], rel=1e-4)


def test_transfer_hooks_run_once_and_under_the_fits_precision():
    class Shifting(Plain):
        def on_before_batch_transfer(self, batch, dataloader_idx):
            return batch[0], batch[1] + 1

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0], batch[1] + 2

        def validation_step(self, batch):
            self.log("target", batch[1].mean())
            self.log("half", float(self(batch[0]).dtype == torch.bfloat16))

    estimator = fit(
        Shifting(), whole(), epochs=1, validate=True, options={"precision": "bf16-mixed"}
    )
    assert last(estimator, "est_target") == pytest.approx(sum(y for _, y in FEW) / len(FEW) + 3)
    assert last(estimator, "est_half") == 1


def test_nothing_is_left_behind(capsys):
    class Noisy(Plain):
        def setup(self, stage):
            print(stage.value)

        def validation_step(self, batch, batch_idx):
            print(torch.rand(1))

        def training_step(self, batch, batch_idx):
            return squared(self, (batch[0] + self.training * torch.rand(1), batch[1]))

    def surroundings():
        return dict(os.environ), signal.getsignal(signal.SIGTERM), os.listdir()

    trainer(epochs=1).fit(Plain(), whole())
    before = surroundings()
    run(Noisy, whole(), 2, validate=True)
    assert capsys.readouterr().out.split() == ["fit", "fit"]
    assert (surroundings(), logging.root.manager.disable) == (before, 0)


def test_the_other_package():
    class Other(pytorch_lightning.LightningModule):
        forward, validation_step = Plain.forward, Plain.validation_step

        def __init__(self):
            super().__init__()
            self.net = mlp(WIDTH, 4, 1)

        def training_step(self, batch):
            return squared(self, batch)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.01)

    estimator = GeneralizationEstimator(validate=True)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    pytorch_lightning.Trainer(max_epochs=1, callbacks=estimator, **quiet).fit(Other(), whole())
    assert last(estimator, "est_loss") == pytest.approx(last(estimator), rel=1e-4)
