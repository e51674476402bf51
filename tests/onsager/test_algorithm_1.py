"""``algorithm_1`` is the paper's algorithm, and its record has the paper's quantities."""

import copy
import math
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests import dense
from tests.support import SGD, Model, any_regime, curve, distance, fit, loader, mlp, regression
from torch_gen_est import EstimateWarning, algorithm_1

X, Y = (tensor.double() for tensor in regression(30, 50))
TENSORS = ("pre_gradient", "curvature", "rho", "tau", "corrected")


def network(*widths, **options):
    net = mlp(50, *widths, **options).double()
    for parameter in net.parameters():
        parameter.data *= 3
    return net


@any_regime
@pytest.mark.sees_no_correction
@pytest.mark.parametrize(
    ("widths", "rates"), [((4,), 0.3), ((4, 3, 2), [0.5, 0.2, 0.1, 0.3])], ids=["one", "each"]
)
def test_every_quantity_equals_the_dense_algorithms(widths, rates):
    net, quantities = network(*widths, 1, activation=nn.Tanh, bias=False), []
    schedule = [rates if isinstance(rates, list) else [rates] * 2] * 8
    errors = dense.algorithm_1(X, Y, dense.paper_weights(net), schedule, dense.tanh, quantities)

    records = list(algorithm_1(net, X, Y[:, 0], rates, steps=8))

    assert distance([record.test_error for record in records], errors) < 1e-9
    for step, (record, expected) in enumerate(zip(records, quantities, strict=True), start=1):
        torch.testing.assert_close({name: getattr(record, name) for name in TENSORS}, expected)
        assert (record.step, record.blocks) == (step, [range(s, s + 1) for s in range(step)])
    assert records[-1].train_error == pytest.approx(F.mse_loss(net(X), Y).item())


@any_regime
@pytest.mark.parametrize("outputs", [1, 2])
def test_it_trains_and_estimates_as_the_callback_does(outputs):
    net = network(4, outputs, activation=partial(nn.ELU, inplace=True))
    y = torch.cat([Y, X[:, :1]], dim=1)[:, :outputs]
    model = Model(copy.deepcopy(net), lambda p, y: F.mse_loss(p, y) / 2, partial(SGD, lr=0.1))
    options = {"precision": "64-true"}
    estimator = fit(model, loader(X, y, shuffle=True), "paper", epochs=8, options=options)

    with torch.inference_mode():
        records = list(algorithm_1(net, X.clone(), y, lr=0.1, steps=8))

    torch.testing.assert_close(net.state_dict(), model.net.state_dict())
    assert distance([record.test_error for record in records], curve(estimator)) < 1e-9
    ours, theirs = vars(records[-1]), vars(estimator.onsager())
    assert ours.pop("blocks") == theirs.pop("blocks")
    torch.testing.assert_close(ours, theirs)


@any_regime
def test_leaving_the_loop_stops_the_training():
    net = network(4, 1)
    record = next(record for record in algorithm_1(net, X, Y, 0.1, 100) if record.step == 3)
    assert record.train_error == pytest.approx(F.mse_loss(net(X), Y).item())


@any_regime
def test_features_that_the_paper_does_not_cover_get_a_warning():
    with pytest.warns(EstimateWarning, match="algorithm_1 assumes .* mean square 25"):
        algorithm_1(network(4, 1), 5 * X / X.square().mean().sqrt(), Y, 0.01, 1)


def test_a_rate_too_high_for_the_recursion_gets_warnings():
    with pytest.warns(EstimateWarning) as caught:
        *_, last = algorithm_1(mlp(120, 4, 1), *regression(), [8, 0.2], 25)
    first, second = (str(warning.message) for warning in caught)
    assert "may be far off" in first
    assert "blown up" in second
    assert math.isnan(last.test_error)


def around(*modules):
    return nn.Sequential(nn.Linear(50, 4), *modules, nn.Linear(4, 1)).double()


SHARED = nn.Linear(4, 4)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"model": nn.Linear(50, 1)}, "must be an nn.Sequential"),
        ({"model": nn.Sequential(nn.Flatten(), nn.Linear(50, 1))}, "begin with an nn.Linear"),
        ({"model": around(nn.Dropout(0.01))}, r"Layer 1 \(Dropout\)"),
        ({"model": around(nn.BatchNorm1d(4))}, r"Layer 1 \(BatchNorm1d\)"),
        ({"model": around(nn.Softmax(1))}, r"Layer 1 \(Softmax\)"),
        ({"model": around(nn.GLU())}, r"Layer 1 \(GLU\)"),
        ({"model": around(nn.Linear(4, 5))}, "Layer 2 takes 4 inputs, but is given 5"),
        ({"model": around(SHARED, SHARED)}, "share a weight"),
        ({"model": around().requires_grad_(False)}, "frozen"),
        ({"x": X.T}, r"x must have the shape \(rows, 50\)"),
        ({"x": X.numpy()}, "x must be a tensor"),
        ({"x": X.float()}, "x is torch.float32"),
        ({"model": around().bfloat16(), "x": X.bfloat16()}, "too coarse"),
        ({"y": Y[:-1]}, r"y must have the shape \(30, 1\)"),
        ({"y": Y / 0}, "y holds NaN or infinity"),
        ({"lr": [0.1] * 3}, "3 rates, but the model has 2"),
        ({"lr": -1}, "lr must be"),
        ({"lr": "0.1"}, "lr must be"),
        ({"steps": 2.5}, "steps must be an integer"),
    ],
)
def test_bad_input_is_named_at_the_call(changed, message):
    arguments = {"model": around(nn.Tanh()), "x": X, "y": Y, "lr": 0.1, "steps": 2} | changed
    random_state = torch.get_rng_state()
    with pytest.raises((TypeError, ValueError), match=message):
        algorithm_1(**arguments)
    assert torch.get_rng_state().equal(random_state)


def test_a_second_call_on_one_model_warns():
    model = around(nn.Tanh())
    list(algorithm_1(model, X, Y, 0.2, 30))
    with pytest.warns(EstimateWarning, match="already fit these rows"):
        algorithm_1(model, X, Y, 0.2, 1)
