"""Comparing a batch, by value, with what reading its items again gives."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_gen_est.base.blame import is_user_error
from torch_gen_est.base.devices import to_host
from torch_gen_est.base.nest import Path
from torch_gen_est.base.randomness import RandomState, reseed
from torch_gen_est.rows.batches import dense_tensors
from torch_gen_est.rows.reader import Reader

# An augmentation that changes one batch in five shows in this many readings, but for 1 in 1000.
_MOST_READINGS = 32
# A wrong candidate uses up all its readings, so each gets only this many.
_READINGS_PER_CANDIDATE = 3
# A batch may be this many times as far from the nearest reading as readings are from the first.
_SPREADS = 3
# A worker may round otherwise than the main process, by up to this relative distance.
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Candidates:
    """Several draws of a sampler, one of which a batch was made from.

    Attributes:
        draws: The indices of each draw, the likeliest draw first.
        on_choice: It is told the position in ``draws`` of the draw that was chosen.
    """

    draws: Sequence[list[Any]]
    on_choice: Callable[[int], None]

    def choose(self, batch: Any, reader: Reader | None, device: torch.device) -> list[Any]:
        """Return the first draw whose items give ``batch``, or else the one that comes nearest."""
        position = 0
        if reader is not None:
            mismatches = []
            for draw in self.draws:
                mismatches.append(_mismatch(batch, draw, reader, device, _READINGS_PER_CANDIDATE))
                if mismatches[-1] == 0:
                    break
            position = mismatches.index(min(mismatches))
        self.on_choice(position)
        return self.draws[position]


def reconcile(batch: Any, indices: Sequence[Any], reader: Reader, device: torch.device) -> bool:
    """Make ``reader`` give batches like this one if it can, and return whether it does.

    The reader runs the module's last hook, or the loader's own ``__iter__``, only once a batch has
    shown that it matters: either may be slow, or have side effects.
    """
    ways = [(reader.runs_start_hook, reader.runs_loader), (True, reader.runs_loader)]
    if reader.loader is not None:
        ways += [(reader.runs_start_hook, True), (True, True)]
    trial = copy.copy(reader)
    for runs_start_hook, runs_loader in dict.fromkeys(ways):
        trial.runs_start_hook, trial.runs_loader = runs_start_hook, runs_loader
        if _mismatch(batch, indices, trial, device, _MOST_READINGS) == 0:
            reader.runs_start_hook, reader.runs_loader = runs_start_hook, runs_loader
            return True
    return False


def _mismatch(
    batch: Any, indices: Sequence[Any], reader: Reader, device: torch.device, readings: int
) -> float:
    """Measure how much further ``batch`` is from readings of these items than chance explains.

    Each tensor is judged alone. One that is the same in all readings, as labels usually are, must
    be equal. One that is augmented must be about as near to a reading as they are to each other.
    """
    given = _values(batch)
    nearest, spread = dict.fromkeys(given, 1.0), dict.fromkeys(given, 0.0)
    first, excess = None, 0.0
    with RandomState(device, reader.generators):
        for seed in range(readings):
            reseed(seed, device, reader.generators)
            seeded = RandomState(device, reader.generators)
            try:
                read = _values(reader.batch(indices))
            except Exception as error:
                if not is_user_error(error):
                    raise
                return float("inf")
            first = read if first is None else first
            for path, tensor in given.items():
                nearest[path] = min(nearest[path], _distance(tensor, read.get(path)))
                spread[path] = max(spread[path], _distance(first.get(path), read.get(path)))
            excess = sum(max(0.0, nearest[p] - _SPREADS * spread[p] - _ROUNDING) for p in given)
            is_random = any(spread.values()) or seeded.has_moved() or seeded.others_have_moved()
            if excess == 0 or (seed > 0 and not is_random):
                break
    return excess


def _values(batch: Any) -> dict[Path, Tensor]:
    """Return the batch's tensors by their paths, as finite floats on the CPU."""
    tensors = dense_tensors(batch)
    on_host = to_host(list(tensors.values()))
    floats = [tensor.abs() if tensor.is_complex() else tensor.double() for tensor in on_host]
    finite = [tensor.nan_to_num(0.0, 0.0, 0.0) for tensor in floats]
    return dict(zip(tensors, finite, strict=True))


def _distance(first: Tensor | None, second: Tensor | None) -> float:
    """Return a relative distance from 0 to 1. It is 1 for another shape, or a missing tensor."""
    if first is None or second is None:
        return float(first is not second)
    if first.shape != second.shape:
        return 1.0
    size = float(first.norm() + second.norm())
    return float((first - second).norm()) / size if size else 0.0
