"""Any optimizer is repeated exactly, also across a checkpoint."""

from collections import defaultdict
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ExponentialLR

from tests.halves import (
    X,
    Y,
    assert_followed,
    assert_predicts,
    assert_same_weights,
    estimator,
    held_out,
    rows,
    small,
)
from tests.support import ADAM, SGD, Model, curve, fit, mlp, trainer
from torch_gen_est import UnsupportedSetupError


class Adapting(Optimizer):
    """Keeps a count and a sum of its own gradients in the groups, as Prodigy does."""

    def __init__(self, weights):
        super().__init__(weights, {"lr": 0.1, "count": 0, "total": 0.0})

    def step(self, closure=None):
        loss = closure() if closure else None
        for group in self.param_groups:
            group["count"] += 1
            group["total"] += sum(float(p.grad.square().sum()) for p in group["params"])
            for p in group["params"]:
                p.data -= group["lr"] * (group["count"] / group["total"]) ** 0.5 * p.grad
        return loss


class NeedsClosure(Optimizer):
    def __init__(self, weights):
        super().__init__(weights, {"lr": 0.1})


class SharpnessAware(NeedsClosure):
    def step(self, closure):
        weights, loss = self.param_groups[0]["params"], closure()
        start = [p.data.clone() for p in weights]
        for p in weights:
            p.data += 0.2 * p.grad
        closure()
        for p, before in zip(weights, start, strict=True):
            p.data.copy_(before - 0.1 * p.grad)
        return loss


class Extrapolating(NeedsClosure):
    """Takes its one gradient at other weights than those that it leaves."""

    def step(self, closure):
        weights = self.param_groups[0]["params"]
        for p in weights:
            p.data += self.state[p].setdefault("last", torch.zeros_like(p))
        loss = closure()
        for p in weights:
            p.data -= self.state[p]["last"]
            p.data += self.state[p]["last"].mul_(0.5).sub_(0.1 * p.grad)
        return loss


class Lookahead(Optimizer):
    """Wraps another, shares its groups, and never calls ``Optimizer.__init__``."""

    def __init__(self, weights):
        self.inner = ADAM(weights)
        self.param_groups, self.defaults = self.inner.param_groups, self.inner.defaults
        self.state, self.count = defaultdict(dict), 0
        self.slow = [p.detach().clone() for p in self.param_groups[0]["params"]]

    def zero_grad(self, set_to_none=True):
        self.inner.zero_grad(set_to_none)

    def step(self, closure=None):
        loss, self.count = self.inner.step(closure), self.count + 1
        if self.count % 2 == 0:
            for p, slow in zip(self.param_groups[0]["params"], self.slow, strict=True):
                p.data.copy_(slow.lerp_(p.data, 0.5))
        return loss

    def state_dict(self):
        return {"inner": self.inner.state_dict(), "slow": self.slow, "count": self.count}

    def load_state_dict(self, state):
        self.inner.load_state_dict(state["inner"])
        self.param_groups = self.inner.param_groups
        self.slow, self.count = state["slow"], state["count"]


class Forgetful(torch.optim.SGD):
    """Its count is no part of its ``state_dict``, so it starts again on a resume."""

    def __init__(self, weights):
        super().__init__(weights, 0.1)
        self.count = 0

    def step(self, closure=None):
        self.count += 1
        self.param_groups[0]["lr"] = 0.2 / self.count
        return super().step(closure)


class ScheduleFree(Optimizer):
    """Takes its gradients between an iterate and the average, which ``eval()`` swaps in."""

    def __init__(self, weights):
        super().__init__(weights, {"lr": 0.1, "k": 0, "train_mode": False})

    def train(self, mode=True):
        group = self.param_groups[0]
        for p in group["params"]:
            if group["train_mode"] != mode and self.state[p]:
                p.data.lerp_(self.state[p]["z"], 0.1 if mode else 1 - 1 / 0.9)
        group["train_mode"] = mode

    def eval(self):
        self.train(False)

    def step(self, closure=None):
        group = self.param_groups[0]
        assert group["train_mode"]
        loss, group["k"] = closure(), group["k"] + 1
        for p in group["params"]:
            z = self.state[p].setdefault("z", p.detach().clone())
            p.data.lerp_(z, 1 / group["k"]).add_(p.grad, alpha=0.1 * (0.9 - 0.9 / group["k"] - 1))
            z.sub_(p.grad, alpha=0.1)
        return loss


class Switching(Model):
    """As schedule-free optimizers ask."""

    def on_train_epoch_start(self):
        getattr(self.trainer.optimizers[0], "train", bool)()

    def on_train_epoch_end(self):
        getattr(self.trainer.optimizers[0], "eval", bool)()


LBFGS = partial(torch.optim.LBFGS, lr=0.1, max_iter=2)
OPTIMIZERS = [Adapting, SharpnessAware, Extrapolating, Lookahead, Forgetful]
OPTIMIZERS += [ScheduleFree, LBFGS]


def resumed(make, data, ours=list):
    """Two epochs, a checkpoint, and one more epoch in new objects."""
    first, model, callbacks = trainer(*ours(), epochs=2), make(), ours()
    first.fit(make(), data)
    first.save_checkpoint("saved.ckpt")
    trainer(*callbacks, epochs=3).fit(model, data, ckpt_path="saved.ckpt")
    return callbacks[0] if callbacks else model


@pytest.mark.parametrize("optimizer", OPTIMIZERS, ids=lambda o: getattr(o, "func", o).__name__)
@pytest.mark.sees_leak
def test_an_optimizer_is_repeated_across_a_checkpoint(optimizer):
    make = partial(small, Switching, optimizer=optimizer)
    followed = resumed(make, rows(), lambda: [estimator()])
    assert_predicts(followed, held_out(partial(resumed, make)))


@pytest.mark.parametrize("optimizer", [SharpnessAware, Forgetful, ScheduleFree])
def test_the_default_method_neither_breaks_nor_changes_it(optimizer):
    plain, model = (small(Switching, optimizer=optimizer) for _ in range(2))
    trainer(epochs=2).fit(plain, rows())
    followed = fit(model, rows(), epochs=2, folds=2)
    assert_same_weights(model, plain)
    error = float((model(X) - Y).square().mean().detach())
    assert curve(followed, "est_train_error")[-1] == pytest.approx(error, rel=1e-5)


@pytest.mark.sees_leak
def test_a_scheduler_reaches_an_optimizer_that_keeps_state_in_its_groups():
    halving = partial(ExponentialLR, gamma=0.8)
    assert_followed(partial(small, optimizer=Adapting, scheduler=halving))


@pytest.mark.sees_leak
def test_an_optimizer_replaced_just_after_a_checkpoint():
    class Replacing(Model):
        def on_train_epoch_start(self):
            if self.current_epoch == 2:
                self.trainer.strategy.setup_optimizers(self.trainer)

    make = partial(small, Replacing, optimizer=ADAM)
    assert_predicts(resumed(make, rows(), lambda: [estimator()]), held_out(partial(resumed, make)))


@pytest.mark.parametrize("second", [SGD, LBFGS], ids=["SGD", "LBFGS"])
@pytest.mark.sees_leak
def test_an_optimizer_replaced_by_another_kind_in_a_batch_hook(second):
    class Replacing(Model):
        def on_train_batch_start(self, batch, batch_idx):
            if self.global_step == 4:
                self.trainer.optimizers = [second(self.parameters())]

    assert_followed(partial(small, Replacing, optimizer=ADAM))


@pytest.mark.sees_leak
def test_an_optimizer_whose_state_a_hook_clears():
    class Restarting(Model):
        def on_train_epoch_start(self):
            self.trainer.optimizers[0].state.clear()

    assert_followed(partial(small, Restarting, optimizer=ADAM))


def test_any_other_edit_of_its_state_is_refused():
    class Damping(Model):
        def on_train_epoch_start(self):
            for state in self.trainer.optimizers[0].state.values():
                state["exp_avg"].zero_()

    with pytest.raises(UnsupportedSetupError, match="optimizer's state"):
        fit(small(Damping, optimizer=ADAM), rows(), epochs=2, folds=2)


def test_an_optimizer_that_cannot_be_copied_is_named():
    class Counting(torch.optim.SGD):
        def __init__(self, weights):
            super().__init__(weights, 0.1)
            self.rates = (rate for rate in range(99))

    with pytest.raises(UnsupportedSetupError, match=r"copy of the optimizer raised TypeError"):
        fit(small(optimizer=Counting), rows(), "folds")


class TwoOptimizers(Model):
    """One backward pass, and an optimizer of its own for each layer."""

    def __init__(self, net):
        super().__init__(net)
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        self.zero_grad()
        self.manual_backward(super().training_step(batch, batch_idx))
        for optimizer in self.optimizers():
            optimizer.step()

    def configure_optimizers(self):
        return ADAM(self.net[0].parameters()), SGD(self.net[2].parameters(), momentum=0.9)


class Adversarial(TwoOptimizers):
    """A conditional GAN, whose generator is also held to the target."""

    def __init__(self, net):
        super().__init__(net)
        self.critic = mlp(7, 4, 1)

    def fooling(self, x, y, sign):
        return F.softplus(sign * self.critic(torch.cat([x, y], 1))).mean()

    def training_step(self, batch, batch_idx):
        (x, y), (own, critics) = batch, self.optimizers()
        prediction = self(x + 0.1 * self.training * torch.randn_like(x))
        with critics.toggle_model():
            critics.zero_grad()
            self.manual_backward(self.fooling(x, y, -1) + self.fooling(x, prediction.detach(), 1))
            critics.step()
        self.toggle_optimizer(own)
        own.zero_grad()
        self.manual_backward(loss := F.mse_loss(prediction, y) + self.fooling(x, prediction, -1))
        own.step()
        self.untoggle_optimizer(own)
        return {"loss": loss, "prediction": prediction, "target": y}

    def configure_optimizers(self):
        return ADAM(self.net.parameters()), ADAM(self.critic.parameters(), lr=0.1)


@pytest.mark.sees_leak
def test_two_optimizers_across_a_checkpoint():
    make = partial(small, TwoOptimizers)
    followed = resumed(make, rows(), lambda: [estimator()])
    assert_predicts(followed, held_out(partial(resumed, make)))
    assert followed.history["step"] == [6, 12, 18]


@pytest.mark.sees_leak
def test_a_gan():
    assert_followed(partial(small, Adversarial), unchanged=True)
