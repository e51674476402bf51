"""What a plain loop can do to its model behind a ``Tracker``'s back."""

import copy
from functools import partial

import pytest
import torch
import torch.nn.functional as F

from tests.halves import KEY, NET, assert_same_weights, twins
from tests.support import ADAM, SGD, mlp, regression
from torch_gen_est import Tracker, UnsupportedSetupError

BATCH = regression()


def step(model, batch):
    return F.mse_loss(model(batch[0]), batch[1])


def train(net, optimizer, tracker=None, data=(BATCH,), epochs=2, after=bool):
    for _ in range(epochs):
        for batch in data:
            with tracker.batch(batch) if tracker else torch.enable_grad():
                optimizer.zero_grad()
                step(net, batch).backward()
                optimizer.step()
                after()
        if tracker:
            tracker.end_epoch()
    return net


def shrink(net):
    """A constraint that would show if it were applied to the user's weights once too often."""
    net[0].weight.data.clamp_(-0.2, 0.2).mul_(0.9)


@pytest.mark.parametrize("make", [SGD, ADAM], ids=["SGD", "Adam"])
def test_a_loop_that_clamps_is_refused(make):
    net = mlp(120, 4, 1)
    optimizer = make(net.parameters())
    with pytest.raises(UnsupportedSetupError, match="register_step_post_hook"):
        train(net, optimizer, Tracker(net, optimizer, step), after=partial(shrink, net))


@pytest.mark.sees_leak
def test_a_clamp_in_a_hook_of_the_optimizer_is_followed():
    def run(data, **arguments):
        net = copy.deepcopy(NET)
        optimizer = torch.optim.RMSprop(net.parameters())
        optimizer.register_step_post_hook(lambda *_: shrink(net))
        tracker = Tracker(net, optimizer, step, **arguments) if arguments else None
        return train(net, optimizer, tracker, data), tracker

    net, tracker = run(twins(), folds=2, groups=lambda batch: batch[2] % 2)
    assert_same_weights(net, run(twins())[0])
    batch = next(iter(twins()))
    expected = torch.stack([run(twins(1 - half))[0](batch[0][half]) for half in (0, 1)])
    torch.testing.assert_close(tracker.out_of_sample(batch).prediction[:2], expected)


@pytest.mark.parametrize("method", ["folds", "onsager"])
def test_the_estimate_is_not_passed_off_as_that_of_loaded_weights(method):
    net = mlp(120, 4, 1)
    optimizer = SGD(net.parameters())
    train(net, optimizer, tracker := Tracker(net, optimizer, step, method))
    net.load_state_dict(mlp(120, 4, 1).state_dict())
    with pytest.raises(UnsupportedSetupError, match="something else changes the weights"):
        tracker.estimate()


def test_it_estimates_inside_inference_mode():
    def error(mode):
        net = mlp(120, 4, 1)
        optimizer = ADAM(net.parameters())
        tracker = Tracker(net, optimizer, step)
        tracker.end_epoch = torch.inference_mode(mode)(tracker.end_epoch)
        train(net, optimizer, tracker, epochs=6)
        return tracker.estimate()[KEY]

    assert error(True) == error(False)


@pytest.mark.parametrize("wrong", [lambda *given: (step(*given), None), lambda *_: None])
def test_a_step_that_does_not_return_its_loss_is_told_so(wrong):
    net = mlp(120, 4, 1)
    tracker = Tracker(net, ADAM(net.parameters()), wrong)
    with pytest.raises(UnsupportedSetupError, match="return the loss"), tracker.batch(BATCH):
        pass
