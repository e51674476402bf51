"""Which parts of a model must not be put in evaluation mode to score its training step.

The user never ran that step in evaluation mode. Dropout and batch statistics should be off, but a
module that returns probabilities or undoes a scaling only then would hand the loss a wrong scale.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torchmetrics import Metric

from torch_gen_est.base.blame import is_user_error
from torch_gen_est.base.errors import Notices
from torch_gen_est.probe.experiment import Experiment, close
from torch_gen_est.replica.evaluation import Evaluation
from torch_gen_est.replica.model_copy import STEP

_CONTAINERS = (nn.Sequential, nn.ModuleList, nn.ModuleDict)
_CONVERSIONS = (
    *("sigmoid", "softmax", "log_softmax", "softplus", "tanh", "exp", "expm1", "pow"),
    *("argmax", "round", "clamp", "clip", "mul", "div", "add", "sub"),
)


@dataclass(frozen=True)
class _Outcome:
    """The step's loss, if it gave one, and what it did on the way."""

    loss: Tensor | None
    calls: Counter[str]
    every: Counter[str]
    reads: set[int]
    writes: bool
    again: Callable[[], Tensor | None]

    def equals(self, other: "_Outcome") -> bool:
        if self.loss is None or other.loss is None:
            return self.loss is other.loss
        return close(self.loss, other.loss, same_shapes=True, again=self.again)


def converting_modules(experiment: Experiment, notices: Notices) -> frozenset[int]:
    """Those whose flag changes the loss, but not by noise, batch statistics or other weights."""
    scratch = experiment.model
    candidates = [
        index
        for index, module in enumerate(scratch.modules)
        if experiment.context.attributes[index]["training"]
        and not isinstance(module, Metric)
        and (isinstance(module, _CONTAINERS) or not _is_torchs(module))
    ]
    plain = _run(experiment, ())
    if (every := _run(experiment, candidates)).equals(plain):
        return frozenset()
    noisy, kept = _is_random(experiment, (), plain), []
    for index in candidates:
        flipped = _run(experiment, [index])
        if flipped.loss is None or flipped.equals(plain):
            continue
        swaps = plain.reads - flipped.reads and flipped.reads - plain.reads
        if plain.loss is not None and (flipped.writes or swaps):
            continue
        extra = [name for name in _CONVERSIONS if plain.calls[name] > flipped.calls[name]]
        calm = plain.loss is not None and not _is_random(experiment, [index], flipped)
        # It takes some call to mix rows. A masked loss adds up only roughly, so that comes second.
        alone = calm and (
            flipped.every < plain.every
            or _adds_up(experiment, [index])
            or not _adds_up(experiment, ())
        )
        if plain.loss is None or (noisy and extra) or alone:
            kept.append(index)
        elif extra:
            notices.warn(
                "conversion",
                f"{scratch.name(scratch.modules[index])} is random or mixes rows in training mode, "
                f"and calls {extra[0]} only in evaluation mode, in which it is scored. If that "
                "converts its output, the estimate is on a wrong scale: move the conversion, or "
                "the noise, into a submodule of its own.",
            )
    return frozenset(
        candidates if plain.loss is None and every.loss is not None and not kept else kept
    )


def unmixed(experiment: Experiment, evaluation: Evaluation) -> Evaluation:
    """Pairs each row with itself, if that alone makes a random step's draws immaterial: mixup."""

    def is_random(order: Any) -> bool:
        """An untrained model's loss hardly depends on its rows, so a small change counts."""
        experiment.model.training.evaluation = replace(evaluation, order=order)
        first, others = experiment.loss(), map(experiment.loss, (1, 2))
        return first is not None and any(
            other is not None and not close(first, other, order != "same", again=experiment.loss)
            for other in others
        )

    mixes = is_random("random") and not is_random("same") and is_random("reversed")
    return replace(evaluation, order="same") if mixes else evaluation


def _is_random(experiment: Experiment, training: Any, first: _Outcome) -> bool:
    return not all(_run(experiment, training, seed).equals(first) for seed in (1, 2, 3))


def _is_torchs(module: nn.Module) -> bool:
    return type(module).__module__.startswith("torch.")


def _adds_up(experiment: Experiment, training: Any) -> bool:
    """Whether the loss of two halves is the mean or the sum of theirs, as if rows do not meet."""
    halves = experiment.ids[: experiment.size // 2 * 2]
    parts = halves, *halves.chunk(2)
    whole, first, second = (_run(experiment.on(part), training).loss for part in parts)
    if whole is None or first is None or second is None:
        return False
    return close(whole, (first + second) / 2) or close(whole, first + second)


def _run(experiment: Experiment, training: Any, seed: int = 0) -> _Outcome:
    scratch, context, batch = experiment.model, experiment.context, experiment.batch(seed=seed)
    evaluation, step = Evaluation(frozenset(training)), scratch.training
    scratch.enter(context)
    with scratch.evaluating(evaluation.training):
        tensors, start = scratch.tensors(), len(scratch.parameters)
        before, calls = [buffer.clone() for buffer in tensors[start:]], _Calls(tensors)
        try:
            with step.as_user(), evaluation.applied(), calls, STEP:
                loss = step.loss(scratch.module, batch, context)
        except Exception as error:
            if not is_user_error(error):
                raise
            loss = None
        after = scratch.tensors()[start:]
        writes = len(before) != len(after) or not all(map(torch.equal, before, after))
    loss = loss if loss is None else loss.detach()
    did = calls.names, calls.every, calls.reads, writes
    return _Outcome(loss, *did, again=lambda: _run(experiment, training, seed).loss)


class _Calls(TorchFunctionMode):
    """Counts all calls, and those on what the weights gave. Notes which tensors are read."""

    def __init__(self, tensors: list[Tensor]) -> None:
        super().__init__()
        self.names, self.every, self.reads = Counter[str](), Counter[str](), set[int]()
        self._places = {id(tensor): place for place, tensor in enumerate(tensors)}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        if name != "get":
            given = [v for v in (*args, *(kwargs or {}).values()) if isinstance(v, Tensor)]
            self.reads.update(self._places[id(v)] for v in given if id(v) in self._places)
            self.every[name] += 1
            self.names[name] += any(value.requires_grad for value in given)
        return func(*args, **(kwargs or {}))
