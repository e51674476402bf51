"""Seeing what the user's optimizer is asked to do, and giving a copy of the model its like."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from torch_gen_est.base import limits
from torch_gen_est.base.blame import UsersCode
from torch_gen_est.base.intercept import Intercept
from torch_gen_est.base.private import edits
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.tape import Update
from torch_gen_est.watch.weights import fingerprint

OPTIMIZER = UsersCode(
    "repeating the optimizer's step on a copy of the optimizer",
    "use an optimizer that works after copy.deepcopy, from the gradients and its closure alone",
)
_NOT_SETTINGS = frozenset({"params", "param_names", "fused", "foreach", "capturable"})
Settings = list[dict[str, Any]]


class OptimizerAtEntry(NamedTuple):
    """An optimizer as its step was called: it may count before it calls the closure."""

    settings: Settings
    numbers: dict[str, Any]


class OptimizerWatch:
    """Stands before the optimizer's ``step``, for one batch at a time.

    Args:
        moved: Says which parameters have a usable gradient.
        after: Called after each step.

    Attributes:
        left: The settings as the last step left them.
        opening: Of the step that is under way.
        displaced: Whether that step moved the weights before it called the closure.
        edited: Whether something else has changed its state since its last step.
    """

    def __init__(self, moved: Callable[[], list[bool]], after: Callable[[], None]) -> None:
        self.left: Settings = []
        self.opening: OptimizerAtEntry | None = None
        self.edited = self.displaced = False
        self._calm = 0  # Steps since one moved the weights before its closure.
        self._stamp: tuple[Any, ...] | None = None
        self._moved, self._after = moved, after
        self._intercept: Intercept | None = None
        self._update: Update | None = None

    def arm(self, optimizer: Optimizer) -> None:
        self.release()
        self._optimizer, self._update = optimizer, None
        self.edited = self._stamp is not None and self._stamp != _stamp(optimizer)
        self._intercept = Intercept(optimizer, "step", self._step)

    def release(self) -> None:
        if self._intercept:
            self._intercept.remove()
        self._intercept, self.opening, self.displaced = None, None, False

    @property
    def is_updating(self) -> bool:
        """Whether a step has its gradients."""
        return self._update is not None

    def forget(self) -> None:
        """Take the optimizer for a new one."""
        self.left, self._stamp, self.edited, self._calm = [], None, False, 0

    def take(self) -> Update | None:
        """The update made during the batch, if there was one."""
        update, self._update = self._update, None
        return update

    def _step(self, step: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        closure: Any = kwargs.get("closure", args[0] if args else None)
        settings, own = self._read(), vars(self._optimizer).items()
        self.opening = OptimizerAtEntry(
            settings, {k: v for k, v in own if type(v) in (bool, int, float)}
        )
        changed, calls, displaced = _difference(self.left, settings), 0, False

        foreign = closure and not type(self._optimizer).__module__.startswith("torch.")
        self._calm += 1  # Looking makes the host wait, and such an optimizer shows itself early.
        start = (
            self._weights() if foreign and self._calm <= limits.WATCHED_OPTIMIZER_STEPS else None
        )

        def note() -> None:
            self._update = Update(settings, changed, self._moved(), calls, displaced)

        def watched() -> Any:
            nonlocal calls, displaced
            calls, before = calls + 1, self._read()
            if calls == 1 and start is not None:
                self.displaced = displaced = not start.equal(self._weights())
                self._calm *= not displaced
            loss = closure()
            for index, new in enumerate(_difference(before, self._read())[: len(settings)]):
                settings[index], changed[index] = settings[index] | new, changed[index] | new
            note()
            return loss

        if not callable(closure):
            note()
        elif args:
            args = watched, *args[1:]
        else:
            kwargs["closure"] = watched
        result = step(*args, **kwargs)
        self.left, self.opening, self._stamp = self._read(), None, _stamp(self._optimizer)
        self._after()
        return result

    def _weights(self) -> Tensor:
        """A sample of the first one that trains."""
        weights = (p for group in self._optimizer.param_groups for p in group["params"])
        first = next((p for p in weights if p.requires_grad and not is_lazy(p)), None)
        return torch.zeros(0) if first is None else fingerprint([first])

    def _read(self) -> Settings:
        return [
            {
                name: value.clone() if isinstance(value, Tensor) else value
                for name, value in group.items()
                if name not in _NOT_SETTINGS
            }
            for group in self._optimizer.param_groups
        ]


def has_state(optimizer: Optimizer) -> bool:
    return bool(_stamp(optimizer)[0])


def _stamp(optimizer: Optimizer) -> tuple[Any, ...]:
    """How many parameters have a state, and how often the first one's tensors were edited."""
    states = [*filter(None, getattr(optimizer, "state", {}).values())]
    first = states[0].values() if states and isinstance(states[0], dict) else ()
    return len(states), *(edits(value) for value in first if isinstance(value, Tensor))


def _difference(before: Settings, after: Settings) -> Settings:
    return [
        {k: v for k, v in new.items() if k not in old or (old[k] is not v and _differ(old[k], v))}
        for old, new in zip([*before, *[{}] * len(after)], after, strict=False)
    ]


def _differ(old: Any, new: Any) -> bool:
    if isinstance(old, Tensor) and isinstance(new, Tensor):
        return not old.equal(new.to(old))
    return (old == new) is not True and not (isinstance(new, float) and old == new)


def copy_optimizer(model_copy: ModelCopy) -> Optimizer:
    """The user's optimizer with a copy of its state, acting on a copy of the model."""
    return clone_optimizer(model_copy.training.optimizer, model_copy.memo())


def clone_optimizer(optimizer: Optimizer, memo: dict[int, Any]) -> Optimizer:
    """``deepcopy`` would drop its own attributes. Hooks, and wrappers of ``step``, stay behind."""
    clone = memo[id(optimizer)] = object.__new__(type(optimizer))
    own = {name: value for name, value in vars(optimizer).items() if name != "step"}
    for value in own.values():
        if isinstance(value, Optimizer) and id(value) not in memo:
            clone_optimizer(value, memo)
    for name, value in own.items():
        hooks = name.endswith("_hooks") and isinstance(value, dict)
        with OPTIMIZER:
            vars(clone)[name] = type(value)() if hooks else copy.deepcopy(value, memo)
    return clone


def averages(optimizer: Optimizer) -> bool:
    """Whether it swaps in an average of the weights on ``eval()``, as schedule-free ones do."""
    return all(callable(getattr(optimizer, name, None)) for name in ("train", "eval"))


@contextmanager
def swapped_in(optimizer: Any, parameters: list[Any]) -> Iterator[None]:
    """Inside, the parameters are such an optimizer's average. Afterwards, exactly as before."""
    before = [parameter.detach().clone() for parameter in parameters]
    with OPTIMIZER:
        optimizer.eval()
    try:
        yield
    finally:
        optimizer.train()
        with torch.no_grad():
            for parameter, value in zip(parameters, before, strict=True):
                parameter.copy_(value)
