"""Noise is off when held-out rows are scored, and the loss is on its own scale."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.black_box.steps import WIDTH, holds, log_cosh, squared
from tests.black_box.test_losses import masked, missing
from tests.support import mlp
from torch_gen_est import EstimateWarning

pytestmark = pytest.mark.sees_leak


class Converts(nn.Module):
    def __init__(self, convert, before=None, outputs=1):
        super().__init__()
        self.first, self.last, self.convert, self.before = (
            mlp(WIDTH, 8),
            mlp(8, outputs),
            convert,
            before,
        )

    def raw(self, x):
        hidden = self.first(x).tanh()
        if isinstance(self.before, float):
            return self.last(F.dropout(hidden, self.before, self.training))
        return self.last(self.before(hidden) if self.before else hidden)

    def forward(self, x):
        return self.raw(x) if self.training else self.convert(self.raw(x))


def binary(model, batch):
    return F.binary_cross_entropy_with_logits(model(batch[0])[:, 0], (batch[1] > 0).float())


def classes(model, batch):
    return F.cross_entropy(model(batch[0]), (batch[1] > 0).long())


def unscale(output):
    return 100 * output + 30


@pytest.mark.parametrize(
    ("step", "convert", "before", "outputs"),
    [
        (binary, torch.sigmoid, None, 1),
        (binary, torch.sigmoid, 0.5, 1),
        (classes, lambda output: output.softmax(1), nn.BatchNorm1d(8), 2),
        (classes, lambda output: output.argmax(1), nn.Dropout(), 2),
        (squared, unscale, nn.Dropout(), 1),
        (log_cosh, unscale, 0.5, 1),
        (log_cosh, lambda output: output.clamp(min=0), 0.5, 1),
    ],
)
def test_output_that_is_converted_only_in_evaluation_mode(step, convert, before, outputs):
    net = Converts(convert, before, outputs)
    holds(step, net, truth=lambda model, batch: step(model.net.raw, batch), rate=0.03)


def test_dropout_and_batch_statistics_are_off():
    holds(log_cosh, nn.Sequential(mlp(WIDTH, 8), nn.BatchNorm1d(8), nn.Dropout(), mlp(8, 1)))


def test_noise_that_is_added_only_in_training_mode_is_off():
    def step(model, batch):
        x = batch[0] + torch.randn_like(batch[0]) if model.training else batch[0]
        return log_cosh(model, (x, batch[1]))

    holds(step)


def mixed_losses(model, batch):
    x, y = batch
    share, other = np.random.beta(1, 1), torch.randperm(len(x))  # noqa: NPY002
    mixed = share * x + (1 - share) * x[other]
    return share * classes(model, (mixed, y)) + (1 - share) * classes(model, (mixed, y[other]))


def mixed_targets(model, batch):
    share, other = torch.rand(()), torch.randperm(len(batch[0]))
    return squared(model, [part.lerp(part[other], share) for part in batch])


@pytest.mark.parametrize(("step", "clean"), [(mixed_losses, classes), (mixed_targets, squared)])
def test_mixup_is_scored_on_clean_rows(step, clean, monkeypatch):
    monkeypatch.setattr(np.random, "beta", lambda *_: torch.rand(()).item())
    holds(step, mlp(WIDTH, 8, 2), truth=clean)


def test_mixup_with_the_next_row_is_told_a_remedy_that_works():
    def mixed(model, batch):
        share = torch.rand(())
        return squared(model, [part.lerp(part.roll(1, 0), share) for part in batch])

    with pytest.raises(EstimateWarning, match=r"mixup under `if self\.training`"):
        holds(mixed)
    holds(lambda model, batch: (mixed if model.training else squared)(model, batch))


def test_a_conversion_under_a_masked_loss():
    net, rows = Converts(unscale), missing(0.3)
    holds(masked, net, rows, truth=lambda model, batch: masked(model.net.raw, batch), train=0.05)


def test_a_model_that_returns_losses_only_in_training_mode():
    class Detector(Converts):
        def forward(self, x, y):
            return {"boxes": log_cosh(self.raw, (x, y))} if self.training else [*self.raw(x)]

    def step(model, batch):
        return sum(model.net(*batch).values())

    net = Detector(None, nn.Dropout())
    holds(step, net, truth=lambda model, batch: log_cosh(model.net.raw, batch))
