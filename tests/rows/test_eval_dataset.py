"""Held-out rows come from ``eval_dataset=``, while the copies train on augmented ones."""

import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, Subset, TensorDataset

from tests.support import ADAM, Model, curve, fit, mlp, regression
from torch_gen_est import UnsupportedSetupError

X, Y = regression(200, 5, noise=0.2)
CLEAN = TensorDataset(X, Y)


class Noisy(TensorDataset):
    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + torch.randn_like(x), y


def run(data, epochs=1, **arguments):
    model = Model(mlp(5, 8, 1), optimizer=ADAM)
    return fit(model, DataLoader(data, 50, shuffle=True), epochs=epochs, **arguments), model


def test_the_estimate_is_the_error_on_clean_rows():
    x, y = regression(4000, 5, seed=1, noise=0.2)
    estimator, model = run(Subset(Noisy(X, Y), range(10, 200)), 10, eval_dataset=CLEAN)
    assert curve(estimator)[-1] == pytest.approx(F.mse_loss(model(x), y).item(), rel=0.2)
    on_clean_rows = F.mse_loss(model(X[10:]), Y[10:]).item()
    assert curve(estimator, "est_train_error")[-1] == pytest.approx(on_clean_rows)
    assert "augmented" not in str(estimator.summary())


def test_without_it_the_summary_says_that_the_rows_are_augmented():
    assert "The figure is for augmented rows" in str(run(Noisy(X, Y))[0].summary())


@pytest.mark.parametrize("other", [Subset(CLEAN, range(150)), TensorDataset(X.flip(0), Y.flip(0))])
def test_other_rows_are_refused(other):
    with pytest.raises(UnsupportedSetupError, match="the same rows in the same order"):
        run(Noisy(X, Y), eval_dataset=other)
