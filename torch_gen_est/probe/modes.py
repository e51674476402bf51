"""Which parts of a model must not be put in evaluation mode to score its training step.

The user never ran that step in evaluation mode. Dropout and batch statistics should be off, but a
module that returns probabilities or undoes a scaling only then would hand the loss a wrong scale.
We say that such a module *converts* its output.
"""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torchmetrics import Metric

from torch_gen_est.base.blame import is_user_error
from torch_gen_est.base.errors import Notices
from torch_gen_est.probe.experiment import Experiment, close
from torch_gen_est.replica.evaluation import Order
from torch_gen_est.replica.model_copy import STEP

_CONTAINERS = (nn.Sequential, nn.ModuleList, nn.ModuleDict)
_CONVERSIONS = (
    *("sigmoid", "softmax", "log_softmax", "softplus", "tanh", "exp", "expm1", "pow"),
    *("argmax", "round", "clamp", "clip", "mul", "div", "add", "sub"),
)


class _Calls(TorchFunctionMode):
    """Notes the torch calls of one run of the step.

    Attributes:
        every: How often each function was called, by name.
        trainable: The same, for calls on something that depends on the weights.
        reads: The positions of the model's tensors that were read.
    """

    def __init__(self, tensors: list[Tensor]) -> None:
        super().__init__()
        self.every, self.trainable, self.reads = Counter[str](), Counter[str](), set[int]()
        self._places = {id(tensor): place for place, tensor in enumerate(tensors)}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        if name != "get":  # That is the reading of an attribute, such as a shape.
            given = [v for v in (*args, *(kwargs or {}).values()) if isinstance(v, Tensor)]
            self.reads.update(self._places[id(v)] for v in given if id(v) in self._places)
            self.every[name] += 1
            if any(value.requires_grad for value in given):
                self.trainable[name] += 1
        return func(*args, **(kwargs or {}))


@dataclass(frozen=True)
class _Outcome:
    """One run of the step.

    Attributes:
        loss: What it returned, or None if it failed.
        wrote_buffers: Whether it changed a buffer, as running statistics do.
        again: Repeats the run, and gives its loss.
    """

    loss: Tensor | None
    calls: _Calls
    wrote_buffers: bool
    again: Callable[[], Tensor | None]

    def equals(self, other: "_Outcome") -> bool:
        if self.loss is None or other.loss is None:
            return self.loss is other.loss
        return close(self.loss, other.loss, same_shapes=True, again=self.again)


def converting_modules(experiment: Experiment, notices: Notices) -> frozenset[int]:
    """The positions of the modules that convert their output in evaluation mode.

    Their flag changes the loss, and not through noise, batch statistics or other weights.
    """
    candidates = [
        index
        for index, module in enumerate(experiment.model.modules)
        if experiment.context.attributes[index]["training"]
        and not isinstance(module, Metric)
        and (isinstance(module, _CONTAINERS) or not type(module).__module__.startswith("torch."))
    ]
    evaluated, all_training = _run(experiment, ()), _run(experiment, candidates)
    if all_training.equals(evaluated):
        return frozenset()
    noisy = _is_random(experiment, (), evaluated)
    found = [i for i in candidates if _converts(experiment, i, evaluated, noisy, notices)]
    if not found and evaluated.loss is None and all_training.loss is not None:
        return frozenset(candidates)  # The step works only if several of them stay in training.
    return frozenset(found)


def without_mixup(experiment: Experiment) -> Experiment:
    """The experiment with each row paired with itself, if the step is random only through mixup."""

    def is_random(order: Order) -> bool:
        ordered = experiment.evaluated(experiment.evaluation.training, order)
        first = ordered.loss()
        # An untrained model's loss hardly depends on its rows, so even a small change counts.
        strict = order != "same"
        return first is not None and any(
            other is not None and not close(first, other, strict, again=ordered.loss)
            for other in map(ordered.loss, (1, 2))
        )

    if is_random("random") and not is_random("same") and is_random("reversed"):
        return experiment.evaluated(experiment.evaluation.training, "same")
    return experiment


def _converts(
    experiment: Experiment, index: int, evaluated: _Outcome, noisy: bool, notices: Notices
) -> bool:
    """Whether one module converts, to judge by a run in which it alone is in training mode.

    Args:
        evaluated: The run with every module in evaluation mode.
        noisy: Whether even that run is random.
    """
    trained = _run(experiment, [index])
    if trained.loss is None or trained.equals(evaluated):
        return False
    if evaluated.loss is None:
        return True
    ours, theirs = evaluated.calls, trained.calls
    uses_other_weights = ours.reads - theirs.reads and theirs.reads - ours.reads
    if trained.wrote_buffers or uses_other_weights:
        return False
    conversions = [name for name in _CONVERSIONS if ours.trainable[name] > theirs.trainable[name]]
    if noisy and conversions:
        return True
    if not _is_random(experiment, [index], trained):
        # Mixing rows takes some call that evaluation mode does not make. Adding up is the second
        # test, since a masked loss adds up only roughly.
        fewer_calls = theirs.every < ours.every
        if fewer_calls or _adds_up(experiment, [index]) or not _adds_up(experiment, ()):
            return True
    if conversions:
        model = experiment.model
        notices.warn(
            "conversion",
            f"{model.name(model.modules[index])} is random or mixes rows in training mode, "
            f"and calls {conversions[0]} only in evaluation mode, in which it is scored. If that "
            "converts its output, the estimate is on a wrong scale: move the conversion, or "
            "the noise, into a submodule of its own.",
        )
    return False


def _is_random(experiment: Experiment, training: Collection[int], first: _Outcome) -> bool:
    return not all(_run(experiment, training, seed).equals(first) for seed in (1, 2, 3))


def _adds_up(experiment: Experiment, training: Collection[int]) -> bool:
    """Whether the loss of two halves is the mean or the sum of theirs, as if rows do not meet."""
    ids = experiment.ids[: experiment.size // 2 * 2]
    whole, first, second = (_run(experiment.on(p), training).loss for p in (ids, *ids.chunk(2)))
    if whole is None or first is None or second is None:
        return False
    return close(whole, (first + second) / 2) or close(whole, first + second)


def _run(experiment: Experiment, training: Collection[int], seed: int = 0) -> _Outcome:
    """Run the step with only the modules at the positions ``training`` in training mode."""
    model, context, batch = experiment.model, experiment.context, experiment.batch(seed=seed)
    evaluation = experiment.evaluated(frozenset(training)).evaluation
    model.enter(context)
    with model.evaluating(evaluation):
        calls = _Calls(model.tensors())
        before = [buffer.clone() for buffer in model.tensors()[len(model.parameters) :]]
        try:
            with model.runner.as_user(), evaluation.applied(), calls, STEP:
                loss = model.runner.loss(model.module, batch, context)
        except Exception as error:
            if not is_user_error(error):
                raise
            loss = None
        after = model.tensors()[len(model.parameters) :]
        wrote_buffers = len(before) != len(after) or not all(map(torch.equal, before, after))
    loss = None if loss is None else loss.detach()
    return _Outcome(loss, calls, wrote_buffers, lambda: _run(experiment, training, seed).loss)
