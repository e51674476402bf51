"""Checks, by experiment, that a model and its optimizer are what the correction assumes.

The correction assumes that each row passes once through a first Linear that SGD trains, and that
the row's loss is a smooth function of that layer's output for this row, and of nothing else.
"""

from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

from torch_gen_est.algorithms.derivatives import has_second_derivative
from torch_gen_est.base import limits
from torch_gen_est.base.errors import Cause
from torch_gen_est.base.randomness import reseed
from torch_gen_est.onsager.first_layer import FirstLayer, linear_calls
from torch_gen_est.onsager.sgd import acts_like_sgd, group_of
from torch_gen_est.probe.experiment import Edits, Experiment, close
from torch_gen_est.replica.optimizers import clone_optimizer
from torch_gen_est.scoring.objective import Objective, read
from torch_gen_est.scoring.taps import Tap
from torch_gen_est.watch.live import LiveRun


def cause(problem: str) -> Cause:
    """Pair a problem of the Onsager correction with the remedy that all of them share."""
    return Cause(problem, 'use method="folds", which covers this')


def objections(experiment: Experiment, objective: Objective | None, live: LiveRun) -> list[Cause]:
    """List every assumption that fails. Without an objective, only some can be checked.

    The checks overwrite the weights of the experiment's model, and then load the user's again.
    """
    if not experiment.rows.stored:
        problem = "the rows are not fixed tensors (augmentation, padding or a custom batch)"
        return [cause(f"{problem}, or exceed max_memory")]
    if live.runner.compiled:
        return [cause("torch.compile hides the first layer from hooks")]
    calls = linear_calls(experiment)
    if not calls:
        return [cause("the training step calls no nn.Linear")]
    first = FirstLayer(experiment.model, calls[0])
    _wake_dormant_parameters(experiment)
    problems = _first_layer_problems(experiment, first, calls) + _other_layer_problems(experiment)
    if objective is not None:
        if not problems:
            problems = _whole_step_problems(experiment, first, objective.tap)
        if not problems:
            problems = _derivative_problems(experiment, first, objective)
        problems += _loss_problems(objective)
    problems = _optimizer_problems(first, live) + problems
    experiment.model.load_weights()
    return [cause(problem) for problem in problems]


def skip_problem(experiment: Experiment, first: FirstLayer, tap: Tap) -> str | None:
    """Return the problem, if the input reaches the prediction by a path around the first layer.

    With that layer's output held fixed, giving each row another's input should change nothing.
    ``first`` must be the layer of the experiment's own model.
    """
    rolled: Edits = dict.fromkeys(experiment.layout.tensor_fields(), _roll_rows)

    def predict(edits: Edits | None = None) -> Tensor:
        return experiment.read(tap, edits, evaluate=False)[0]

    with first.overridden(_made_up_output(experiment, first)):
        unchanged = close(predict(), predict(rolled), again=predict)
    if unchanged:
        return None
    return f"the input reaches the output by a path that skips {first.name}"


@torch.no_grad()
def _wake_dormant_parameters(experiment: Experiment) -> None:
    """Give random values to parameters that are about zero, to show the paths they will open."""
    for parameter in experiment.model.parameters:
        trains = parameter.requires_grad and parameter.numel() > 0
        if trains and parameter.abs().max() < limits.DORMANT_PARAMETER_SIZE:
            fan_in = parameter[0].numel() if parameter.ndim else 1
            parameter.uniform_(0, fan_in**-0.5)


def _loss_problems(objective: Objective) -> list[str]:
    """Check that the loss is the one that is trained on, and that it has a curvature."""
    if not objective.exact:
        return ["loss= is not the loss that the step trains on, whose curvature is needed"]
    if not objective.loss.curved:
        return [f"{objective.loss.name} has a kink and no curvature"]
    return []


def _derivative_problems(
    experiment: Experiment, first: FirstLayer, objective: Objective
) -> list[str]:
    """Check that autograd can take the curvature of all that follows the first layer."""
    output = first.layer.weight.new_zeros(experiment.size, first.layer.out_features)
    batch, context = experiment.batch(), experiment.context
    with first.overridden(output.requires_grad_()):
        prediction, target = read(objective.tap, experiment.model, batch, context, evaluation=None)
    if has_second_derivative(objective.loss(prediction, target).sum(), output):
        return []
    return [f"torch has no second derivative for an activation or the loss after {first.name}"]


def _optimizer_problems(first: FirstLayer, live: LiveRun) -> list[str]:
    """Check that SGD trains the first layer's weight, in a precision that shows its updates."""
    # Merely reading the attribute would run a parametrization, and spectral_norm's has state.
    weight = dict(live.modules[first.index].named_parameters(recurse=False)).get("weight")
    group = None if weight is None else group_of(live.optimizer, weight)
    if weight is None or group is None or not weight.requires_grad:
        return [f"the weight of the first layer, {first.name}, is frozen or not trained directly"]
    assert isinstance(first.layer.weight, nn.Parameter)
    if weight.dtype not in (torch.float32, torch.float64):
        return [f"the weights are {weight.dtype}, too coarse to follow their updates"]
    optimizer = clone_optimizer(live.optimizer, first.model.memo())
    if not acts_like_sgd(optimizer, first.layer.weight, group):
        kind = type(live.optimizer).__name__
        return [f"the optimizer ({kind}) does not update weights as plain or momentum SGD does"]
    return []


def _first_layer_problems(experiment: Experiment, first: FirstLayer, calls: list[int]) -> list[str]:
    """Check that the first layer runs once, on one vector for each row that nothing trains."""
    name = first.name
    if calls.count(first.index) > 1:
        return [f"the first layer, {name}, runs more than once in a step"]
    features = first.features(experiment.batch(), experiment.context)
    if features.shape[:-1] != (experiment.size,):
        return [f"the first layer, {name}, takes more than one vector per row"]
    if features.requires_grad:
        return [f"trainable parameters (an embedding or a normalisation) come before {name}"]
    return []


@torch.no_grad()
def _other_layer_problems(experiment: Experiment) -> list[str]:
    """Name the layers that are random or that mix the rows of a batch, by running each alone."""
    problems = []
    for module, like in _inputs_of_innermost_layers(experiment).items():
        value = torch.randn_like(like)
        try:
            output = _run_alone(module, value, seed=0)
            with_other_seed = _run_alone(module, value, seed=1)
            with_other_rows = _run_alone(module, _change_later_rows(value), seed=0)
        except (TypeError, RuntimeError, ValueError):
            continue  # The layer needs more than this input. The checks of the whole step remain.
        if not isinstance(output, Tensor) or not output.ndim:
            continue
        if not close(output, with_other_seed):
            problems.append(f"{experiment.model.name(module)} is random")
        elif not close(output[0], with_other_rows[0]):
            problems.append(f"{experiment.model.name(module)} mixes the rows of a batch")
    return problems


def _inputs_of_innermost_layers(experiment: Experiment) -> dict[nn.Module, Tensor]:
    """Return the first input of each innermost layer, other than a Linear, that takes just rows."""
    inputs: dict[nn.Module, Tensor] = {}

    def record(module: nn.Module, args: Any) -> None:
        if len(args) != 1 or not isinstance(args[0], Tensor):
            return
        if args[0].is_floating_point() and args[0].shape[:1] == (experiment.size,):
            inputs.setdefault(module, args[0])

    with ExitStack() as stack:
        for module in experiment.model.modules[1:]:
            is_innermost = next(module.children(), None) is None
            if is_innermost and not isinstance(module, nn.Linear):
                stack.enter_context(module.register_forward_pre_hook(record))
        experiment.training_loss()
    return inputs


def _run_alone(module: nn.Module, value: Tensor, seed: int) -> Any:
    reseed(seed, value.device)
    return module(value.clone())


def _whole_step_problems(experiment: Experiment, first: FirstLayer, tap: Tap) -> list[str]:
    """Check the step as a whole, which may use functions in place of layers.

    The parts before and after the first layer are tried separately for randomness and for mixing
    rows. Then come the checks for a path around that layer, and for another use of its weight.
    """
    made_up = _made_up_output(experiment, first)
    other_rows: Edits = dict.fromkeys(experiment.layout.tensor_fields(), _replace_later_rows)

    def predict(pre_activation: Tensor = made_up, seed: int = 0) -> Tensor:
        with first.overridden(pre_activation):
            return experiment.read(tap, seed=seed, evaluate=False)[0]

    def features(edits: Edits | None = None, seed: int = 0) -> Tensor:
        return first.features(experiment.batch(edits, seed=seed), experiment.context)

    outputs, inputs = predict(), features()
    ignores_seed = close(outputs, predict(seed=1), again=predict) and close(
        inputs, features(seed=1), again=features
    )
    if not ignores_seed:
        return ["the training step is random (dropout or added noise)"]

    problems = []
    first_row_ignores_others = close(
        outputs[0], predict(_change_later_rows(made_up))[0], again=lambda: predict()[0]
    ) and close(inputs[0], features(other_rows)[0], again=lambda: features()[0])
    if not first_row_ignores_others:
        problems.append("the training step mixes the rows of a batch")
    skip = skip_problem(experiment, first, tap)
    if skip:
        problems.append(skip)
    if _uses_weight_elsewhere(experiment, first, made_up):
        problems.append(f"the weight of {first.name} is penalised in the loss, or tied to another")
    return problems


def _uses_weight_elsewhere(experiment: Experiment, first: FirstLayer, output: Tensor) -> bool:
    """Say whether the loss depends on the first layer's weight while its output is held fixed."""
    with first.overridden(output.requires_grad_()):
        loss = experiment.training_loss()
    if loss is None or not first.layer.weight.requires_grad:
        return False
    (gradient,) = torch.autograd.grad(loss, first.layer.weight, allow_unused=True)
    return gradient is not None and bool(gradient.any())


def _made_up_output(experiment: Experiment, first: FirstLayer) -> Tensor:
    return torch.randn(experiment.size, first.layer.out_features).to(first.layer.weight)


def _roll_rows(field: Tensor) -> Tensor:
    return field.roll(1, 0)


def _change_later_rows(value: Tensor) -> Tensor:
    """Keep the first row, and change the mean and the spread of the others."""
    return torch.cat([value[:1], 2 * value[1:] + 1]).detach()


def _replace_later_rows(field: Tensor) -> Tensor:
    """Keep the first row, and make the others copies of the last, which suits any dtype."""
    return torch.cat([field[:1], field[-1:].expand_as(field[1:])])
