"""Finding out whether most of the step's work gives the same result in every epoch."""

from collections import Counter
from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch import nn

from torch_gen_est.base.nest import tensors_in
from torch_gen_est.probe.experiment import Experiment

_PASSES_WITH_GRADIENTS = 3  # The backward pass takes about twice the work of the forward pass.
_LEAST_WORK = 10_000  # Multiplications for a row. Fewer take less time than the step's Python.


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
