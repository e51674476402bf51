"""The figures that ``summary()`` gives, against fresh rows and the members themselves."""

import math
import pickle

import pytest
import torch
import torch.nn.functional as F
from torchmetrics import MeanAbsoluteError
from torchmetrics.classification import BinaryRecall, MulticlassAccuracy

from tests.support import (
    ADAM,
    Model,
    any_regime,
    classification,
    curve,
    fit,
    loader,
    mlp,
    regression,
)
from torch_gen_est import EstimateWarning

X, Y = regression(200, 30)
FRESH_X, FRESH_Y = regression(4000, 30, seed=1)


@pytest.fixture(autouse=True)
def _few_resamples(monkeypatch):
    monkeypatch.setattr("torch_gen_est.results.bootstrap._RESAMPLES", 150)


def regressor(loss=F.mse_loss):
    return Model(mlp(30, 32, 1), loss, lambda p: torch.optim.Adam(p, 0.02))


@pytest.mark.sees_leak
@torch.no_grad()
def test_each_interval_holds_the_truth_and_the_ensembles_figure_is_its_own():
    model = regressor()
    with torch.enable_grad():
        metrics = {"mae": MeanAbsoluteError()}
        estimator = fit(model, loader(X, Y), epochs=60, ensemble=True, metrics=metrics)
    summary, ensemble, rows = estimator.summary(), estimator.ensemble(), estimator.out_of_sample()
    truths = {
        "test_error": F.mse_loss(model(FRESH_X), FRESH_Y),
        "test_mae": F.l1_loss(model(FRESH_X), FRESH_Y),
        "ensemble_test_error": F.mse_loss(ensemble(FRESH_X), FRESH_Y),
    }
    assert set(summary) == {*truths, "train_error"}
    for name, truth in truths.items():
        assert summary[name].low < truth < summary[name].high < 3 * summary[name].low
    assert summary["train_error"] == pytest.approx([float(F.mse_loss(model(X), Y))] * 3, rel=1e-3)
    assert summary["test_error"][1:] == estimator.error_interval()

    variance = torch.stack([member(X) for member in ensemble.members]).var(0, correction=0).mean()
    gain = summary["test_error"].value - summary["ensemble_test_error"].value
    assert gain == pytest.approx(float(variance), rel=1e-4)

    # The mean absolute error has a standard error in closed form, which is widened by 1.5.
    spread = (rows.prediction - Y).abs().std() / math.sqrt(len(Y))
    width = summary["test_mae"].high - summary["test_mae"].low
    assert width == pytest.approx(2 * 1.96 * 1.5 * float(spread), rel=0.2)

    assert "Weights of the last step, 60" in str(summary)
    assert f"best step was {estimator.best_step}" in str(summary)
    assert ", ".join(f"{rows.loss[rows.fold == k].mean():.4g}" for k in range(5)) in str(summary)
    assert str(pickle.loads(pickle.dumps(summary))) == str(summary)


# Where members that have overfitted are averaged as probabilities, the gain is understated by about
# a quarter, as the manual says. That case is left out.
@pytest.mark.parametrize(
    ("averaged", "epochs"), [("logits", 3), ("logits", 40), ("probabilities", 3)]
)
def test_a_classifiers_gain_is_near_that_on_fresh_rows(averaged, epochs):
    class Classifier(Model):
        def forward(self, x):
            return self.net(x) if averaged == "logits" else self.net(x).softmax(1)

        def training_step(self, batch, batch_idx):
            return F.cross_entropy(self.net(batch[0]), batch[1])

    (x, y), (fresh_x, fresh_y) = classification(200, 12), classification(4000, 12, seed=1)
    model = Classifier(mlp(12, 16, 3), optimizer=lambda p: torch.optim.Adam(p, 0.05))
    estimator = fit(model, loader(x, y), epochs=epochs, ensemble=True)
    summary, ensemble = estimator.summary(), estimator.ensemble().requires_grad_(False)
    members = [F.cross_entropy(member.net(fresh_x), fresh_y) for member in ensemble.members]
    logits = ensemble(fresh_x) if averaged == "logits" else ensemble(fresh_x).log()
    truth = sum(members) / len(members) - F.cross_entropy(logits, fresh_y)
    gain = summary["test_error"].value - summary["ensemble_test_error"].value
    assert gain == pytest.approx(float(truth), rel=0.3)


def test_copies_of_a_row_in_one_group_do_not_narrow_a_metrics_interval():
    def width(copies):
        x, y = (part[:40].repeat(copies, 1) for part in (X, Y))
        x = x + 1e-3 * torch.randn_like(x)
        options = {"groups": list(range(40)) * copies} if copies > 1 else {}
        estimator = fit(regressor(), loader(x, y), epochs=1, metrics=MeanAbsoluteError(), **options)
        _, low, high = estimator.summary()["test_mean_absolute_error"]
        return high - low

    assert width(9) == pytest.approx(width(1), rel=0.3)


def test_a_perfect_score_has_an_interval_below_it():
    y = torch.arange(60) % 2
    x = 5.0 * F.one_hot(y) + 0.1 * torch.randn(60, 2)
    model = Model(mlp(2, 2), F.cross_entropy, lambda p: torch.optim.Adam(p, 0.5))
    estimator = fit(model, loader(x, y), metrics={"hits": MulticlassAccuracy(2)})
    assert estimator.summary()["test_hits"] == pytest.approx((1, (1 + 30 / 39) / 2, 1))


@pytest.mark.parametrize("logits", [1, 2])
def test_the_interval_of_a_rare_classs_recall_goes_by_the_rows_of_that_class(logits):
    y = (torch.arange(100) < 10).long()
    x = 5.0 * F.one_hot(y) + 0.1 * torch.randn(100, 2)
    loss, target = F.cross_entropy, y
    if logits == 1:
        loss, target = F.binary_cross_entropy_with_logits, y.float()[:, None]
    model = Model(mlp(2, logits), loss, lambda p: torch.optim.Adam(p, 0.5))
    estimator = fit(model, loader(x, target), epochs=8, metrics={"recall": BinaryRecall()})
    # Wilson's bound for no miss among n is n / (n + 1.96²), and five folds divide n by 2.25.
    wilson = 10 / 2.25 / (10 / 2.25 + 1.96**2)
    assert estimator.summary()["test_recall"] == pytest.approx((1, wilson, 1), abs=0.02)


def test_what_validation_logged_is_printed():
    class Validating(Model):
        def validation_step(self, batch, batch_idx):
            self.log("val_mae", F.l1_loss(self(batch[0]), batch[1]))

    estimator = fit(Validating(mlp(30, 1), optimizer=ADAM), loader(X, Y), epochs=1, validate=True)
    assert f"val_mae {curve(estimator, 'est_val_mae')[-1]:.4g}" in str(estimator.summary())


def test_a_black_box_has_its_errors_and_says_why_its_ensemble_has_none():
    model = regressor(lambda p, y: F.mse_loss(p, y).sqrt())
    with pytest.warns(EstimateWarning, match="loss="):  # noqa: PT031
        estimator = fit(model, loader(X, Y), epochs=2, ensemble=True)
        summary = estimator.summary()
    assert summary["test_error"].value == curve(estimator)[-1]
    assert math.isnan(summary["ensemble_test_error"].value)
    assert "ensemble_test_error is NaN" in str(summary)


@any_regime
def test_under_onsager_it_names_the_method_and_the_restored_step():
    estimator = fit(Model(), loader(*regression()), "onsager", restore_best=True)
    summary = estimator.summary()
    assert summary["test_error"].value == curve(estimator).min()
    assert f"best step, {estimator.best_step} (lowest est_test_error)" in str(summary)
    assert "Method: onsager." in str(summary)
