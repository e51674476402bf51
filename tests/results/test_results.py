"""What can be read after a fit."""

import matplotlib as mpl
import pytest
import sklearn.metrics
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import RandomSampler
from torchmetrics import R2Score
from torchmetrics.classification import BinaryAUROC, MulticlassAccuracy

from tests.support import (
    ADAM,
    MARKED_METHODS,
    METHODS,
    SGD,
    Model,
    classification,
    curve,
    fit,
    loader,
    mlp,
    regression,
)
from torch_gen_est import EstimateWarning, GeneralizationEstimator


@pytest.mark.parametrize("method", METHODS)
def test_rows_come_in_the_data_sets_order_and_add_up_to_the_logged_values(method):
    (x, y), model = regression(), Model()
    estimator = fit(model, loader(x, y, batch_size=16, shuffle=True), method, metrics=R2Score())
    rows, last = estimator.out_of_sample(), {k: v[-1] for k, v in estimator.history.items()}
    torch.testing.assert_close(rows.loss, (rows.prediction - y).square()[:, 0])
    assert last["est_test_error"] == pytest.approx(rows.loss.mean())
    assert last["est_test_error_se"] == pytest.approx(rows.loss.std() / 60**0.5)
    assert last["est_train_error"] == pytest.approx(F.mse_loss(model(x), y).item())
    assert last["est_gap"] == pytest.approx(last["est_test_error"] - last["est_train_error"])
    r2 = sklearn.metrics.r2_score(y, rows.prediction)
    assert last["est_test_r2_score"] == pytest.approx(r2, abs=1e-5)
    looked_up = estimator.out_of_sample([torch.stack([x[7], x[7] + 1]), y[[7, 7]]]).loss
    assert looked_up[0] == rows.loss[7]
    assert looked_up[1].isnan()


def test_repeated_rows_count_as_often_as_they_occur():
    (x, y), model, ids = regression(), Model(), torch.tensor([*range(60), 3, 3, 3, 8])
    estimator = fit(model, loader(x[ids], y[ids], batch_size=16, shuffle=True), "folds")
    assert curve(estimator)[-1] == pytest.approx(estimator.out_of_sample().loss.mean())
    train = F.mse_loss(model(x[ids]), y[ids]).item()
    assert estimator.history["est_train_error"][-1] == pytest.approx(train)


@pytest.mark.parametrize(
    "options", [{"ignore_index": 2}, {"weight": torch.tensor([1.0, 2.0, 5.0])}]
)
def test_the_errors_are_torchs_own_mean_over_all_rows(options):
    (x, y), loss = classification(), nn.CrossEntropyLoss(**options)
    model = Model(mlp(120, 4, 3), loss, ADAM)
    estimator = fit(model, loader(x, y, batch_size=16))
    assert curve(estimator)[-1] == pytest.approx(loss(estimator.out_of_sample().prediction, y))
    assert curve(estimator, "est_train_error")[-1] == pytest.approx(loss(model(x), y).item())


def test_a_black_box_that_shows_its_prediction_has_metrics_and_a_loss_for_each_row():
    class Showing(Model):
        def training_step(self, batch, batch_idx):
            prediction, target = self(batch[0]), batch[1]
            loss = (prediction - target).pow(4).mean()
            return {"loss": loss, "prediction": prediction, "target": target}

    x, y = regression()
    estimator = fit(Showing(optimizer=ADAM), loader(x, y, batch_size=16), metrics=R2Score())
    rows = estimator.out_of_sample()
    torch.testing.assert_close(rows.loss, (rows.prediction - y).pow(4)[:, 0])
    assert curve(estimator)[-1] == pytest.approx(rows.loss.mean().item(), rel=1e-5)
    r2 = estimator.summary()["test_r2_score"]
    assert r2.low < r2.value < r2.high
    assert r2.value == pytest.approx(sklearn.metrics.r2_score(y, rows.prediction), abs=1e-5)


def test_classification_metrics():
    x, y = classification()
    mine = MulticlassAccuracy(3, average="micro")
    metrics = {"accuracy": mine, "recall": MulticlassAccuracy(3, average=None)}
    estimator = fit(Model(mlp(120, 4, 3), F.cross_entropy), loader(x, y), metrics=metrics)
    guess = estimator.out_of_sample().prediction.argmax(1)
    assert estimator.history["est_test_accuracy"][-1] == pytest.approx((guess == y).float().mean())
    assert estimator.history["est_test_recall_2"][-1] == pytest.approx(
        (guess[y == 2] == 2).float().mean()
    )
    assert mine.update_count == 0

    y, model = (y == 0).float()[:, None], Model(loss=nn.BCEWithLogitsLoss())
    estimator = fit(model, loader(x, y), metrics=[BinaryAUROC()])
    auroc = sklearn.metrics.roc_auc_score(y, estimator.out_of_sample().prediction)
    assert estimator.history["est_test_binary_auroc"][-1] == pytest.approx(auroc)


def test_a_metric_that_does_not_fit_warns():
    with pytest.warns(EstimateWarning, match="MulticlassAccuracy failed"):
        fit(
            Model(mlp(120, 4, 3), F.cross_entropy),
            loader(*classification()),
            metrics=MulticlassAccuracy(7),
        )


def test_restore_best():
    (x, y), model = regression(), Model(optimizer=ADAM)
    estimator = fit(model, loader(x, y), epochs=30, restore_best=True)
    assert estimator.best_step == curve(estimator).argmin() + 1 < 30
    assert estimator.out_of_sample().loss.mean() == pytest.approx(curve(estimator).min())
    stopped = Model(optimizer=ADAM)
    fit(stopped, loader(x, y), epochs=estimator.best_step)
    torch.testing.assert_close(model.state_dict(), stopped.state_dict(), rtol=0, atol=0)


def test_plot():
    mpl.use("agg")
    estimator = fit(Model(), loader(*regression()))
    train, test, best = estimator.plot().get_lines()
    assert train.get_ydata().tolist() == estimator.history["est_train_error"]
    assert test.get_ydata().tolist() == estimator.history["est_test_error"]
    assert best.get_xdata()[0] == estimator.best_step


def test_before_a_fit_there_is_nothing_to_read():
    estimator = GeneralizationEstimator()
    assert (estimator.active_method, estimator.best_step) == (None, None)
    for read in (estimator.plot, estimator.out_of_sample):
        with pytest.raises(RuntimeError, match="Fit first"):
            read()


@pytest.mark.parametrize("method", MARKED_METHODS)
@pytest.mark.parametrize("task", ["regression", "classification"])
def test_memorised_noise_is_no_better_than_chance(method, task):
    x, net = torch.randn(150, 300), mlp(300, 3, 1)
    if task == "regression":
        y, model = torch.randn(150, 1), Model(net)
        chance = y.var(correction=0)
    else:
        y = (torch.arange(150) % 2).float()[:, None]
        model = Model(net, nn.BCEWithLogitsLoss(), lambda p: SGD(p, lr=1.0))
        chance = torch.tensor(2.0).log()
    estimator = fit(model, loader(x, y), method, epochs=60)
    assert estimator.history["est_train_error"][-1] < chance / 10
    assert (curve(estimator) > chance - 2 * curve(estimator, "est_test_error_se")).all()


def test_many_repeats_are_counted_under_a_sampler_with_replacement():
    x = (torch.rand(300, 3) < 0.15).float()
    y, model = x.sum(1, keepdim=True).square(), Model(mlp(3, 4, 1))
    data = loader(x, y, batch_size=50, sampler=RandomSampler(x, True, 3000))
    error = fit(model, data, epochs=1).history["est_train_error"][-1]
    assert error == pytest.approx(F.mse_loss(model(x), y).item(), rel=1e-4)
