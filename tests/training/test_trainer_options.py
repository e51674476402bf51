"""Trainer options that change the arithmetic."""

from functools import cache, partial

import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision
from torch.utils.data import DataLoader, TensorDataset

from tests.halves import assert_followed, assert_predicts, estimator, held_out_twins, small, twins
from tests.many_folds import cross_validate_at_once
from tests.retraining import Batches, cross_validate
from tests.support import (
    MARKED_METHODS,
    SGD,
    Model,
    curve,
    distance,
    fit,
    loader,
    mlp,
    regression,
    trainer,
)
from torch_gen_est import EstimateWarning

every_method = pytest.mark.parametrize("method", ["folds", "onsager"])
X, Y = regression()
MOMENTUM = partial(SGD, lr=0.04, momentum=0.7)


@cache
def run(method, batch_size=None, model=Model, epochs=4, rows=60, **options):
    data = loader(X[:rows], Y[:rows], batch_size=batch_size)
    # These folds are the same in a part of the rows as in all.
    folds = torch.arange(rows) % 5 if method == "folds" else 5
    return curve(fit(model(optimizer=MOMENTUM), data, method, epochs, options, folds=folds))


@pytest.mark.sees_leak
def test_accumulation_with_a_short_last_window_and_clipping():
    assert_followed(small, accumulate_grad_batches=2, gradient_clip_val=0.3)


@pytest.mark.parametrize("method", ["onsager", "paper"])
def test_two_accumulated_halves_are_one_whole(method):
    assert distance(run(method, 30, accumulate_grad_batches=2), run(method)) < 1e-4


def test_a_short_last_window_is_a_half_step():
    class Halved(Model):
        def training_step(self, batch, batch_idx):
            return super().training_step(batch, batch_idx) / (1 + batch_idx)

    accumulated = run("onsager", 20, accumulate_grad_batches=2)
    assert distance(accumulated, run("onsager", 40, Halved)) < 1e-4


@every_method
def test_double_precision(method):
    double = fit(Model(), loader(X, Y), method, 2, {"precision": "64-true"})
    single = fit(Model(), loader(X, Y), method, 2)
    assert double.out_of_sample().prediction.dtype == torch.float64
    assert distance(curve(double), curve(single)) < 1e-5


@every_method
def test_bfloat16(method):
    assert 0 < distance(run(method, 20, precision="bf16-mixed"), run(method, 20)) < 0.05


@every_method
def test_a_gradient_scaler_and_the_steps_that_it_skips(method):
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**20)
    scaled = run(method, epochs=12, plugins=MixedPrecision("16-mixed", "cpu", scaler))
    skipped = round(20 - torch.tensor(scaler.get_scale()).log2().item())
    assert 0 < skipped < 6
    assert distance(scaled[skipped:], run(method, epochs=12 - skipped)) < 0.01


@pytest.mark.parametrize(
    ("method", "option"),
    [("onsager", "limit_train_batches"), ("folds", "overfit_batches")],
)
def test_only_the_rows_that_training_uses_count(method, option):
    limited = run(method, 20, limit_val_batches=0, **{option: 2})
    assert distance(limited, run(method, 20, rows=40)) < 1e-5


@pytest.mark.parametrize("method", MARKED_METHODS[:2])
def test_a_different_part_of_the_data_in_each_epoch(method):
    batches, optimizer = Batches(60, 10), partial(SGD, lr=0.02)
    data = DataLoader(TensorDataset(X, Y), batch_sampler=batches)
    followed = fit(Model(optimizer=optimizer), data, method, 12, {"limit_train_batches": 2})
    epochs = [epoch[:2] for epoch in batches.epochs[:12]]
    if method == "folds":
        folds = followed.out_of_sample().fold
        expected = cross_validate(mlp(120, 4, 1), X, Y, folds, epochs, optimizer)
    else:
        expected = cross_validate_at_once(mlp(120, 4, 1), X, Y, torch.arange(60), epochs, optimizer)
    assert distance(curve(followed)[-1], expected[-1]) < (1e-5 if method == "folds" else 0.1)


@pytest.mark.parametrize("skipped", [0, 2])
@pytest.mark.filterwarnings("ignore:`training_step` returned `None`")
@pytest.mark.sees_leak
def test_a_step_that_returns_none_trains_nothing(skipped):
    class Skipping(Model):
        def training_step(self, batch, batch_idx):
            odd = self.current_epoch % 3 == skipped
            return None if odd else super().training_step(batch, batch_idx)

    assert distance(run("onsager", model=Skipping, epochs=6)[-1], run("onsager")[-1]) < 1e-5

    def train(data, *ours):
        trainer(*ours, epochs=5).fit(model := small(Skipping), data)
        return model

    train(twins(), followed := estimator())
    assert_predicts(followed, held_out_twins(train))
    assert followed.history["step"][-1] == 15


@pytest.mark.filterwarnings("ignore:`training_step` returned `None`")
def test_a_step_that_never_returns_a_loss_warns():
    with pytest.warns(EstimateWarning, match="No step returned a loss"):
        fit(type("Idle", (Model,), {"training_step": lambda *_: None})(), loader(X, Y))


@every_method
def test_anomaly_detection_is_left_to_the_users_own_steps(method):
    class Checked(Model):
        def on_train_batch_end(self, *_):
            assert torch.is_anomaly_enabled()

    assert run(method, model=Checked, epochs=2, detect_anomaly=True).equal(run(method)[:2])


@pytest.mark.sees_leak
def test_a_copy_whose_scaled_gradient_overflows_skips_that_step_alone():
    class Overflowing(Model):
        def training_step(self, batch, batch_idx):
            self.overflows = self.global_step == 4 and bool((batch[0] == odd_row).all())
            return super().training_step(batch, batch_idx)

        def on_after_backward(self):
            self.net[0].weight.grad *= torch.inf if self.overflows else 1

    def train(data, *ours):
        plugin = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=4.0))
        plugin.autocast_context_manager = partial(torch.autocast, "cpu", enabled=False)
        trainer(*ours, epochs=2, plugins=plugin).fit(model := small(Overflowing), data)
        return model

    odd_row = twins().dataset[1][0]
    train(twins(), followed := estimator())
    assert_predicts(followed, held_out_twins(train))
