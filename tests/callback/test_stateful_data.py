"""Reading a data set may change it. The user's training must not notice that we read it too."""

import random
from functools import cache
from itertools import cycle

import lightning as L
import numpy as np
import pytest
import torch
from torch.nn.utils import parameters_to_vector
from torch.utils.data import DataLoader, Dataset

from tests.support import ADAM, Model, curve, mlp, regression, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator
from torch_gen_est.base import limits
from torch_gen_est.rows.twin import twin_of

X, Y = regression(24, 3)


def noisy(index):
    return X[index] + 0.1 * torch.randn(3), Y[index]


class Rows(Dataset):
    def __len__(self):
        return len(X)


class Cached(Rows):
    def __init__(self):
        self.items = {}

    def __getitem__(self, index):
        if index not in self.items:
            self.items[index] = noisy(index)
        return self.items[index]


class Wrapped(Rows):
    def __init__(self):
        self.inner = Cached()

    def __getitem__(self, index):
        return self.inner[index]


class Memoised(Rows):
    @cache  # noqa: B019
    def __getitem__(self, index):
        return noisy(index)


class FlippedInPlace(Rows):
    def __init__(self):
        self.x = X.numpy().copy()

    def __getitem__(self, index):
        if random.random() < 0.5:
            self.x[index] *= -1
        return self.x[index], Y[index]


class Cycling(Rows):
    def __init__(self):
        self.shifts = cycle([0.0, 0.1, 0.2, 0.3, 0.4])

    def __getitem__(self, index):
        return X[index] + next(self.shifts), Y[index]


def weights_after(dataset, *callbacks):
    L.seed_everything(0, verbose=False)
    model = Model(mlp(3, 1), optimizer=ADAM)
    trainer(*callbacks, epochs=3).fit(model, DataLoader(dataset, 8, shuffle=True))
    return parameters_to_vector(model.parameters())


@pytest.mark.parametrize("kind", [Cached, Wrapped, Memoised, FlippedInPlace])
@pytest.mark.parametrize("folds", [2, np.arange(24) % 2], ids=["planned", "given"])
def test_training_is_bit_identical(kind, folds):
    estimator = GeneralizationEstimator(folds=folds)
    assert weights_after(kind(), estimator).equal(weights_after(kind()))
    assert estimator.out_of_sample().loss.mean() == pytest.approx(curve(estimator)[-1])


def test_items_that_depend_on_the_order_of_reading_stay_the_same_and_are_reported():
    with pytest.warns(EstimateWarning, match="order in which they are read"):
        watched = weights_after(Cycling(), GeneralizationEstimator(folds=2))
    assert watched.equal(weights_after(Cycling()))


def test_a_global_cache_of_random_items_is_reported():
    load = cache(noisy)

    class Global(Rows):
        def __getitem__(self, index):
            return load(index)

    with pytest.warns(EstimateWarning, match="as in a global cache"):
        weights_after(Global(), GeneralizationEstimator(folds=2))


def test_a_twin_shares_files_generators_and_what_is_too_large(monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES_OF_A_TWIN", 100)
    rows = Rows()
    with open("file", "w") as rows.file:
        rows.generator, rows.small, rows.large = random.Random(), np.zeros(3), np.zeros(100)
        with twin_of(rows) as twin:
            shared = {name for name, value in vars(twin).items() if value is vars(rows)[name]}
    assert shared == {"file", "generator", "large"}
