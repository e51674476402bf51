"""The tangents against differences of real training runs, alone and through the callback."""

import copy
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.optim import SGD, lr_scheduler
from torch.utils.data import DataLoader, TensorDataset

from tests.many_folds import cross_validate_at_once
from tests.retraining import Batches
from tests.support import Model, any_regime, curve, distance, fit, loader, mlp, regression, trainer
from torch_gen_est import EstimateWarning, GeneralizationEstimator
from torch_gen_est.algorithms.sgd_rule import Rule
from torch_gen_est.algorithms.tangents import Expansion, Tangents

OPTIONS = [
    {},
    {"momentum": 0.8},
    {"momentum": 0.8, "nesterov": True, "weight_decay": 0.3},
    {"momentum": 0.5, "dampening": 0.4},
]


class Tiny:
    """Nine rows, a first layer of width 3, a fixed head with two outputs, and batches of six."""

    def __init__(self, options):
        self.x, self.y, self.start, self.head = (
            torch.randn(shape).double() / 2 for shape in [(9, 12), (9, 2), (12, 3), (3, 2)]
        )
        self.batches = [torch.randperm(9)[:6] for _ in range(7)]
        self.rule, self.options = Rule(0.3, **options), options

    def losses(self, u):
        return (u.tanh() @ self.head - self.y).square().sum(1) / 2

    def train(self, row=None, pushes=None):
        """Pre-activations and pre-gradients by step. ``row`` gets ``pushes`` as its gradients."""
        weight = self.start.clone().requires_grad_()
        optimizer = SGD([weight], lr=self.rule.lr, **self.options)
        path, gradients = [], []
        for step, batch in enumerate(self.batches):
            u = (self.x @ weight).detach().requires_grad_()
            (gradient,) = torch.autograd.grad(self.losses(u)[batch].mean(), u)
            if row is not None:
                gradient[row] = pushes[step][row]
            weight.grad = self.x.T @ gradient
            optimizer.step()
            path.append((self.x @ weight).detach())
            gradients.append(gradient)
        return path, gradients

    def expansion(self, u):
        first = self.head.T * (1 - u.tanh() ** 2)[:, None]
        hessian = torch.autograd.functional.hessian(lambda u: self.losses(u).sum(), u)
        remainder = hessian.diagonal(dim1=0, dim2=2).permute(2, 0, 1) - first.mT @ first
        none = first[..., :0]
        return Expansion(first, none, remainder, none, u.new_tensor(1e9))

    def follow(self):
        tangents = Tangents(self.x @ self.x.T, 3)
        for batch, u, gradient in zip(self.batches, *self.train(), strict=True):
            tangents.stretch.add(self.rule, batch, gradient[batch], u.new_full((6,), 1 / 6))
            tangents.settle(self.expansion(u))
        return tangents


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.sees_no_correction
def test_step_by_step_they_are_the_derivative_of_training_in_a_rows_gradients(options):
    tiny = Tiny(options)
    tangents, (path, gradients) = tiny.follow(), tiny.train()
    for row in range(9):
        weaker = tiny.train(row, [(1 - 1e-7) * gradient for gradient in gradients])[0]
        expected = (weaker[-1] - path[-1]) / 1e-7
        torch.testing.assert_close(tangents.shift[:, :, row], expected, atol=1e-6, rtol=1e-5)
        torch.testing.assert_close(tangents.correction()[row], expected[row], atol=1e-6, rtol=1e-5)


def test_a_late_row_is_moved_as_the_weights_were():
    tiny = Tiny({"momentum": 0.8})
    tangents = tiny.follow()
    weights = torch.linalg.pinv(tiny.x) @ tangents.shift.flatten(1)
    x = torch.cat([tiny.x, torch.randn(2, 12).double()])
    tangents.extend(x @ x.T)
    torch.testing.assert_close(tangents.shift[..., :9].flatten(1), x @ weights)
    assert not tangents.correction()[9:].any()


@pytest.fixture(params=[1, 2], ids=["one output", "two outputs"])
def narrow(request):
    """Nine rows that span four dimensions."""
    tiny = Tiny({"momentum": 0.8, "weight_decay": 0.1})
    tiny.x[:, 4:] = 0
    tiny.y, tiny.head = tiny.y[:, : request.param], tiny.head[:, : request.param]
    return tiny


@pytest.mark.sees_no_correction
def test_packed_tangents_are_the_derivative_of_training(narrow):
    tangents, (path, gradients) = narrow.follow(), narrow.train()
    assert len(tangents.packed) == 4
    for row in range(9):
        weaker = narrow.train(row, [(1 - 1e-7) * gradient for gradient in gradients])[0]
        expected = (weaker[-1] - path[-1]) / 1e-7
        torch.testing.assert_close(tangents.shift[:, :, row], expected, atol=1e-6, rtol=1e-5)
        torch.testing.assert_close(tangents.correction()[row], expected[row], atol=1e-6, rtol=1e-5)


def test_packed_tangents_are_saved_by_row_and_restored(narrow):
    tangents, restored = narrow.follow(), Tangents(narrow.x @ narrow.x.T, 3)
    state = tangents.state_dict()
    assert state["shift"].shape == state["buffer"].shape == (9, 3, 9)
    restored.load_state_dict(state, same_optimizer=True)
    for name in ("packed", "buffer", "own_shift"):
        torch.testing.assert_close(getattr(restored, name), getattr(tangents, name))


def test_packed_tangents_take_in_rows_that_span_more_dimensions(narrow):
    tangents = narrow.follow()
    weights = torch.linalg.pinv(narrow.x) @ tangents.shift.flatten(1)
    x = torch.cat([narrow.x, torch.randn(1, 12).double()])
    tangents.extend(x @ x.T)
    assert len(tangents.packed) == 5
    torch.testing.assert_close(tangents.shift[..., :9].flatten(1), x @ weights)


def related(rows=160, features=200, outputs=1, likeness=0.75):
    """Rows of uneven length, in families of four that share features and labels in part."""
    x, y = (
        likeness**0.5 * shared.repeat_interleave(4, 0) + (1 - likeness) ** 0.5 * own
        for shared, own in zip(
            regression(rows // 4, features, outputs, seed=1),
            regression(rows, features, outputs),
            strict=True,
        )
    )
    return x * torch.linspace(0.4, 1.4, rows)[:, None], y


MOMENTUM = partial(SGD, lr=0.03, momentum=0.8)
CASES = {
    "momentum": {},
    "mini-batches": {"batch": 48, "optimizer": partial(SGD, lr=0.04)},
    "weight decay": {"optimizer": partial(MOMENTUM, nesterov=True, weight_decay=0.1)},
    "warm-up": {"scheduler": partial(lr_scheduler.LambdaLR, lr_lambda=lambda t: min(1, t / 9))},
    "relu": {"activation": partial(nn.ReLU, inplace=True)},
    "three layers": {"hidden": (5, 6)},
    "huber": {"loss": partial(F.huber_loss, delta=0.7), "optimizer": partial(MOMENTUM, lr=0.08)},
    "logistic": {"loss": F.binary_cross_entropy_with_logits, "optimizer": partial(SGD, lr=1.0)},
    "three classes": {"loss": F.cross_entropy, "outputs": 3, "optimizer": partial(SGD, lr=1.0)},
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.sees_no_correction
def test_related_rows_are_estimated_as_cross_validation_does(name):
    case = {"optimizer": MOMENTUM, "loss": F.mse_loss, **CASES[name]}
    outputs, batches = case.pop("outputs", 1), Batches(160, case.pop("batch", 160))
    hidden, activation = case.pop("hidden", (5,)), case.pop("activation", nn.Tanh)
    net, (x, y) = mlp(200, *hidden, outputs, activation=activation), related(outputs=outputs)
    y = {"logistic": (y > 0).float(), "three classes": y.argmax(1)}.get(name, y)

    data = DataLoader(TensorDataset(x, y), batch_sampler=batches)
    estimator = fit(Model(net, **case), data, "onsager", epochs=40)

    assert estimator.state_dict()["methods"]["estimators"]["onsager"]["tangents"]
    expected = cross_validate_at_once(
        net, x, y, torch.arange(160) % 20, batches.epochs[:40], **case
    )
    assert (curve(estimator) / expected - 1).abs().mean() < 0.1
    assert estimator.history["est_train_error"][-1] < 0.6 * expected[-1]


@any_regime
@pytest.mark.sees_no_correction
def test_what_only_the_last_layer_memorises_is_counted():
    def slow_first_layer(parameters):
        parameters = list(parameters)
        return SGD([{"params": parameters[:2], "lr": 1e-3}, {"params": parameters[2:]}], lr=0.3)

    net, (x, y) = mlp(200, 30, 1), related(60)
    estimator = fit(Model(net, optimizer=slow_first_layer), loader(x, y), "onsager", epochs=40)
    epochs = [[torch.arange(60)]] * 40
    expected = cross_validate_at_once(net, x, y, torch.arange(60), epochs, slow_first_layer)
    assert distance(curve(estimator)[-1], expected[-1]) < 0.15
    assert estimator.history["est_train_error"][-1] < 0.5 * expected[-1]


@pytest.mark.sees_leak
@pytest.mark.sees_no_correction
def test_rows_that_come_after_the_first_epoch_are_taken_in():
    def final(method, **arguments):
        torch.manual_seed(1)
        data = loader(*related(), batch_size=60, shuffle=True, drop_last=True)
        model = Model(mlp(200, 4, 1), optimizer=partial(SGD, lr=0.05))
        return curve(fit(model, data, method, 15, **arguments))[-1]

    assert distance(final("onsager"), final("folds", folds=20)) < 0.1


@pytest.mark.sees_no_correction
@pytest.mark.parametrize("rows", [regression(160, 200), related()], ids=["recursion", "tangents"])
def test_a_run_resumed_between_refreshes_goes_on_exactly(rows):
    net = mlp(200, 5, 1)
    model, data = Model(net, optimizer=MOMENTUM), loader(*rows)
    whole = fit(copy.deepcopy(model), data, "onsager", epochs=40)
    first = trainer(GeneralizationEstimator("onsager"), epochs=27)
    first.fit(copy.deepcopy(model), data)
    first.save_checkpoint("part.ckpt")
    resumed = GeneralizationEstimator("onsager")
    trainer(resumed, epochs=40).fit(model, data, ckpt_path="part.ckpt")
    assert distance(curve(resumed), curve(whole)) < 1e-6
    ids = torch.arange(160)
    expected = cross_validate_at_once(net, *rows, ids % 20, [[ids]] * 40, MOMENTUM)
    assert (curve(resumed) / expected - 1).abs().mean() < 0.1


def test_the_default_takes_them_only_with_enough_dimensions_and_few_distinct_rows():
    def chosen(x, y):
        return fit(Model(mlp(x.shape[1], 4, 1)), loader(x, y), epochs=2).active_method

    assert chosen(*related()) == "onsager"
    assert chosen(*related(features=5)) == "folds"
    assert chosen(*related(rows=1000)) == "folds"
    assert chosen(*related(likeness=0.97)) == "folds"


def test_near_duplicates_bring_a_warning():
    with pytest.warns(EstimateWarning, match="of the rows have a near-duplicate"):
        fit(Model(mlp(200, 4, 1)), loader(*related(likeness=0.97)), "onsager")
