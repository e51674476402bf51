"""One tensor for each frozen parameter, which all copies of the model share."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Protocol
from weakref import WeakSet

from torch import Tensor, nn

from torch_gen_est.base.nest import Path, memory_of, rebuild


class Holder(Protocol):
    """A copy of the model."""

    parameters: list[nn.Parameter]


class FrozenWeights:
    """The values of the frozen parameters, in memory that is ours and never the user's.

    Kept weights and saved states refer to these tensors too, so nothing may write to them. Code
    that would do so calls :meth:`thaw` first, or runs inside :meth:`writable`. ``watch/frozen.py``
    sees to that for the user's code.

    Attributes:
        tensors: The shared values, by position in ``model.parameters()``.
        names: The names of the model's parameters, each with its position.
        holders: The copies that share them.
        before_thaw: Is told which positions will stay shared, and may refuse for lack of memory.
    """

    def __init__(self) -> None:
        self.tensors: dict[int, Tensor] = {}
        self.names: dict[str, int] = {}
        self.holders = WeakSet[Holder]()
        self.before_thaw: Callable[[set[int]], None] | None = None

    def by_name(self) -> dict[str, Tensor]:
        """The shared values, under their names in a ``state_dict``."""
        return {name: self.tensors[i] for name, i in self.names.items() if i in self.tensors}

    def for_copy_of(self, model: nn.Module) -> dict[int, Any]:
        """For ``deepcopy``: a new parameter on the shared memory, in place of each frozen one."""
        memo = {}
        for index, original in enumerate(model.parameters()):
            if index in self.tensors:
                memo[id(original)] = nn.Parameter(self.tensors[index].data, original.requires_grad)
        return memo

    def thaw(self, positions: Iterable[int]) -> None:
        """Give every copy its own tensor at these positions, for the rest of the run."""
        thawed = self.tensors.keys() & set(positions)
        if thawed and self.before_thaw:
            self.before_thaw(self.tensors.keys() - thawed)
        for index in thawed:
            shared = self.tensors.pop(index)
            for holder in self.holders:
                if memory_of(holder.parameters[index]) == memory_of(shared):
                    holder.parameters[index].data = shared.clone()

    @contextmanager
    def writable(self, parameters: Sequence[Tensor]) -> Iterator[None]:
        """Inside, one copy's ``parameters`` may be written. Those that end up changed thaw."""
        for index in self.tensors:
            parameters[index].data = parameters[index].data.clone()
        try:
            yield
        finally:
            changed = []
            for index, shared in self.tensors.items():
                if interchangeable(parameters[index], shared):
                    parameters[index].data = shared
                else:
                    changed.append(index)
            self.thaw(changed)

    def release(self) -> None:
        """Let go of what is on the training device, as the run is over."""
        self.before_thaw = None
        self.tensors = {index: tensor for index, tensor in self.tensors.items() if tensor.is_cpu}


def interchangeable(first: Tensor, second: Tensor) -> bool:
    """Whether one tensor could take the place of the other."""
    if (first.shape, first.dtype, first.device) != (second.shape, second.dtype, second.device):
        return False
    return memory_of(first) == memory_of(second) or first.equal(second)


def merged(nest: Any, known: Mapping[str, Tensor]) -> Any:
    """The nest, with a ``known`` tensor in place of each that has the same name and values.

    ``torch.save`` then stores that tensor once.
    """
    verdicts: dict[Any, bool] = {}  # Many entries are one tensor, which is compared only once.

    def replace(path: Path, leaf: Any) -> Any:
        if not (isinstance(leaf, Tensor) and path and path[-1] in known):
            return leaf
        tensor, key = known[path[-1]], (path[-1], memory_of(leaf))
        if key not in verdicts:
            verdicts[key] = interchangeable(leaf.to(tensor.device), tensor)
        return tensor if verdicts[key] else leaf

    return rebuild(nest, replace) if known else nest
