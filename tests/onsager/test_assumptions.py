"""What stands in the way of the Onsager method is named, with a remedy that works."""

import math
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.autograd.function import once_differentiable

from tests.support import ADAM, SGD, Model, curve, distance, fit, loader, mlp, regression, trainer
from torch_gen_est import (
    EstimateWarning,
    GeneralizationEstimator,
    Tracker,
    UnsupportedSetupError,
    algorithm_1,
)

X, Y = regression()


def stepping(step, net=None, **arguments):
    class Custom(Model):
        def training_step(self, batch, batch_idx):
            return step(self, *batch)

    return Custom(net, **arguments)


class SignDescent(torch.optim.SGD):
    def step(self, closure):
        closure()
        for weight in self.param_groups[0]["params"]:
            weight.data -= 0.01 * weight.grad.sign()


class SkipFromZero(Model):
    def __init__(self):
        super().__init__()
        self.skip = nn.Parameter(torch.zeros(120, 1))

    def forward(self, x):
        return self.net(x) + x @ self.skip / 10


def silent_head():
    net = mlp(120, 4, 1)
    nn.init.zeros_(net[2].weight)
    return net


def with_dropout(m, x, y):
    return F.mse_loss(m.net[2](F.dropout(m.net[:2](x), 0.5, m.training)), y)


BEYOND_ONSAGER = {
    "RMSprop": partial(Model, optimizer=partial(torch.optim.RMSprop, lr=1e-3)),
    "another optimizer": partial(Model, optimizer=SignDescent),
    "no curvature": partial(Model, loss=F.l1_loss),
    "step is random": partial(stepping, with_dropout),
    "dropout": partial(stepping, with_dropout, silent_head()),
    "mixes the rows": partial(stepping, lambda m, x, y: F.mse_loss(m(x - x.mean(0)), y)),
    "skips net.0": partial(stepping, lambda m, x, y: F.mse_loss(m(x) + x[:, :1], y)),
    "path that skips": SkipFromZero,
    "penalised": partial(
        stepping, lambda m, x, y: F.mse_loss(m(x), y) + 1e-3 * m.net[0].weight.abs().sum()
    ),
    "more than once": partial(stepping, lambda m, x, y: F.mse_loss(m(x) + m(-x), y)),
    "come before": lambda: Model(nn.Sequential(nn.LayerNorm(120), mlp(120, 4, 1))),
    "frozen": lambda: Model(
        nn.Sequential(nn.Linear(120, 4).requires_grad_(False), nn.Linear(4, 1))
    ),
    "penalty on activations": partial(
        stepping, lambda m, x, y: F.mse_loss(m.net[1:](u := m.net[0](x)), y) + u.square().mean()
    ),
}


@pytest.mark.parametrize("cause", BEYOND_ONSAGER)
def test_what_onsager_refuses_auto_gives_to_folds(cause):
    with pytest.raises(UnsupportedSetupError, match=f'(?s){cause}.*method="folds"'):
        fit(BEYOND_ONSAGER[cause](), loader(X, Y), "onsager", epochs=2)
    estimator = fit(BEYOND_ONSAGER[cause](), loader(X, Y), epochs=2)
    assert estimator.active_method == "folds"
    assert curve(estimator).isfinite().all()


def test_every_cause_is_listed_with_its_layer():
    net = nn.Sequential(nn.Linear(120, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 1))
    with pytest.raises(UnsupportedSetupError) as caught:
        fit(Model(net, F.l1_loss, ADAM), loader(X, Y), "onsager")
    for part in ("absolute error", "Adam", "net.1 (BatchNorm1d)", "net.2 (Dropout)"):
        assert part in str(caught.value)


class LateClipping(Model):
    def on_before_optimizer_step(self, optimizer):
        if self.current_epoch >= 3:
            nn.utils.clip_grad_norm_(self.parameters(), 0.2)


class LateFreezing(Model):
    def on_train_epoch_start(self):
        self.net[0].requires_grad_(self.current_epoch < 3)


class LateNoise(Model):
    def forward(self, x):
        is_noisy = self.training and self.current_epoch >= 3
        return self.net(x + torch.randn_like(x) if is_noisy else x)


class LateSkip(Model):
    def forward(self, x):
        return self.net(x) + (self.current_epoch >= 3) * x[:, :1]


@pytest.mark.parametrize(
    ("module", "message"),
    [
        (LateClipping, "clipped at step 4"),
        (LateFreezing, "was frozen at step 4"),
        (LateNoise, "no longer reach net.0"),
        (LateSkip, "path that skips"),
    ],
)
def test_a_late_change_warns_and_under_auto_is_left_to_folds(module, message):
    with pytest.warns(EstimateWarning, match=message):
        fit(module(), loader(X, Y), "onsager", epochs=6)
    assert fit(module(), loader(X, Y), epochs=3).active_method == "onsager"
    assert fit(module(), loader(X, Y), epochs=6).active_method == "folds"


@pytest.mark.sees_leak
@pytest.mark.sees_no_correction
def test_clipping_is_refused_at_once_but_followed_if_it_comes_late():
    with pytest.raises(UnsupportedSetupError, match="clipped at step 1"):
        fit(Model(), loader(X, Y), "onsager", options={"gradient_clip_val": 0.01})
    with pytest.warns(EstimateWarning, match="clipped at step 4"):
        followed = fit(LateClipping(), loader(X, Y), "onsager", epochs=12)
    expected = fit(LateClipping(), loader(X, Y), "folds", 12, folds=60)
    assert distance(curve(followed), curve(expected)) < 0.1


@pytest.mark.parametrize("layer", [0, 2])
def test_a_clamp_between_the_steps_of_a_plain_loop_is_refused(layer):
    net = mlp(120, 4, 1)
    optimizer = SGD(net.parameters())
    tracker = Tracker(net, optimizer, lambda net, b: F.mse_loss(net(b[0]), b[1]), "onsager")

    def step():
        with tracker.batch((X, Y)):
            optimizer.zero_grad()
            F.mse_loss(net(X), Y).backward()
            optimizer.step()
        net[layer].weight.data.clamp_(-0.05, 0.05)

    step()
    with pytest.raises(UnsupportedSetupError, match="weights"):
        step()


@pytest.mark.filterwarnings("ignore:.*returned `None`")
def test_a_step_that_returns_none_is_as_if_it_had_not_been():
    def step(m, x, y):
        loss = F.mse_loss(m(x), y)
        return None if m.current_epoch == 2 else loss

    momentum = partial(SGD, lr=0.03, momentum=0.8)
    plain = curve(fit(Model(optimizer=momentum), loader(X, Y), "paper", epochs=4))
    skipping = curve(fit(stepping(step, optimizer=momentum), loader(X, Y), "paper", epochs=5))
    assert distance(skipping[-2:], plain[-2:]) < 1e-5


def test_the_steps_that_a_gradient_scaler_skips_are_as_if_they_had_not_been():
    def run(scale, epochs):
        plugin = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=scale))
        model = Model(optimizer=partial(SGD, lr=0.03, momentum=0.8))
        estimator = fit(model, loader(X, Y), "paper", epochs, {"plugins": plugin})
        return estimator, round(math.log2(scale / plugin.scaler.get_scale()))

    overflowing, skipped = run(2.0**21, epochs=10)
    assert 0 < skipped < 8
    plain, none = run(2.0**8, epochs=10 - skipped)
    assert not none
    assert distance(curve(overflowing)[-1], curve(plain)[-1]) < 0.01


def test_a_forward_pass_for_the_log_and_a_batch_of_one_row_change_nothing():
    def step(m, x, y):
        with torch.no_grad():
            m.log("mirrored", m(-x).mean())
        return F.mse_loss(m(x).squeeze(), y.squeeze())

    slow, data = partial(SGD, lr=0.002), loader(X, Y, batch_size=59)
    found, expected = (
        fit(model, data, "onsager")
        for model in (stepping(step, optimizer=slow), Model(optimizer=slow))
    )
    assert distance(curve(found), curve(expected)) < 1e-5


def test_a_compiled_step_is_left_to_folds():
    model = Model()
    model.net.compile(backend="eager")
    assert fit(model, loader(X, Y), epochs=2).active_method == "folds"


def test_two_estimators_do_not_take_each_others_runs_for_training():
    alone = fit(Model(), loader(X, Y, batch_size=30), "onsager")
    pair = [GeneralizationEstimator("onsager", prefix=prefix) for prefix in ("est_", "other_")]
    trainer(*pair).fit(Model(), loader(X, Y, batch_size=30))
    assert distance(curve(pair[0]), curve(alone)) < 1e-6
    assert distance(curve(pair[1], "other_test_error"), curve(alone)) < 1e-6


class Once(nn.Module):
    """An activation whose second derivative autograd would silently take for zero."""

    class Sine(torch.autograd.Function):
        @staticmethod
        def forward(context, values):
            context.save_for_backward(values)
            return values.sin()

        @staticmethod
        @once_differentiable
        def backward(context, gradient):
            return gradient * context.saved_tensors[0].cos()

    def forward(self, values):
        return self.Sine.apply(values)


@pytest.mark.parametrize("activation", [nn.Hardsigmoid, Once])
def test_an_activation_without_a_second_derivative_is_refused(activation):
    net = mlp(120, 3, 1, activation=activation)
    with pytest.raises(ValueError, match=r"Layer 1 .* second derivative"):
        algorithm_1(net, X, Y, 0.1, 2)
    with pytest.raises(UnsupportedSetupError, match=r'second derivative.*\n.*method="folds"'):
        fit(Model(net), loader(X, Y), "onsager", epochs=1)


def test_a_lazy_layer_must_have_run_once():
    net = nn.Sequential(nn.LazyLinear(3), nn.Tanh(), nn.Linear(3, 1))
    with pytest.raises(ValueError, match=r"Layer 0 \(LazyLinear\) has no weights yet.*model\(x\)"):
        algorithm_1(net, X, Y, 0.1, 2)
    net(X)
    assert len(list(algorithm_1(net, X, Y, 0.1, 2))) == 2


def test_the_record_names_the_arguments_that_need_folds():
    arguments = {"ensemble": True, "folds": [0, 1] * 30, "groups": [*range(10)] * 6}
    estimator = fit(Model(mlp(120, 3, 1)), loader(X, Y), epochs=1, **arguments)
    with pytest.raises(RuntimeError, match="drop ensemble= and groups= and the list in folds="):
        estimator.onsager()
