"""A probe that fails costs a feature and never the fit, and probing leaves nothing behind."""

import math
import threading
import warnings
from collections import deque
from functools import cache

import pytest
import torch
import torch.nn.functional as F
from lightning import Trainer
from torch.utils.checkpoint import checkpoint

from tests.black_box.steps import STEP, Stepper
from tests.support import ADAM, SGD, curve, distance, fit, loader, mlp, regression
from torch_gen_est import EstimateWarning, UnsupportedSetupError
from torch_gen_est.probe.setbacks import quietly
from torch_gen_est.scoring.losses import guesses

X, Y = regression(20, 4)


def squared(model, batch):
    batch[1].sum().item()  # The copies then run one by one, which is quicker in so short a fit.
    return F.mse_loss(model(batch[0]), batch[1])


def root(model, batch):
    return squared(model, batch).sqrt()


def fitted(step=squared, optimizer=ADAM, epochs=2, method="auto", **arguments):
    """The estimator, its start-up message and its warnings."""
    model, said = Stepper(step, mlp(4, 3, 1), optimizer), []
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        patch.setattr("torch_gen_est.callback.fit.rank_zero_info", said.append)
        estimator = fit(model, loader(X, Y), method, epochs, folds=2, **arguments)
    ours = [str(warning.message) for warning in caught if warning.category is EstimateWarning]
    return estimator, said[-1], " ".join(ours)


@cache
def sound_curve(step, epochs=2):
    return curve(fitted(step, epochs=epochs)[0])


def plant(monkeypatch, name):
    def broken(*args, **kwargs):
        raise KeyError("planted")

    monkeypatch.setattr(f"torch_gen_est.{name}", broken)


@pytest.mark.parametrize(
    ("name", "step", "epochs"),
    [
        ("first_batch._written_parameters", squared, 2),
        ("first_batch._bearable_sizes", squared, 2),
        ("first_batch._refers_to_places", squared, 2),
        ("study.converting_modules", squared, 2),
        ("study.without_mixup", squared, 2),
        ("study.recognise", squared, 2),
        ("study._reduction", root, 2),
        ("study._fails_without_gradients", squared, 2),
        ("study.warn_if_random", squared, 2),
        ("experiment.Experiment.survey", squared, 2),
        ("experiment.Experiment.keeps_batch", squared, 2),
        ("review.still_holds", squared, 4),
        ("review.converting_modules", squared, 4),
        ("review.warn_if_random", squared, 4),
        ("review.LossWitness", root, 2),
    ],
)
def test_a_bug_in_a_probe_is_named_and_the_estimate_stays(monkeypatch, name, step, epochs):
    expected = sound_curve(step, epochs)
    plant(monkeypatch, f"probe.{name}")
    estimator, message, warned = fitted(step, epochs=epochs)
    assert "failed (KeyError: 'planted')" in message + warned
    assert distance(curve(estimator), expected) < 1e-5


def test_failed_recognition_costs_the_given_loss_and_refuses_only_onsager(monkeypatch):
    plant(monkeypatch, "probe.study.recognise")
    _, message, warned = fitted(loss=lambda p, y: (p - y).abs())
    assert STEP in message
    assert "loss= is not used" in warned
    with pytest.raises(UnsupportedSetupError, match=r'(?s)planted.*method="folds"'):
        fitted(optimizer=SGD, method="onsager")


def test_a_step_that_rejects_made_up_predictions_is_a_black_box():
    def step(model, batch):
        loss = squared(model, batch)
        if loss > 20:
            raise OverflowError("implausible")
        return loss

    estimator, message, _ = fitted(step)
    assert "(OverflowError: implausible), so the step is followed as a black box" in message
    assert distance(curve(estimator), sound_curve(squared)) < 1e-5


@pytest.mark.parametrize("optimizer", [ADAM, SGD])
def test_reentrant_checkpointing_changes_nothing(optimizer):
    outside = torch.ones((), requires_grad=True)

    def step(model, batch):
        hidden = model.net[:2](batch[0])
        factor = 1 if type(model.trainer) is Trainer else outside
        return F.mse_loss(checkpoint(model.net[2], hidden, use_reentrant=True) * factor, batch[1])

    expected = curve(fitted(squared, optimizer, method="folds")[0])
    assert distance(curve(fitted(step, optimizer)[0]), expected) < 1e-5
    assert outside.grad is None


def test_a_bank_of_one_batch_is_flushed():
    def step(model, batch):
        bank = vars(model).setdefault("bank", deque(maxlen=len(X)))
        bank.extend(model(batch[0]) - batch[1])
        return torch.stack(list(bank)).square().mean()

    estimator, message, _ = fitted(step)
    assert "takes 20 rows only" in message
    assert distance(curve(estimator), sound_curve(squared)) < 1e-4


def test_quiet_blocks_silence_their_own_thread_and_may_end_in_any_order():
    entered, released = threading.Event(), threading.Event()

    def other():
        with quietly():
            entered.set()
            released.wait()
            warnings.warn("hidden", stacklevel=1)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before, thread = list(warnings.filters), threading.Thread(target=other)
        with quietly():
            thread.start()
            entered.wait()
        warnings.warn("heard", stacklevel=1)
        released.set()
        thread.join()
        assert warnings.filters == before
    assert [str(warning.message) for warning in caught] == ["heard"]


def test_no_nan_is_sent_to_lapack(monkeypatch):
    monkeypatch.setattr(torch.linalg, "lstsq", lambda *_: pytest.fail("LAPACK was called."))
    logits, slope = torch.eye(3), torch.full((3, 3), math.nan)
    assert list(guesses("logits", logits, torch.arange(3), slope))
