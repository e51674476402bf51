"""The targets that a loss masks are found by value."""

import math

import pytest
import torch
import torch.nn.functional as F

from torch_gen_est.ensemble.masks import known_to_loss, scale_of_known
from torch_gen_est.scoring.losses import RowLoss


def masked_binary(p, y):
    return F.binary_cross_entropy_with_logits(p, y.clamp(min=0), reduction="none") * (y >= 0)


def masked_classes(p, y):
    return F.cross_entropy(p, y, ignore_index=-1, reduction="none")


# The placeholder, the loss, and the scale of its prediction.
LOSSES = {
    "entries": (-999.0, lambda p, y: (p - y) ** 2 * (y != -999), "value"),
    "row sums": (-999.0, lambda p, y: ((p - y).abs() * (y != -999)).sum(1), "value"),
    "nan": (math.nan, lambda p, y: (p - y).nan_to_num().square().mean(1), "value"),
    "flat near": (-9.0, lambda p, y: ((p - y).abs() - 9).relu().mul(y != -9).sum(1), "value"),
    "flat far": (-9.0, lambda p, y: (p - y).abs().clamp(max=0.1) * (y != -9), "value"),
    "logarithm": (-1.0, lambda p, y: (p.abs().log() - y.log()).square().where(y > 0, 0), "value"),
    "binary": (-1.0, masked_binary, "logit"),
    "classes": (-1, masked_classes, "logits"),
    "mistakes": (-1, lambda p, y: (p.argmax(1) != y).float() * (y >= 0), "logits"),
}


@pytest.mark.parametrize("name", LOSSES)
def test_placeholders_are_found_and_do_not_hide_the_scale(name):
    placeholder, function, scale = LOSSES[name]
    prediction, target = torch.randn(30, 3), 5 * torch.rand(30, 3)
    if scale != "value":
        target = (target > 2).float() if scale == "logit" else target.argmax(1)
    known = torch.rand(target.shape) > 0.3
    loss, target = RowLoss("given loss", function), target.where(known, placeholder)
    assert known_to_loss(loss, prediction, target).equal(known)
    assert scale_of_known(loss, prediction, target, known) == scale
