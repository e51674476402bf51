"""Finding the layers that the step leaves untrained, and whether they are most of its work."""

from collections import Counter
from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch import nn

from torch_gen_est.base.nest import tensors_in
from torch_gen_est.probe.experiment import Experiment
from torch_gen_est.replica.backward import Backward

_PASSES_WITH_GRADIENTS = 3  # The backward pass takes about twice the work of the forward pass.
_LEAST_WORK = 10_000  # Multiplications for a row. Fewer take less time than the step's Python.


def cut_off_weights(experiment: Experiment) -> set[int]:
    """The positions of the parameters in layers that run but get no gradient, as under ``no_grad``.

    A layer that does not run is left out, as it may just be a branch that other rows will take.
    """
    model, ran = experiment.model, set[nn.Module]()
    shared = model.frozen.tensors
    # Sharing only saves memory, so a step that does not bear the experiment goes without it.
    with suppress(Exception), ExitStack() as stack:
        stack.callback(model.module.zero_grad)
        for layer in model.modules:
            stack.enter_context(layer.register_forward_pre_hook(lambda own, _: ran.add(own)))
        loss = experiment.training_loss()
        own = [p for i, p in enumerate(model.parameters) if p.requires_grad and i not in shared]
        if loss is not None:
            Backward()(loss.sum(), own)
            idle = [layer for layer in ran if all(p.grad is None for p in layer.parameters())]
            cut_off = {id(parameter) for layer in idle for parameter in layer.parameters()}
            positions = {i for i, p in enumerate(model.parameters) if id(p) in cut_off}
            return positions - set(experiment.evaluation.written)
    return set()


def is_mostly_frozen(experiment: Experiment) -> bool:
    """Whether most of the work is in frozen layers that no trained layer comes before.

    Only their outputs can be computed in advance: those behind an adapter or a prompt cannot.
    """
    model, context = experiment.model, experiment.context
    shared = model.frozen.tensors
    if not shared:
        return False
    frozen = {id(model.parameters[index]) for index in shared}
    work = Counter[bool]()

    def count(layer: nn.Module, inputs: Any, output: Any) -> None:
        for result in tensors_in(output)[:1]:
            for weight in layer.parameters(recurse=False):
                if weight.ndim > 1 and not isinstance(layer, nn.Embedding | nn.EmbeddingBag):
                    channels = result.shape[1 if weight.ndim > 2 else -1]
                    is_fixed = id(weight) in frozen and not result.requires_grad
                    work[is_fixed] += weight.numel() * result.numel() // channels

    trainable = [on and index not in shared for index, on in enumerate(context.trainable)]
    # The answer is only advice, so a step that does not bear the experiment gets none.
    with suppress(Exception), ExitStack() as stack, torch.enable_grad():
        stack.callback(model.enter, context)
        for layer in model.modules:
            stack.enter_context(layer.register_forward_hook(count))
        model.loss(experiment.batch(), context._replace(trainable=trainable), experiment.evaluation)
        return work[True] > max(_PASSES_WITH_GRADIENTS * work[False], _LEAST_WORK * experiment.size)
    return False
