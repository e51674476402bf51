"""Which rows' curvature is followed, and at which steps the observer runs them again."""

from collections.abc import Sequence
from typing import Any

import torch

_LARGEST_KEY = 2**63 - 1


def usual_count(width: int) -> int:
    """Return how many rows to track for a first layer of this width.

    A wider layer gets fewer, since each row costs more and averages over more entries.
    """
    return max(16, min(128, 128 * 12**2 // width**2))


class TrackedRows:
    """The sample of rows whose curvature is followed: those whose key is at most a threshold.

    Keys are hashes, so the sample is random, the same on every rank and in every row order, and
    fair to rows that first turn up in a later epoch.

    Attributes:
        count: About how many rows to track, or None to track all.
        threshold: The largest key that is tracked. It only ever falls.
        ids: The tracked rows, in the order of the recursion's state.
        places: Each stored row's place in ``ids``, or -1.
    """

    def __init__(self, count: int | None) -> None:
        self.count = count
        self.threshold = _LARGEST_KEY
        self.ids = torch.zeros(0, dtype=torch.int64)
        self.places = torch.zeros(0, dtype=torch.int64)

    def choose(self, keys: Sequence[int]) -> None:
        """Choose ``count`` of the rows afresh."""
        if self.count is not None and self.count < len(keys):
            largest_chosen = int(torch.tensor(keys).kthvalue(self.count).values)
            self.threshold = min(self.threshold, largest_chosen)
        self.ids, self.places = self.ids[:0], self.places[:0]
        self.extend(keys)

    def extend(self, keys: Sequence[int]) -> None:
        """Take in the rows that are new since the last call."""
        known = len(self.places)
        if known < len(keys):
            chosen = (torch.tensor(keys[known:]) <= self.threshold).nonzero()[:, 0] + known
            self.places = torch.nn.functional.pad(self.places, (0, len(keys) - known), value=-1)
            self.places[chosen] = len(self.ids) + torch.arange(len(chosen))
            self.ids = torch.cat([self.ids, chosen])

    def state_dict(self) -> dict[str, Any]:
        return {"threshold": self.threshold, "ids": self.ids, "places": self.places}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.threshold = state["threshold"]
        self.ids = state["ids"].cpu().clone()
        self.places = state["places"].cpu().clone()


class CheckSchedule:
    """Says at which steps the features and the loss's gradient are checked, on the tracked rows."""

    def __init__(self) -> None:
        self._steps = 0
        self._steps_left = 0  # How many more steps go unchecked.

    def is_due(self) -> bool:
        """Whether the coming step is checked."""
        return self._steps_left == 0

    def count(self, passed: bool) -> None:
        """Count a step. A check that was due and has not ``passed`` is due again at the next."""
        self._steps += 1
        if not self.is_due():
            self._steps_left -= 1
        elif passed:
            self._steps_left = min(7, self._steps // 4)  # Checks grow rarer, to every eighth step.

    def state_dict(self) -> dict[str, Any]:
        return {"steps": [self._steps, self._steps_left]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._steps, self._steps_left = state["steps"]
