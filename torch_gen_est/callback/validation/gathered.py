"""Resetting a validation's sums and metrics, where the user does so in hooks that no copy runs."""

import copy
from collections import deque
from collections.abc import Iterator, Sequence
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torchmetrics import Metric, MetricCollection

from torch_gen_est.base import limits
from torch_gen_est.base.errors import Notices
from torch_gen_est.base.private import edits
from torch_gen_est.base.proxy import Proxy
from torch_gen_est.callback.validation.callbacks import IN_TRAINING, IN_VALIDATION
from torch_gen_est.callback.validation.code import (
    WALKING,
    names_cleared,
    names_cleared_by,
    names_emptied,
    names_used,
)
from torch_gen_est.replica.attributes import slots_of
from torch_gen_est.replica.host import Host

BETWEEN_EPOCHS = ("on_train_epoch_start", "on_train_epoch_end")
# With these, code can get at an attribute without spelling out its name.
_REFLECTING = {"getattr", "setattr", "vars", "__dict__", "buffers", "named_buffers"}
# A number or a tensor that is found in that way stays as it is, unless one of these is used too.
_OVERWRITING = {"setattr", "vars", "__dict__", "zero_", "fill_"}
_CONTAINERS = (list, dict, set, deque)
_DEEPEST = 4  # The most keys that lead from a module to a value that is watched.


class _Place(NamedTuple):
    """A value that the copy keeps.

    Attributes:
        owner: The module, object or dict that has the value, under the last key of its path.
        stamp: Something that changes when the value is edited in place.
    """

    owner: Any
    value: Any
    stamp: object


Path = tuple[Any, ...]  # The names and keys that lead from the copy to a value.


class Gathered:
    """Keeps sums, lists and metrics from building up for want of a hook that the copy never runs.

    What the batches write, and whether that is still there at the next validation, is seen from
    the values. What the other hooks would do to it has to be read from their code, since running
    them again could change the training. If they plainly clear it, it is cleared. If they can only
    get at it, the user is warned. Anything else lasts, as it would under Lightning.

    Args:
        fit: The stand-in for the user's Trainer.
        followed: The user's callbacks whose validation hooks do run on the copy.
    """

    def __init__(self, host: Host, fit: Any, followed: Sequence[Any], notices: Notices) -> None:
        self._host, self._notices = host, notices
        module = fit.lightning_module
        self._cleared = names_cleared(module, BETWEEN_EPOCHS, module)
        self._named = names_used(module, IN_TRAINING) | names_emptied(module, ["training_step"])
        for callback in fit.callbacks:
            is_followed = any(callback is other for other in followed)
            hooks = IN_TRAINING if is_followed else IN_TRAINING + IN_VALIDATION
            between = [hook for hook in hooks if "batch" not in hook]
            self._cleared |= names_cleared_by(callback, between, module)
            names = names_used(callback, hooks)
            self._named |= names | names_used(module, names - {*hooks})
        self._seen: dict[Path, _Place] = {}
        self._at_start: dict[Path, Any] = {}  # The values that the first batch found.
        self._written: dict[Path, _Place] = {}  # As the batches have left them.

    def begin(self) -> None:
        """Look at the copy before the first batch, and warn of what the last batches left there."""
        self.resume()
        for path, left in self._written.items():
            if path in self._seen and _is_left(left, self._seen[path]):
                name = ".".join(map(str, path))
                self._notices.warn(
                    "gathered",
                    f"What validation gathers in self.{name} is still there at the next "
                    "validation. A training hook or a callback may be meant to reset it, but "
                    "validate=True does not run those on its copy of the module, so the values "
                    "may mix several epochs. Reset it in the module's on_validation_epoch_start.",
                )
        self._written = {}
        self._at_start = {path: _kept(place.value) for path, place in self._seen.items()}

    def pause(self) -> None:
        """Note what the batches have written, before anything else writes to the copy."""
        for path, place in self._places():
            changed = path in self._seen and not _same(place, self._seen[path])
            if changed or path in self._written:
                self._written[path] = place

    def resume(self) -> None:
        """Take the copy as it is now for what the next batch finds."""
        self._seen = dict(self._places())

    def end(self) -> None:
        """Clear what the hooks between two epochs would, once the validation has used it."""
        now, written, self._written = dict(self._places()), self._written, {}
        for path in filter(now.__contains__, written):
            place, start = now[path], self._at_start.get(path)
            if self._is_cleared(path, place.value):
                if path in self._at_start:
                    _put_back(place, path[-1], start)
            elif isinstance(place.value, bool | str):
                continue  # Nothing builds up in a flag or a word.
            elif _same(written[path], place) or not _is_reset(place.value, start):
                self._written[path] = place
        self._seen, self._at_start = {}, {}

    def _is_cleared(self, path: Path, value: Any) -> bool:
        walked = isinstance(value, Metric) and not WALKING.isdisjoint(self._cleared)
        return walked or not self._cleared.isdisjoint(path)

    def _places(self) -> Iterator[tuple[Path, _Place]]:
        """The copy's values that the hooks which do not run on it can get at."""
        if not self._named:
            return
        reflects = not _REFLECTING.isdisjoint(self._named)
        overwrites = not _OVERWRITING.isdisjoint(self._named)
        walks = not WALKING.isdisjoint(self._named)
        found: list[tuple[Path, Any, Any]] = []
        layers = set()
        for path, module, state in self._host.states():
            layers.add(path[:1])
            if isinstance(module, Metric):
                found.append((path, None, module))
            elif not isinstance(module, MetricCollection):
                for name, value in state.items():
                    found += _values_in((*path, name), module, value, _DEEPEST)
        for path, owner, value in found:
            is_bare = len(path) == 1 and isinstance(value, Number | Tensor)
            is_found = overwrites if is_bare else reflects or (walks and path[:1] in layers)
            if is_found or not self._named.isdisjoint(path):
                yield path, _Place(owner, value, _stamp(value))


def _values_in(path: Path, owner: Any, value: Any, depth: int) -> Iterator[tuple[Path, Any, Any]]:
    """``value`` and all that is inside it, each with its path and its owner."""
    if issubclass(type(value), Proxy):
        return
    yield path, owner, value
    slots = slots_of(value)
    if depth and slots and len(slots) <= limits.LARGEST_SETTINGS:
        for key, item in slots.items() if isinstance(slots, dict) else enumerate(slots):
            yield from _values_in((*path, key), value, item, depth - 1)


def _stamp(value: Any) -> object:
    """Something that changes when ``value`` is edited in place. No device is waited for."""
    if isinstance(value, Metric):
        return value.update_count
    if isinstance(value, Tensor):
        return edits(value)
    if isinstance(value, np.ndarray):
        return value.flat[:: value.size // limits.LARGEST_SETTINGS + 1].tobytes()
    return len(value) if isinstance(value, _CONTAINERS) else None


def _same(place: _Place, other: _Place) -> bool:
    return place.value is other.value and place.stamp == other.stamp


def _is_left(left: _Place, found: _Place) -> bool:
    """Whether a value is as it was left. Putting a fold in replaces tensors by equal ones."""
    before, now = left.value, found.value
    if before is not now and isinstance(before, Tensor) and isinstance(now, Tensor):
        return before.device == now.device and before.equal(now)
    return _same(left, found)


def _is_reset(value: Any, start: Any) -> bool:
    """Whether ``value`` is empty, zero, or as it was before the first batch."""
    if isinstance(value, Metric):
        return value.update_count == 0
    if isinstance(value, Tensor | np.ndarray):
        is_alike = isinstance(start, Tensor | np.ndarray) and start.shape == value.shape
        return not value.any() or (is_alike and start.tolist() == value.tolist())
    if isinstance(value, _CONTAINERS):
        return len(value) <= (len(start) if isinstance(start, _CONTAINERS) else 0)
    if isinstance(value, Number):
        return value == 0 or (isinstance(start, Number) and value == start)
    return True


def _put_back(place: _Place, key: Any, start: Any) -> None:
    """Give a value its contents from before the first batch. A container stays the same object."""
    owner, value, _ = place
    if isinstance(value, Metric):
        value.reset()
    elif isinstance(value, _CONTAINERS) and type(value) is type(start):
        value.clear()
        (value.update if isinstance(value, dict | set) else value.extend)(start)
    elif isinstance(owner, dict | list):
        owner[key] = start
    else:
        setattr(owner, key, start)


def _kept(value: Any) -> Any:
    """A copy of ``value`` that editing it in place leaves alone."""
    if isinstance(value, Tensor):
        return value.clone()
    return copy.copy(value) if isinstance(value, (*_CONTAINERS, np.ndarray)) else value
