"""Seeing what the user's optimizer is asked to do."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from torch_gen_est.base import limits
from torch_gen_est.base.intercept import Intercept
from torch_gen_est.base.private import edits
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.replica.optimizers import clone_optimizer, set_groups
from torch_gen_est.tape import GroupSettings, Update
from torch_gen_est.watch.samples import fingerprint

_NOT_SETTINGS = frozenset({"params", "param_names", "fused", "foreach", "capturable"})


class OptimizerAtEntry(NamedTuple):
    """An optimizer's settings and counters as its step was called.

    It may count the step before it calls the closure, which is where we make our copies.
    """

    settings: GroupSettings
    counters: dict[str, Any]


class OptimizerWatch:
    """Intercepts the optimizer's ``step`` for one batch at a time, and records an ``Update``.

    Args:
        usable_gradients: Says for each parameter whether it has a gradient that will be used.
        after_step: Is called after each step.

    Attributes:
        optimizer: The optimizer that is watched for the current batch.
        parameters: The model's parameters, by whose positions an update names them.
        update: The update of the current batch, from the moment that it has its gradients.
        last_settings: The settings as the last step left them.
        displaced: Whether the step under way moved the weights before it called the closure.
        state_edited: Whether something else has changed the optimizer's state since its last step.
    """

    optimizer: Optimizer

    def __init__(
        self, usable_gradients: Callable[[], list[bool]], after_step: Callable[[], None]
    ) -> None:
        self.parameters: Sequence[Tensor] = ()
        self.update: Update | None = None
        self.displaced = False
        self._usable_gradients, self._after_step = usable_gradients, after_step
        self._intercept: Intercept | None = None
        self._at_entry: OptimizerAtEntry | None = None
        self.forget()

    def forget(self) -> None:
        """Take the optimizer for a new one."""
        self.last_settings: GroupSettings = []
        self.state_edited = False
        self._groups: GroupSettings = []
        self._stamp: tuple[int, ...] | None = None
        self._steps_since_displaced = 0

    def arm(self, optimizer: Optimizer) -> None:
        """Start to watch, for a batch that is about to begin."""
        self.optimizer, self.update = optimizer, None
        self.state_edited = self._stamp is not None and self._stamp != _stamp(optimizer)
        self._intercept = Intercept(optimizer, "step", self._step)

    def release(self) -> None:
        """Stop watching, and leave the optimizer as it was."""
        if self._intercept is not None:
            self._intercept.remove()
        self._intercept, self._at_entry, self.displaced = None, None, False

    def was_cleared(self) -> bool:
        """Whether the user has thrown away all of the optimizer's state since its last step."""
        return self.state_edited and not _stamp(self.optimizer)[0]

    def copy_for(self, model: ModelCopy) -> Optimizer:
        """A copy of the optimizer, as it was before the step under way, that trains ``model``."""
        optimizer = clone_optimizer(self.optimizer, model.memo())
        if self._at_entry:
            vars(optimizer).update(self._at_entry.counters)
            set_groups(optimizer, copy.deepcopy(self._at_entry.settings, model.memo()))
        return optimizer

    def _step(self, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        closure: Any = kwargs.get("closure", args[0] if args else None)
        settings = self._settings()
        attributes = vars(self.optimizer).items()
        counters = {name: v for name, v in attributes if type(v) in (bool, int, float)}
        self._at_entry = OptimizerAtEntry(settings, counters)
        changed = _difference(self.last_settings, settings)
        self._steps_since_displaced += 1
        if not callable(closure):
            self._record(settings, changed, closures=0)
        elif args:
            args = self._watched(closure, settings, changed), *args[1:]
        else:
            kwargs["closure"] = self._watched(closure, settings, changed)
        result = step(*args, **kwargs)
        self.last_settings, self._stamp = self._settings(), _stamp(self.optimizer)
        self._at_entry = None
        self._after_step()
        return result

    def _watched(
        self, closure: Callable[[], Any], settings: GroupSettings, changed: GroupSettings
    ) -> Callable[[], Any]:
        """The closure, made to record the update each time that it has computed the gradients."""
        is_torchs = type(self.optimizer).__module__.startswith("torch.")
        may_move = not is_torchs and self._steps_since_displaced <= limits.WATCHED_OPTIMIZER_STEPS
        weights_at_entry = self._sample_weights() if may_move else None
        calls = 0

        def watched() -> Any:
            nonlocal calls
            calls += 1
            if calls == 1 and weights_at_entry is not None:
                self.displaced = not weights_at_entry.equal(self._sample_weights())
                if self.displaced:
                    self._steps_since_displaced = 0
            before = self._settings()
            loss = closure()
            # The training step or a hook inside the closure may itself set the learning rate.
            for index, entries in enumerate(_difference(before, self._settings())[: len(settings)]):
                settings[index] = settings[index] | entries
                changed[index] = changed[index] | entries
            self._record(settings, changed, calls)
            return loss

        return watched

    def _record(self, settings: GroupSettings, changed: GroupSettings, closures: int) -> None:
        groups = self.optimizer.param_groups
        if self.parameters and len(groups) != len(self._groups):
            positions = {id(parameter): index for index, parameter in enumerate(self.parameters)}
            self._groups = [
                {
                    **group,
                    "params": [positions[i] for i in map(id, group["params"]) if i in positions],
                }
                for group in groups
            ]
        moved = self._usable_gradients()
        self.update = Update(settings, changed, self._groups, moved, closures, self.displaced)

    def _sample_weights(self) -> Tensor:
        """A sample of the first parameter that trains."""
        weights = (p for group in self.optimizer.param_groups for p in group["params"])
        first = next((p for p in weights if p.requires_grad and not is_lazy(p)), None)
        return torch.zeros(0) if first is None else fingerprint([first])

    def _settings(self) -> GroupSettings:
        """A copy of each group's entries, such as its learning rate."""
        settings = []
        for group in self.optimizer.param_groups:
            entries = {}
            for name, value in group.items():
                if name not in _NOT_SETTINGS:
                    entries[name] = value.clone() if isinstance(value, Tensor) else value
            settings.append(entries)
        return settings


def _stamp(optimizer: Optimizer) -> tuple[int, ...]:
    """How many parameters have a state, and how often the first one's tensors were edited."""
    states = [*filter(None, getattr(optimizer, "state", {}).values())]
    first = states[0].values() if states and isinstance(states[0], dict) else ()
    return len(states), *[edits(value) for value in first if isinstance(value, Tensor)]


def _difference(before: GroupSettings, after: GroupSettings) -> GroupSettings:
    """For each group of ``after``, the entries that ``before`` lacks or has another value for."""
    differences = []
    for index, new in enumerate(after):
        old, entries = before[index] if index < len(before) else {}, {}
        for name, value in new.items():
            if name not in old or (old[name] is not value and _differ(old[name], value)):
                entries[name] = value
        differences.append(entries)
    return differences


def _differ(old: Any, new: Any) -> bool:
    """Whether two settings differ. Arrays, whose comparison gives no plain answer, always do."""
    if isinstance(old, Tensor) and isinstance(new, Tensor):
        return not old.equal(new.to(old))
    equal = old == new
    return not (equal is True or (isinstance(new, float) and equal))
