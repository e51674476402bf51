"""Telling whether a trace of the step is still true."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_gen_est.base.private import edits

_SIMPLE = frozenset({int, float, bool, str, type(None)})


class Signature(TorchFunctionMode):
    """Every torch call of one run of the step on a few rows, with its arguments.

    It changes with any number or branch that a trace would freeze, wherever the step got it: an
    attribute, a counter, a global variable or a random draw.
    """

    def __init__(self, inputs: Iterable[Tensor]) -> None:
        super().__init__()
        self.calls: list[Any] = []
        self._held: list[Any] = list(inputs)  # So that no id is used twice.
        self._numbers = {id(tensor): number for number, tensor in enumerate(self._held)}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs) if kwargs else func(*args)
        given = self._describe(args), kwargs and (*kwargs, self._describe(kwargs.values()))
        # Reading a shape changes nothing in a trace.
        if isinstance(result, Tensor) or _holds_tensors(result):
            self.calls.append((func, given))
            for part in (result,) if isinstance(result, Tensor) else result:
                self._numbers.setdefault(id(part), len(self._held))
                self._held.append(part)
        elif func is Tensor.__setitem__:
            self.calls.append((func, given))
        return result

    def _describe(self, values: Iterable[Any]) -> list[Any]:
        return [value if type(value) in _SIMPLE else self._name(value) for value in values]

    def _name(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            if (number := self._numbers.get(id(value))) is not None:
                return Tensor, number
            self._held.append(value)
            return id(value), edits(value)
        if isinstance(value, list | tuple):
            return self._describe(value)
        return value.tobytes() if isinstance(value, np.ndarray) else value


def _holds_tensors(result: Any) -> bool:
    return isinstance(result, tuple | list) and any(isinstance(part, Tensor) for part in result)
