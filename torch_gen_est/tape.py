"""The record of a training run: the events that the watchers write and the methods replay.

An event holds row ids and values that were copied when it was written. It never holds the user's
model or optimizer, so whatever reads only the tape cannot change them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

GroupSettings = list[dict[str, Any]]  # The entries of each of an optimizer's parameter groups.


@dataclass(frozen=True, eq=False)
class HookValue:
    """An attribute that a hook set between two steps, and that the copies must be given.

    A tensor of one number counts as one whoever set it, since it cannot hold training rows.

    Attributes:
        value: A copy of the attribute, if it is a tensor or an array; otherwise the attribute.
        source: The attribute itself.
        stamp: What tells whether ``source`` has been edited in place since.
        owner: The container that holds the value, or None if the module holds it directly.
    """

    value: Any
    source: Any
    stamp: object
    owner: Any = None


class StepContext(NamedTuple):
    """What the training step could see as it was entered, other than its rows and the weights.

    Attributes:
        attributes: For each submodule, its numbers, strings and flags, also those inside
            containers. Those of a namespace or a dataclass come as a ``SimpleNamespace``. Any
            other attribute may hold rows if the step made it, so it is here only as a
            :class:`HookValue`. One inside a container is named by the keys that lead to it.
        trainable: Each parameter's ``requires_grad``.
        version: A number that rises whenever one of those attributes has been set.
        loss_weight: What the loss is multiplied by for gradient accumulation. It is zero in an
            epoch that only fits batch statistics.
        loss_scale: What a gradient scaler multiplies the loss by; None without a scaler.
        counters: The training loop's own counters, such as the epoch.
        iterators: A fork of each iterator of the user's that allows one, by its name.
    """

    attributes: list[dict[Any, Any]]
    trainable: list[bool]
    version: int
    loss_weight: float
    loss_scale: float | None
    counters: dict[str, Any]
    iterators: dict[str, Any]


class Update(NamedTuple):
    """What the user's optimizer was asked to do in one step.

    Attributes:
        settings: The entries of each parameter group, before the optimizer changed any.
        changed: The entries that someone else set since its last step. The others may be the
            optimizer's own state, of which each copy has its own.
        groups: Each parameter group as it was first seen, with positions in
            ``model.parameters()`` for its ``"params"``. Fine-tuning adds groups in mid-run.
        moved: Whether each parameter had a usable gradient.
        closures: How often the optimizer evaluated the loss itself.
        displaced: Whether it moved the weights before it first did so.
    """

    settings: GroupSettings
    changed: GroupSettings
    groups: GroupSettings
    moved: list[bool]
    closures: int = 0
    displaced: bool = False


class Blend(NamedTuple):
    """``tensors[target]`` moved ``amount`` of the way towards ``tensors[source]``.

    With no source, it was set to ``amount``, which may be a tensor. The tensors are the model's
    parameters and buffers, followed by those of its running average.
    """

    target: int
    source: int | None
    amount: Any


class TraceCheck(NamedTuple):
    """The outcome of comparing a trace of the step with the user's own step on one batch.

    Attributes:
        version: A number that rises whenever the step is found to have changed.
        passed: Whether the trace gave the user's gradients, so that traces of this version hold.
        obstacle: Why no trace will be tried again, once that is so.
        holds_now: Runs the step's Python once more, and says whether it still is this version.
    """

    version: int
    passed: bool
    obstacle: str | None
    holds_now: Callable[[StepContext], bool]


class Batch(NamedTuple):
    """The user's step ran on a batch and gave a loss.

    Attributes:
        ids_by_rank: The ids of the batch's rows on each rank.
        lazy_init: Whether the batch was recorded only as the step returned, because lazy layers
            had no weights before it.
        check: How a trace fared on this batch, if one was tried.
    """

    ids_by_rank: list[Tensor]
    context: StepContext
    lazy_init: bool = False
    check: TraceCheck | None = None


class Step(NamedTuple):
    """The gradients of some batches were accumulated, and then used or thrown away.

    Attributes:
        number: How many optimizer steps came before.
        batches: The batches. There are none if their gradients were thrown away.
        update: What the optimizer did, or None if it was not called.
    """

    number: int
    batches: list[Batch]
    update: Update | None


class RepeatedUpdate(NamedTuple):
    """The optimizer stepped once more on the gradients of the last step.

    Lightning does this at the end of the epoch that fits batch statistics to an average.
    """

    update: Update


class Blending(NamedTuple):
    """Weights were changed between steps, as weight averaging changes them.

    Attributes:
        into_model: Whether any of the changed tensors is the model's own.
        into_average: Whether any belongs to its running average.
    """

    blends: list[Blend]
    into_model: bool
    into_average: bool


class EpochEnd(NamedTuple):
    """An epoch has ended. ``number`` counts from one."""

    number: int
    context: StepContext


Event = Batch | Step | RepeatedUpdate | Blending | EpochEnd
Tape = list[Event]  # The events that have been recorded but not yet replayed, oldest first.
