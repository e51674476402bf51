"""What copies of the model get in place of the user's optimizers, writers and other objects."""

from collections.abc import Callable
from typing import Any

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


class Shield:
    """Reads go through to the real object. Writes stay here, as do the given replacements."""

    def __init__(self, real: object, **replacements: Any) -> None:
        vars(self).update(replacements, _real=real)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("_real"), name)


def idle(stepper: Any) -> Shield:
    """An optimizer or a scheduler that can be read, but not stepped or set."""
    optimizer = stepper if isinstance(stepper, Optimizer) else stepper.optimizer
    groups = [dict(group) for group in optimizer.param_groups]
    inert: dict[str, Callable[..., Any]] = dict.fromkeys(("step", "zero_grad"), Sink())
    return Shield(
        stepper,
        param_groups=groups,
        optimizer=Shield(optimizer, param_groups=groups, **inert),
        **inert,
    )


def is_writer(value: object) -> bool:
    """A file, a TensorBoard writer or an experiment tracker."""
    return any(hasattr(type(value), method) for method in ("write", "add_scalar", "log"))
