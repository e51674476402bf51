"""Which of the model's tensors training changes. All others are held once, and shared."""

from collections.abc import Iterable, Mapping
from typing import Any

from torch import Tensor

from torch_gen_est.base import private
from torch_gen_est.base.devices import is_same
from torch_gen_est.base.errors import refusal
from torch_gen_est.step.lending import AVERAGE, Values
from torch_gen_est.step.optimizers import parameters_of
from torch_gen_est.step.runner import Runner

_SAMPLED_ENTRIES = 4096  # A larger tensor that has not moved yet is watched in so many entries.


class Weights:
    """Holds one copy of the model's tensors, and notes which of the user's have left it.

    Nothing has to be known of how a layer is frozen: a tensor is shared until the user's own is
    seen to change. The user's own tensors are never lent to anything.

    Attributes:
        first: Each tensor as it was when it was first seen. Do not write to those that have moved.
        were_fitted: Whether those were found to fit the rows already.
        moved: The positions of the tensors that training changes, in ascending order.
        frozen: The positions of all others.
    """

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self.first: Values = []
        self.were_fitted = False
        self.moved: list[int] = []
        self.frozen: set[int] = set()
        self._edits: list[int] = []
        self._take_new(runner.tensors())

    def watch(self) -> None:
        """Add to ``moved`` each tensor of the user's that has changed, or whose gradient counts."""
        tensors = self._runner.tensors()
        self._take_new(tensors)
        for position in range(len(self._runner.parameters), len(tensors)):
            if tensors[position].shape != self.first[position].shape:
                raise refusal(
                    f"the buffer {self._runner.names[position]} changes its shape",
                    "register it at its full size, or make it a plain attribute if it is a cache",
                )
        if changed := [i for i in self.frozen if self._has_changed(i, tensors[i])]:
            self.move(changed)

    def move(self, positions: Iterable[int]) -> None:
        """Stop sharing these tensors."""
        self.moved = sorted({*self.moved, *positions})
        self.frozen = set(range(len(self.first))).difference(self.moved)

    def copy_of(self, values: Values) -> Values:
        """Return values that can be lent without harm to these. Frozen tensors are shared."""
        own = list(self.first)
        for position in self.moved:
            own[position] = (values if position < len(values) else own)[position].detach().clone()
        return own

    def current(self) -> Values:
        """Return a copy of the user's values, as they now are."""
        self.watch()
        return self.copy_of(self._runner.tensors())

    def deployed(self, values: Values) -> Values:
        """Return the values with the loop's running average in the model's place, if it has one."""
        names = {name: position for position, name in enumerate(self._runner.names[: len(values)])}
        count = names.get(f"{AVERAGE}n_averaged")
        if count is None or not values[count]:
            return values
        return [  # The average may be kept on the CPU.
            values[names.get(f"{AVERAGE}module.{name}", own)].to(values[own].device)
            for name, own in names.items()
        ]

    def state_dicts(self, lanes: Iterable[Values]) -> list[dict[str, Any]]:
        """Return the model's ``state_dict`` under each of these values, as a copy."""
        template = self._runner.model.state_dict(keep_vars=True)
        positions = self._positions(template)
        return [
            {
                name: own[positions[name]] if name in positions else _detached(entry)
                for name, entry in template.items()
            }
            for own in map(self.copy_of, lanes)
        ]

    def from_state_dict(self, state: Mapping[str, Any]) -> Values:
        """Undo :meth:`state_dicts`, on the training device. Tensors that it lacks are the first."""
        values = [tensor.to(self._runner.device) for tensor in self.copy_of(self.first)]
        template = self._runner.model.state_dict(keep_vars=True)
        for name, position in self._positions(template).items():
            if name in state:
                values[position] = state[name].to(values[position], copy=position in self.moved)
        return values

    def frozen_names(self) -> list[str]:
        """Name the model's own parameters that are shared."""
        names = self._runner.names[: len(self._runner.parameters)]
        frozen = self.frozen
        return [n for i, n in enumerate(names) if i in frozen and not n.startswith(AVERAGE)]

    def _positions(self, template: Mapping[str, Any]) -> dict[str, int]:
        """Find each tensor of a ``state_dict``. Tied weights have several names."""
        tensors = self._runner.tensors()[: len(self.first)]
        by_id = {id(tensor): position for position, tensor in enumerate(tensors)}
        return {name: by_id[id(entry)] for name, entry in template.items() if id(entry) in by_id}

    def _take_new(self, tensors: Values) -> None:
        for tensor in tensors[len(self.first) :]:
            self.frozen = self.frozen | {len(self.first)}
            self.first.append(tensor.detach().clone())
            self._edits.append(private.edits(tensor))

    def _has_changed(self, position: int, tensor: Tensor) -> bool:
        # The gradient of a parameter that no optimizer holds may still enter a norm for clipping.
        runner, has_gradient = self._runner, tensor.is_leaf and tensor.grad is not None
        if has_gradient and runner.edits_gradients:
            return True
        if has_gradient and tensor in {*parameters_of(runner.optimizers)}:
            return True
        # Torch counts an optimizer's edits, but not those that go through ``.data``.
        if private.edits(tensor) != self._edits[position] and tensor.requires_grad:
            return True
        return not is_same(sample(tensor), sample(self.first[position]))


def sample(tensor: Tensor) -> Tensor:
    """Return evenly spaced entries of a tensor: all of them, if it is small."""
    stride = tensor.numel() // _SAMPLED_ENTRIES | 1  # An odd stride meets every column.
    return tensor.detach().reshape(-1)[::stride]


def _detached(entry: Any) -> Any:
    return entry.detach().clone() if isinstance(entry, Tensor) else entry
