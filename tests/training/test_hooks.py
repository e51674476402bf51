"""What hooks set or do to the weights reaches the copies, or the run is refused."""

from functools import cache, partial

import lightning as L
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.halves import (
    NET,
    X,
    Y,
    assert_followed,
    assert_predicts,
    estimator,
    held_out,
    held_out_twins,
    rows,
    small,
    twins,
)
from tests.support import ADAM, SGD, Model, curve, distance, fit, loader, regression, trainer
from torch_gen_est import EstimateWarning, UnsupportedSetupError


class Schedule:
    value = 1.0


def scaled(value, loss):
    return value * loss


# How a hook keeps a factor, and how the step reads it.
FACTORS = {
    "number": (lambda m, v: setattr(m, "v", v), lambda m: m.v),
    "tensor's data": (lambda m, v: m.pair.data.fill_(v), lambda m: m.pair[1]),
    "buffer in place": (lambda m, v: m.buffer.copy_(torch.tensor([0, v])), lambda m: m.buffer[1]),
    "array in place": (lambda m, v: m.array.fill(v), lambda m: float(m.array[1])),
    "function": (lambda m, v: setattr(m, "v", partial(scaled, v)), lambda m: m.v(1.0)),
    "hparams": (lambda m, v: m.hparams.update(v=v), lambda m: m.hparams.v),
    "nested": (lambda m, v: m.config["loss"].update(v=v), lambda m: m.config["loss"]["v"]),
    "tensor in a dict": (lambda m, v: m.config["v"].fill_(v), lambda m: m.config["v"]),
    "object": (lambda m, v: setattr(m.schedule, "value", v), lambda m: m.schedule.value),
}


def scheduled(kind, data, *ours):
    write, read = FACTORS[kind]

    class Scheduled(Model):
        def __init__(self, net):
            super().__init__(net)
            self.pair, self.array, self.schedule = torch.ones(2), np.ones(2), Schedule()
            self.config = {"loss": {}, "v": torch.ones(())}
            self.register_buffer("buffer", torch.ones(2))

        def on_train_batch_start(self, batch, batch_idx):
            write(self, 0.5 + max(self.global_step - 3, 0))  # By then the steps wait in a list.

        def training_step(self, batch, batch_idx):
            return read(self) * super().training_step(batch, batch_idx)

    trainer(*ours, epochs=2).fit(model := small(Scheduled), data)
    return model


@cache
def scheduled_by_hand():
    return held_out(partial(scheduled, "number"))


@pytest.mark.parametrize("kind", FACTORS)
@pytest.mark.sees_leak
def test_a_factor_that_the_batch_hook_sets(kind):
    scheduled(kind, rows(), followed := estimator())
    assert_predicts(followed, scheduled_by_hand())


@pytest.mark.sees_leak
def test_a_loss_module_made_in_a_hook():
    class Late(Model):
        def on_train_epoch_start(self):
            self.late = nn.HuberLoss(delta=0.3)

        def training_step(self, batch, batch_idx):
            return self.late(self(batch[0]), batch[1])

    assert_followed(partial(small, Late))


@pytest.mark.sees_leak
def test_a_layer_that_a_callback_replaces_in_mid_epoch():
    class Replacing(L.Callback):
        def on_train_batch_start(self, trainer, module, batch, batch_idx):
            if (trainer.current_epoch, batch_idx) == (1, 1):
                module.net[1] = nn.Softsign()

    make = partial(small, optimizer=ADAM)
    assert_followed(make, lambda: [Replacing()])


@pytest.mark.sees_leak
def test_a_closure_over_the_module_that_a_hook_sets_later():
    class Closing(Model):
        predict = Model.forward

        def on_train_epoch_end(self):
            self.predict = lambda x: self.net(x)

        def training_step(self, batch, batch_idx):
            return self.criterion(self.predict(batch[0]), batch[1])

    assert_followed(partial(small, Closing), epochs=2)


@pytest.mark.parametrize(("at", "window", "used"), [(1, 1, 8), (2, 2, 16)])
@pytest.mark.sees_leak
def test_a_minus_one_ends_each_epoch(at, window, used):
    class Stopping(Model):
        def on_train_batch_start(self, batch, batch_idx):
            return -1 if batch_idx == at else None

    assert_followed(partial(small, Stopping), used=used, accumulate_grad_batches=window)


@pytest.mark.parametrize(("epoch", "at", "window"), [(0, 1, 2), (1, 2, 3), (0, 0, 1)])
@pytest.mark.sees_leak
def test_a_minus_one_throws_away_the_open_window(at, window, epoch):
    class Stopping(Model):
        def on_train_batch_start(self, batch, batch_idx):
            return -1 if (self.current_epoch, batch_idx) == (epoch, at) else None

    def train(data, *ours):
        trainer(*ours, epochs=3, accumulate_grad_batches=window).fit(model := small(Stopping), data)
        return model

    train(twins(), followed := estimator())
    assert_predicts(followed, held_out_twins(train))


def test_onsager_follows_a_minus_one_inside_a_window():
    class Stopping(Model):
        def on_train_batch_start(self, batch, batch_idx):
            return -1 if (self.current_epoch, batch_idx) == (2, 1) else None

    options = {"accumulate_grad_batches": 3}
    with pytest.warns(EstimateWarning, match="regime"):
        cut, whole = (
            fit(small(kind), rows(), "onsager", epochs, options)
            for kind, epochs in ((Stopping, 5), (Model, 4))
        )
    assert distance(curve(cut)[-1], curve(whole)[-1]) < 1e-5


@pytest.mark.sees_leak
def test_the_hooks_around_backward_run_on_the_copies():
    class Before(Model):
        def on_before_backward(self, loss):
            loss.register_hook(lambda gradient: 2 * gradient)

        def on_after_backward(self):
            self.net[0].weight.grad.neg_()

    assert_followed(partial(small, Before), epochs=2)


@pytest.mark.sees_leak
def test_a_gradient_hook_sees_the_numbers_of_its_own_step():
    class Clipping(Model):
        def on_train_batch_start(self, batch, batch_idx):
            self.limit = self.global_step

        def on_before_optimizer_step(self, optimizer):
            nn.utils.clip_grad_norm_(self.parameters(), 0.05 * (1 + self.limit + self.global_step))

    assert_followed(partial(small, Clipping))


@pytest.mark.parametrize(
    ("hook", "owner"),
    [
        ("on_before_batch_transfer", "data module"),
        ("transfer_batch_to_device", "module"),
    ],
)
def test_rows_are_found_after_the_fit_through_a_transfer_hook(hook, owner):
    def scale(self, batch, *_):
        in_fit = self.trainer.training or self.trainer.validating
        return [batch[0] * (0.5 if in_fit else 9.0), batch[1]]

    module = small(type("Scaling", (Model,), {hook: scale} if owner == "module" else {}))
    own = {"train_dataloader": lambda self: rows(), **({} if owner == "module" else {hook: scale})}
    hooked, plain = estimator(), estimator()
    trainer(hooked, epochs=2).fit(module, datamodule=type("Data", (L.LightningDataModule,), own)())
    trainer(plain, epochs=2).fit(small(), loader(X / 2, Y, batch_size=8))
    torch.testing.assert_close(hooked.out_of_sample().loss, plain.out_of_sample().loss)


@pytest.mark.parametrize("change", ["state deleted", "epoch", "noise"])
def test_rows_are_found_whatever_becomes_of_the_hook(change):
    class Hooked(Model):
        def on_fit_start(self):
            self.factor = torch.ones(6)

        def on_after_batch_transfer(self, batch, index):
            x = batch[0] * self.factor
            if change == "epoch":
                x = x * (1 + self.current_epoch / 10)
            elif change == "noise" and self.trainer.training:
                x = x + torch.randn_like(x) / 10
            return [x, batch[1]]

        def on_fit_end(self):
            if change == "state deleted":
                del self.factor

    followed = fit(small(Hooked), rows(), "folds", folds=2)
    found = followed.out_of_sample()
    assert found.target.equal(Y)
    assert F.mse_loss(found.prediction, Y) == pytest.approx(curve(followed)[-1])


def clamp(module):
    module.net[0].weight.data.clamp_(-0.2, 0.2)


def renorm(module):
    module.net[0].weight.data = module.net[0].weight.data.renorm(2, 0, 0.3)


@pytest.mark.parametrize(
    ("change", "hook", "owner"),
    [
        (clamp, "on_train_batch_end", "module"),
        (renorm, "on_train_batch_end", "callback"),
        (renorm, "on_train_epoch_end", "module"),
        (clamp, "on_train_epoch_end", "callback"),
        (clamp, "on_train_batch_start", "module"),
    ],
)
@pytest.mark.sees_leak
def test_a_hook_that_constrains_the_weights(change, hook, owner, said):
    own = {hook: lambda self, *_: change(self)} if owner == "module" else {}
    other = {} if own else {hook: lambda self, trainer, module, *_: change(module)}
    make = partial(small, type("Constrained", (Model,), own), optimizer=ADAM)
    followed = assert_followed(
        make, lambda: [type("Limit", (L.Callback,), other)()], unchanged=True
    )
    assert "The copies run stacked" in followed._result.description


def halve(module):
    if module.current_epoch:
        module.net[0].weight.grad.mul_(0.5)


@pytest.mark.sees_leak
def test_a_callback_that_edits_gradients_is_refused_and_the_remedy_works():
    class Halving(L.Callback):
        def on_after_backward(self, trainer, module):
            halve(module)

    with pytest.raises(UnsupportedSetupError, match="module's on_before_optimizer_step"):
        trainer(estimator(), Halving()).fit(small(), rows())
    remedy = {"on_before_optimizer_step": lambda self, optimizer: halve(self)}
    assert_followed(partial(small, type("Halved", (Model,), remedy)))


@pytest.mark.parametrize("source", ["file", "attribute"])
def test_a_hook_that_loads_weights_is_refused(source):
    class Rewinding(L.Callback):
        def on_train_batch_start(self, trainer, module, batch, batch_idx):
            if trainer.global_step == 2 and source == "file":
                torch.save(module.state_dict(), "best.pt")
            elif trainer.global_step == 2:
                self.best = {name: value.clone() for name, value in module.state_dict().items()}
            elif trainer.global_step == 4:
                module.load_state_dict(torch.load("best.pt") if source == "file" else self.best)

    with pytest.raises(UnsupportedSetupError, match="have trained on every row"):
        trainer(estimator(), Rewinding()).fit(small(), rows())


@pytest.mark.sees_leak
def test_weights_that_are_loaded_as_the_fit_starts_are_its_first():
    class Loading(Model):
        def on_train_start(self):
            self.net.load_state_dict({name: -own for name, own in NET.state_dict().items()})

    assert_followed(partial(small, Loading), epochs=1)


class Weighing(Model):
    def on_train_batch_start(self, batch, batch_idx):
        self.weights = batch[0][:, :1].abs()


def test_a_value_for_each_row_that_a_hook_hands_to_the_step_is_refused():
    class Reading(Weighing):
        def training_step(self, batch, batch_idx):
            return (self.weights * (self(batch[0]) - batch[1]) ** 2).mean()

    with pytest.raises(UnsupportedSetupError, match="compute it in training_step"):
        trainer(estimator()).fit(small(Reading), rows())


@pytest.mark.sees_leak
def test_a_hook_may_keep_rows_that_are_not_read_or_not_from_the_batch():
    class Unlabelled(Weighing):
        def on_train_batch_start(self, batch, batch_idx):
            super().on_train_batch_start(batch, batch_idx)
            self.others = torch.randn(8, 6)

        def training_step(self, batch, batch_idx):
            return super().training_step(batch, batch_idx) + self(self.others).square().mean()

    assert_followed(partial(small, Unlabelled), epochs=2, unchanged=True)


def test_a_hook_that_edits_the_batch_is_refused():
    class Editing(Model):
        def on_train_batch_start(self, batch, batch_idx):
            batch[0].mul_(1 + self.current_epoch)

    with pytest.raises(UnsupportedSetupError, match="on_after_batch_transfer"):
        trainer(estimator()).fit(small(Editing), rows())


@pytest.mark.parametrize("change", ["dropout", "clipping", "clamp", "optimizer"])
def test_the_default_method_turns_to_folds_when_training_changes_late(change):
    class Late(Model):
        def on_train_epoch_start(self):
            if self.current_epoch == 3 and change == "dropout":
                self.net[1].p = 0.5
            if self.current_epoch == 3 and change == "optimizer":
                self.trainer.optimizers = [ADAM(self.parameters())]
            if self.current_epoch >= 3 and change == "clamp":
                self.net[0].weight.data.clamp_(-0.05, 0.05)

        def on_before_optimizer_step(self, optimizer):
            if self.current_epoch >= 3 and change == "clipping":
                nn.utils.clip_grad_norm_(self.parameters(), 0.05)

    def run(method):
        torch.manual_seed(0)
        net = nn.Sequential(nn.Linear(120, 4), nn.Dropout(0.0), nn.Tanh(), nn.Linear(4, 1))
        model = Late(net, optimizer=partial(SGD, lr=0.03))
        return curve(fit(model, loader(*regression(), batch_size=20), method, epochs=6))

    turned, folds = run("auto"), run("folds")
    assert distance(turned[2], folds[2]) > 1e-3, "The Onsager method has not run."
    assert distance(turned[4:], folds[4:]) < 1e-5
