"""Whatever hooks set, edit or skip reaches the copies in that same batch."""

from functools import cache, partial
from types import SimpleNamespace

import lightning as L
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.halves import X, Y, assert_followed, assert_predicts, estimator, held_out, rows, small
from tests.support import ADAM, Model, curve, distance, fit, loader, regression, trainer
from torch_gen_est import EstimateWarning


class Schedule:
    value = 1.0


def scaled(value, loss):
    return value * loss


# How a hook keeps a factor, and how the step reads it.
FACTORS = {
    "number": (lambda m, v: setattr(m, "v", v), lambda m: m.v),
    "tensor": (lambda m, v: setattr(m, "v", torch.tensor([v, v])), lambda m: m.v[1]),
    "tensor in place": (lambda m, v: m.pair.fill_(v), lambda m: m.pair[1]),
    "tensor's data": (lambda m, v: m.pair.data.fill_(v), lambda m: m.pair[1]),
    "buffer in place": (lambda m, v: m.buffer.copy_(torch.tensor([0, v])), lambda m: m.buffer[1]),
    "new buffer": (lambda m, v: setattr(m, "buffer", torch.tensor([0, v])), lambda m: m.buffer[1]),
    "array in place": (lambda m, v: m.array.fill(v), lambda m: float(m.array[1])),
    "function": (lambda m, v: setattr(m, "v", partial(scaled, v)), lambda m: m.v(1.0)),
    "hparams": (lambda m, v: m.hparams.update(v=v), lambda m: m.hparams.v),
    "nested": (lambda m, v: m.config["loss"].update(v=v), lambda m: m.config["loss"]["v"]),
    "tensor in a dict": (lambda m, v: m.config.update(v=torch.tensor(v)), lambda m: m.config["v"]),
    "namespace": (lambda m, v: setattr(m.space, "v", v), lambda m: m.space.v),
    "object": (lambda m, v: setattr(m.schedule, "value", v), lambda m: m.schedule.value),
}


def scheduled(kind, data, *ours):
    write, read = FACTORS[kind]

    class Scheduled(Model):
        def __init__(self, net):
            super().__init__(net)
            self.pair, self.array, self.schedule = torch.ones(2), np.ones(2), Schedule()
            self.config, self.space = {"loss": {}}, SimpleNamespace()
            self.register_buffer("buffer", torch.ones(2))

        def on_train_batch_start(self, batch, batch_idx):
            write(self, 0.5 + self.global_step % 4 / 2)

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


@pytest.mark.parametrize("hook", ["on_train_start", "on_train_epoch_start"])
@pytest.mark.sees_leak
def test_a_loss_module_made_in_a_hook(hook):
    class Late(Model):
        def training_step(self, batch, batch_idx):
            return self.late(self(batch[0]), batch[1])

    setattr(Late, hook, lambda self: setattr(self, "late", nn.HuberLoss(delta=0.3)))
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
def test_a_loss_module_made_anew_inside_an_accumulation_window():
    class Renewing(Model):
        def on_train_batch_start(self, batch, batch_idx):
            self.criterion = nn.MSELoss()

    assert_followed(
        partial(small, Renewing, loss=nn.MSELoss()), epochs=2, accumulate_grad_batches=2
    )


@pytest.mark.sees_leak
def test_a_closure_over_the_module_that_a_hook_sets_later():
    class Closing(Model):
        predict = Model.forward

        def on_train_epoch_end(self):
            self.predict = lambda x: self.net(x)

        def training_step(self, batch, batch_idx):
            return self.criterion(self.predict(batch[0]), batch[1])

    assert_followed(partial(small, Closing), epochs=2)


def test_a_value_for_each_row_that_a_hook_sets_warns():
    class Weighing(Model):
        def on_train_batch_start(self, batch, batch_idx):
            self.weights = batch[0][:, :1].abs()

        def training_step(self, batch, batch_idx):
            return (self.weights * (self(batch[0]) - batch[1]) ** 2).mean()

    with pytest.warns(EstimateWarning, match="'weights' to one value for each row"):
        fit(small(Weighing), rows(), "folds", 1, folds=2)


@pytest.mark.parametrize("owner", ["module", "callback"])
def test_a_batch_edited_in_place(owner):
    def edit(*arguments):
        arguments[-2][0].mul_(0.5)

    kind = type("Editing", (Model,), {"on_train_batch_start": edit} if owner == "module" else {})
    others = [type("Editor", (L.Callback,), {"on_train_batch_start": edit})()]
    edited, plain = estimator(), estimator()
    trainer(edited, *others[: owner == "callback"]).fit(small(kind), rows())
    trainer(plain).fit(small(), loader(X / 2, Y, batch_size=8))
    assert distance(curve(edited), curve(plain)) < 1e-5
    found, expected = edited.out_of_sample((X / 2, Y)), plain.out_of_sample()
    torch.testing.assert_close(found.loss, expected.loss)


@pytest.mark.sees_leak
def test_a_batch_that_is_edited_otherwise_in_each_epoch():
    class Growing(Model):
        def on_train_batch_start(self, batch, batch_idx):
            batch[0] = batch[0] * (1 + self.current_epoch)

    def train(data, *ours):
        trainer(*ours, epochs=3).fit(model := small(Growing), data)
        model.register_forward_pre_hook(lambda _, inputs: 3 * inputs[0])
        return model

    train(rows(), followed := estimator())
    assert_predicts(followed, held_out(train))


@pytest.mark.parametrize(("at", "window", "used"), [(2, 1, 16), (1, 1, 8), (2, 2, 16)])
@pytest.mark.sees_leak
def test_rows_after_a_minus_one_do_not_count(at, window, used):
    class Stopping(Model):
        def on_train_batch_start(self, batch, batch_idx):
            return -1 if batch_idx == at else None

    assert_followed(partial(small, Stopping), used=used, accumulate_grad_batches=window)


@pytest.mark.parametrize(("at", "window"), [(1, 2), (2, 3), (0, 1)])
@pytest.mark.parametrize("epoch", [0, 1])
@pytest.mark.sees_leak
def test_a_minus_one_throws_away_the_open_window(at, window, epoch):
    class Stopping(Model):
        def on_train_batch_start(self, batch, batch_idx):
            return -1 if (self.current_epoch, batch_idx) == (epoch, at) else None

    assert_followed(partial(small, Stopping), accumulate_grad_batches=window)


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

    class After(Model):
        def on_after_backward(self):
            self.net[0].weight.grad.neg_()

    assert_followed(partial(small, Before))
    assert_followed(partial(small, After))


@pytest.mark.parametrize("source", ["limit", "global_step"])
@pytest.mark.sees_leak
def test_a_gradient_hook_sees_the_numbers_of_its_own_step(source):
    class Clipping(Model):
        def on_train_batch_start(self, batch, batch_idx):
            self.limit = self.global_step

        def on_before_optimizer_step(self, optimizer):
            nn.utils.clip_grad_norm_(self.parameters(), 0.05 * (1 + getattr(self, source)))

    assert_followed(partial(small, Clipping))


def test_a_callback_that_starts_to_edit_gradients_later_is_noticed():
    class Late(L.Callback):
        def on_after_backward(self, trainer, module):
            if trainer.global_step >= 6:
                module.net[0].weight.grad.neg_()

    with pytest.warns(EstimateWarning, match="At step 9 a copy of the model, given the same rows"):
        trainer(estimator(), Late()).fit(small(), rows())


@pytest.mark.parametrize(
    ("hook", "owner"),
    [
        ("on_before_batch_transfer", "data module"),
        ("transfer_batch_to_device", "module"),
        ("on_after_batch_transfer", "data module"),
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


@pytest.mark.parametrize("change", ["state deleted", "state changed", "epoch", "noise"])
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
            elif change == "state changed":
                self.factor.zero_()

    followed = fit(small(Hooked), rows(), "folds", folds=2)
    found = followed.out_of_sample()
    assert found.target.equal(Y)
    assert F.mse_loss(found.prediction, Y) == pytest.approx(curve(followed)[-1])


@pytest.mark.parametrize("buffer", [False, True])
def test_many_numbers_that_a_hook_may_have_fitted_warn(buffer):
    class Centred(Model):
        def __init__(self):
            super().__init__()
            if buffer:
                self.register_buffer("centre", torch.zeros(120))
            self.centre = torch.zeros(120)

        def on_train_epoch_end(self):
            self.centre = (x * y).mean(0)

        def forward(self, inputs):
            return self.net(inputs) + (inputs @ self.centre)[:, None] / 10

    x, y = regression()
    with pytest.warns(EstimateWarning, match="120 numbers.*too low"):
        fit(Centred(), loader(x, y), "folds")
