"""What a plain loop can do to its model behind a ``Tracker``'s back."""

import copy

import pytest
import torch.nn.functional as F

from tests.support import ADAM, mlp, regression
from torch_gen_est import EstimateWarning, Tracker, UnsupportedSetupError

BATCH = regression()


def step(model, batch):
    return F.mse_loss(model(batch[0]), batch[1])


def train(net, epochs=2):
    optimizer = ADAM(net.parameters())
    tracker = Tracker(net, optimizer, step)
    for _ in range(epochs):
        with tracker.batch(BATCH):
            optimizer.zero_grad()
            step(net, BATCH).backward()
            optimizer.step()
        tracker.end_epoch()
    return tracker


def test_the_estimate_is_not_passed_off_as_that_of_loaded_weights():
    net = mlp(120, 4, 1)
    earlier = copy.deepcopy(net.state_dict())
    tracker = train(net)
    net.load_state_dict(earlier)
    with pytest.warns(EstimateWarning, match="does not describe them"):
        tracker.estimate()


def test_a_second_tracker_on_trained_weights_warns():
    net = mlp(120, 4, 1)
    train(net)
    with pytest.warns(EstimateWarning, match="trained before"):
        train(copy.deepcopy(net))


def test_a_step_that_returns_more_than_its_loss_is_told_so():
    net = mlp(120, 4, 1)
    tracker = Tracker(net, ADAM(net.parameters()), lambda *given: (step(*given), None))
    with pytest.raises(UnsupportedSetupError, match="returns a tuple"), tracker.batch(BATCH):
        pass
