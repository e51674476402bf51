"""What must hold for any shape, rate and order of rows."""

from functools import partial

import pytest
import torch
import torch.nn.functional as F
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from torch.utils.data import DataLoader, TensorDataset

from tests import dense
from tests.retraining import Batches, cross_validate
from tests.support import Model, any_regime, curve, distance, fit, mlp, regression
from torch_gen_est import Tracker

pytestmark = any_regime
# A search for the smallest example that fails would take minutes.
seeded = settings(
    max_examples=8, derandomize=True, deadline=None, database=None, phases=[Phase.generate]
)
shapes = {
    "rows": st.integers(5, 24),
    "features": st.integers(1, 30),
    "widths": st.lists(st.integers(1, 4), min_size=1, max_size=3),
    "rate": st.floats(1e-3, 0.05),
    "seed": st.integers(0, 999),
}


def problem(rows, features, widths, seed):
    x, y = regression(rows, features, seed=seed)
    return x.double(), y.double(), mlp(features, *widths, 1, seed=seed, bias=False).double()


def step(model, batch):
    return F.mse_loss(model(batch[0]), batch[1])


def follow(method, x, y, net, optimizer, epochs):
    optimizer, errors = optimizer(net.parameters()), []
    tracker = Tracker(net, optimizer, step, method)
    for batches in epochs:
        for ids in batches:
            with tracker.batch((x[ids], y[ids])):
                optimizer.zero_grad()
                step(net, (x[ids], y[ids])).backward()
                optimizer.step()
        errors.append(tracker.end_epoch()["est_test_error"])
    return errors, tracker.out_of_sample((x, y))


def shuffled(rows, size, seed):
    batches = Batches(rows, size, seed)
    for _ in range(3):
        list(batches)
    return batches.epochs


@pytest.mark.sees_no_correction
@seeded
@given(**shapes)
def test_paper_is_the_dense_algorithm(rows, features, widths, rate, seed):
    x, y, net = problem(rows, features, sorted(widths, reverse=True), seed)
    rates = [[2 * rate] * (len(widths) + 1)] * 3
    expected = dense.algorithm_1(x, y, dense.paper_weights(net), rates, dense.tanh)
    optimizer = partial(torch.optim.SGD, lr=rate)
    errors, _ = follow("paper", x, y, net, optimizer, shuffled(rows, rows, seed))
    assert distance(errors, expected) < 1e-9


@pytest.mark.sees_leak
@seeded
@given(size=st.integers(1, 24), **shapes)
def test_folds_are_retrainings(rows, features, widths, rate, seed, size):
    x, y, net = problem(rows, features, widths, seed)
    batches, optimizer = Batches(rows, size, seed), partial(torch.optim.SGD, lr=rate, momentum=0.5)
    data = DataLoader(TensorDataset(x, y), batch_sampler=batches)
    followed = fit(Model(net, optimizer=optimizer), data, "folds", epochs=3)
    expected = cross_validate(
        net, x, y, followed.out_of_sample().fold, batches.epochs[:3], optimizer
    )
    assert distance(curve(followed), expected) < 1e-8


@seeded
@given(method=st.sampled_from(["onsager", "paper"]), size=st.integers(2, 24), **shapes)
def test_the_order_of_rows_in_a_batch_is_immaterial(
    method, rows, features, widths, rate, seed, size
):
    epochs, optimizer = shuffled(rows, size, seed), partial(torch.optim.SGD, lr=rate)
    flipped = [[ids.flip(0) for ids in batches] for batches in epochs]
    first, second = (
        follow(method, *problem(rows, features, widths, seed), optimizer, order)[1]
        for order in (epochs, flipped)
    )
    torch.testing.assert_close(first.prediction, second.prediction)
