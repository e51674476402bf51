"""Taking a tensor's class and attributes off its values, and putting them back on."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn


@dataclass(frozen=True)
class TensorForm:
    """What a tensor of a subclass has beside its values.

    A subclass decides for itself which operations keep these, so our own work is done on plain
    tensors, which get their form back before the user's code sees them.
    """

    kind: type[Tensor]
    attributes: dict[str, Any]

    @classmethod
    def of(cls, leaf: Any) -> "TensorForm | None":
        """Return the form of a batch's leaf, or None if it has none that can be taken off."""
        return cls(type(leaf), dict(vars(leaf))) if _has_form(leaf) else None

    def put_on(self, values: Tensor) -> Tensor:
        """Return a tensor of this form that shares its memory with ``values``."""
        formed = Tensor.as_subclass(values, self.kind)
        vars(formed).update(self.attributes)
        return formed


def without_form(tensor: Tensor) -> Tensor:
    """Return a plain tensor that shares its memory with ``tensor``, if there can be one."""
    return Tensor.as_subclass(tensor, Tensor) if _has_form(tensor) else tensor


def _has_form(leaf: Any) -> bool:
    """Whether ``leaf`` is of a subclass that keeps its values as a plain tensor does.

    A subclass with its own ``__torch_dispatch__`` may keep them anywhere.
    """
    kind = type(leaf)
    if kind in (Tensor, nn.Parameter) or not issubclass(kind, Tensor):
        return False
    return kind.__torch_dispatch__ is Tensor.__torch_dispatch__
