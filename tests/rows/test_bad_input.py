"""Awkward data gives a finite estimate or a clear error, and bad arguments fail at once."""

import math
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import R2Score

from tests.support import METHODS, SGD, Model, any_regime, curve, fit, loader, mlp, regression
from torch_gen_est import GeneralizationEstimator, UnsupportedSetupError

X, Y = regression(30, 8)
AWKWARD = {
    "zero rows": torch.cat([torch.zeros(3, 8), X[3:]]),
    "all zero": torch.zeros(30, 8),
    "constant columns": torch.cat([X[:, :4], torch.ones(30, 2), torch.zeros(30, 2)], dim=1),
    "repeated columns": X[:, :1].repeat(1, 8),
    "one feature": X[:, :1],
    "unscaled": X * torch.logspace(-6, 1, 8),
    "uncentred": X + 10,
    "integers": (3 * X).long(),
    "three rows": X[:3],
}


class Casting(Model):
    def forward(self, x):
        return self.net(x.float())


@any_regime
@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize(  # To the Onsager methods, a bias is one more feature.
    ("method", "bias"), [("folds", True), ("onsager", True), ("paper", False)]
)
def test_awkward_features(name, method, bias):
    x = AWKWARD[name]
    model = Casting(mlp(x.shape[1], 3, 1, bias=bias), optimizer=partial(SGD, lr=1e-3))
    estimator = fit(model, loader(x, Y[: len(x)]), method, epochs=3)
    assert curve(estimator).isfinite().all()
    assert estimator.history["est_train_error"][-1] == pytest.approx(
        (model(x) - Y[: len(x)]).square().mean().item(), rel=1e-5
    )


@any_regime
@pytest.mark.parametrize("method", [*METHODS, "auto"])
def test_batches_of_one(method):
    model = Model(mlp(8, 3, 1), optimizer=partial(SGD, lr=0.01))
    estimator = fit(model, loader(X[:9], Y[:9], batch_size=1), method, 2, every_n_steps=1)
    assert curve(estimator).isfinite().all()
    assert len(curve(estimator)) == 18


def test_a_single_row_cannot_be_cross_validated():
    with pytest.raises(UnsupportedSetupError, match="single distinct row"):
        fit(Model(mlp(8, 3, 1)), loader(X[:1], Y[:1]))


@pytest.mark.filterwarnings("ignore:Total length of")
def test_an_empty_data_set():
    with pytest.raises(UnsupportedSetupError, match="no rows"):
        fit(Model(), DataLoader(TensorDataset(X[:0], Y[:0]), 4))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        (0, torch.nan, r"batch\[0\] holds nan at row 17 of the data set, column 0"),
        (1, -torch.inf, r"batch\[1\] holds -inf at row 17 of the data set, column 0"),
    ],
)
def test_a_value_that_is_not_finite_is_located(method, field, value, message):
    tensors, model = [X.clone(), Y.clone()], Model(mlp(8, 3, 1))
    tensors[field][17, 0] = value
    with pytest.raises(UnsupportedSetupError, match=message):
        fit(model, loader(*tensors, batch_size=7, shuffle=True), method)
    assert all(parameter.isfinite().all() for parameter in model.parameters())


@pytest.mark.parametrize(
    "arguments",
    [
        {"method": "cv"},
        {"folds": 1},
        {"folds": 2.5},
        {"folds": True},
        {"folds": [1, 1]},
        {"folds": [0, -1]},
        {"folds": torch.tensor([0, 0.5])},
        {"folds": [0, math.nan]},
        {"folds": [True, False]},
        {"folds": type("KFold", (), {"get_n_splits": None})()},
        {"folds": [0, 1], "method": "onsager"},
        {"seed": -1},
        {"loss": "mse"},
        {"loss": nn.MSELoss()},
        {"target": 1.0},
        {"groups": 1.5},
        {"groups": 2, "method": "onsager"},
        {"metrics": ["accuracy"]},
        {"metrics": [R2Score(), R2Score()]},
        {"every_n_steps": 0},
        {"restore_best": "no"},
        {"on_unsupported": "ignore"},
        {"prefix": None},
        {"max_memory": "lots"},
        {"max_memory": -1},
        {"blocks": 1},
        {"blocks": 4, "method": "folds"},
        {"tracked_rows": 0},
    ],
    ids=lambda arguments: next(iter(arguments)),
)
def test_bad_arguments_are_named_when_the_callback_is_built(arguments):
    with pytest.raises((TypeError, ValueError), match=next(iter(arguments)).removesuffix("s")):
        GeneralizationEstimator(**arguments)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("limit", ["1kB", "40kB"])
def test_too_little_memory_is_refused_at_once(method, limit):
    model = Model()
    with pytest.raises(UnsupportedSetupError, match="max_memory"):
        fit(model, loader(*regression()), method, max_memory=limit)
    assert model.trainer.global_step <= 1
