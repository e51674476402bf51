"""Manual optimization and ``torch.compile``, against cross-validation run separately."""

from functools import partial

import pytest
import torch

from tests.step.steps import Stepper, assert_cross_validates, log_cosh, squared

pytestmark = pytest.mark.sees_leak


class Manual(Stepper):
    def __init__(self, step):
        super().__init__(step)
        self.automatic_optimization = False

    def training_step(self, batch, batch_idx):
        optimizer, loss = self.optimizers(), self.step(self, *batch)
        assert isinstance(optimizer, torch.optim.Optimizer)
        optimizer.zero_grad()
        self.manual_backward(loss)
        optimizer.step()
        return loss


class Scheduled(Manual):
    """Clips, steps a scheduler, and returns nothing."""

    def training_step(self, batch, batch_idx):
        optimizer = self.optimizers()
        self.manual_backward(self.step(self, *batch))
        self.clip_gradients(optimizer, 0.05, "norm")
        optimizer.step()
        optimizer.zero_grad()
        self.lr_schedulers().step()

    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), 1.0)
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)]


class Accumulating(Manual):
    def training_step(self, batch, batch_idx):
        loss = self.step(self, *batch)
        self.manual_backward(loss / 2)
        if self.current_epoch % 2:
            self.optimizers().step()
            self.optimizers().zero_grad()
        return loss.detach()


class SharpnessAware(Manual):
    def training_step(self, batch, batch_idx):
        optimizer, loss = self.optimizers(), self.step(self, *batch)
        self.manual_backward(loss)
        moves = [(p, 0.5 * p.grad) for p in self.parameters()]
        for p, move in moves:
            p.data += move
        optimizer.zero_grad()
        self.manual_backward(self.step(self, *batch))
        for p, move in moves:
            p.data -= move
        optimizer.step()
        optimizer.zero_grad()
        return loss


class WithClosure(Manual):
    def training_step(self, batch, batch_idx):
        def closure():
            loss = self.step(self, *batch)
            self.optimizers().zero_grad()
            self.manual_backward(loss)
            return loss

        self.optimizers().step(closure=closure)


class TakingTurns(Manual):
    def training_step(self, batch, batch_idx):
        for optimizer in self.optimizers():
            self.toggle_optimizer(optimizer)
            optimizer.zero_grad()
            self.manual_backward(loss := self.step(self, *batch))
            optimizer.step()
            self.untoggle_optimizer(optimizer)
        return loss.detach()

    def configure_optimizers(self):
        return [self.make_optimizer(layer.parameters()) for layer in self.net[::2]]


@pytest.mark.parametrize(
    ("kind", "step"),
    [
        (Manual, squared),
        (Scheduled, log_cosh),
        (Accumulating, log_cosh),
        (SharpnessAware, squared),
        (SharpnessAware, log_cosh),
        (WithClosure, log_cosh),
        (TakingTurns, squared),
    ],
)
def test_manual_optimization(kind, step):
    assert_cross_validates(partial(kind, step), step, epochs=4)


def compiled_network(model):
    model.net = torch.compile(model.net, backend="eager")
    return model


def compiled_in_place(model):
    model.net.compile(backend="eager")
    return model


@pytest.mark.parametrize(
    "compiled", [compiled_network, compiled_in_place, partial(torch.compile, backend="eager")]
)
def test_compiled_models(compiled):
    assert_cross_validates(lambda: compiled(Stepper(log_cosh)), log_cosh)
