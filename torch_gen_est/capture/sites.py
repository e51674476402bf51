"""Telling the calls in a training step apart by where they are made.

Counting them would not do: a step may make an extra call now and then, to log something.
"""

import inspect
from collections import Counter
from types import CodeType
from typing import NamedTuple

from torch_gen_est.capture.replica import Replica

_STEP = Replica.loss.__code__
_PLUMBING = ("torch.", "torch_gen_est.")  # Their path to a call depends on which hooks are set.


class Site(NamedTuple):
    """The lines of code that led to a call, and how many calls they had made before it."""

    lines: tuple[tuple[CodeType, int], ...]
    ordinal: int


class Sites:
    """The sites of the calls to one function or layer, in one run of a step."""

    def __init__(self) -> None:
        self.seen: set[Site] = set()
        self._counts: Counter[object] = Counter()

    def here(self) -> Site:
        """The site of the call that is under way."""
        found, frame = [], inspect.currentframe()
        while frame and frame.f_code is not _STEP:
            if not frame.f_globals.get("__name__", "").startswith(_PLUMBING):
                found.append((frame.f_code, frame.f_lineno))
            frame = frame.f_back
        lines = tuple(found)
        site = Site(lines, self._counts[lines])
        self._counts[lines] += 1
        self.seen.add(site)
        return site
