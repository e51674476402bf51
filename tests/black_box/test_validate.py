"""``validate=True`` runs the module's own validation on each copy's held-out rows."""

from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import Callback, EarlyStopping, ModelCheckpoint
from torch.utils.data import DataLoader
from torchmetrics import MeanAbsoluteError, MetricCollection, R2Score
from torchmetrics.classification import BinaryAUROC

from tests.black_box.steps import (
    FEW,
    PAIRS,
    WIDTH,
    Stepper,
    last,
    log_cosh,
    retrained,
    run,
    squared,
    whole,
)
from tests.support import fit, mlp, trainer
from torch_gen_est import GeneralizationEstimator, UnsupportedSetupError

KEYS = "val_loss", "val_auroc", "val_R2Score", "val_MeanAbsoluteError", "val_worst", "val_rows"


class Validating(Stepper):
    def __init__(self, step=log_cosh, *arguments):
        super().__init__(step, *arguments)
        self.auroc, self.errors = BinaryAUROC(), []
        self.scores = MetricCollection([R2Score(), MeanAbsoluteError()], prefix="val_")

    def validation_step(self, batch, batch_idx):
        prediction = self(batch[0])[:, 0]
        self.auroc(prediction.sigmoid(), batch[1] > 0)
        self.scores.update(prediction, batch[1])
        self.errors.append((prediction - batch[1]).abs())
        self.log("val_loss", self.step(self, batch))
        self.log("val_auroc", self.auroc)
        self.log("val_rows", float(len(prediction)), reduce_fx="sum")

    def on_validation_epoch_end(self):
        self.log_dict({**self.scores.compute(), "val_worst": torch.cat(self.errors).max()})
        self.scores.reset()
        self.errors.clear()


def validated_out_of_fold(make, folds):
    """What ``Trainer.validate`` logs if each fold's batch meets a model retrained without it."""
    models, batches = zip(*retrained(make, folds), strict=True)
    return validated_in_turn(make(), [model.net for model in models], batches)


def validated_in_turn(module, nets, batches, *callbacks):
    class Swapping(Callback):
        def on_validation_batch_start(self, trainer, module, batch, batch_idx):
            module.net = nets[batch_idx].eval()

    validating = trainer(Swapping(), *callbacks)
    validating.validate(module, DataLoader(batches, None), verbose=False)
    return {key: value.item() for key, value in validating.callback_metrics.items()}


@pytest.mark.parametrize("step", [log_cosh, squared])
@pytest.mark.sees_leak
def test_against_lightnings_validation_of_retrained_models(step):
    make = partial(Validating, step)
    model, estimator = run(make, whole(), validate=True)
    right = validated_out_of_fold(make, estimator.out_of_sample().fold)
    for key in KEYS:
        assert last(estimator, f"est_{key}") == pytest.approx(right[key], rel=1e-3), key
    assert estimator.active_method == "folds"
    assert all(key.startswith("est_") for key in model.trainer.callback_metrics)
    assert (model.errors, model.auroc.update_count) == ([], 0)


def test_batches_of_uneven_size_are_weighted_by_their_rows():
    estimator = run(partial(Validating, squared), DataLoader(PAIRS[:55], 8), 1, validate=True)[1]
    by_hand = estimator.out_of_sample().loss.mean().item()
    assert last(estimator, "est_val_loss") == pytest.approx(by_hand, rel=1e-4)
    assert last(estimator, "est_val_rows") == 55


def test_a_real_validation_set_beside_it_is_left_alone():
    logged = []
    for callbacks in ([], [GeneralizationEstimator(validate=True)]):
        fitting = trainer(*callbacks, epochs=2)
        fitting.fit(Validating(), whole(), whole(PAIRS[40:80]))
        logged.append({key: fitting.callback_metrics[key].item() for key in KEYS})
    assert logged[0] == logged[1]
    assert fitting.callback_metrics["est_val_loss"] != logged[1]["val_loss"]


def test_stopping_and_saving_on_a_validation_key():
    estimator = GeneralizationEstimator(validate=True, monitor="est_val_R2Score", mode="max")
    stopper = EarlyStopping("est_val_R2Score", mode="max", patience=2)
    saver = ModelCheckpoint(".", monitor="est_val_R2Score", mode="max")
    model = Validating(log_cosh, mlp(WIDTH, 32, 1), partial(torch.optim.Adam, lr=0.05))
    trainer(estimator, stopper, saver, epochs=60, enable_checkpointing=True).fit(model, whole())
    scores = estimator.history["est_val_R2Score"]
    assert len(scores) == scores.index(max(scores)) + 3 < 60
    assert saver.best_model_score == pytest.approx(max(scores))


def test_a_scheduler_that_watches_a_validation_key():
    class Scheduled(Validating):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(
                optimizer, threshold=0.9, patience=0
            )
            return {"optimizer": optimizer, "lr_scheduler": plateau, "monitor": "est_val_loss"}

    model = Scheduled()
    fit(model, whole(), epochs=3, validate=True)
    assert model.trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(1e-4)


def test_validation_runs_in_true_evaluation_mode():
    class Unscaling(Stepper):
        def forward(self, x):
            return self.net(x) if self.training else 100 * self.net(x)

        def validation_step(self, batch):
            self.log("val_loss", squared(self, (batch[0], 100 * batch[1])))

    estimator = run(partial(Unscaling, squared), whole(), validate=True)[1]
    assert last(estimator, "est_val_loss") == pytest.approx(1e4 * last(estimator), rel=1e-3)


def test_the_modules_own_way_into_evaluation_mode():
    class Unscaling(Stepper):
        def forward(self, x):
            return self.net(x) if self.net.training else 100 * self.net(x)

        def on_validation_model_eval(self):
            self.eval()
            self.net.train()

        def validation_step(self, batch):
            self.log("val_loss", squared(self, batch))

    estimator = run(partial(Unscaling, squared), whole(), validate=True)[1]
    assert last(estimator, "est_val_loss") == pytest.approx(last(estimator), rel=1e-3)


def test_a_module_with_no_validation_step():
    with pytest.raises(UnsupportedSetupError, match="define validation_step"):
        fit(Stepper(squared), whole(), validate=True)


def test_a_validation_step_that_fails_is_named():
    class Broken(Stepper):
        def validation_step(self, batch, batch_idx):
            return batch[2]

    with pytest.raises(UnsupportedSetupError, match=r"validation_step.*IndexError"):
        fit(Broken(squared), whole(FEW), validate=True)


def test_keys_that_are_named_after_the_trainers_stage():
    class Staged(Stepper):
        def validation_step(self, batch):
            self.log(f"{self.trainer.state.stage.value}_loss", squared(self, batch))

    estimator = fit(Staged(squared), whole(), epochs=1, validate=True)
    assert last(estimator, "est_validate_loss") == pytest.approx(last(estimator), rel=1e-4)
