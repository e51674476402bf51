"""Finding, by value, the targets that a loss masks: those whose prediction it does not depend on.

Such a target is a placeholder, like -999 or a label of -1, and says nothing about the errors.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from torch_gen_est.probe.detect.given_loss import likely_scale
from torch_gen_est.probe.detect.verify import MISFITS
from torch_gen_est.probe.experiment import Experiment
from torch_gen_est.scoring.losses import RowLoss, Scale, from_natural
from torch_gen_est.scoring.objective import Objective

# A loss may be flat near the target or far from it, so predictions are moved by both amounts.
_NEAR, _FAR = 1.0, 30.0


def known_to_loss(loss: RowLoss, prediction: Tensor, target: Tensor) -> Tensor:
    """Say of each entry of the target whether the loss counts it."""
    present = ~target.isnan()
    if loss.name != "given loss":
        if loss.ignored is None or target.is_floating_point():
            return present
        return target != loss.ignored
    values, slopes = [], []
    for trial in _trial_predictions(prediction, target):
        with suppress(*MISFITS), torch.enable_grad():
            leaf = trial.detach().requires_grad_()
            value = loss.function(leaf.clone(), target.clone())
            values.append(value.detach().float())
            slopes.append(torch.autograd.grad(value.sum(), leaf)[0].nan_to_num() != 0)
    if len(values) < 2:
        return present
    stack = torch.stack(values)
    highest = stack.masked_fill(stack.isnan(), -torch.inf).amax(0)
    lowest = stack.masked_fill(stack.isnan(), torch.inf).amin(0)
    varies = (highest != lowest) | highest.isinf()
    known = present & _for_each_target(varies, target)
    if slopes and varies.numel() < target.numel():
        # The loss sums over a row's entries, so only its gradient tells them apart.
        sloped = _for_each_target(torch.stack(slopes).any(0), target)
        known &= sloped | ~_anywhere_in_row(sloped, target)
    return known


def known_to_step(experiment: Experiment, objective: Objective) -> Tensor | None:
    """Say of each entry of the experiment's targets whether the training step counts it.

    The step may mask what ``loss=`` does not, by another field of the batch. The result is None if
    the step's loss does not depend on the prediction at all.
    """
    scale = objective.loss.scale

    def moved(shift: float, prediction: Tensor, target: Tensor) -> Tensor:
        if scale in ("value", "logit"):
            return prediction + shift
        return from_natural(torch.zeros_like(prediction), scale)

    shifts = (-_FAR, -_NEAR, _NEAR, _FAR) if scale in ("value", "logit") else (0.0,)
    trials = [experiment.trial(objective.tap, partial(moved, shift)) for shift in shifts]
    runs = [run for run in trials if run is not None]
    if not runs:
        return None
    sloped = torch.stack([run.slope != 0 for run in runs]).any(0)
    return _for_each_target(sloped, runs[0].target)


def scale_of_known(loss: RowLoss, prediction: Tensor, target: Tensor, known: Tensor) -> Scale:
    """What the prediction is, to judge by the known targets alone.

    Placeholders among the labels make a classifier under ``loss=`` look like a regression, and
    targets between 0 and 3 make three quantiles look like three classes.
    """
    if loss.name != "given loss":
        return loss.scale
    labels = target.masked_fill(~known, 0)
    if labels.is_floating_point() and (labels != labels.round()).any():
        return loss.scale if prediction.numel() == target.numel() else "value"
    if loss.scale == "value" and not known.all():
        with suppress(*MISFITS):
            return likely_scale(loss.function, prediction, labels)
    return loss.scale


def _trial_predictions(prediction: Tensor, target: Tensor) -> Iterator[Tensor]:
    """Predictions that are right, wrong and in between. A loss may reject some of them."""
    yield from (prediction, prediction / 2, torch.full_like(prediction, 0.5))
    if prediction.numel() == target.numel():
        right = target.reshape(prediction.shape).to(prediction.dtype).nan_to_num()
    elif prediction.ndim > 1 and prediction[:, 0].numel() == target.numel():
        classes = torch.arange(prediction.shape[1], device=prediction.device)
        labels = target.reshape(*prediction[:, 0].shape, 1)
        right = (labels == classes).movedim(-1, 1).to(prediction.dtype)
    else:
        return
    distance = _FAR * (1 + right.abs())
    yield from (right, 1 - right, (prediction + right) / 2, right + distance, right - distance)


def _for_each_target(flags: Tensor, target: Tensor) -> Tensor:
    """Bring flags for the entries of a prediction or of a loss into the target's shape."""
    if flags.numel() > target.numel() and flags.ndim > 1:
        flags = flags.any(1)  # This axis holds the classes.
    if flags.numel() == target.numel():
        return flags.reshape(target.shape)
    return _anywhere_in_row(flags, target)


def _anywhere_in_row(flags: Tensor, target: Tensor) -> Tensor:
    by_row = flags.reshape(len(target), -1).any(1)
    return by_row.reshape(-1, *[1] * (target.ndim - 1)).expand(target.shape)
