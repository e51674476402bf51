"""Whatever watches our key acts on it, or is warned about."""

import io
import pickle
import sys
from collections import defaultdict
from types import SimpleNamespace

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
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


class Nested(L.Callback):
    def __init__(self, seen):
        self._config, self.seen = SimpleNamespace(watch={"keys": [KEY]}), seen

    def on_validation_end(self, trainer, module):
        self.seen.append(trainer.callback_metrics[self._config.watch["keys"][0]].item())


def literal(seen):
    return LambdaCallback(
        on_validation_end=lambda t, _: seen.append(t.callback_metrics["est_test_error"].item())
    )


class Wrapper(L.Callback):
    def __init__(self, inner):
        self._inner = inner

    def on_validation_end(self, trainer, module):
        self._inner.on_validation_end(trainer, module)


@pytest.mark.parametrize("make", [Nested, literal, lambda seen: Wrapper(Nested(seen))])
def test_a_callback_is_called_if_no_validation_is_due(make):
    seen = []
    assert run(make(seen), **NEVER).history[KEY] == pytest.approx(seen)


def test_a_wrapped_stopper_acts():
    stopper = EarlyStopping(KEY, patience=1, min_delta=100)
    run(Wrapper(stopper), epochs=5, **NEVER)
    assert stopper.stopped_epoch == 1


def test_a_callback_on_another_key_is_not_called():
    run(LambdaCallback(on_validation_end=lambda t, _: t.callback_metrics["val_loss"]), **NEVER)


def test_a_callback_with_other_work_is_warned_of_unless_it_reads_in_training():
    class Busy(Nested):
        def on_train_epoch_end(self, trainer, module):
            trainer.callback_metrics.get("train_loss")

    class Both(Nested):
        on_train_epoch_end = Nested.on_validation_end

    busy, both = Busy([]), Both([])
    with pytest.warns(EstimateWarning, match="Busy seems to wait") as caught:
        followed = run(busy, both, **NEVER)
    assert not any("Both" in str(warning.message) for warning in caught)
    assert (busy.seen, both.seen) == ([], pytest.approx(followed.history[KEY]))


def test_the_modules_own_hook_is_warned_of():
    class Reading(Validated):
        def on_validation_epoch_end(self):
            print(self.trainer.callback_metrics[KEY])

    with pytest.warns(EstimateWarning, match="Reading seems to wait"):
        run(kind=Reading, **NEVER)


@pytest.mark.parametrize(
    ("monitor", "options", "message"),
    [
        (EarlyStopping, NEVER, "will never check"),
        (EarlyStopping, {"check_val_every_n_epoch": None, "val_check_interval": 99}, "never check"),
        (EarlyStopping, {"check_val_every_n_epoch": 2}, "has 2, too few"),
        (ModelCheckpoint, {**NEVER, "enable_checkpointing": True}, "will never save"),
    ],
)
def test_too_few_validations_are_warned_of(monitor, options, message):
    with pytest.warns(EstimateWarning, match=message):
        run(monitor(monitor=KEY), epochs=4, **options)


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


def test_a_key_that_is_joined_from_parts_is_followed_or_warned_of():
    class Joining(L.Callback):
        def __init__(self, start):
            self.start, self.seen = start, []

        def on_validation_end(self, trainer, module):
            self.seen.append(trainer.callback_metrics[f"{self.start}_test_error"].item())

    class Unsure(Joining):
        pass

    joining, unsure = Joining("est"), Unsure("other")
    with pytest.warns(EstimateWarning, match="Unsure seems to wait"):
        followed = run(joining, unsure, **NEVER)
    assert (joining.seen, unsure.seen) == (pytest.approx(followed.history[KEY]), [])
