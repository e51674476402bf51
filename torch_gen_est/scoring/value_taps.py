"""A tap on any two tensors that a step computes, such as the arguments of the user's own loss.

Torch does not show us the calls of a Python function. But its arguments are results of torch calls,
or fields of the batch, and they all exist before it first uses one of them.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor
from torch.overrides import TorchFunctionMode

from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.rows.batches import Layout
from torch_gen_est.scoring.call_sites import Site, Sites, Visitor
from torch_gen_est.scoring.taps import Survey, Tap


class Origin(NamedTuple):
    """The torch call that gives a tensor."""

    function: Callable[..., Any]
    site: Site


@dataclass(frozen=True)
class ValueTap:
    """A tap at the first use of one call's result, the prediction, once the target exists too.

    Attributes:
        target: Another call, or the index of a field in ``layout``.
    """

    prediction: Origin
    target: Origin | int
    layout: Layout

    def open(
        self, model_copy: ModelCopy, batch: Any, visit: Visitor
    ) -> AbstractContextManager[Any]:
        return _Replacer(self, batch, visit)

    def successors(self, survey: Survey) -> Sequence[Tap]:
        return []

    def describe(self, model_copy: ModelCopy) -> str:
        if isinstance(self.target, int):
            target = self.layout.name(self.target)
        else:
            target = f"that of {self.target.function.__name__}"
        return f"the result of the step's call to {self.prediction.function.__name__}, and {target}"


class RowResults(TorchFunctionMode):
    """Collects the results of a step's torch calls that have one entry for each of ``rows`` rows.

    Attributes:
        found: Each result by its origin, in the order of the calls.
    """

    def __init__(self, rows: int) -> None:
        super().__init__()
        self.found: dict[Origin, Tensor] = {}
        self._rows = rows
        self._sites: dict[Any, Sites] = defaultdict(Sites)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor):
            origin = Origin(func, self._sites[func].here())
            if result.shape[:1] == (self._rows,):
                self.found[origin] = result
        return result


class _Replacer(TorchFunctionMode):
    """Visits a tap in one run of a step, and hands the visitor's prediction to all later calls."""

    def __init__(self, tap: ValueTap, batch: Any, visit: Visitor) -> None:
        super().__init__()
        self._tap, self._visit = tap, visit
        self._prediction: Tensor | None = None
        self._replacement: Tensor | None = None
        self._target: Tensor | None = None
        self._sites = {tap.prediction.function: Sites()}
        if isinstance(tap.target, int):
            self._target = tap.layout.field(batch, tap.target).clone()
        else:
            self._sites[tap.target.function] = Sites()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = {name: self._replaced(value) for name, value in (kwargs or {}).items()}
        result = func(*map(self._replaced, args), **kwargs)
        if isinstance(result, Tensor) and func in self._sites:
            origin = Origin(func, self._sites[func].here())
            if origin == self._tap.prediction:
                self._prediction = result
            elif origin == self._tap.target:
                self._target = result.clone()  # The step may go on to change it in place.
        return result

    def _replaced(self, value: Any) -> Any:
        if self._prediction is None or self._target is None:
            return value
        if type(value) in (list, tuple):
            return type(value)(map(self._replaced, value))
        if value is not self._prediction:
            return value
        if self._replacement is None:
            self._replacement = self._visit(value, self._target)
        return self._replacement
