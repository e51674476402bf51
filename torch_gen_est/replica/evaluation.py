"""How a training step is run on held-out rows."""

import inspect
from collections.abc import Collection
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch.overrides import TorchFunctionMode

Order = Literal["random", "same", "reversed"]
_DROPOUTS = {f for name, f in vars(F).items() if "dropout" in name and inspect.isfunction(f)}
_RANDOM_IN_TRAINING = {*_DROPOUTS, F.rrelu}


@dataclass(frozen=True)
class Evaluation:
    """Evaluation mode, with the exceptions that a particular step needs.

    Attributes:
        training: The positions of the submodules that stay in training mode, because they would
            otherwise convert their output. Their dropout and batch statistics are still off.
        order: What ``torch.randperm`` gives. Under ``"same"``, mixup pairs each row with itself,
            which leaves the rows clean.
        written: The positions of the parameters that the step itself changes, as it does a
            momentum encoder's. They are put back after held-out rows have been scored.
    """

    training: frozenset[int] = frozenset()
    order: Order = "random"
    written: tuple[int, ...] = ()

    def plain(self) -> "Evaluation":
        """Evaluation mode for all modules, as the user's own validation expects it."""
        return Evaluation(written=self.written)

    def applied(self) -> AbstractContextManager[Any]:
        """Inside, torch's functions behave as ``training`` and ``order`` say."""
        if self.training or self.order != "random":
            return _NoDropout({*_RANDOM_IN_TRAINING, F.batch_norm}, self.order)
        return nullcontext()


def without_dropout() -> AbstractContextManager[Any]:
    """Inside, dropout is off even in training mode. Batch normalisation is left as it is."""
    return _NoDropout(_RANDOM_IN_TRAINING, "random")


class _NoDropout(TorchFunctionMode):
    """Calls some of torch's functions with ``training=False``, and can sort permutations."""

    def __init__(self, functions: Collection[Any], order: Order) -> None:
        super().__init__()
        self._functions, self._order = functions, order

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        # Batch normalisation without running statistics has only the batch's to use.
        needs_batch = func is F.batch_norm and args[1] is None
        if func in self._functions and not needs_batch:
            kwargs = {**kwargs, "training": False}
        result = func(*args, **kwargs)
        if func is torch.randperm and self._order != "random":
            return result.sort(descending=self._order == "reversed").values
        return result
