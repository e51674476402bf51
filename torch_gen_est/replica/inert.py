"""What copies of the model get in place of the user's optimizers, writers and other objects."""

import inspect
from contextlib import nullcontext
from typing import Any, ClassVar

from torch.optim import Optimizer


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


class StandIn:
    """Reads go through to the real object. Writes stay here, as do the given replacements.

    Attributes:
        reads: The names that were read from any shield, since someone last cleared it.
    """

    reads: ClassVar[set[str]] = set()

    def __getattribute__(self, name: str) -> Any:
        if name[0] != "_":
            StandIn.reads.add(name)
        return object.__getattribute__(self, name)

    def __init__(self, real: object, **replacements: Any) -> None:
        vars(self).update(replacements, _real=real)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """For the user's ``isinstance``."""
        return vars(self)["_real"].__class__ if "_real" in vars(self) else type(self)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_real"), name)


class _Idle(StandIn):
    def __getattr__(self, name: str) -> Any:
        value = super().__getattr__(name)
        reads = name.startswith(("get_", "__")) or name == "state_dict"
        return _only_closure if inspect.ismethod(value) and not reads else value


def _only_closure(*args: Any, **kwargs: Any) -> Any:
    closure = kwargs.get("closure", args[0] if args else None)
    return closure() if inspect.isfunction(closure) else Sink()


def idle(stepper: Any) -> StandIn:
    """An optimizer or a scheduler that can be read, but none of whose methods acts."""
    optimizer = stepper if isinstance(stepper, Optimizer) else stepper.optimizer
    groups = [dict(group) for group in optimizer.param_groups]
    shared = {"param_groups": groups, "step": _only_closure, "toggle_model": empty_block}
    return _Idle(stepper, optimizer=_Idle(optimizer, **shared), **shared)


def empty_block(*args: Any, **kwargs: Any) -> nullcontext[None]:
    return nullcontext()


def is_writer(value: object) -> bool:
    """A file, a TensorBoard writer or an experiment tracker."""
    return any(hasattr(type(value), method) for method in ("write", "add_scalar", "log"))
