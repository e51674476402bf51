"""Checks, by experiment, that a model and its optimizer are what the correction assumes."""

from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from torch_gen_est.base.errors import Cause
from torch_gen_est.base.randomness import reseed
from torch_gen_est.onsager.first_layer import FirstLayer, Head, linear_calls
from torch_gen_est.onsager.sgd import acts_like_sgd, group_of
from torch_gen_est.probe.experiment import Experiment, close
from torch_gen_est.scoring.objective import Objective

_DORMANT = 1e-3


def cause(problem: str) -> Cause:
    return Cause(problem, 'use method="folds", which covers this')


def objections(experiment: Experiment, objective: Objective | None) -> list[Cause]:
    """Every assumption that fails. Without an objective, those that can be checked without."""
    if not experiment.rows.stored:
        return [cause("the rows are not fixed tensors (augmentation, padding or a custom batch)")]
    if experiment.model.training.compiled:
        return [cause("torch.compile hides the first layer from hooks")]
    calls = linear_calls(experiment)
    if not calls:
        return [cause("the training step calls no nn.Linear")]
    first = FirstLayer(experiment.model, calls[0])
    _wake(experiment)
    problems = _layer_problems(experiment, first, calls) + _random_or_mixing_layers(experiment)
    if objective is not None:
        if not problems:
            problems = _path_problems(experiment, Head(experiment.model, first.index, objective))
        problems += _loss_problems(objective)
    problems = _optimizer_problems(experiment, first) + problems
    experiment.model.load_weights()
    return [cause(problem) for problem in problems]


def skip_problem(experiment: Experiment, head: Head) -> str | None:
    """With the first layer's output held fixed, the rows should no longer matter."""
    rolled: Any = dict.fromkeys(experiment.layout.tensor_fields(), lambda f: f.roll(1, 0))

    def predict(edits: Any = None) -> Tensor:
        return experiment.read(head.objective.tap, edits, evaluate=False)[0]

    with head.overridden(_made_up_output(experiment, head)):
        skips = not close(predict(), predict(rolled), again=predict)
    if skips:
        name = experiment.model.name(head.layer)
        return f"the input reaches the output by a path that skips {name}"
    return None


@torch.no_grad()
def _wake(experiment: Experiment) -> None:
    """Weights that start at about zero would hide the paths that they are about to open."""
    for parameter in experiment.model.parameters:
        if parameter.requires_grad and parameter.numel() and parameter.abs().max() < _DORMANT:
            parameter.uniform_(0, parameter[0].numel() ** -0.5 if parameter.ndim else 1)


def _made_up_output(experiment: Experiment, head: Head) -> Tensor:
    return torch.randn(experiment.size, head.layer.out_features).to(head.layer.weight)


def _loss_problems(objective: Objective) -> list[str]:
    if not objective.exact:
        return ["loss= is not the loss that the step trains on, whose curvature is needed"]
    if not objective.loss.curved:
        return [f"{objective.loss.name} has a kink and no curvature"]
    return []


def _optimizer_problems(experiment: Experiment, first: FirstLayer) -> list[str]:
    training, name = experiment.model.training, experiment.model.name(first.layer)
    # Merely reading the attribute would run a parametrization, and spectral_norm's has state.
    weight = dict(training.modules[first.index].named_parameters(recurse=False)).get("weight")
    group = None if weight is None else group_of(training, weight)
    if weight is None or group is None or not weight.requires_grad:
        return [f"the weight of the first layer, {name}, is frozen or not trained directly"]
    assert isinstance(first.layer.weight, nn.Parameter)
    if weight.dtype not in (torch.float32, torch.float64):
        return [f"the weights are {weight.dtype}, too coarse to follow their updates"]
    if not acts_like_sgd(experiment.model, first.layer.weight, group):
        kind = type(training.optimizer).__name__
        return [f"the optimizer ({kind}) does not update weights as plain or momentum SGD does"]
    return []


def _layer_problems(experiment: Experiment, first: FirstLayer, calls: list[int]) -> list[str]:
    name = experiment.model.name(first.layer)
    if calls.count(first.index) > 1:
        return [f"the first layer, {name}, runs more than once in a step"]
    features = first.features(experiment.batch(), experiment.context)
    if features.shape[:-1] != (experiment.size,):
        return [f"the first layer, {name}, takes more than one vector per row"]
    if features.requires_grad:
        return [f"trainable parameters (an embedding or a normalisation) come before {name}"]
    return []


@torch.no_grad()
def _random_or_mixing_layers(experiment: Experiment) -> list[str]:
    """Run each innermost layer again on its own input, and on that with other rows changed."""
    inputs: dict[nn.Module, Tensor] = {}

    def record(module: nn.Module, args: Any) -> None:
        single = len(args) == 1 and isinstance(args[0], Tensor) and args[0].is_floating_point()
        if single and args[0].shape[:1] == (experiment.size,):
            inputs.setdefault(module, args[0])

    with ExitStack() as stack:
        for module in experiment.model.modules[1:]:
            if not isinstance(module, nn.Linear) and next(module.children(), None) is None:
                stack.enter_context(module.register_forward_pre_hook(record))
        experiment.model.loss(experiment.batch(), experiment.context)

    problems = []
    for module, like in inputs.items():
        value, outputs = torch.randn_like(like), []
        for seed, rows in ((0, value), (1, value), (0, _keep_first_row(value))):
            reseed(seed, like.device)
            try:
                outputs.append(module(rows.clone()))
            except (TypeError, RuntimeError, ValueError):
                break  # It needs more than this input. The checks of the whole path remain.
        if len(outputs) < 3 or not isinstance(outputs[0], Tensor) or not outputs[0].ndim:
            continue
        if not close(outputs[0], outputs[1]):
            problems.append(f"{experiment.model.name(module)} is random")
        elif not close(outputs[0][0], outputs[2][0]):
            problems.append(f"{experiment.model.name(module)} mixes the rows of a batch")
    return problems


def _path_problems(experiment: Experiment, head: Head) -> list[str]:
    """The same questions for the step as a whole, which may use functions instead of layers."""
    name, tap = experiment.model.name(head.layer), head.objective.tap
    base, fields = _made_up_output(experiment, head), experiment.layout.tensor_fields()
    others: Any = dict.fromkeys(fields, lambda f: torch.cat([f[:1], f[-1:].expand_as(f[1:])]))

    def predict(pre_activation: Tensor = base, seed: int = 0) -> Tensor:
        with head.overridden(pre_activation):
            return experiment.read(tap, seed=seed, evaluate=False)[0]

    def features(edits: Any = None, seed: int = 0) -> Tensor:
        return head.features(experiment.batch(edits, seed=seed), experiment.context)

    output, inputs = predict(), features()
    if not (
        close(output, predict(seed=1), again=predict)
        and close(inputs, features(seed=1), again=features)
    ):
        return ["the training step is random (dropout or added noise)"]
    problems = []
    if not (
        close(output[0], predict(_keep_first_row(base))[0], again=lambda: predict()[0])
        and close(inputs[0], features(others)[0], again=lambda: features()[0])
    ):
        problems.append("the training step mixes the rows of a batch")
    if problem := skip_problem(experiment, head):
        problems.append(problem)
    with head.overridden(base.requires_grad_()):
        loss = experiment.model.loss(experiment.batch(), experiment.context)
    if loss is not None and head.layer.weight.requires_grad:
        (direct,) = torch.autograd.grad(loss, head.layer.weight, allow_unused=True)
        if direct is not None and direct.any():
            problems.append(f"the weight of {name} is penalised in the loss, or tied to another")
    return problems


def _keep_first_row(value: Tensor) -> Tensor:
    return torch.cat([value[:1], 2 * value[1:] + 1]).detach()
