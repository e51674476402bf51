"""The copies as an ensemble, intervals, stratified folds, and pruning callbacks."""

import pickle
from functools import partial

import lightning as L
import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

from tests.support import (
    ADAM,
    MARKED_METHODS,
    Model,
    classification,
    curve,
    fit,
    loader,
    mlp,
    regression,
)
from tests.support import trainer as make_trainer
from torch_gen_est import Ensemble, EstimateWarning, GeneralizationEstimator, Tracker

X, Y = regression(100, 10)
FRESH_X, FRESH_Y = regression(3000, 10, seed=1)
KEY = "est_test_error"


def model(**arguments):
    return Model(mlp(10, 24, 1), optimizer=ADAM, **arguments)


def overfitting(net, loss):
    """A model that learns so fast that its errors on its own rows would give too narrow bars."""
    return Model(net, loss, partial(ADAM, lr=0.05))


def data():
    return loader(X, Y, batch_size=20)


@pytest.mark.parametrize("restore_best", [False, True])
@pytest.mark.sees_leak
def test_the_members_are_the_model_and_the_copies_of_that_step(restore_best):
    plain, followed = model(), model()
    estimator = fit(followed, data(), epochs=25, ensemble=True, restore_best=restore_best)
    make_trainer(epochs=estimator.best_step // 5 if restore_best else 25).fit(plain, data())
    ensemble, rows = estimator.ensemble(), estimator.out_of_sample()
    first, *copies = ensemble.members
    for each in (followed, first):
        torch.testing.assert_close(each.state_dict(), plain.state_dict(), rtol=0, atol=0)
    for fold, copy in enumerate(copies):
        held = rows.fold == fold
        torch.testing.assert_close(copy(X[held]), rows.prediction[held])
        assert (copy.net[0].weight - first.net[0].weight).std() > 0.15
    low, high = ensemble.predict_interval(FRESH_X, coverage=0.9)
    covered = ((low <= FRESH_Y) & (high >= FRESH_Y)).float().mean()
    assert abs(covered - 0.9) < 2 * (0.9 * 0.1 / len(X)) ** 0.5  # It varies with the training rows.
    assert F.mse_loss(ensemble(FRESH_X), FRESH_Y) < F.mse_loss(followed(FRESH_X), FRESH_Y)
    assert estimator.best_step < 125


def test_it_is_saved_and_survives_a_resume():
    whole = fit(model(), data(), epochs=4, ensemble=True).ensemble()
    saver = ModelCheckpoint("saved", "last")
    callbacks = GeneralizationEstimator(ensemble=True), saver
    make_trainer(*callbacks, epochs=2, enable_checkpointing=True).fit(model(), data())
    found = []
    for _ in range(2):  # The second time, the run is already complete.
        estimator, saver = GeneralizationEstimator(ensemble=True), ModelCheckpoint("saved", "last")
        saver._enable_version_counter = False
        run = make_trainer(estimator, saver, enable_checkpointing=True)
        run.fit(model(), data(), ckpt_path="saved/last.ckpt")
        found.append(estimator.ensemble())
    torch.save(whole.state_dict(), "state.pt")
    found.append(Ensemble.from_state_dict(model(), torch.load("state.pt", weights_only=True)))
    for ensemble in (*found, pickle.loads(pickle.dumps(whole))):
        torch.testing.assert_close(ensemble.predict_interval(X), whole.predict_interval(X))


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.sees_leak
def test_a_classifier_gives_sets_targets_and_probabilities(binary):
    (x, y), (fresh_x, fresh_y) = (classification(n, 10, 3 - binary, seed=n) for n in (300, 3000))
    loss = nn.BCEWithLogitsLoss() if binary else F.cross_entropy
    target = y.float()[:, None] if binary else y
    classifier = overfitting(mlp(10, 64, 1 if binary else 3, activation=nn.ReLU), loss)
    estimator = fit(classifier, loader(x, target, batch_size=60, shuffle=True), ensemble=True)
    rows, ensemble = estimator.out_of_sample(), estimator.ensemble()
    assert rows.target.equal(target)
    torch.testing.assert_close(F.nll_loss(rows.probabilities.log(), y, reduction="none"), rows.loss)
    assert len(pickle.loads(pickle.dumps(rows)).target) == len(rows[1]) == 300
    assert ensemble(x).shape == classifier(x).shape
    assert 0.86 < ensemble.predict_set(fresh_x).gather(1, fresh_y[:, None]).float().mean() < 0.97
    fresh_target = fresh_y.float()[:, None] if binary else fresh_y
    own, fresh = loss(classifier(x), target), loss(classifier(fresh_x), fresh_target)
    assert abs(rows.loss.mean() - fresh) < abs(rows.loss.mean() - own)


def test_a_black_box_gets_intervals_by_the_dict_or_by_calibrate():
    def rmse(prediction, target):
        return (prediction - target).square().mean().sqrt()

    def shown(prediction, target):
        return {"loss": rmse(prediction, target), "prediction": prediction, "target": target}

    with pytest.warns(EstimateWarning, match='"prediction": prediction.*calibrate'):
        ensemble = fit(model(loss=rmse), data(), ensemble=True).ensemble()
    with pytest.raises(RuntimeError, match="calibrate"):
        ensemble.predict_interval(X)
    expected = fit(model(loss=shown), data(), ensemble=True).ensemble().predict_interval(X)
    assert expected[0].isfinite().all()
    torch.testing.assert_close(ensemble.calibrate(X, Y).predict_interval(X), expected)
    with pytest.raises(RuntimeError, match="ensemble=True"):
        fit(model(), data(), epochs=1).ensemble()


def test_intervals_under_mixed_precision_are_those_of_full_precision():
    full, mixed = (
        fit(model(), data(), options={"precision": precision}, ensemble=True).ensemble()
        for precision in ("32-true", "bf16-mixed")
    )
    torch.testing.assert_close(
        mixed.predict_interval(X), full.predict_interval(X), atol=0.1, rtol=0
    )


@pytest.mark.filterwarnings("ignore:loss= is not the loss")
@pytest.mark.sees_leak
def test_a_log_rate_gives_no_interval_and_the_remedy_does():
    counts, fresh = (torch.poisson((2 + x[:, :1] / 3).exp()) for x in (X, FRESH_X))

    def ensemble(net, **options):
        loss = partial(F.poisson_nll_loss, **options)
        rows, given = loader(X, counts, batch_size=20), partial(loss, reduction="none")
        return fit(overfitting(net, loss), rows, epochs=20, ensemble=True, loss=given).ensemble()

    with pytest.warns(EstimateWarning, match="log_input=False"):
        log_rates = ensemble(mlp(10, 8, 1))
    with pytest.raises(RuntimeError, match="log_input=False"):
        log_rates.predict_interval(X)
    rates = ensemble(
        nn.Sequential(mlp(10, 32, 1, activation=nn.ReLU), nn.Softplus()), log_input=False
    )
    low, high = rates.predict_interval(FRESH_X)
    assert abs(((low <= fresh) & (fresh <= high)).float().mean() - 0.9) < 0.06


def test_a_tracker_gives_the_callbacks_ensemble():
    def step(net, batch):
        return F.mse_loss(net(batch[0]), batch[1])

    net = mlp(10, 24, 1)
    optimizer = ADAM(net.parameters())
    tracker = Tracker(net, optimizer, step, ensemble=True, restore_best=True)
    for _ in range(12):
        for batch in data():
            with tracker.batch(batch):
                optimizer.zero_grad()
                step(net, batch).backward()
                optimizer.step()
        tracker.end_epoch()
    tracker.restore_best()
    folds = tracker.out_of_sample([X, Y]).fold
    estimator = fit(model(), data(), epochs=12, folds=folds, ensemble=True, restore_best=True)
    assert tracker.best_step == estimator.best_step < 60
    assert tracker.error_interval() == estimator.error_interval()
    ours, theirs = tracker.ensemble(), estimator.ensemble()
    torch.testing.assert_close(ours.predict_interval(X), theirs.predict_interval(X))
    torch.testing.assert_close(ours.members[0](X), net(X))


@pytest.mark.parametrize("method", MARKED_METHODS)
def test_the_error_interval_holds_the_true_error(method):
    trained, (x, y) = Model(), regression(3000, seed=1)
    estimator = fit(trained, loader(*regression()), method, epochs=10)
    (low, high), narrow = estimator.error_interval(), estimator.error_interval(coverage=0.5)
    assert 0 < low < narrow[0] < curve(estimator)[-1] < narrow[1] < high < 4 * low
    assert low < F.mse_loss(trained(x), y) < high


@pytest.mark.sees_leak
def test_the_error_interval_of_a_negative_loss():
    shifted = Model(mlp(120, 8, 1), lambda p, y: (p - y).abs().pow(1.5).mean() - 5, ADAM)
    low, high = fit(shifted, loader(*regression(400), batch_size=40)).error_interval()
    x, y = regression(3000, seed=1)
    assert low < shifted.criterion(shifted(x), y) < high < -4


@pytest.mark.parametrize("black_box", [False, True])
def test_ten_positives_go_two_to_a_fold(black_box):
    def focal(logits, y):
        losses = F.binary_cross_entropy_with_logits(logits, y, reduction="none")
        return ((1 - (-losses).exp()) * losses).mean()

    y = (torch.arange(100) < 10).float()[:, None]
    classifier = model(loss=focal if black_box else nn.BCEWithLogitsLoss())
    rows = loader(X, y, batch_size=8, shuffle=True)
    folds = fit(classifier, rows, epochs=1, target=1 if black_box else None).out_of_sample().fold
    assert folds[:10].bincount().tolist() == [2] * 5
    assert folds.bincount().tolist() == [20] * 5


def test_a_callback_that_reads_only_after_validation_is_fed():
    class Pruning(L.Callback):
        def __init__(self):
            self.monitor, self.seen = KEY, []

        def on_validation_end(self, trainer, module):
            self.seen.append(trainer.callback_metrics[self.monitor].item())

    estimator, pruning = GeneralizationEstimator(), Pruning()
    make_trainer(pruning, estimator).fit(model(), data())
    assert pruning.seen == pytest.approx(estimator.history[KEY])
