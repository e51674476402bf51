"""However a fit ends, the objects around us are as they would be without us."""

import lightning as L
import pytest
import torch
from lightning.pytorch import callbacks as stock
from lightning.pytorch.loggers import CSVLogger
from torch.optim.lr_scheduler import ReduceLROnPlateau

from tests.halves import KEY, rows, small
from tests.support import ADAM, Model, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator, UnsupportedSetupError


class Validated(Model):
    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.training_step(batch, batch_idx))

    def configure_optimizers(self):
        optimizer = ADAM(self.parameters())
        return [optimizer], [{"scheduler": ReduceLROnPlateau(optimizer), "monitor": KEY}]


def monitors():
    return [
        stock.EarlyStopping(KEY, patience=1),
        stock.EarlyStopping("est_gap", check_on_train_epoch_end=True),
        stock.ModelCheckpoint("best", monitor=KEY, save_last=True),
        stock.ModelCheckpoint("steps", monitor=KEY, every_n_train_steps=1, save_top_k=2),
    ]


@pytest.mark.parametrize("validates", [False, True])
def test_warn_trains_on_beside_the_stock_callbacks(validates):
    others = [
        *monitors(),
        stock.LearningRateMonitor(),
        stock.Timer(),
        stock.ModelSummary(),
        stock.TQDMProgressBar(),
        stock.GradientAccumulationScheduler({1: 2}),
        stock.OnExceptionCheckpoint("."),
        stock.LambdaCallback(),
    ]
    refused = GeneralizationEstimator("onsager", on_unsupported="warn", restore_best=True)
    options = {"enable_checkpointing": True, "enable_progress_bar": True}
    run = trainer(*others, refused, logger=CSVLogger("."), **options)
    model, plain = small(Validated), small(optimizer=ADAM)
    with pytest.warns(EstimateWarning, match="goes on without an estimate"):
        run.fit(model, rows(), rows() if validates else None)
    trainer(stock.GradientAccumulationScheduler({1: 2})).fit(plain, rows())
    torch.testing.assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)
    assert KEY not in run.callback_metrics
    assert all(stopper.strict for stopper in others[:2])
    assert not others[2].best_model_path
    assert torch.load(others[2].last_model_path)["global_step"] == run.global_step


ENDINGS = {
    "complete": ({}, None, None),
    "refused": ({"method": "onsager"}, None, UnsupportedSetupError),
    "excused": ({"method": "onsager", "on_unsupported": "warn"}, None, None),
    **{
        hook: ({}, hook, ZeroDivisionError)
        for hook in ("on_fit_start", "on_train_start", "on_after_backward", "on_train_end")
    },
}


@pytest.mark.filterwarnings("ignore:(?s).*goes on without an estimate")
@pytest.mark.parametrize("ending", ENDINGS)
def test_nothing_of_ours_is_left_on_other_objects(ending):
    arguments, hook, error = ENDINGS[ending]
    failing = type("Failing", (L.Callback,), {hook: lambda *_: 1 / 0} if hook else {})()
    others, data, model = monitors(), rows(shuffle=True), small(Validated)
    ours = [GeneralizationEstimator(**arguments), GeneralizationEstimator(folds=2, prefix="cv_")]
    run = trainer(*ours, failing, *others, epochs=2, enable_checkpointing=True)
    order, found = list(run.callbacks), dict(vars(data))
    if error:
        with pytest.raises(error):
            run.fit(model, data)
    else:
        run.fit(model, data)
    assert (run.callbacks, vars(data)) == (order, found)
    for owner in (*others, run, run.strategy, model, *run.optimizers):
        homes = {type(value).__module__ for value in vars(owner).values()}
        assert not any(home.startswith("torch_gen_est") for home in homes), owner
    assert not any("step" in vars(optimizer) for optimizer in run.optimizers)
