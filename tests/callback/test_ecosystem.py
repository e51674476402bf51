"""Stock callbacks, schedulers and loggers work on our keys with no validation loader."""

import csv
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.optim.lr_scheduler import ReduceLROnPlateau

from tests.support import ADAM, Model, curve, fit, loader, regression, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator

KEY = "est_test_error"


def overfitting():
    return Model(optimizer=ADAM), loader(*regression(noise=1.0), batch_size=20)


def test_early_stopping_and_checkpoints_see_the_newest_value():
    estimator, stopper = GeneralizationEstimator(every_n_steps=1), EarlyStopping(KEY, patience=2)
    checkpoint = ModelCheckpoint(monitor=KEY)
    run = trainer(stopper, checkpoint, estimator, epochs=50, enable_checkpointing=True)
    run.fit(*overfitting())
    at_epoch_ends = curve(estimator)[2::3]
    best = int(at_epoch_ends.argmin())
    assert run.current_epoch == best + 3 < 50
    assert stopper.best_score == checkpoint.best_model_score == pytest.approx(at_epoch_ends[best])
    assert torch.load(checkpoint.best_model_path)["global_step"] == 3 * (best + 1)


@pytest.mark.parametrize("interval", ["epoch", "step"])
def test_reduce_on_plateau(interval):
    seen = []

    class Recording(ReduceLROnPlateau):
        def step(self, value):
            seen.append(float(value))
            super().step(value)

    class Scheduled(Model):
        def configure_optimizers(self):
            optimizer = ADAM(self.parameters())
            scheduler = Recording(optimizer, patience=0)
            return [optimizer], [{"scheduler": scheduler, "monitor": KEY, "interval": interval}]

    model = Scheduled()
    estimator = fit(model, overfitting()[1], epochs=8)
    partial_estimates = 2 if interval == "step" else 0
    assert seen == pytest.approx(estimator.history[KEY][partial_estimates:])
    assert model.trainer.optimizers[0].param_groups[0]["lr"] < 0.01


def test_step_checkpoints_are_ranked_on_their_own_step():
    estimator = GeneralizationEstimator()
    checkpoint = ModelCheckpoint(monitor=KEY, every_n_train_steps=2, save_top_k=-1)
    trainer(estimator, checkpoint, enable_checkpointing=True).fit(*overfitting())
    values = dict(zip(estimator.history["step"], estimator.history[KEY], strict=True))
    assert len(checkpoint.best_k_models) == 6
    for path, score in checkpoint.best_k_models.items():
        step = torch.load(path)["global_step"]
        assert score == (pytest.approx(values[step]) if step >= 3 else torch.inf)


def test_a_check_after_validation_in_mid_epoch_is_fresh():
    class Validated(Model):
        def validation_step(self, batch, batch_idx):
            return None

    estimator, data = GeneralizationEstimator(), overfitting()[1]
    run = trainer(estimator, EarlyStopping(KEY, patience=99), epochs=2, val_check_interval=1)
    run.fit(Validated(), data, data)
    assert estimator.history["step"] == [1, 2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("monitor", "options", "message"),
    [
        (EarlyStopping, {"check_val_every_n_epoch": 2}, "check_on_train_epoch_end=True"),
        (EarlyStopping, {"val_check_interval": 0.5}, "check_on_train_epoch_end=True"),
        (ModelCheckpoint, {"check_val_every_n_epoch": 2}, "save_on_train_epoch_end=True"),
    ],
)
def test_settings_that_silence_a_monitor_warn_and_the_remedy_works(monitor, options, message):
    def best(**arguments):
        callback = monitor(monitor=KEY, **arguments)
        run = trainer(GeneralizationEstimator(), callback, enable_checkpointing=True, **options)
        run.fit(*overfitting())
        score = callback.best_score if monitor is EarlyStopping else callback.best_model_score
        return float("inf" if score is None else score)

    with pytest.warns(EstimateWarning, match=message):
        assert best() == float("inf")
    assert best(**{message.removesuffix("=True"): True}) < 10


def test_tensorboard_has_every_epoch_the_logged_steps_and_one_chart():
    logger, estimator = TensorBoardLogger("logs"), GeneralizationEstimator()
    other = GeneralizationEstimator("folds", prefix="cv (5)+/")
    run = trainer(estimator, other, epochs=12, logger=logger, log_every_n_steps=5)
    run.fit(Model(), loader(*regression()))
    events = EventAccumulator(logger.log_dir).Reload()
    assert [point.step for point in events.Scalars(KEY)] == list(range(12))
    assert [point.value for point in events.Scalars(KEY)] == pytest.approx(estimator.history[KEY])
    assert [point.step for point in events.Scalars(f"{KEY}_step")] == [4, 9]
    assert {"est_train_error", "est_gap", "est_test_error_se"} <= set(events.Tags()["scalars"])
    layout = (
        events.Tensors("custom_scalars__config__")[-1].tensor_proto.string_val[0].decode("latin1")
    )
    for tag in ("^est_test_error$", "^est_train_error$", r"^cv\ \(5\)\+/test_error$"):
        assert tag in layout


def test_scoring_at_logged_steps_is_thinned_by_row_count():
    logger, data = CSVLogger("logs"), loader(*regression(), batch_size=5)
    estimator = fit(Model(), data, "folds", 2, {"logger": logger, "log_every_n_steps": 1})
    assert estimator.history["step"] == [6, 12, 18, 24]
    with Path(logger.log_dir, "metrics.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row[f"{KEY}_step"]]
    assert [int(row["step"]) + 1 for row in rows] == [6, 12, 18, 24]


def test_every_short_epoch_reaches_the_file_even_if_the_fit_fails():
    class Failing(Model):
        def on_train_epoch_start(self):
            if self.current_epoch == 5:
                raise OSError("disk full")

    logger, estimator = CSVLogger("logs"), GeneralizationEstimator()
    with pytest.raises(OSError, match="disk full"):
        trainer(estimator, epochs=9, logger=logger).fit(Failing(), loader(*regression()))
    with Path(logger.log_dir, "metrics.csv").open() as file:
        assert [float(row[KEY]) for row in csv.DictReader(file)] == estimator.history[KEY]
