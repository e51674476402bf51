"""Trainer options that change the arithmetic."""

from functools import cache, partial

import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision
from torch.utils.data import DataLoader, TensorDataset

from tests.many_folds import cross_validate_at_once
from tests.retraining import Batches, cross_validate
from tests.support import (
    MARKED_METHODS,
    METHODS,
    SGD,
    Model,
    curve,
    distance,
    fit,
    loader,
    mlp,
    regression,
)

every_method = pytest.mark.parametrize("method", METHODS)
X, Y = regression()
MOMENTUM = partial(SGD, lr=0.04, momentum=0.7)


@cache
def run(method, batch_size=None, model=Model, epochs=4, rows=60, **options):
    data = loader(X[:rows], Y[:rows], batch_size=batch_size)
    # These folds are the same in a part of the rows as in all, and even in every batch.
    folds = torch.arange(rows) % 5 if method == "folds" else 5
    return curve(fit(model(optimizer=MOMENTUM), data, method, epochs, options, folds=folds))


@every_method
def test_two_accumulated_halves_are_one_whole(method):
    assert distance(run(method, 30, accumulate_grad_batches=2), run(method)) < 1e-4


@every_method
def test_a_short_last_window_is_a_half_step(method):
    class Halved(Model):
        def training_step(self, batch, batch_idx):
            return super().training_step(batch, batch_idx) / (1 + batch_idx)

    accumulated = run(method, 20, accumulate_grad_batches=2)
    assert distance(accumulated, run(method, 40, Halved)) < 1e-4


@every_method
def test_double_precision(method):
    # Rows hash differently in double precision, so pin the folds.
    groups = [row % 5 for row in range(60)] if method == "folds" else None
    double = fit(Model(), loader(X, Y), method, 2, {"precision": "64-true"}, groups=groups)
    single = fit(Model(), loader(X, Y), method, 2, groups=groups)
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
    [*((method, "limit_train_batches") for method in METHODS), ("folds", "overfit_batches")],
)
def test_only_the_rows_that_training_uses_count(method, option):
    limited = run(method, 20, limit_val_batches=0, **{option: 2})
    assert distance(limited, run(method, 20, rows=40)) < 1e-5


@pytest.mark.parametrize("method", MARKED_METHODS)
def test_a_different_part_of_the_data_in_each_epoch(method):
    batches, optimizer = Batches(60, 10), partial(SGD, lr=0.02)
    data = DataLoader(TensorDataset(X, Y), batch_sampler=batches)
    estimator = fit(Model(optimizer=optimizer), data, method, 30, {"limit_train_batches": 2})
    epochs = [epoch[:2] for epoch in batches.epochs[:30]]
    if method == "folds":
        folds = estimator.out_of_sample().fold
        expected = cross_validate(mlp(120, 4, 1), X, Y, folds, epochs, optimizer, waits=True)
    else:
        expected = cross_validate_at_once(mlp(120, 4, 1), X, Y, torch.arange(60), epochs, optimizer)
    assert distance(curve(estimator)[-1], expected[-1]) < (1e-5 if method == "folds" else 0.1)


@pytest.mark.parametrize("skipped", [0, 2])
@every_method
def test_a_step_that_returns_none_trains_nothing(method, skipped):
    class Skipping(Model):
        def training_step(self, batch, batch_idx):
            odd = self.current_epoch % 3 == skipped
            return None if odd else super().training_step(batch, batch_idx)

    with_gaps = run(method, model=Skipping, epochs=6)
    assert distance(with_gaps[-1], run(method)[-1]) < 1e-5


@every_method
def test_anomaly_detection_is_left_to_the_users_own_steps(method):
    class Checked(Model):
        def on_train_batch_end(self, *_):
            assert torch.is_anomaly_enabled()

    assert run(method, model=Checked, epochs=2, detect_anomaly=True).equal(run(method)[:2])
