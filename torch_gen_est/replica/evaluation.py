"""How a training step is run on held-out rows."""

import inspect
from collections.abc import Collection
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch.overrides import TorchFunctionMode

_WITH_A_FLAG = {
    *(
        getattr(F, name)
        for name in dir(F)
        if "dropout" in name and inspect.isfunction(vars(F)[name])
    ),
    F.batch_norm,
    F.rrelu,
}


@dataclass(frozen=True)
class Evaluation:
    """Evaluation mode, with exceptions.

    Attributes:
        training: The submodules that stay in training mode, as they would otherwise convert their
            output. Their calls of dropout and batch normalisation are still switched off.
        order: What ``torch.randperm`` gives. Mixup of each row with itself leaves clean rows.
    """

    training: frozenset[int] = frozenset()
    order: Literal["random", "same", "reversed"] = "random"

    def applied(self) -> AbstractContextManager[Any]:
        return _NoDropout(self.order) if self.training or self.order != "random" else nullcontext()


def without_dropout() -> AbstractContextManager[Any]:
    return _NoDropout("random", _WITH_A_FLAG - {F.batch_norm})


class _NoDropout(TorchFunctionMode):
    def __init__(self, order: str, calmed: Collection[Any] = _WITH_A_FLAG) -> None:
        super().__init__()
        self._order, self._calmed = order, calmed

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in self._calmed and (func is not F.batch_norm or args[1] is not None):
            kwargs = {**kwargs, "training": False}
        result = func(*args, **kwargs)
        if func is torch.randperm and self._order != "random":
            return result.sort(descending=self._order == "reversed").values
        return result
