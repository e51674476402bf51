"""Modules and loaders as people write them all give one estimate."""

import pickle
import threading
from collections import namedtuple
from dataclasses import dataclass
from functools import cache

import lightning as L
import pytest
import pytorch_lightning as pl
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, IterableDataset, TensorDataset

from tests.support import QUIET, SGD, Model, curve, distance, fit, loader, mlp, regression, trainer
from torch_gen_est import GeneralizationEstimator, Tracker

X, Y = regression()
Pair = namedtuple("Pair", "inputs target")


@dataclass(frozen=True)
class Record:
    inputs: torch.Tensor
    target: torch.Tensor


class Stream(IterableDataset):
    def __iter__(self):
        return zip(X, Y, strict=True)


@pytest.fixture(params=["folds", "onsager"])
def method(request):
    return request.param


@cache
def plain_curve(method):
    return curve(fit(Model(), loader(X, Y), method))


@pytest.fixture
def expected(method):
    return plain_curve(method)


def unpacking(unpack):
    class Unpacking(Model):
        def training_step(self, batch, batch_idx):
            return super().training_step(unpack(batch), batch_idx)

    return Unpacking()


def rows(make):
    return DataLoader([make(x, y) for x, y in zip(X, Y, strict=True)], 60, shuffle=True)


BATCHES = {
    "dict": (rows(lambda x, y: {"x": x, "y": y}), lambda b: (b["x"], b["y"])),
    "nested": (rows(lambda x, y: ({"x": x}, [y])), lambda b: (b[0]["x"], b[1][0])),
    "named tuple": (rows(Pair), lambda b: (b.inputs, b.target)),
    "images": (rows(lambda x, y: (x.view(1, 10, 12), y)), lambda b: (b[0].flatten(1), b[1])),
    "list of batches": (DataLoader([(X, Y)], batch_size=None), tuple),
    "batch of one batch": (DataLoader([(X, Y)]), lambda b: (b[0][0], b[1][0])),
    "sampler makes batches": (
        DataLoader(TensorDataset(X, Y), None, sampler=BatchSampler(range(60), 60, False)),
        tuple,
    ),
    "items of several rows": (
        DataLoader(
            list(zip(X.split(10), Y.split(10), strict=True)),
            6,
            collate_fn=lambda items: [torch.cat(part) for part in zip(*items, strict=True)],
        ),
        tuple,
    ),
    "stream": (DataLoader(Stream(), 60), tuple),
    "constant": (DataLoader([(X, Y, 2.0)], batch_size=None), lambda b: (b[0], b[1] * b[2] / 2)),
}


@pytest.mark.parametrize("name", BATCHES)
def test_batch_forms(name, method, expected):
    data, unpack = BATCHES[name]
    assert distance(curve(fit(unpacking(unpack), data, method)), expected) < 1e-5


def test_names_and_targets_may_come_first(method):
    def collate(items):
        names, y, x = zip(*items, strict=True)
        return {"names": list(names), "y": torch.stack(y), "x": torch.stack(x)}

    def unpack(batch):
        assert batch["names"][0].startswith("row")
        assert len(batch["names"]) == len(batch["x"])
        return batch["x"], batch["y"]

    data = DataLoader([(f"row {i}", Y[i], X[i]) for i in range(60)], 20, collate_fn=collate)
    model = unpacking(unpack)
    error = fit(model, data, method).history["est_train_error"][-1]
    assert error == pytest.approx(F.mse_loss(model(X), Y).item())


@pytest.mark.parametrize("package", [L.pytorch, pl])
def test_no_forward_and_layers_out_of_order(package, method, expected):
    class Odd(package.LightningModule):
        def __init__(self):
            super().__init__()
            net = mlp(120, 4, 1)
            self.unused, self.last, self.first = nn.Linear(3, 3), net[2], net[0]
            self.lock, self.data = threading.Lock(), TensorDataset(X, Y)

        def training_step(self, batch):
            loss = (self.last(self.first(input=batch[0]).tanh()) - batch[1]).pow(2).mean()
            self.log("loss", loss)
            return loss

        def train_dataloader(self):
            return DataLoader(self.data, 60)

        def configure_optimizers(self):
            return SGD(self.parameters())

    estimator = GeneralizationEstimator(method)
    stopper = package.callbacks.EarlyStopping("est_test_error", patience=9)
    package.Trainer(max_epochs=4, callbacks=[estimator, stopper], **QUIET).fit(Odd())
    assert distance(curve(estimator), expected) < 1e-5
    assert stopper.best_score == pytest.approx(expected.min())


def test_a_data_module_with_validation_and_transfer_hooks(method):
    class Data(L.LightningDataModule):
        def train_dataloader(self):
            return loader(2 * X, Y)

        def val_dataloader(self):
            return loader(*regression(seed=1))

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [batch[0] / 2, batch[1]]

    class Validated(Model):
        def validation_step(self, batch, batch_idx):
            self.log("val_loss", self.training_step(batch, batch_idx))

    # Folds depend on the items, which are doubled here, so both runs are given the same.
    folds = torch.arange(len(X)) % 5 if method == "folds" else 5
    estimator = fit(Validated(), Data(), method, folds=folds)
    expected = curve(fit(Model(), loader(X, Y), method, folds=folds))
    assert distance(curve(estimator), expected) < 1e-5
    assert estimator.out_of_sample().loss.mean() == pytest.approx(expected[-1])


@pytest.mark.parametrize("method", ["folds", "onsager", "paper", "auto"])
@pytest.mark.parametrize("make", [tuple, lambda batch: Record(*batch)])
def test_a_plain_loop_gives_the_callbacks_numbers(method, make):
    def step(model, batch):
        x, y = batch if isinstance(batch, tuple) else (batch.inputs, batch.target)
        return F.mse_loss(model(x), y)

    data, model = loader(X, Y, batch_size=25), mlp(120, 4, 1)
    optimizer, errors = SGD(model.parameters()), []
    tracker = Tracker(model, optimizer, step, method)
    for _ in range(4):
        for batch in map(make, data):
            with tracker.batch(batch):
                optimizer.zero_grad()
                step(model, batch).backward()
                optimizer.step()
        errors.append(tracker.end_epoch())
    # A Tracker cannot plan its folds over a data set, so the callback is given the same ones.
    folds = tracker.out_of_sample(make((X, Y))).fold if tracker.active_method == "folds" else 5
    estimator = fit(Model(), data, method, folds=folds)
    for key in errors[0]:
        assert [values[key] for values in errors] == estimator.history[key]
    assert tracker.active_method == estimator.active_method
    assert torch.equal(tracker.out_of_sample(make((X, Y))).loss, estimator.out_of_sample().loss)


def test_the_model_and_the_callback_still_pickle():
    model = Model()
    estimator = fit(model, loader(X, Y))
    assert pickle.loads(pickle.dumps(estimator)).history == estimator.history
    trainer().fit(pickle.loads(pickle.dumps(model)), loader(X, Y))
