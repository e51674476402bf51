"""Whatever watches our key acts on it, or is warned about."""

import io
import pickle
import sys
from collections import defaultdict
from datetime import timedelta
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import Logger

from tests.halves import KEY, X, Y, estimator, rows, small
from tests.support import Model, loader, trainer
from torch_gen_est import EstimateWarning

NEVER = {"check_val_every_n_epoch": sys.maxsize, "num_sanity_val_steps": 0}


class Validated(Model):
    def validation_step(self, batch, batch_idx):
        return None


def run(*callbacks, epochs=2, kind=Validated, **options):
    followed = estimator()
    trainer(*callbacks, followed, epochs=epochs, **options).fit(small(kind), rows(), rows())
    return followed


class Pruning(L.Callback):
    """Has only a validation hook, as Optuna's pruning does."""

    def __init__(self, monitor):
        self.monitor, self.seen = monitor, []

    def on_validation_end(self, trainer, module):
        self.seen.append(trainer.callback_metrics[self.monitor].item())


@pytest.mark.parametrize("options", [NEVER, {"limit_val_batches": 0}, {"num_sanity_val_steps": 0}])
def test_a_callback_that_waits_for_a_validation_is_called_once_an_epoch(options):
    pruning = Pruning(KEY)
    assert run(pruning, **options).history[KEY] == pytest.approx(pruning.seen)


def test_a_callback_on_another_key_is_not_called():
    run(Pruning("val_loss"), **NEVER)


@pytest.mark.parametrize(
    ("monitor", "options"),
    [
        (EarlyStopping, NEVER),
        (EarlyStopping, {"check_val_every_n_epoch": None, "val_check_interval": 99}),
        (EarlyStopping, {"check_val_every_n_epoch": 2}),
        (ModelCheckpoint, {**NEVER, "enable_checkpointing": True}),
        (ModelCheckpoint, {"val_check_interval": {"hours": 1}, "enable_checkpointing": True}),
    ],
)
def test_too_few_validations_are_warned_of(monitor, options):
    with pytest.warns(EstimateWarning, match=f"{monitor.__name__} will never"):
        run(monitor(monitor=KEY), epochs=4, **options)


@pytest.mark.parametrize(
    ("when", "options"),
    [
        ({"every_n_train_steps": 2}, {}),
        ({"train_time_interval": timedelta(0)}, {}),
        ({"train_time_interval": timedelta(0), "monitor": KEY}, {}),
        ({}, {"val_check_interval": 2}),
    ],
)
def test_a_key_in_a_checkpoints_name_is_that_of_its_step(when, options):
    every = estimator(every_n_steps=1)
    trainer(every, epochs=2).fit(small(), rows())
    pattern = f"{{step}} {{{KEY}}}"
    saver = ModelCheckpoint("named", pattern, save_top_k=-1, auto_insert_metric_name=False, **when)
    run(saver, enable_checkpointing=True, **options)
    named = dict(path.stem.split() for path in Path("named").iterdir())
    if saver.monitor:  # It may not rank the estimates from part of the first epoch.
        assert named.pop("1") == named.pop("2") == "nan"
    assert len(named) > 1
    for step, value in named.items():
        assert float(value) == pytest.approx(every.history[KEY][int(step) - 1])


def test_a_plateau_scheduler_gets_whole_estimates_at_its_frequency():
    seen = []

    class Plateau(Model):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer)
            config = {"scheduler": plateau, "monitor": KEY, "interval": "step", "frequency": 2}
            return {"optimizer": optimizer, "lr_scheduler": config}

        def lr_scheduler_step(self, scheduler, metric):
            seen.append((self.global_step, pytest.approx(metric.item())))

    followed = estimator()
    trainer(followed, epochs=2).fit(small(Plateau), rows())
    assert followed.history["step"] == [2, 3, 5, 6]
    assert seen == [(5, followed.history[KEY][2])]


def test_logged_steps_are_lightnings_under_manual_accumulation():
    steps = defaultdict(list)

    class Manual(Model):
        automatic_optimization = False

        def training_step(self, batch, batch_idx):
            self.manual_backward(loss := super().training_step(batch, batch_idx))
            self.log("loss", loss, on_step=True, on_epoch=True)
            if batch_idx % 2:
                self.optimizers().step()
                self.optimizers().zero_grad()

    class Steps(Logger):
        name, version = "steps", 0

        def log_hyperparams(self, *_, **__):
            pass

        def log_metrics(self, metrics, step=None):
            for name in metrics:
                steps[name].append(step)

    fit = trainer(estimator(every_n_steps=1), epochs=2, logger=Steps(), log_every_n_steps=2)
    fit.fit(small(Manual), loader(X, Y, batch_size=6))
    assert steps[KEY] == steps["loss_epoch"] == [3, 7]
    assert steps[f"{KEY}_step"] == steps["loss_step"]


def test_a_fitted_callbacks_pickle_holds_no_model():
    class NoModels(pickle.Pickler):
        def persistent_id(self, value):
            assert not isinstance(value, L.LightningModule)

    followed, file = run(), io.BytesIO()
    NoModels(file).dump(followed)
    assert pickle.loads(file.getvalue()).history == followed.history
