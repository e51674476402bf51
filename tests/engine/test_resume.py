"""Checkpoints, and fits that follow one another."""

from functools import cache, partial
from itertools import islice
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.tuner import Tuner
from torch import nn

from tests import halves
from tests.retraining import cross_validate
from tests.support import (
    ADAM,
    METHODS,
    SGD,
    Model,
    curve,
    distance,
    fit,
    loader,
    regression,
    trainer,
)
from torch_gen_est import EstimateWarning, GeneralizationEstimator, UnsupportedSetupError

X, Y = regression()
MOMENTUM = partial(SGD, lr=0.03, momentum=0.8)


def data():
    return loader(X, Y, batch_size=20)


def saved(model, method="auto", epochs=3, **arguments):
    fit(model, data(), method, epochs, **arguments)
    model.trainer.save_checkpoint("saved.ckpt")
    return "saved.ckpt"


@cache
def plain_checkpoint():
    return Path(saved(Model())).read_bytes()


def saved_plainly():
    """As ``saved(Model())``, from one fit that the tests share."""
    Path("saved.ckpt").write_bytes(plain_checkpoint())
    return "saved.ckpt"


def resume(model, path, method="auto", rows=None, epochs=7, **arguments):
    estimator = GeneralizationEstimator(method, **arguments)
    trainer(estimator, epochs=epochs).fit(model, data() if rows is None else rows, ckpt_path=path)
    return estimator


@cache
def plain_curve(method):
    """The estimates of four epochs in one go, without momentum."""
    return curve(fit(Model(), data(), method))


@cache
def uninterrupted(method):
    """The model and the callback after seven epochs in one go."""
    model = Model(optimizer=MOMENTUM)
    return model, fit(model, data(), method, 7, restore_best=True)


@pytest.mark.parametrize(
    ("method", "epochs"), [("folds", 5), ("onsager", 1), ("paper", 5), ("auto", 5)]
)
def test_a_resumed_run_has_the_same_curve(method, epochs):
    (whole_model, whole), model = uninterrupted(method), Model(optimizer=MOMENTUM)
    estimator = GeneralizationEstimator(method, restore_best=True)
    checkpoint = ModelCheckpoint()
    trainer(estimator, checkpoint, epochs=epochs, enable_checkpointing=True).fit(model, data())
    resumed = resume(model, checkpoint.best_model_path, method, restore_best=True)
    assert distance(curve(resumed), curve(whole)) < 1e-6
    assert (resumed.best_step, resumed.active_method) == (whole.best_step, whole.active_method)
    torch.testing.assert_close(model.state_dict(), whole_model.state_dict())


def test_adam_with_batch_norm_and_groups_resumes():
    net = nn.Sequential(nn.Linear(120, 4, bias=False), nn.BatchNorm1d(4), nn.Linear(4, 1))
    model, groups = partial(Model, net, optimizer=ADAM), [index // 4 for index in range(60)]
    resumed = resume(model(), saved(model(), epochs=2, groups=groups), epochs=4, groups=groups)
    assert resumed.history == fit(model(), data(), epochs=4, groups=groups).history


@pytest.mark.filterwarnings("ignore:You're resuming from a checkpoint that ended before")
@pytest.mark.parametrize("method", [pytest.param("folds", marks=pytest.mark.sees_leak), "onsager"])
@pytest.mark.parametrize("step", [1, 4])
def test_a_run_resumed_in_mid_epoch_follows_the_batches_that_it_gets(method, step):
    """Lightning restarts the loader, so compare with runs that get those same batches."""
    checkpoint = ModelCheckpoint("steps", "{step}", every_n_train_steps=1, save_top_k=-1)
    run = trainer(GeneralizationEstimator(method), checkpoint, epochs=2, enable_checkpointing=True)
    run.fit(Model(optimizer=MOMENTUM), data())
    seen = (list(data()) * 2)[:step]

    class Recording(Model):
        def on_train_batch_start(self, batch, batch_idx):
            seen.append(batch)

    path = f"steps/step={step}.ckpt"
    resumed = resume(Recording(optimizer=MOMENTUM), path, method, epochs=3)
    assert curve(resumed)[-1] == pytest.approx(resumed.out_of_sample().loss.mean())
    if method == "folds":
        ids = [torch.cdist(batch[0], X).argmin(1) for batch in seen]
        epochs, folds = [ids[:3], ids[3:6], ids[6:]], resumed.out_of_sample().fold
        expected = cross_validate(Model().net, X, Y, folds, epochs, MOMENTUM)
        assert distance(curve(resumed), expected) < 1e-5
    elif step > 3:  # In the first epoch, a whole run would take the restart for repeated rows.
        whole = fit(
            Model(optimizer=MOMENTUM),
            Replay(seen),
            method,
            epochs=-1,
            every_n_steps=1,
            options={"max_steps": len(seen)},
        )
        assert distance(curve(resumed)[-1], curve(whole)[-1]) < 1e-6


class Replay:
    """Some batches in order, three to an epoch."""

    def __init__(self, batches):
        self.batches = iter(batches)

    def __len__(self):
        return 3

    def __iter__(self):
        return islice(self.batches, 3)


@pytest.mark.parametrize("method", METHODS)
def test_a_checkpoint_is_plain_data_without_training_rows(method):
    path = saved(Model(), method, epochs=2, restore_best=True)
    torch.load(path, weights_only=True)
    with open(path, "rb") as file:
        content = file.read()
    assert b"torch_gen_est" not in content
    assert not any(row[:4].numpy().tobytes() in content for row in X)
    assert Y[:4].numpy().tobytes() not in content
    assert isinstance(Model.load_from_checkpoint(path), Model)


def test_what_cannot_be_resumed_is_refused():
    path = saved_plainly()
    with pytest.raises(UnsupportedSetupError, match="other data: only 59 of its 60 rows"):
        resume(Model(), path, rows=loader(X[1:], Y[1:]))
    with pytest.raises(UnsupportedSetupError, match="other data: only 0 of"):
        resume(Model(), path, rows=loader(*regression(seed=1)))
    with pytest.raises(UnsupportedSetupError, match="began with folds=5"):
        resume(Model(), path, folds=3)
    with pytest.raises(UnsupportedSetupError, match="no state of an estimator with prefix 'cv_'"):
        resume(Model(), path, prefix="cv_")

    checkpoint = torch.load(path)
    (state,) = checkpoint["callbacks"].values()
    state["format"] += 1
    torch.save(checkpoint, path)
    with pytest.raises(UnsupportedSetupError, match="upgrade torch_gen_est"):
        resume(Model(), path)


def test_resuming_a_finished_run_restores_its_best_weights():
    estimator, checkpoint = GeneralizationEstimator(restore_best=True), ModelCheckpoint()
    first, second = Model(optimizer=ADAM), Model(optimizer=ADAM)
    trainer(estimator, checkpoint, epochs=7, enable_checkpointing=True).fit(first, data())
    assert resume(second, checkpoint.best_model_path, restore_best=True).best_step < 21
    torch.testing.assert_close(second.state_dict(), first.state_dict())


@pytest.mark.parametrize("method", METHODS)
def test_a_second_fit_goes_on_where_the_first_stopped(method):
    model = Model()
    fit(model, data(), method, epochs=2)
    second = fit(model, data(), method, epochs=2)
    assert distance(curve(second), plain_curve(method)) < 1e-6


@pytest.mark.sees_leak
def test_a_second_fit_starts_the_copies_optimizers_afresh_like_the_users():
    def twice(rows, *ours):
        model = halves.small(optimizer=ADAM)
        for _ in range(2):
            trainer(*ours, epochs=2).fit(model, rows)
        return model

    twice(halves.rows(), followed := halves.estimator())
    halves.assert_predicts(followed, halves.held_out(twice))


def test_a_second_fit_on_new_rows_or_a_new_model_starts_anew():
    model, estimator = Model(), GeneralizationEstimator()
    trainer(estimator).fit(model, data())
    first = estimator.history
    trainer(estimator).fit(Model(), data())
    assert estimator.history == first
    with pytest.warns(EstimateWarning, match="starts anew"):
        assert fit(model, loader(*regression(seed=1))).history["step"] == [1, 2, 3, 4]


def test_restore_best_cannot_reach_back_before_it_was_set():
    with pytest.warns(EstimateWarning, match="had no restore_best"):
        resumed = resume(Model(), saved_plainly(), epochs=4, restore_best=True)
    assert resumed.best_step > 9


def test_a_second_fit_from_other_trained_weights_is_not_silently_too_low():
    model = Model(optimizer=ADAM)
    fit(model, data(), epochs=8, restore_best=True)
    model.net[0].weight.data *= 0.5
    with pytest.warns(EstimateWarning, match="too low"):
        fit(model, data(), epochs=1)


def test_validate_test_and_predict_leave_the_results_alone():
    class Full(Model):
        def validation_step(self, batch, batch_idx):
            self.log("loss", self.training_step(batch, batch_idx))

        test_step = validation_step

        def predict_step(self, batch, batch_idx):
            return self(batch[0])

    path, model, estimator = saved(Full(), epochs=1), Full(), GeneralizationEstimator()
    run = trainer(estimator)
    run.fit(model, data())
    history = estimator.history
    (result,) = run.validate(model, data(), verbose=False)
    assert result["loss"] == pytest.approx(history["est_train_error"][-1])
    run.test(model, data(), ckpt_path=path, verbose=False)
    run.predict(model, data())
    assert estimator.history == history


def test_lr_find_comes_before_the_estimate():
    class Tunable(Model):
        lr = 0.1

        def configure_optimizers(self):
            return SGD(self.parameters(), lr=self.lr)

    model, estimator = Tunable(), GeneralizationEstimator()
    run = trainer(estimator)
    Tuner(run).lr_find(model, data(), max_lr=0.1, num_training=20)
    run.fit(model, data())
    direct = Tunable()
    direct.lr = model.lr
    assert distance(curve(estimator), curve(fit(direct, data()))) < 1e-6


def test_fast_dev_run():
    estimator = fit(Model(), data(), options={"fast_dev_run": True})
    assert estimator.history["step"] == [1]


def test_two_estimators_do_not_disturb_each_other():
    def both():
        return [GeneralizationEstimator(method, prefix=f"{method}_") for method in METHODS]

    run = trainer(*both(), epochs=2)
    run.fit(Model(), data())
    run.save_checkpoint("both.ckpt")
    estimators = both()
    trainer(*estimators).fit(Model(), data(), ckpt_path="both.ckpt")
    for method, estimator in zip(METHODS, estimators, strict=True):
        assert distance(curve(estimator, f"{method}_test_error"), plain_curve(method)) < 1e-6


def test_a_checkpoint_of_restored_weights_does_not_resume_the_last_steps_estimate():
    path = saved(Model(optimizer=ADAM), epochs=6, restore_best=True)
    with pytest.raises(UnsupportedSetupError, match="restore_best"):
        resume(Model(optimizer=ADAM), path)


def test_a_checkpoint_whose_weights_were_edited_is_refused():
    checkpoint = torch.load(saved_plainly())
    checkpoint["state_dict"]["net.0.weight"] *= 2
    torch.save(checkpoint, "edited.ckpt")
    with pytest.raises(UnsupportedSetupError, match="as it was written"):
        resume(Model(), "edited.ckpt", epochs=4)


def test_errors_of_another_loss_are_not_compared_across_a_resume():
    path = saved(Model(loss=nn.HuberLoss(delta=0.01)), "folds", restore_best=True)
    with pytest.warns(EstimateWarning, match="errors up to step 9 cannot be compared"):
        resumed = resume(Model(loss=nn.HuberLoss(delta=1.0)), path, "folds", restore_best=True)
    assert resumed.history["step"][int(curve(resumed).argmin())] <= 9 < resumed.best_step


def test_a_later_fit_that_needs_folds_is_told_to_start_over():
    model = Model()
    fit(model, data(), epochs=2)
    model.make_optimizer = ADAM
    with pytest.raises(UnsupportedSetupError, match="freshly initialised"):
        fit(model, data())


def test_a_complete_run_that_is_resumed_says_why_it_has_no_rows():
    resumed = resume(Model(), saved_plainly(), epochs=3)
    with pytest.raises(RuntimeError, match="at least one more step"):
        resumed.out_of_sample()


def test_a_resume_finds_its_rows_through_the_hook_before_the_transfer():
    class Halving(Model):
        def on_before_batch_transfer(self, batch, index):
            return [batch[0] / 2, batch[1]]

    resumed = resume(Halving(), saved(Halving(), "folds", epochs=1), "folds", epochs=2)
    plain = fit(Model(), loader(X / 2, Y, batch_size=20), "folds", epochs=2)
    assert distance(curve(resumed), curve(plain)) < 1e-6
