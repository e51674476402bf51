"""One copy of the model that takes on each fold's learnt state in turn, and keeps its own."""

import copy
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset
from torchmetrics import Metric

from torch_gen_est.base import limits
from torch_gen_est.base.private import own_buffers
from torch_gen_est.base.proxy import Proxy
from torch_gen_est.replica.model_copy import ModelCopy
from torch_gen_est.replica.step import Learnt
from torch_gen_est.tape import HookValue, StepContext

_TORCHS = frozenset(vars(nn.Module()))
_NOT_OPENED = (nn.Module, Proxy, Dataset, DataLoader, ModuleType)
_DEEPEST = 4  # The length of the longest path to a tensor inside a module's attribute.


def learnt_state(model: ModelCopy) -> Learnt:
    """The tensors that training may have changed, wherever the model keeps them. Not copies."""
    others: dict[tuple[Any, ...], Any] = {}
    for index, module in enumerate(model.modules):
        if not isinstance(module, Metric):
            for name, value in _state_of(module).items():
                others.update(_tensors_in(value, (index, name)))
    return Learnt([parameter.detach() for parameter in model.parameters], others)


class Host:
    """Puts a fold's state into a copy of the model, without undoing what validation keeps there.

    Parameters always come from the fold. Any other value is put in only if it differs from the one
    that was last put in, entry by entry. What training leaves alone, such as a running total or the
    best score so far, thus lasts from fold to fold and from epoch to epoch.

    Args:
        original: The model that was copied. What the two still share is never written to.
    """

    def __init__(self, model: ModelCopy, original: nn.Module) -> None:
        self.model = model
        self._shared = {
            (index, name)
            for index, (own, users) in enumerate(
                zip(model.modules, original.modules(), strict=True)
            )
            for name, value in vars(users).items()
            if vars(own).get(name) is value and _items_of(value)
        }
        self._attributes: dict[tuple[int, Any], Any] = {}  # The last that the user's model gave.
        self._given: dict[tuple[Any, ...], Any] = {}
        self._written: set[tuple[int, str]] = set()  # By module number and attribute name.
        self._zeroed: dict[tuple[Any, ...], Any] = {}  # Masks of what this validation sums into.
        self._validated_too = False
        self._first = [_contents(_state_of(module)) for module in model.modules]
        for module in model.modules:
            if isinstance(module, Metric):
                module.reset()

    def enter(self, context: StepContext, validated_too: bool) -> None:
        """Take on the attributes that have changed on the user's model.

        Args:
            validated_too: Whether the user's model runs a validation of its own. What that writes
                must not replace what this copy's validation has written.
        """
        self._validated_too, self._zeroed = validated_too, {}
        changed: list[dict[Any, Any]] = [{} for _ in context.attributes]
        for index, attributes in enumerate(context.attributes):
            for key, value in attributes.items():
                name = key[0] if isinstance(key, tuple) else key
                given = self._attributes.get((index, key))
                same = value is given or (not isinstance(value, HookValue) and value == given)
                if key == "training" or not (same or self._is_own(index, name)):
                    changed[index][key] = self._attributes[index, key] = value
        self.model.enter(context._replace(attributes=changed))

    @torch.no_grad()
    def take(self, learnt: Learnt) -> None:
        """Take on a fold's parameters, buffers and other tensors."""
        pairs = zip(self.model.parameters, learnt.parameters, strict=True)
        for index, (parameter, value) in enumerate(pairs):
            if index not in self.model.frozen.tensors:
                parameter.copy_(value)
        for path, value in learnt.others.items():
            if path[:2] not in self._shared and not self._is_own(*path[:2]):
                # Validation may have rebuilt the container that holds the value.
                with suppress(LookupError, TypeError):
                    self._put(path, value)

    def keep_zeroed(self) -> None:
        """Leave to this validation the entries that it has just set to zero, to sum into them."""
        states = list(map(_state_of, self.model.modules))
        for path, given in self._given.items():
            with suppress(LookupError, TypeError):
                own = _holder_of(states[path[0]], path[1:-1])[path[-1]]
                if type(own) in (int, float):
                    self._zeroed[path] = own == 0
                elif _alike(given, own):
                    self._zeroed[path] = (own == 0) & (given != 0)

    def states(self) -> Iterator[tuple[tuple[str, ...], nn.Module, dict[str, Any]]]:
        """Each layer with the names that lead to it, and its own buffers and attributes."""
        for index, (path, module) in enumerate(self.model.module.named_modules()):
            state = _state_of(module)
            own = {name: state[name] for name in state if (index, name) not in self._shared}
            yield tuple(filter(None, path.split("."))), module, own

    def forget(self, names: Collection[str]) -> None:
        """Undo what validation has gathered in the attributes of these names."""
        for path, module in self.model.module.named_modules():
            if isinstance(module, Metric) and set(path.split(".")) & set(names):
                module.reset()
        for index, name in self._written:
            if name in names and name in self._first[index]:
                setattr(self.model.modules[index], name, _contents(self._first[index][name]))
        self._written -= {key for key in self._written if key[1] in names}
        for given in (self._given, self._attributes):
            for path in [path for path in given if path[1] in names]:
                del given[path]

    def plain_tensors(self) -> dict[tuple[int, str], Tensor]:
        """The floating-point tensors that the copy's layers keep in attributes and buffers."""
        return {
            (index, name): value
            for index, module in enumerate(self.model.modules)
            for name, value in ({} if isinstance(module, Metric) else _state_of(module)).items()
            if isinstance(value, Tensor) and value.is_floating_point()
        }

    @contextmanager
    def noting_writes(self) -> Iterator[None]:
        """Note the attributes that the block sets, or whose contents it changes."""
        before = [
            {name: (value, _contents(value)) for name, value in _state_of(module).items()}
            for module in self.model.modules
        ]
        yield
        for index, module in enumerate(self.model.modules):
            for name, value in _state_of(module).items():
                earlier, contents = before[index].get(name, (None, None))
                if (index, name) in self._given:  # Comparing tensors waits for the device.
                    is_written = self._validated_too and self._has_changed((index, name), value)
                else:
                    is_written = value is not earlier or _differs(value, contents)
                if is_written:
                    self._written.add((index, name))

    def state_dict(self) -> dict[tuple[int, str], Any]:
        """What validation keeps in metrics, buffers and attributes, as far as it is plain data."""
        state = {}
        for index, module in enumerate(self.model.modules):
            for name, value in _state_of(module).items():
                if isinstance(module, Metric):
                    is_kept = name in module.metric_state or name.endswith("update_count")
                else:
                    key = index, name
                    is_kept = key in self._written or self._has_changed(key, value)
                if is_kept and _is_plain(value):
                    state[index, name] = copy.deepcopy(value)
        return state

    def load_state_dict(self, state: dict[tuple[int, str], Any]) -> None:
        """Take on what :meth:`state_dict` gave."""
        for (index, name), value in state.items():
            setattr(self.model.modules[index], name, value)
            self._written.add((index, name))

    def _has_changed(self, path: tuple[int, str], value: Any) -> bool:
        """Whether a tensor that a fold gave has since been given another value."""
        given = self._given.get(path)
        return isinstance(given, Tensor) and not (_alike(given, value) and given.equal(value))

    def _is_own(self, index: int, name: str) -> bool:
        """Whether the user's model may have this attribute from a validation of its own."""
        return self._validated_too and (index, name) in self._written

    def _put(self, path: tuple[Any, ...], value: Any) -> None:
        index, *keys, last = path
        module = self.model.modules[index]
        holder, zeroed = _holder_of(_state_of(module), keys), self._zeroed.get(path, False)
        own: Any = holder.get(last) if isinstance(holder, dict) else holder[last]
        given = self._given.get(path)
        value = self._given[path] = (
            clone_with_attributes(value) if isinstance(value, Tensor) else value.copy()
        )
        if zeroed is True:
            return
        if isinstance(value, np.ndarray):
            if np.array_equal(value, given):  # type: ignore[arg-type]
                return
            new: Any = value.copy()
            if _alike(value, given) and _alike(value, own):
                np.copyto(new, own, where=(value == given) | zeroed)
        elif not _alike(value, given):
            new = clone_with_attributes(value)
        elif _alike(value, own):  # The choice is made on the device, which need not be waited for.
            new = torch.where((value == given) | zeroed, own, value)
        else:
            new = own if value.equal(given) else clone_with_attributes(value)
        if keys:
            holder[last] = new
        else:
            setattr(module, last, new)


def _state_of(module: nn.Module) -> dict[str, Any]:
    """A module's buffers and attributes, without torch's book-keeping and the Trainer."""
    attributes = {
        name: value
        for name, value in vars(module).items()
        if name not in _TORCHS and name not in ("_trainer", "_metric_attributes")
    }
    return attributes | dict(own_buffers(module))


def _items_of(value: Any) -> Any:
    """The dict or list that holds the parts of ``value``. It is empty if they are not followed."""
    if isinstance(value, dict | list):
        return value
    return (
        {} if isinstance(value, _NOT_OPENED) or callable(value) else getattr(value, "__dict__", {})
    )


def _holder_of(state: dict[str, Any], keys: Sequence[Any]) -> Any:
    """The dict or list to which these keys lead from a module's state."""
    holder: Any = state
    for key in keys:
        holder = _items_of(holder[key])
    return holder


def _tensors_in(value: Any, path: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], Any]]:
    if isinstance(value, Tensor):
        if not isinstance(value, nn.Parameter) and value.layout == torch.strided:
            yield path, value.detach()
    elif isinstance(value, np.ndarray):
        yield path, value
    elif len(path) <= _DEEPEST and len(items := _items_of(value)) <= limits.LARGEST_SETTINGS:
        for key, item in items.items() if isinstance(items, dict) else enumerate(items):
            yield from _tensors_in(item, (*path, key))


def _alike(tensor: Tensor | np.ndarray, other: Any) -> bool:
    if isinstance(tensor, np.ndarray):
        is_array = isinstance(other, np.ndarray) and other.dtype != object
        return is_array and (tensor.shape, tensor.dtype) == (other.shape, other.dtype)
    if not isinstance(other, Tensor):
        return False
    return (tensor.shape, tensor.dtype, tensor.device) == (other.shape, other.dtype, other.device)


def _contents(value: Any, depth: int = _DEEPEST) -> Any:
    """A copy of nested lists and dicts that holds the same items. Anything else is returned."""
    if not (depth and isinstance(value, list | dict)):
        return value
    result = copy.copy(value)
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        if isinstance(item, list | dict):
            result[key] = _contents(item, depth - 1)
    return result


def _differs(value: Any, contents: Any) -> bool:
    """Whether ``value`` holds other objects than when :func:`_contents` gave ``contents``."""
    if value is contents or not isinstance(value, list | dict) or type(value) is not type(contents):
        return value is not contents
    now, before = (part.values() if isinstance(part, dict) else part for part in (value, contents))
    return len(now) != len(before) or any(map(_differs, now, before))


def _is_plain(value: Any) -> bool:
    """Whether a checkpoint that holds ``value`` still loads with ``weights_only``."""
    if type(value) is dict:
        return all(map(_is_plain, [*value, *value.values()]))
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return type(value) in (bool, int, float, str, Tensor)


def clone_with_attributes(tensor: Tensor) -> Tensor:
    """Copy a tensor with its attributes. A subclass's own ``clone`` may not suit all instances."""
    clone = Tensor.clone(tensor)
    vars(clone).update(vars(tensor))
    return clone
