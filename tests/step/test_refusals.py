"""A step that cannot be repeated is refused, with a remedy that works."""

import pickle
from functools import partial
from itertools import cycle

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from lightning.pytorch.strategies import FSDPStrategy
from torch import nn

from tests.step.steps import (
    Stepper,
    X,
    Y,
    assert_cross_validates,
    assert_same_weights,
    estimated,
    refusal,
    squared,
    trained,
)
from tests.support import ADAM, mlp, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator, Tracker, UnsupportedSetupError


def assert_refused(make, remedy):
    with pytest.warns(EstimateWarning, match=f"(?s)Remedy: .*{remedy}"):
        model = estimated(make, on_unsupported="warn")[0]
    assert_same_weights(model, trained(make))


class Weighted(Stepper):
    """Its step weights a penalty by what ``draw`` gives."""

    def __init__(self):
        super().__init__(squared)
        self.items, self.running = cycle([0.0, 2.0, 0.5]), 0.0

    def training_step(self, batch, batch_idx):
        penalty = self.draw(*batch) * self.net[0].weight.square().mean()
        return squared(self, *batch) + penalty


@pytest.mark.sees_leak
def test_next_in_the_step():
    class Drawing(Weighted):
        def draw(self, x, y):
            return next(self.items)

    class Mended(Weighted):
        def on_train_batch_start(self, batch, batch_idx):
            self.item = next(self.items)

        def draw(self, x, y):
            return self.item

    assert_refused(Drawing, "in on_train_batch_start")
    assert_cross_validates(Mended, squared)


@pytest.mark.sees_leak
def test_state_that_is_learnt_from_rows_in_a_plain_attribute():
    class Learning(Weighted):
        def draw(self, x, y):
            self.running = 0.5 * self.running + y.abs().mean()
            return self.running

    class Mended(Learning):
        def __init__(self):
            super().__init__()
            del self.running
            self.register_buffer("running", torch.zeros(()))

    assert_refused(Learning, "register_buffer")
    assert_cross_validates(Mended, squared)


@pytest.mark.sees_leak
def test_state_in_a_class_other_than_the_modules():
    class Schedule:
        calls = 0

    class Counting(Weighted):
        def draw(self, x, y):
            Schedule.calls += 1
            return Schedule.calls

    class Mended(Weighted):
        calls = 0

        def on_train_start(self):
            Mended.calls = 0

        def draw(self, x, y):
            Mended.calls += 1
            return self.calls

    assert "attributes of the module" in refusal(Counting)
    assert_cross_validates(Mended, squared)


def test_a_parameter_that_is_added_during_the_fit():
    class Swapping(Stepper):
        def on_train_epoch_end(self):
            self.net[1] = nn.PReLU()

    assert_refused(partial(Swapping, squared), "build all layers before the fit")


def test_a_step_that_fails_only_when_it_is_repeated_is_named_with_its_error():
    def step(model, x, y):
        return squared(model, x, y) if x.equal(X) else {}["only the first batch"]

    with pytest.raises(
        UnsupportedSetupError, match=r"repeating the training step.*KeyError"
    ) as caught:
        estimated(partial(Stepper, step))
    assert isinstance(caught.value.__cause__, KeyError)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_our_own_bug_is_called_ours_and_training_can_go_on(monkeypatch):
    monkeypatch.setattr("torch_gen_est.step.probe.recognise", lambda *_: 1 / 0)
    assert "torch_gen_est itself failed (ZeroDivisionError" in refusal(partial(Stepper, squared))
    estimator = GeneralizationEstimator(on_unsupported="warn", restore_best=True)
    stopping = EarlyStopping("est_test_error", patience=1)
    with pytest.warns(EstimateWarning, match="without an estimate"):
        model = trained(partial(Stepper, squared), estimator, stopping)
    assert_same_weights(model, trained(partial(Stepper, squared)))
    assert not model.trainer.callback_metrics


def test_every_layer_that_cannot_be_lent_is_named():
    net = nn.Sequential(mlp(6, 4), nn.SyncBatchNorm(4), mlp(4, 4), nn.SyncBatchNorm(4), mlp(4, 1))
    message = refusal(partial(Stepper, squared, net))
    assert "net.1 (SyncBatchNorm)" in message
    assert "net.3 (SyncBatchNorm)" in message


def test_sharding():
    run = trainer()
    run._accelerator_connector.strategy = FSDPStrategy()  # It cannot be launched without a GPU.
    with pytest.raises(UnsupportedSetupError, match="FSDPStrategy may shard"):
        GeneralizationEstimator().setup(run, Stepper(squared), "fit")


def test_a_step_outside_the_trackers_block_and_the_tracker_stays_refused():
    net = mlp(6, 4, 1)
    optimizer = ADAM(net.parameters())
    tracker = Tracker(net, optimizer, lambda model, batch: squared(model, *batch))
    with tracker.batch((X, Y)):
        squared(net, X, Y).backward()
    optimizer.step()
    for call in (tracker.end_epoch, tracker.estimate):
        with pytest.raises(UnsupportedSetupError, match="weights"):
            call()
