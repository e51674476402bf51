"""Checks, on a few of the training rows, that the step is what the correction assumes.

It assumes that each row passes once through a first Linear that SGD trains, and that the row's loss
is a smooth function of that layer's output for this row, and of nothing else. What these trials
miss, such as an optimizer of the user's own, the observer sees in the real steps.
"""

import torch
from torch import Tensor, nn

from torch_gen_est.algorithms.derivatives import has_second_derivative
from torch_gen_est.base.devices import is_close
from torch_gen_est.base.errors import Cause, UnsupportedSetupError
from torch_gen_est.base.randomness import reseed
from torch_gen_est.onsager.first_layer import FirstLayer, name_of
from torch_gen_est.onsager.sgd import group_of
from torch_gen_est.step.lending import Context
from torch_gen_est.step.scoring import Scorer
from torch_gen_est.step.taps import Run, Tap

_TRIAL_ROWS = 32


def unsupported(*problems: str) -> UnsupportedSetupError:
    """Build the refusal for problems of the Onsager correction, which all have one remedy."""
    remedy = 'use method="folds", which covers this'
    return UnsupportedSetupError(Cause(problem, remedy) for problem in problems)


def find_first_layer(scorer: Scorer, context: Context) -> FirstLayer:
    """Return the first Linear that the step calls, or refuse if no trial can be made."""
    if not scorer.rows.stored:
        problem = "the rows are not fixed tensors (augmentation, padding or a custom batch)"
        raise unsupported(f"{problem}, or exceed max_memory")
    if scorer.profile.sizes == "fixed":
        raise unsupported("the training step takes batches of only one size")
    layers: list[nn.Module] = [one for one in scorer.runner.layers if isinstance(one, nn.Linear)]
    with scorer.lent(scorer.weights.current(), context, evaluate=False, gradients=True):
        run = Run(scorer.runner, scorer.rows.batch(_trial_rows(scorer)), layers)
    for output in run.outputs:
        assert isinstance(output.layer, nn.Linear)
        return FirstLayer(scorer, output.layer)
    raise unsupported("the training step calls no nn.Linear")


def training_problems(first: FirstLayer) -> list[str]:
    """Check the loss, the optimizer and the first layer's weight, without running anything."""
    problems = []
    optimizer = first.scorer.runner.optimizers[0]
    kind = type(optimizer)
    if kind.__module__.startswith("torch.optim") and kind is not torch.optim.SGD:
        problems.append(f"the optimizer ({kind.__name__}) is not SGD")
    # Merely reading the attribute would run a parametrization, and spectral_norm's has state.
    weight = dict(first.layer.named_parameters(recurse=False)).get("weight")
    if weight is None or group_of(optimizer, weight) is None or not weight.requires_grad:
        problems.append(f"the weight of {first.name} is frozen or not trained directly")
    elif weight.dtype not in (torch.float32, torch.float64):
        problems.append(f"the weights are {weight.dtype}, too coarse to follow their updates")
    if not first.scorer.profile.exact:
        problems.append("loss= is not the loss that the step trains on, whose curvature is needed")
    elif not first.loss.curved:
        problems.append(f"{first.loss.name} has a kink and no curvature")
    return problems


def step_problems(first: FirstLayer, context: Context) -> list[str]:
    """Check that each row's prediction depends on its own pre-activation alone, and smoothly.

    Call this only while random draws are isolated.
    """
    ids, name, runner = _trial_rows(first.scorer), first.name, first.scorer.runner
    usual = _Trial(first, ids, context, differentiate=True)
    if len(usual.calls) != 1:
        return [f"the first layer, {name}, runs more than once in a step, or without gradients"]
    features, pre_activation = usual.calls[0]
    if features.shape[:-1] != ids.shape:
        return [f"the first layer, {name}, takes more than one vector per row"]

    problems = []
    if features.requires_grad:
        problems.append(
            f"trainable parameters (an embedding or a normalisation) come before {name}"
        )
    if usual.uses_weight:
        problems.append(f"the weight of {name} is penalised in the loss, or tied to another")
    if not usual.is_smooth:
        problems.append(
            f"torch has no second derivative for an activation or the loss after {name}"
        )

    half = len(ids) // 2
    if place := usual.first_difference(_Trial(first, ids[:half].repeat(2), context), half):
        problems.append(f"the training step mixes the rows of a batch, first at {place}")
    # With the layer's output held fixed, giving each row another's input should change nothing.
    rolled = _Trial(first, ids.roll(1), context, output=pre_activation)
    if not is_close(usual.prediction, rolled.prediction):
        problems.append(f"the input reaches the output by a path that skips {name}")
    # The trials so far have all had the same random draws.
    reseed(int(torch.randint(2**31, ())), runner.device, runner.generators)
    if place := usual.first_difference(_Trial(first, ids, context), len(ids)):
        problems.append(f"the training step is random (dropout or added noise), first at {place}")
    return problems


class _Trial:
    """One run of the whole step, whose graph is cut at the first layer's output.

    Attributes:
        outputs: What each layer returned for the rows, in order, and then the prediction.
        uses_weight, is_smooth: With ``differentiate``, whether the loss still depends on the first
            layer's weight, and whether autograd can take the rows' curvature.
    """

    def __init__(
        self,
        first: FirstLayer,
        ids: Tensor,
        context: Context,
        output: Tensor | None = None,
        differentiate: bool = False,
    ) -> None:
        runner, tap = first.scorer.runner, first.scorer.profile.tap
        assert tap is not None
        with first.cut(context, output=output) as self.calls:
            run = Run(runner, first.scorer.rows.batch(ids), runner.layers)
            self.prediction, target = run.read(tap)
            if differentiate and self.calls:
                self.uses_weight = _has_gradient(run.loss, first.layer.weight)
                total = first.loss(self.prediction, target).sum()
                self.is_smooth = has_second_derivative(total, self.calls[-1].pre_activation)
        self.outputs: dict[tuple[str, Tap], Tensor] = {
            (name_of(place.layer, runner.model), place): tensor
            for place, tensor in run.outputs.items()
            if tensor.is_floating_point() and tensor.shape[:1] == ids.shape
        }
        self.outputs["the prediction", tap] = self.prediction

    def first_difference(self, other: "_Trial", rows: int) -> str | None:
        """Name the first place at which two trials differ in their first ``rows``, if any."""
        for (name, place), output in self.outputs.items():
            if not is_close(output[:rows], other.outputs.get((name, place), output)[:rows]):
                return name
        return None


def _trial_rows(scorer: Scorer) -> Tensor:
    """Return an even number of ids, which repeat if only a few rows are known."""
    return torch.arange(_TRIAL_ROWS) % len(scorer.rows)


def _has_gradient(loss: Tensor | None, weight: Tensor) -> bool:
    if loss is None or not loss.requires_grad or not weight.requires_grad:
        return False
    (gradient,) = torch.autograd.grad(loss.sum(), weight, retain_graph=True, allow_unused=True)
    return gradient is not None and bool(gradient.any())
