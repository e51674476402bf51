"""What copies of the model get in place of the user's optimizers, writers and other objects."""

import inspect
from contextlib import nullcontext
from typing import Any

from torch.optim import Optimizer

from torch_gen_est.base.proxy import Proxy
from torch_gen_est.base.reach import defines


class Sink:
    """Accepts any call and does nothing."""

    def __getattr__(self, name: str) -> "Sink":
        if name.startswith("__"):
            raise AttributeError(name)
        return self

    def __getitem__(self, key: object) -> "Sink":
        return self

    def __call__(self, *args: Any, **kwargs: Any) -> "Sink":
        return self


class _Idle(Proxy):
    """A proxy whose methods do nothing, except those that only read."""

    def __getattr__(self, name: str) -> Any:
        value = super().__getattr__(name)
        only_reads = name.startswith(("get_", "__")) or name == "state_dict"
        return _call_closure if inspect.ismethod(value) and not only_reads else value


def _call_closure(*args: Any, **kwargs: Any) -> Any:
    """Takes the place of an optimizer's method. A closure is still called, for its loss."""
    closure = kwargs.get("closure", args[0] if args else None)
    return closure() if inspect.isfunction(closure) else Sink()


def idle(stepper: Any) -> Proxy:
    """A stand-in for an optimizer or a scheduler that can be read, but that changes nothing."""
    optimizer = stepper if isinstance(stepper, Optimizer) else stepper.optimizer
    groups = [dict(group) for group in optimizer.param_groups]
    shared = {"param_groups": groups, "step": _call_closure, "toggle_model": empty_block}
    return _Idle(stepper, optimizer=_Idle(optimizer, **shared), **shared)


def empty_block(*args: Any, **kwargs: Any) -> nullcontext[None]:
    """Takes the place of a method that is used in a ``with`` statement."""
    return nullcontext()


def is_writer(value: object) -> bool:
    """Whether this is a file, a TensorBoard writer or an experiment tracker."""
    return any(defines(type(value), method) for method in ("write", "add_scalar", "log"))
