"""``estimator.metric`` computes the newest logged values, wherever the callback has been."""

import copy
import pickle

import lightning as L
import pytest
import torch
import torch.nn.functional as F

from tests.halves import rows, small
from tests.support import ADAM, ROOT, Model, any_regime, curve, fit, loader, mlp, trainer
from torch_gen_est import GeneralizationError, GeneralizationEstimator

FIXTURES = ROOT / "tests" / "fixtures"


def worst(prediction, target):
    return (prediction - target).abs().max()


def assert_newest(estimator):
    assert isinstance(estimator.metric, GeneralizationError)
    computed = {f"est_{name}": float(value) for name, value in estimator.metric.compute().items()}
    assert len(computed) == 4
    assert computed == pytest.approx({key: estimator.history[key][-1] for key in computed})


@any_regime
@pytest.mark.parametrize(
    ("loss", "arguments"),
    [
        (F.mse_loss, {"method": "onsager"}),
        (F.mse_loss, {"groups": [row // 3 for row in range(24)], "restore_best": True}),
        (worst, {}),
    ],
    ids=["onsager", "groups", "black box"],
)
def test_during_and_after_a_fit_and_in_copies(loss, arguments):
    class Checking(L.Callback):
        def on_train_batch_end(self, *_):
            assert_newest(estimator)

    estimator = GeneralizationEstimator(every_n_steps=1, **arguments)
    trainer(estimator, Checking(), epochs=2).fit(small(loss=loss), rows())
    for same in (estimator, copy.deepcopy(estimator), pickle.loads(pickle.dumps(estimator))):
        assert_newest(same)


@pytest.mark.parametrize("epochs", [2, 3], ids=["complete", "going on"])
def test_after_a_resume(epochs):
    class Checking(L.Callback):
        def on_train_epoch_start(self, *_):
            assert_newest(estimator)

    model, estimator = small(), GeneralizationEstimator("folds")
    fit(model, rows(), "folds", 2)
    model.trainer.save_checkpoint("saved.ckpt")
    trainer(estimator, Checking(), epochs=epochs).fit(small(), rows(), ckpt_path="saved.ckpt")
    assert_newest(estimator)


def released():
    """Pickled by the release of checkpoint format 1, after the fit that the next test repeats."""
    return pickle.loads((FIXTURES / "format1-objects.pkl").read_bytes())


def test_a_callback_that_an_earlier_release_pickled_has_its_history_and_fits_again():
    saved = released()
    estimator = saved["estimator"]
    assert (estimator.history, estimator.best_step) == (saved["history"], saved["best_step"])
    assert_newest(estimator)
    low, high = estimator.error_interval()
    assert low < curve(estimator).min() < high
    model = Model(mlp(12, 2, 1), optimizer=ADAM)
    trainer(estimator, epochs=3).fit(model, loader(*torch.load(FIXTURES / "rows.pt"), batch_size=8))
    assert estimator.history.keys() == saved["history"].keys()
    assert estimator.history["est_train_error"] == pytest.approx(
        saved["history"]["est_train_error"]
    )
    assert_newest(estimator)


def test_a_metric_that_an_earlier_release_pickled_goes_on():
    metric = released()["metric"]  # Its test losses are 1 and 9.
    metric.update(torch.tensor([2.0]), torch.tensor([1.0]), torch.zeros(1))
    assert metric.compute()["test_error"] == pytest.approx(14 / 3)
